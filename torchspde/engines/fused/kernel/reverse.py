"""The adjoint kernel: it runs a tile forward onto a tape in the cache, and then back.

The adjoint state is the cotangent divided by each mode's multiplicity. With that scaling, the
transpose of the synthesis is the analysis and the reverse, so both sweeps use the same transforms.
"""

from typing import Any

from torchspde.engines.fused.kernel.forward import Path, Tile
from torchspde.simd.control import call, either, loop, when
from torchspde.simd.memory import Array, ComplexArray, Variable, integer
from torchspde.simd.values import F64, Complex, Value, constant, where

_STEPS_BETWEEN_TOTALS = 256  # how long lanes add up in the working precision


def _multiplicity(mode: Value, kind: Any) -> Value:
    return where(mode == 0, constant(1, kind), 2)


def _add_cotangent(path: Path, step: Value) -> None:
    """If the state after this step was saved, add its cotangent to the adjoint state."""
    record, save = path.record, path.next_save[0]
    with when(path.saves[where(save < 0, 0, save)] == path.own_step(step + 1)):
        source = path.scalars(record.cotangent) + save * record.cotangent_save_stride
        strides = record.cotangent_sample_stride, record.cotangent_mode_stride
        for mode, real, target, value in path.gather(source, *strides):
            weight = where(real, where(mode == 0, value.re.like(1), 0.5), 0)
            target[0] += value.re * weight
            target[path.tile.lanes] += value.im * weight
        path.next_save[0] = save - 1


def _step_back(tile: Tile, path: Path, step: Value) -> None:
    job, adjoint, work, tape = tile.job, path.state, tile.work, path.tape(step)
    sums = tile.scratch + path.record.sums_offset

    def add(row: int, at: Value, factor: Complex) -> None:
        sums[4 * at + row] = sums[4 * at + row].plus_product(adjoint[at], factor.conj())

    for halved in either(path.record.stride == 2):
        normals = path.normals(step, halved)
        for at in loop(path.size):
            for row, z in enumerate(normals, 2):
                add(row, at, z[at])
    with when(job.learn_decay != 0):
        for at in loop(path.size):
            add(0, at, tape[path.size + at])
        path.transform.coefficients(tape + 2 * path.size, lambda mode, at, f: add(1, at, f))
    with when(job.react != 0):
        path.transform.synthesise(lambda mode, at: path.table(mode, 1).conj() * adjoint[at], work)
        parameter_sums = (tile.scratch + job.parameter_sums_offset).parts
        call(job.pull_back, tape.parts, work.parts, path.size, job.parameters, parameter_sums)
        path.transform.forward(work)

    def update(mode: Value, at: Value, pulled: Complex) -> None:
        adjoint[at] += pulled.plus_product(path.table(mode, 0).conj(), adjoint[at])

    path.transform.coefficients(work, update)


def _move_to_totals(tile: Tile, totals: Array) -> None:
    """Add the lanes' sums to float64 totals, and clear them."""
    job, zero = tile.job, tile.zero.re
    parameter_sums = (tile.scratch + job.parameter_sums_offset).parts
    for index in loop(job.parameter_count):
        totals[index] += parameter_sums[index].to(F64).sum() * 2  # the sweep carries half of it
        parameter_sums[index] = zero
    for path in tile.paths():
        sums = (tile.scratch + path.record.sums_offset).parts
        for mode in loop(path.record.modes):
            for part in loop(8):
                total = Variable(zero.to(F64))
                for w in loop(job.width):
                    at = (mode * job.width + w) * 8 + part
                    total.value += sums[at].to(F64)
                    sums[at] = zero
                place = path.record.totals_offset + 8 * mode + part
                totals[place] += total.value.sum() * _multiplicity(mode, F64)


def pull_back(kind: Any, job: Value, thread: Value, scratch: Value, totals: Value) -> None:
    """One thread's share of the gradients of the tables, the parameters and the start."""
    tile = Tile(kind, job, scratch, taped=True)
    first, stop = tile.job.first_step, tile.job.stop_step
    pending = Variable(integer(0))
    for left in tile.each(thread):
        tile.run()
        for path in tile.paths():
            _clear(path.state, path.size, tile)
            path.next_save[0] = path.record.save_count - 1
        for back in loop(stop - first):
            step = stop - 1 - back
            for path in tile.stepping(step):
                _add_cotangent(path, step)
                _step_back(tile, path, step)
        for path in tile.paths():
            with when(path.record.result != 0):
                path.store(integer(0), lambda mode, g: g * _multiplicity(mode, kind))
        pending.value += stop - first
        with when((left == 0) | (pending.value >= _STEPS_BETWEEN_TOTALS)):
            _move_to_totals(tile, Array(totals, F64))
            pending.value = integer(0)


def _clear(rows: ComplexArray, size: Value, tile: Tile) -> None:
    for at in loop(size):
        rows[at] = tile.zero
