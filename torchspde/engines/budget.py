"""Sizing chunks of samples and segments of time, for speed and within the memory budget."""

from typing import NamedTuple

from torchspde.engines.base import Appetite, Resolution, Settings

_FORWARD_BYTES = 2**24  # more would only push a chunk's results out of the cache
_SEGMENT_WORK = 2**28  # point-steps between two chances to interrupt
_ALIGN = 4  # segments start where a draw of the noise does


class Layout(NamedTuple):
    """Samples in a chunk, and steps of the finest path in a segment."""

    chunk: int
    segment: int


def layout(
    finest: Resolution,
    appetite: Appetite,
    settings: Settings,
    state_bytes: int,
    kept_bytes: int,
    kept_states: int,
    taped: bool,
) -> Layout:
    """Half of the budget goes to one segment's work, and a quarter to checkpoints.

    Args:
        state_bytes: one sample's coupled states.
        kept_bytes: what observing one such state costs.
        kept_states: how many states of a path are observed.
        taped: whether a backward pass through the paths may follow.
    """
    steps, budget = finest.steps, settings.memory_budget
    room = budget // 2 if taped else min(budget // 2, _FORWARD_BYTES)
    per_step = kept_bytes * kept_states / steps + (appetite.tape_per_sample if taped else 0)
    fixed = appetite.tape_fixed if taped else 0
    # Whole paths in one segment spare a sweep, so shrink the chunk before cutting time.
    chunk = min(appetite.best_samples, max(appetite.least_samples, room / (steps * per_step)))
    chunk = max(1, int(min(chunk, room / (kept_bytes + _ALIGN * per_step))))
    if chunk > appetite.least_samples:
        chunk -= chunk % appetite.least_samples
    chunk = settings.chunk_size or chunk
    while True:
        fits = min(room / (chunk * per_step + fixed), _SEGMENT_WORK / (chunk * finest.cells))
        segment = steps if fits >= steps else max(_ALIGN, int(fits) // _ALIGN * _ALIGN)
        checkpoints = chunk * (steps // segment) * (state_bytes + kept_bytes)
        if not taped or settings.chunk_size or chunk == 1 or checkpoints <= budget // 4:
            return Layout(chunk, segment)
        chunk //= 2
