"""From the levels' moments to rates and errors. Plain arithmetic: nothing here runs a path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchspde.multilevel.moments import Moments
from torchspde.multilevel.plans import Index


@dataclass(frozen=True)
class Level:
    """One term Y of the telescoping sum: the quantity on level 0, and a difference above it.

    Attributes:
        mean_norm: the norm of Y's sample mean.
        variance: E‖Y − E Y‖²; NaN for one sample.
        kurtosis: E‖Y − E Y‖⁴ over the squared variance; NaN if Y does not vary.
        seconds: the time that the samples took.
    """

    points: int
    steps: int
    samples: int
    mean_norm: float
    variance: float
    kurtosis: float
    seconds: float

    @classmethod
    def of(cls, index: Index, moments: Moments, seconds: float) -> "Level":
        """The level that these moments describe."""
        norm = moments.mean.norm().item()
        return cls(*index.fine, moments.count, norm, moments.variance, moments.kurtosis, seconds)


class Rates(NamedTuple):
    """From one level to the next, means fall by 2^α and variances by 2^β; costs grow by 2^γ."""

    alpha: float
    beta: float
    gamma: float


def slope(values: Sequence[float]) -> float:
    """The least-squares slope of log₂ values against their position; NaN if there is none."""
    known = [(x, math.log2(value)) for x, value in enumerate(values) if 0 < value < math.inf]
    if len(known) < 2:
        return math.nan
    centre = sum(x for x, _ in known) / len(known)
    return sum((x - centre) * y for x, y in known) / sum((x - centre) ** 2 for x, _ in known)


def fit_rates(levels: Sequence[Level]) -> Rates:
    above = levels[1:]
    return Rates(
        -slope([level.mean_norm for level in above]),
        -slope([level.variance for level in above]),
        slope([level.points * level.steps for level in above]),
    )


def sampling_error(levels: Sequence[Level]) -> float:
    return math.sqrt(sum(v.variance / v.samples if v.samples > 1 else math.inf for v in levels))


def bias(levels: Sequence[Level]) -> float:
    if len(levels) < 2:
        return math.nan
    return max(level.mean_norm / 2**back for back, level in enumerate(levels[:0:-1][:2]))
