"""The time loop, and the kernel that runs it for values alone."""

from collections.abc import Callable, Iterator
from typing import Any

from torchspde.engines.fused.kernel.fft import Transform
from torchspde.engines.fused.kernel.records import Job, PathRecord
from torchspde.noise.compiled import TileNoise
from torchspde.simd.compiler import unpack
from torchspde.simd.control import call, either, loop, when
from torchspde.simd.memory import Array, ComplexArray, Variable, integer
from torchspde.simd.values import I64, Complex, Value, constant, lanes_of, where


class Path:
    """A path's arrays, inside a kernel."""

    def __init__(self, tile: "Tile", index: Value) -> None:
        self.tile, job = tile, tile.job
        self.record = record = unpack(PathRecord, job.paths, index)
        self.size = record.modes * job.width
        self.state = tile.scratch + record.state_offset
        self.saves = Array(record.saves, I64)
        self.next_save = tile.next_saves + index
        self.transform = Transform.at(
            record.modes, job.width, record.passes, record.factors, tile.scratch + job.spare_offset
        )

    def scalars(self, address: Value) -> ComplexArray:
        """A complex tensor's entries."""
        return ComplexArray(Array(address, self.tile.kind))

    def table(self, mode: Value, row: int) -> Complex:
        """A mode's entry in a row of the tables."""
        return self.scalars(self.record.tables)[4 * mode + row]

    def own_step(self, step: Value) -> Value:
        """How many steps this path has taken when the finest has taken `step`."""
        return step >> (self.record.stride - 1)

    def tape(self, step: Value) -> ComplexArray:
        """What the reverse kernel keeps of the step that ends with the finest path's `step`."""
        job = self.tile.job
        length = self.size * (1 + 2 * job.learn_decay)
        return self.tile.scratch + (
            self.record.tape_offset + self.own_step(step - job.first_step) * length
        )

    def normals(self, step: Value, halved: bool) -> list[ComplexArray]:
        """The normals of that step: the finest path's last one, or last two."""
        return [self.tile.normals(step - 1)] * halved + [self.tile.normals(step)]

    def gather(
        self, source: ComplexArray, sample_stride: Value, mode_stride: Value
    ) -> Iterator[tuple[Value, Value, Array, Complex]]:
        """For each mode and lane: the mode, whether the lane is a sample, the lane's two numbers
        in the state (a vector apart), and its entry of `source`."""
        tile = self.tile
        for lane in loop(tile.samples):
            real = tile.start + lane < tile.job.samples
            row = source + where(real, tile.start + lane, tile.job.samples - 1) * sample_stride
            target = (self.state + lane // tile.lanes).parts.view() + (lane & (tile.lanes - 1))
            for mode in loop(self.record.modes):
                yield mode, real, target + mode * tile.samples * 2, row[mode * mode_stride]

    def load_start(self) -> None:
        """Set the state to that at the start of the segment."""
        record, job = self.record, self.tile.job
        start = self.scalars(record.start)
        for shared in either(record.start_sample_stride == 0):
            if shared:
                for mode in loop(record.modes):
                    for w in loop(job.width):
                        self.state[mode * job.width + w] = start[mode * record.start_mode_stride]
            else:
                strides = record.start_sample_stride, record.start_mode_stride
                for _, _, target, value in self.gather(start, *strides):
                    target[0], target[self.tile.lanes] = value.re, value.im
        self.next_save[0] = 0

    def store(self, slot: Value, scale: Callable[[Value, Complex], Complex]) -> None:
        """Write `scale(mode, state)` to a slot of the result, with its zero last entry."""
        tile, job, modes = self.tile, self.tile.job, self.record.modes
        out = self.scalars(self.record.result)
        out = out + (slot * (modes + 1) * job.padded_samples + tile.start)
        for mode in loop(modes):
            for w in loop(job.width):
                value = scale(mode, self.state[mode * job.width + w])
                out.store_lanes(mode * job.padded_samples + w * tile.lanes, value)
        for w in loop(job.width):
            out.store_lanes(modes * job.padded_samples + w * tile.lanes, tile.zero)


class Tile:
    """The samples that run together, inside a kernel. `taped` keeps what the reverse needs."""

    def __init__(self, kind: Any, job: Value, scratch: Value, taped: bool) -> None:
        self.kind, self.lanes, self.taped = kind, lanes_of(kind), taped
        self.job = unpack(Job, job)
        self.samples = self.job.width * self.lanes
        self.scratch = ComplexArray(Array.of_vectors(scratch, kind))
        self.next_saves = Array(scratch, I64)  # the scratch starts with a counter for each path
        self.work = self.scratch + self.job.work_offset
        self.modes = unpack(PathRecord, self.job.paths).modes
        self.zero = Complex(*[constant(0, kind, self.lanes)] * 2)
        self.start = integer(0)

    def each(self, thread: Value) -> Iterator[Value]:
        """Become each of a thread's tiles in turn. Yields how many are left."""
        job = self.job
        stop = (thread + 1) * job.tiles // job.threads
        for index in loop(thread * job.tiles // job.threads, stop):
            self.start = index * self.samples
            yield stop - 1 - index

    def paths(self) -> Iterator[Path]:
        """Each of the coupled paths."""
        for index in loop(self.job.path_count):
            yield Path(self, index)

    def stepping(self, step: Value) -> Iterator[Path]:
        """The paths with a step that ends when the finest path's `step` does."""
        for path in self.paths():
            with when((step + 1) & (path.record.stride - 1) == 0):
                yield path

    def normals(self, step: Value) -> ComplexArray:
        """Where the finest path's normals of a step are."""
        job = self.job
        slot = step - job.first_step if self.taped else step & 1
        return self.scratch + (job.noise_offset + (2 + slot * self.modes) * job.width)

    def run(self) -> None:
        """Advance every path through the segment."""
        job = self.job
        first, last = job.first_sample + self.start, job.first_sample + job.samples - 1
        keys = Array.of_vectors(job.keys, I64)
        noise = TileNoise(keys, first, last, job.width, self.scratch + job.noise_offset)
        for path in self.paths():
            path.load_start()
        for step in loop(job.first_step, job.stop_step):
            with when(step & 1 == 0):
                noise.fill(step, self.modes, self.normals(step), self.normals(step + 1))
            for path in self.stepping(step):
                self._step(path, step)
                if not self.taped:
                    with when(path.saves[path.next_save[0]] == path.own_step(step + 1)):
                        path.store(path.next_save[0], lambda mode, u: u)
                        path.next_save[0] += 1

    def _step(self, path: Path, step: Value) -> None:
        job, state, work = self.job, path.state, self.work
        values = path.tape(step) if self.taped else work
        # Without a reaction, the work array simply stays zero.
        with when(job.react != 0):
            path.transform.synthesise(lambda mode, at: state[at], values)
            call(job.react, values.parts, work.parts, path.size, job.parameters)
            path.transform.forward(work)
        if self.taped:
            with when(job.learn_decay != 0):
                for at in loop(path.size):
                    values[path.size + at], values[2 * path.size + at] = state[at], work[at]
        for halved in either(path.record.stride == 2):
            normals = path.normals(step, halved)

            def update(mode: Value, at: Value, reaction: Complex, normals: Any = normals) -> None:
                u = state[at]
                change = (path.table(mode, 0) * u).plus_product(path.table(mode, 1), reaction)
                for row, z in enumerate(normals, 2):
                    change = change.plus_product(path.table(mode, row), z[at])
                state[at] = u + change

            path.transform.coefficients(work, update)


def advance(kind: Any, job: Value, thread: Value, scratch: Value, failed: Value) -> None:
    """Run one thread's share of the tiles. Sets `failed` if an end state is not finite."""
    tile = Tile(kind, job, scratch, taped=False)
    for _ in tile.each(thread):
        tile.run()
        for path in tile.paths():
            bad = Variable(tile.zero.re != 0)
            for at in loop(2 * path.size):
                bad.value |= path.state.parts[at] * 0 != 0
            with when(bad.value.any(), likely=False):
                Array(failed, I64)[0] = 1
