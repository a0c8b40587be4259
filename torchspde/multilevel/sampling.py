"""One term of the telescoping sum: its samples, their moments, and the replay for gradients."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import torch
from torch import Tensor

from torchspde.engines.base import Resolution
from torchspde.engines.capture import check_replay
from torchspde.engines.observers import Observation, raw, rewrap
from torchspde.engines.paths import Paths
from torchspde.engines.solver import Solver
from torchspde.errors import DivergenceError
from torchspde.model.domain import sizes
from torchspde.multilevel.moments import PIVOT_SAMPLES, Moments
from torchspde.multilevel.space import Space, check_comparable, total
from torchspde.noise.streams import Purpose, Stream


@dataclass
class Term:
    """The samples of Y = P(fine) − P(coarse), or of P(fine) alone on the coarsest level.

    The stream depends on the resolutions, and not on the level's number, so the samples stay
    valid when coarser levels are dropped.

    Attributes:
        moments: those of Y, over all samples so far; None before the first.
        fine_moments: those of P(fine), if `track_fine` is set.
        space: how the vectors of the moments map to observations.
    """

    solver: Solver
    fine: Resolution
    coarse: Resolution | None
    seed: int
    label: str = "Level 0"
    replicate: int = 0
    track_fine: bool = False
    moments: Moments | None = field(default=None, init=False)
    fine_moments: Moments | None = field(default=None, init=False)
    space: Space | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        resolutions = [self.fine] if self.coarse is None else [self.fine, self.coarse]
        index = tuple(n for points, steps in resolutions for n in (*sizes(points), steps))
        stream = Stream(self.seed, Purpose.ESTIMATION, index, self.replicate)
        self.paths = Paths(self.solver, resolutions, stream, self.label)
        self._batches: list[range] = []
        self._examples: list[Observation] = []

    @property
    def samples(self) -> int:
        """How many samples have been run."""
        return 0 if self.moments is None else self.moments.count

    def run(self, count: int, after_chunk: Callable[[int], bool] | None = None) -> None:
        """Run the next `count` samples, and add them to the moments.

        `after_chunk` is told the size of each finished chunk, and returns True to stop there.
        """
        first = self.samples
        for samples, observed in self._observe(range(first, first + count)):
            self._add(samples, observed)
            if after_chunk is not None and after_chunk(len(samples)):
                break
        self._batches.append(range(first, self.samples))

    def _observe(self, samples: range) -> Iterator[tuple[range, list[Observation]]]:
        """The chunks' observations, with the first joined until they can set the pivot."""
        chunks = self.paths.chunks(samples)
        for chunk in chunks:
            observed = self.paths.observe(chunk)
            while chunk.start == 0 and chunk.stop < min(PIVOT_SAMPLES, samples.stop):
                more = next(chunks)
                pairs = zip(observed, self.paths.observe(more), strict=True)
                observed = [rewrap(a, torch.cat([raw(a), raw(b)])) for a, b in pairs]
                chunk = range(more.stop)
            yield chunk, observed

    def _add(self, samples: range, observed: list[Observation]) -> None:
        if self.space is None:
            check_comparable(observed[0], observed[-1])
            self._examples = [rewrap(o, raw(o)[:1].detach().clone()) for o in observed]
            self.space = Space(self._examples[0][0])
        self.moments = self._merged(self.moments, samples, observed)
        if self.track_fine:
            self.fine_moments = self._merged(self.fine_moments, samples, observed[:1])

    def _merged(self, old: Moments | None, samples: range, observed: list[Observation]) -> Moments:
        assert self.space is not None
        new = self.space.moments(observed, None if old is None else old.pivot)
        if not (new.fourth.is_meta or math.isfinite(new.fourth.item())):
            largest = self.space.differences(observed).abs().nan_to_num(torch.inf, torch.inf)
            row = int(largest.amax(1).argmax())
            raise DivergenceError(
                f"{self.label} ({self.fine}): the quantity "
                f"of sample {samples[row]} is not finite, or too large to square, although its "
                "path is finite. Check the quantity's domain, or start from more steps."
            )
        return new if old is None else old + new

    def pull_back(self, batches: Sequence[range], weights: Tensor) -> list[Observation]:
        """Inside `Capture.replay`: add the gradient of Σ weights·Y over some ranges of samples.

        Returns each path's observations, summed to a batch of one.
        """
        assert self.space is not None
        fine, *coarse = (self.space.cotangent(weights, like) for like in self._examples)
        cotangents = [fine, *(-part for part in coarse)]
        totals: list[Tensor] = []
        for chunk in chain.from_iterable(map(self.paths.chunks, batches)):
            observed = self.paths.pull_back(chunk, cotangents)
            sums = [raw(o).sum(0, keepdim=True, dtype=_wide(o)) for o in observed]
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        return list(map(rewrap, self._examples, totals))

    def replay(self, weights: Tensor) -> None:
        """Add the gradient of weights·(mean of Y), and check that the samples repeat."""
        assert self.moments is not None and self.space is not None
        moments, count = self.moments, self.samples
        totals = self.pull_back(self._batches, weights / count)
        replayed = self.space.differences(totals)[0] / count
        if weights.is_meta or torch.equal(replayed, moments.mean):
            return
        scale = self.space.rows(totals[0]).abs() / count + self.space.rows(self._examples[0]).abs()
        size = scale.max() + (moments.second.max() / count).sqrt()
        check_replay(replayed, moments.mean, size, self.solver.spde.dtype)


def _wide(observed: Observation) -> torch.dtype:
    return torch.promote_types(raw(observed).dtype, torch.float64)


def telescoped_mean(terms: Sequence[Term]) -> Observation:
    """The sum of the terms' means, coarsest first, as a differentiable float64 observation."""
    spaces = [term.space for term in terms if term.space is not None]

    def pull_back(cotangents: Sequence[Tensor]) -> None:
        for term, space in zip(terms, spaces, strict=True):
            term.replay(space.take(cotangents[0], spaces[-1]))

    mean = total([term.moments.mean for term in terms if term.moments is not None], spaces)
    return spaces[-1].observation(terms[-1].solver.attach([mean], pull_back)[0])
