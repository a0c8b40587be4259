"""The time loop, and the kernel that runs it for values alone."""

from collections.abc import Iterator
from typing import Any

from torchspde.engines.cpu.kernel.records import (
    DRIFT,
    FORCING,
    LINEAR,
    MULTIPLIED,
    NOISE,
    Variant,
)
from torchspde.engines.cpu.kernel.tile import Component, Path, Tile
from torchspde.engines.cpu.simd.control import call, either, loop, when
from torchspde.engines.cpu.simd.memory import Array, ComplexArray, Variable
from torchspde.engines.cpu.simd.values import I64, Value


def run(tile: Tile) -> None:
    """Advance every path of a tile through the segment."""
    for path in tile.paths():
        path.load_start()
    tile.begin()
    for step in loop(tile.job.first_draw, tile.job.stop_step):
        tile.draw(step)
        for path in tile.stepping(step):
            _step(tile, path, step)
            if not tile.taped:
                with when(path.saves[path.next_save[0]] == path.own_step(step + 1)):
                    path.store(path.next_save[0], lambda mode, u: u)
                    path.next_save[0] += 1


def _step(tile: Tile, path: Path, step: Value) -> None:
    job, work = tile.job, tile.work
    values = path.tape(step) if tile.taped else work
    # Without pointwise terms, the work array simply stays zero.
    with when(job.program != 0):
        for part in path.components():
            _synthesise(part, step, values)
        call(job.program, values.parts, work.parts, path.grid, job.parameters, path.record.profiles)
        for array in loop(job.components * (1 - job.reacts), tile.arrays):
            path.transform.forward(work + array * path.grid)
    if tile.taped:
        with when(job.learn_decay != 0):
            outputs, state = path.taped_outputs(step), path.taped_state(step)
            for at in loop(tile.arrays * path.grid):
                outputs[at] = work[at]
            for at in loop(job.components * path.size):
                state[at] = path.state[at]
    for part in path.components():
        _update(part, step)


def _synthesise(part: Component, step: Value, values: ComplexArray) -> None:
    path, extra = part.path, part.path.tile.extra
    path.basis.synthesise(lambda mode, at: part.state[at], part.own(values))
    if path.tile.variant.multiplied:
        for normals in normals_of(part, step):
            for mode, at in path.entries():
                extra[at] = _plus_noise(part, mode, at, path.tile.zero, normals)
        path.basis.synthesise(lambda mode, at: extra[at], part.noise(values))


def normals_of(part: Component, step: Value) -> Iterator[list[Any]]:
    """Emit a body for either stride, with the step's normals: the finest path's last one or two."""
    tile = part.path.tile
    for halved in either(part.path.record.stride == 2):
        yield [tile.normals(s, part.index) for s in ([step - 1, step] if halved else [step])]


def _plus_noise(part: Component, mode: Value, at: Value, total: Any, normals: list[Any]) -> Any:
    for slot, z in enumerate(normals, NOISE):
        total = total.plus_product(part.table(mode, slot), z[at])
    return total


def _update(part: Component, step: Value) -> None:
    path, tile = part.path, part.path.tile

    def multiplied(mode: Value, at: Value, noise: Any) -> None:
        tile.extra[at] = part.table(mode, MULTIPLIED) * noise

    if tile.variant.multiplied:
        path.basis.coefficients(part.noise(tile.work), multiplied)
    for normals in [[]] if tile.variant.multiplied else normals_of(part, step):

        def update(mode: Value, at: Value, reaction: Any, normals: Any = normals) -> None:
            u = part.state[at]
            change = (part.table(mode, LINEAR) * u).plus_product(part.table(mode, DRIFT), reaction)
            change = (
                _plus_noise(part, mode, at, change, normals) if normals else change + tile.extra[at]
            )
            if tile.variant.walls:
                change = change + part.table(mode, FORCING)
            part.state[at] = u + change

        path.basis.coefficients(part.own(tile.work), update)


def advance(
    kind: Any, variant: Variant, job: Value, thread: Value, scratch: Value, failed: Value
) -> None:
    """Run one thread's share of the tiles. Sets `failed` if an end state is not finite."""
    tile = Tile(kind, variant, job, scratch, taped=False)
    for _ in tile.each(thread):
        run(tile)
        for path in tile.paths():
            bad = Variable(tile.zero.re != 0)
            for at in loop(tile.parts * tile.job.components * path.size):
                bad.value |= path.state.parts[at] * 0 != 0
            with when(bad.value.any(), likely=False):
                Array(failed, I64)[0] = 1
