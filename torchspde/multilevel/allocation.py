"""Sharing samples out among the terms, so that a given variance costs least."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchspde.multilevel.statistics import Summary

#: Each variance is raised as if this many large samples had been missed so far.
_UNSEEN = 2
LIGHT_KURTOSIS = 20  # squares and products of normals stay below this
_PILOT_COST = 2**25


def pilot_samples(cost: float) -> int:
    """A term's first samples: 64, or as few as 16 where they could be most of a run's work."""
    return 64 if 64 * cost <= _PILOT_COST else 32 if 32 * cost <= _PILOT_COST else 16


class Need(NamedTuple):
    """A term whose mean over M samples is taken to have the variance V/M + reserve/M².

    The reserve stands for large samples that have not been seen yet. It protects against a lucky
    pilot and against heavy tails, and it fades as samples accumulate.
    """

    cost: float
    variance: float
    reserve: float
    samples: int

    def spread(self, samples: float) -> float:
        """The variance of the mean of this many samples."""
        return (self.variance + self.reserve / samples) / samples


def needs(terms: Sequence[Summary]) -> list[Need]:
    """The needs of consecutive terms.

    A term may have missed samples as large as its own largest, or nearly as large as those of the
    terms beside it. Heavy tails count from further away, since from level to level their samples
    grow rare faster than they grow small.
    """
    heavy = [max(0.0, term.outlier - LIGHT_KURTOSIS * term.variance) for term in terms]
    found = []
    for here, term in enumerate(terms):
        beside = (other.outlier / 4 for other in terms[max(0, here - 1) : here + 2])
        nearby = max(*beside, *(size / 2 ** abs(here - there) for there, size in enumerate(heavy)))
        reserve = _UNSEEN * max(nearby, term.outlier * term.samples / term.draws)
        found.append(Need(term.index.cost, term.variance, reserve, term.samples))
    return found


def spread(terms: Sequence[Need], counts: Sequence[float] | None = None) -> float:
    """The variance of the sum of the means, with these counts or with the samples so far."""
    counts = counts or [term.samples for term in terms]
    return sum(term.spread(count) for term, count in zip(terms, counts, strict=True))


def allocate(terms: Sequence[Need], variance: float) -> list[int]:
    """The cheapest counts that reach a variance. None is below the samples so far, or a pilot.

    Without reserves they are M = λ·√(V/C), with λ = Σ√(VC)/variance. The samples that are
    already there lower λ and the reserves raise it, so it is found by bisection.
    """

    def counts(multiplier: float) -> list[float]:
        return [
            max(
                term.samples or pilot_samples(term.cost),
                multiplier * math.sqrt(term.variance / term.cost),
                multiplier ** (2 / 3) * (2 * term.reserve / term.cost) ** (1 / 3),
            )
            for term in terms
        ]

    low, high = -400.0, 400.0  # log₂ λ
    if spread(terms, counts(0)) <= variance:
        high = low
    while high - low > 1e-3:
        middle = (low + high) / 2
        if spread(terms, counts(2**middle)) <= variance:
            high = middle
        else:
            low = middle
    return [math.ceil(count) for count in counts(2**high)]


def remaining_cost(terms: Sequence[Need], counts: Sequence[int]) -> float:
    """What it costs to bring the terms up to these counts."""
    return sum(t.cost * (count - t.samples) for t, count in zip(terms, counts, strict=True))
