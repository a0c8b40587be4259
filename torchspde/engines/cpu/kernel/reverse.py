"""The adjoint kernel: it runs a tile forward onto a tape in the cache, and then back.

The adjoint state is the cotangent divided by each mode's multiplicity. With that scaling, the
transpose of the synthesis is the analysis and the reverse, so both sweeps use the same transforms.
"""

from collections.abc import Iterable
from typing import Any

from torchspde.engines.cpu.kernel import forward
from torchspde.engines.cpu.kernel.records import (
    DRIFT,
    FORCING,
    LINEAR,
    MULTIPLIED,
    NOISE,
    Variant,
)
from torchspde.engines.cpu.kernel.tile import Component, Path, Tile
from torchspde.engines.cpu.simd.control import call, loop, when
from torchspde.engines.cpu.simd.memory import Array, Index, Variable, integer
from torchspde.engines.cpu.simd.values import F64, Value, constant, where

_STEPS_BETWEEN_TOTALS = 256  # how long lanes add up in the working precision


def _multiplicity(tile: Tile, mode: Value, kind: Any) -> Value:
    return where(mode == 0, constant(1, kind), tile.parts)


def _add_cotangent(tile: Tile, path: Path, step: Value) -> None:
    """If the state after this step was saved, add its cotangent to the adjoint state."""
    record, save = path.record, path.next_save[0]
    with when(path.saves[where(save < 0, 0, save)] == path.own_step(step + 1)):
        for part in path.components():
            offset = (
                save * record.cotangent_save_stride + part.index * record.cotangent_component_stride
            )
            source = tile.scalars(record.cotangent) + offset
            strides = record.cotangent_sample_stride, record.cotangent_mode_stride
            for mode, real, target, value in part.gather(source, *strides):
                target[0] += value * where(real, 1 / _multiplicity(tile, mode, tile.kind), 0)
        path.next_save[0] = save - 1


class _Sums:
    """The gradients of a component's tables, lane by lane."""

    def __init__(self, part: Component) -> None:
        path, self.part, self.slots = part.path, part, part.path.tile.variant.slots
        self.rows = (
            path.tile.coefficients(path.record.sums_offset) + part.index * path.size * self.slots
        )

    def add(self, slot: int, at: Value, factor: Any, adjoint: Any = None) -> None:
        """A slot multiplied `factor`, and the result has this adjoint; by default the state's."""
        adjoint = self.part.state[at] if adjoint is None else adjoint
        place = self.slots * at + slot
        self.rows[place] = self.rows[place].plus_product(adjoint, factor.conj())

    def add_noise(self, step: Value, adjoint: Any) -> None:
        """The share of a step's normals, whose weighted sum has the adjoint `adjoint`."""
        for normals in forward.normals_of(self.part, step):
            for at in loop(self.part.path.size):
                for slot, z in enumerate(normals, NOISE):
                    self.add(slot, at, z[at], adjoint[at])


def _learn_decay(tile: Tile, part: Component, step: Value) -> None:
    path, sums = part.path, _Sums(part)
    before, outputs = path.taped_state(step) + part.index * path.size, path.taped_outputs(step)
    for at in loop(path.size):
        sums.add(LINEAR, at, before[at])
        if tile.variant.walls:
            sums.rows[sums.slots * at + FORCING] += part.state[at]
    path.basis.coefficients(part.own(outputs), lambda mode, at, f: sums.add(DRIFT, at, f))
    if tile.variant.multiplied:
        path.basis.coefficients(
            part.noise(outputs), lambda mode, at, g: sums.add(MULTIPLIED, at, g)
        )


def _weigh_outputs(tile: Tile, part: Component) -> None:
    def weights(slot: int) -> Any:
        return lambda mode, at: part.table(mode, slot).conj() * part.state[at]

    with when(tile.job.reacts != 0):
        part.path.basis.synthesise(weights(DRIFT), part.own(tile.work))
    if tile.variant.multiplied:
        part.path.basis.synthesise(weights(MULTIPLIED), part.noise(tile.work))


