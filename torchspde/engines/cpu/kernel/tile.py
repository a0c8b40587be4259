"""A kernel's view of its memory: the tile of samples, its paths, and their components.

A coefficient is `Complex` on a circle and `Real` between walls. Grid values are always packed in
pairs, as complex numbers.
"""

from collections.abc import Callable, Iterator
from typing import Any

from torchspde.engines.cpu.kernel.basis import Circle, Walls
from torchspde.engines.cpu.kernel.fft import Transform
from torchspde.engines.cpu.kernel.records import Job, PathRecord, Variant
from torchspde.engines.cpu.noise import TileNoise
from torchspde.engines.cpu.simd.compiler import unpack
from torchspde.engines.cpu.simd.control import call, either, loop, when
from torchspde.engines.cpu.simd.memory import Array, ComplexArray, RealArray, integer
from torchspde.engines.cpu.simd.values import I64, Complex, Real, Value, constant, lanes_of, where
from torchspde.noise.reference import ROUNDS


class Tile:
    """The samples that run together. `taped` keeps what the reverse needs."""

    def __init__(
        self, kind: Any, variant: Variant, job: Value, scratch: Value, taped: bool
    ) -> None:
        self.kind, self.variant, self.lanes, self.taped = kind, variant, lanes_of(kind), taped
        self.job = unpack(Job, job)
        self.samples = self.job.width * self.lanes
        self.scratch = ComplexArray(Array.of_vectors(scratch, kind))
        self.next_saves = Array(scratch, I64)  # the scratch starts with a counter for each path
        self.work = self.scratch + self.job.work_offset
        self.extra = self.coefficients(self.job.extra_offset)
        self.modes = unpack(PathRecord, self.job.paths).modes
        #: The real numbers in a coefficient, and the program's inputs (or outputs).
        self.parts = 1 if variant.walls else 2
        self.arrays = self.job.components * (2 if variant.multiplied else 1)
        zero = constant(0, kind, self.lanes)
        self.zero: Any = Real(zero) if variant.walls else Complex(zero, zero)
        self.start = integer(0)

    def coefficients(self, offset: Value) -> Any:
        """Vectors of coefficients in the scratch."""
        rows = self.scratch + offset
        return RealArray(rows.parts) if self.variant.walls else rows

    def scalars(self, address: Value) -> Any:
        """The coefficients in a tensor."""
        return (RealArray if self.variant.walls else ComplexArray)(Array(address, self.kind))

    def each(self, thread: Value) -> Iterator[Value]:
        """Become each of a thread's tiles in turn. Yields how many are left."""
        job = self.job
        stop = (thread + 1) * job.tiles // job.threads
        for index in loop(thread * job.tiles // job.threads, stop):
            self.start = index * self.samples
            yield stop - 1 - index

    def paths(self) -> Iterator["Path"]:
        """Each of the coupled paths."""
        for index in loop(self.job.path_count):
            yield Path(self, index)

    def stepping(self, step: Value) -> Iterator["Path"]:
        """The paths with a step that ends when the finest path's `step` does."""
        for path in self.paths():
            with when(((step + 1) & (path.record.stride - 1) == 0) & (step >= self.job.first_step)):
                yield path

    def _noise(self, component: Value) -> ComplexArray:
        return self.scratch + (self.job.noise_offset + component * self.job.noise_length)

    def _noise_row(self, step: Value, component: Value) -> ComplexArray:
        """A row holds one step on a circle, and two between walls. Two spare vectors come first."""
        job, walls = self.job, self.variant.walls
        slot = step & (3 if walls else 1)
        if self.taped:
            slot = where(step < job.first_step, slot, step - job.first_step)
        return self._noise(component) + (2 + (slot >> int(walls)) * self.modes) * job.width

    def normals(self, step: Value, component: Value) -> Any:
        """The finest path's normals of a step. Real ones have the variance ½."""
        row = self._noise_row(step, component)
        return RealArray(row.parts + (step & 1), stride=2) if self.variant.walls else row

    def begin(self) -> None:
        """Make what the tile's Sobol points give, if there are any."""
        job = self.job
        with when(job.lead != 0):
            targets = (self.scratch + job.lead_offset).parts
            call(job.lead, job.lead_request, self.start, job.width, targets)

    def draw(self, step: Value) -> None:
        """Make a step's normals. Steps must come in order, from `first_draw` on."""
        job, apart = self.job, self.job.sample_step
        first, last = (job.first_sample + n * apart for n in (self.start, job.samples - 1))
        with when((step & (3 if self.variant.walls else 1) == 0) & (job.draws != 0)):
            for component in loop(job.components):
                keys = Array.of_vectors(job.keys, I64) + component * (2 * ROUNDS)
                noise = TileNoise(keys, first, last, apart, job.width, self._noise(component))
                row = self._noise_row(step, component)
                if self.variant.walls:
                    noise.fill_real(step, self.modes, row)
                else:
                    noise.fill(step, self.modes, row, self._noise_row(step + 1, component))
        with when(job.lead != 0):
            self._steer(step)

    def _steer(self, step: Value) -> None:
        """`sobol.steer`, in place."""
        job, entries = self.job, self.job.components * self.job.lead_entries
        block = (step + job.block_lag) // job.block_length
        place = step + job.block_lag - block * job.block_length
        turns = Array(job.turns, self.kind) + 2 * place * entries
        scale = (self.parts / 2) ** 0.5  # real normals have the variance ½ here
        for component in loop(job.components):
            normals = self.normals(step, component)
            for mode in loop(job.lead_modes):
                entry = component * job.lead_entries + mode
                cosine, sine = turns[entry], turns[entries + entry]
                first = (block * entries + entry) * self.parts * job.width
                targets = (self.scratch + job.lead_offset).parts + first
                for w in loop(job.width):
                    at, steered = mode * job.width + w, []
                    for part, normal in enumerate(normals[at].parts):
                        target = targets[part * job.width + w]
                        steered.append(target * (cosine * scale) + normal * sine)
                        targets[part * job.width + w] = target * sine - normal * (cosine / scale)
                    normals[at] = type(self.zero)(*steered)


class Path:
    """A path's arrays. A component has `size` coefficients and `grid` packed values."""

    def __init__(self, tile: Tile, index: Value) -> None:
        self.tile, job = tile, tile.job
        self.record = record = unpack(PathRecord, job.paths, index)
        self.size, self.grid = record.modes * job.width, record.pairs * job.width
        self.state = tile.coefficients(record.state_offset)
        self.saves = Array(record.saves, I64)
        self.next_save = tile.next_saves + index
        self.transform = transform = Transform.at(
            record.pairs, job.width, record.passes, record.factors, tile.scratch + job.spare_offset
        )
        self.basis = Circle(transform, record.modes, tile.variant.padded)
        if tile.variant.walls:
            phases = ComplexArray(Array(record.phases, tile.kind))
            self.basis = Walls(transform, record.modes, True, phases, job.sine)

    def components(self) -> Iterator["Component"]:
        """Each of the components."""
        for index in loop(self.tile.job.components):
            yield Component(self, index)

    def entries(self) -> Iterator[tuple[Value, Value]]:
        """The mode and the place of each of a component's coefficients."""
        width = self.tile.job.width
        for mode in loop(self.record.modes):
            for w in loop(width):
                yield mode, mode * width + w

    def own_step(self, step: Value) -> Value:
        """How many steps this path has taken when the finest has taken `step`."""
        return step >> (self.record.stride - 1)

    def _tape_offset(self, step: Value, blocks: int) -> Value:
        earlier = self.own_step(step - self.tile.job.first_step) * self.record.tape_length
        return self.record.tape_offset + earlier + self.tile.arrays * self.grid * blocks

    def tape(self, step: Value) -> ComplexArray:
        """The program's inputs in the step that ends with the finest path's `step`."""
        return self.tile.scratch + self._tape_offset(step, 0)

    def taped_outputs(self, step: Value) -> ComplexArray:
        """Its outputs, half analysed. Like the state, they are kept only to learn the decay."""
        return self.tile.scratch + self._tape_offset(step, 1)

    def taped_state(self, step: Value) -> Any:
        """The state before that step."""
        return self.tile.coefficients(self._tape_offset(step, 2))

    def load_start(self) -> None:
        """Set the state to that at the start of the segment."""
        record = self.record
        for part in self.components():
            start = self.tile.scalars(record.start) + part.index * record.start_component_stride
            for shared in either(record.start_sample_stride == 0):
                if shared:
                    for mode, at in self.entries():
                        part.state[at] = start[mode * record.start_mode_stride]
                else:
                    strides = record.start_sample_stride, record.start_mode_stride
                    for _, _, target, value in part.gather(start, *strides):
                        target[0] = value
        self.next_save[0] = 0

    def store(self, slot: Value, scale: Callable[[Value, Any], Any]) -> None:
        """Write `scale(mode, state)` to a slot of the result; on a circle, then a zero."""
        tile, job, modes = self.tile, self.tile.job, self.record.modes
        entries = modes + (tile.parts - 1)
        for part in self.components():
            row = (slot * job.components + part.index) * entries
            out = tile.scalars(self.record.result) + (row * job.padded_samples + tile.start)
            for mode in loop(modes):
                for w in loop(job.width):
                    value = scale(mode, part.state[mode * job.width + w])
                    out.store_lanes(mode * job.padded_samples + w * tile.lanes, value)
            if not tile.variant.walls:
                for w in loop(job.width):
                    out.store_lanes(modes * job.padded_samples + w * tile.lanes, tile.zero)


class Component:
    """One component of a path."""

    def __init__(self, path: Path, index: Value) -> None:
        self.path, self.index = path, index
        self.state = path.state + index * path.size
        self._slots = path.tile.variant.slots
        self._tables = (
            path.tile.scalars(path.record.tables) + index * path.record.modes * self._slots
        )

    def table(self, mode: Value, slot: int) -> Any:
        """A slot of a mode's table."""
        return self._tables[self._slots * mode + slot]

    def own(self, arrays: ComplexArray) -> ComplexArray:
        """Among the program's inputs or outputs: this component's state, or its reaction."""
        return arrays + self.index * self.path.grid

    def noise(self, arrays: ComplexArray) -> ComplexArray:
        """Among the program's inputs or outputs: this component's noise."""
        return arrays + (self.path.tile.job.components + self.index) * self.path.grid

    def gather(
        self, source: Any, sample_stride: Value, mode_stride: Value
    ) -> Iterator[tuple[Value, Value, Any, Any]]:
        """For each mode and lane: the mode, whether the lane is a sample, the lane's place in the
        state, and its entry of `source`."""
        tile = self.path.tile
        for lane in loop(tile.samples):
            real = tile.start + lane < tile.job.samples
            row = source + where(real, tile.start + lane, tile.job.samples - 1) * sample_stride
            first = (self.state + lane // tile.lanes).parts.view() + (lane & (tile.lanes - 1))
            for mode in loop(self.path.record.modes):
                target = _Lane(first + mode * tile.samples * tile.parts, tile)
                yield mode, real, target, row[mode * mode_stride]


class _Lane:
    """One sample's coefficient, as an array of one entry. Its parts lie a vector apart."""

    def __init__(self, first: Array, tile: Tile) -> None:
        self.parts = [first + part * tile.lanes for part in range(tile.parts)]
        self.entry = type(tile.zero)

    def __getitem__(self, _: int) -> Any:
        return self.entry(*(part[0] for part in self.parts))

    def __setitem__(self, _: int, value: Any) -> None:
        for part, number in zip(self.parts, value.parts, strict=True):
            part[0] = number
