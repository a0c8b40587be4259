"""The work and the time that a run has taken, and what its limits still allow."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from torchspde.multilevel.indices import Index
from torchspde.ranks import Ranks

_SMALLEST_BATCH = 16  # one vector of the fused engine
_OVERRUN = 0.1  # of `max_seconds`, that a last batch is allowed
_TIMED_COST = 2**21  # the time of a smaller batch is mostly overhead
_FULL_COST = 2**24  # and that of a larger one hardly any


@dataclass(frozen=True)
class Budget:
    """The limits that end a run early. The seconds count from the start, or from the resumption."""

    seconds: float = math.inf
    work: float = math.inf


class Meter:
    """Counts work and seconds. Where a limit rests on the clock, all ranks read rank 0's.

    Attributes:
        work: grid points times steps so far.
        seconds: the time that the steps have taken, before and after a resumption.
        term_seconds: the same for each term's samples.
    """

    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        self.budget, self.ranks = budget, ranks
        self.work, self.seconds = 0, 0.0
        self.term_seconds: dict[Index, float] = {}
        self._pace: dict[Index, float] = {}  # seconds for each unit of cost
        self._largest: dict[Index, tuple[int, float]] = {}  # a timed batch's count, and its pace
        self._timed_batches = 0
        self._elapsed, self._began, self._batches = 0.0, 0.0, 0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Inside, time counts."""
        self._began = time.perf_counter()
        try:
            yield
        finally:
            taken = time.perf_counter() - self._began
            self.seconds, self._elapsed = self.seconds + taken, self._elapsed + taken

    def now(self) -> float:
        """While running: the seconds that count against the limit."""
        own = self._elapsed + time.perf_counter() - self._began
        return own if self.budget.seconds == math.inf else self.ranks.first(own)

    def late(self) -> bool:
        """Whether the time is up."""
        return self.now() > self.budget.seconds

    @property
    def timed(self) -> bool:
        """Whether some batch was long enough to predict others by."""
        return bool(self._pace)

    def record(self, index: Index, count: int, seconds: float) -> None:
        """Count a batch."""
        self.work += count * index.work
        self.term_seconds[index] = self.term_seconds.get(index, 0.0) + seconds
        if count * index.cost >= _TIMED_COST and self._batches:  # the very first may have compiled
            self._pace[index] = seconds / (count * index.cost)
            self._largest[index] = max(
                self._largest.get(index, (0, 0.0)), (count, self._pace[index])
            )
            self._timed_batches += 1
        self._batches += 1

    @property
    def predicts(self) -> bool:
        """Whether enough batches were timed that some did not compile."""
        return self._timed_batches > 1

    def predicted(self, index: Index, count: int) -> float:
        """The time of many more samples. A far smaller batch says little of it, being overhead."""
        timed, pace = self._largest.get(index, (0, 0.0))
        if timed * index.cost < min(count * index.cost / 16, _FULL_COST):
            pace = min(pace for _, pace in self._largest.values())
        return pace * count * index.cost

    def sample_seconds(self, index: Index) -> float:
        """The expected time of one sample."""
        timed = index if index in self._pace else max(self._pace, key=lambda other: other.cost)
        return self._pace[timed] * index.cost

    def affordable(self, index: Index, count: int, missing: Mapping[Index, int]) -> int:
        """A batch, cut to its term's share of the work that is left."""
        left = max(0, self.budget.work - self.work)
        wanted = sum(other.work * samples for other, samples in missing.items())
        share = math.ceil(missing[index] * min(1, left / wanted))
        return min(count, max(share, 2), int(left // index.work))

    def in_time(self, index: Index, count: int) -> int:
        """A batch, cut to the time that is left, since a path cannot be stopped half way."""
        left = (1 + _OVERRUN) * self.budget.seconds - self.now()
        fits = int(left / self.sample_seconds(index))
        return min(count, max(0, fits - fits % _SMALLEST_BATCH))