def _update(tile: Tile, part: Component, step: Value) -> None:
    adjoint, basis = part.state, part.path.basis

    def keep(mode: Value, at: Value, pulled: Any) -> None:
        tile.extra[at] = pulled

    def update(mode: Value, at: Value, pulled: Any) -> None:
        adjoint[at] += pulled.plus_product(part.table(mode, LINEAR).conj(), adjoint[at])

    if tile.variant.multiplied:
        basis.coefficients(part.noise(tile.work), keep)
    _Sums(part).add_noise(step, tile.extra if tile.variant.multiplied else adjoint)
    basis.coefficients(part.own(tile.work), update)


def _step_back(tile: Tile, path: Path, step: Value) -> None:
    job, record, work = tile.job, path.record, tile.work
    with when(job.learn_decay != 0):
        for part in path.components():
            _learn_decay(tile, part, step)
    with when(job.program != 0):
        for part in path.components():
            _weigh_outputs(tile, part)
        sums = (tile.scratch + record.program_sums_offset).parts
        inputs = path.tape(step).parts
        call(job.pull_back, inputs, work.parts, path.grid, job.parameters, record.profiles, sums)
        for array in loop(tile.arrays):
            path.transform.forward(work + array * path.grid)
    for part in path.components():
        _update(tile, part, step)


def _drain(tile: Tile, sums: Array, places: Iterable[Index]) -> Value:
    """The float64 sum over the lanes of some vectors, which are cleared."""
    total = Variable(tile.zero.re.to(F64))
    for place in places:
        total.value += sums[place].to(F64)
        sums[place] = tile.zero.re
    return total.value.sum()


def _move_to_totals(tile: Tile, path: Path, totals: Array) -> None:
    """Add a path's sums to its totals: those of its tables, its profiles and the parameters."""
    job, record, width = tile.job, path.record, tile.job.width
    numbers, modes = tile.parts * tile.variant.slots, job.components * record.modes
    sums, totals = (tile.scratch + record.sums_offset).parts, totals + record.totals_offset
    for row in loop(modes):
        share = _multiplicity(tile, row - row // record.modes * record.modes, F64)
        for number in loop(numbers):
            places = ((row * width + w) * numbers + number for w in loop(width))
            totals[numbers * row + number] += _drain(tile, sums, places) * share
    # The program's sweep carries half of the gradient.
    sums, totals = (tile.scratch + record.program_sums_offset).parts, totals + numbers * modes
    points = 2 * job.learnt_profiles * record.pairs
    for point in loop(points):
        places = (((point >> 1) * width + w) * 2 + (point & 1) for w in loop(width))
        totals[point] += _drain(tile, sums, places) * 2
    for index in loop(job.learnt_parameters):
        totals[points + index] += _drain(tile, sums, [points * width + 2 * index]) * 2


def pull_back(
    kind: Any, variant: Variant, job: Value, thread: Value, scratch: Value, totals: Value
) -> None:
    """One thread's share of the gradients of the tables, the program and the start."""
    tile = Tile(kind, variant, job, scratch, taped=True)
    first, stop = tile.job.first_step, tile.job.stop_step
    pending = Variable(integer(0))
    for left in tile.each(thread):
        forward.run(tile)
        for path in tile.paths():
            for at in loop(tile.job.components * path.size):
                path.state[at] = tile.zero
            path.next_save[0] = path.record.save_count - 1
        for back in loop(stop - first):
            step = stop - 1 - back
            for path in tile.stepping(step):
                _add_cotangent(tile, path, step)
                _step_back(tile, path, step)
        for path in tile.paths():
            with when(path.record.result != 0):
                path.store(integer(0), lambda mode, g: g * _multiplicity(tile, mode, kind))
        pending.value += stop - first
        with when((left == 0) | (pending.value >= _STEPS_BETWEEN_TOTALS)):
            for path in tile.paths():
                _move_to_totals(tile, path, Array(totals, F64))
            pending.value = integer(0)
