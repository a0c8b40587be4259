"""The bias of a finest level: what the differences show, and what they cannot."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch

from torchspde.engines.base import Resolution
from torchspde.engines.observers import Snapshots
from torchspde.multilevel import statistics
from torchspde.multilevel.plans import Index, refines
from torchspde.multilevel.preview import Preview
from torchspde.multilevel.spectrum import Spectrum
from torchspde.multilevel.statistics import Summary

Seen = Mapping[Index, Summary]


class Assessment:
    """What the samples so far say about the sum over some levels.

    Attributes:
        terms: those of the sum.
        differences: those of its differences, after any that ended on its first level.
        size: the typical size of the quantity.
        order: the highest rate a level at which the bias may be assumed to fall.
    """

    def __init__(
        self, terms: Sequence[Summary], seen: Seen, spectrum: Spectrum, preview: Preview
    ) -> None:
        self.terms, self.spectrum, self.preview = terms, spectrum, preview
        self.differences = [*_below(terms[0].index.fine, seen), *terms[1:]]
        self.mean_norm = statistics.mean_norm(terms)
        self.sampling_error = statistics.sampling_error(terms)
        deviation = math.sqrt(terms[0].variance) if terms[0].draws > 1 else 0.0
        self.deviation, self.size = deviation, math.hypot(self.mean_norm, deviation)
        self.finest, last = terms[-1].index.fine, self.differences[-3:]
        self._before = last[0].index.coarse or self.finest if last else self.finest
        self.order = spectrum.order(self._before, self.finest, len(last)) if last else 1.0

    @property
    def varies(self) -> bool:
        """Whether any two samples have differed."""
        return self.sampling_error > 1e-15 * self.mean_norm

    @property
    def cancellation(self) -> float:
        """The largest of the terms' means. An unstable level makes it far larger than their sum."""
        return max(term.mean_norm for term in self.terms)

    @property
    def rounding(self) -> float:
        """The error that rounding may leave, in the quantity or in the paths."""
        in_quantity = self.terms[0].precision * max(self.size, self.cancellation)
        return 4 * max(in_quantity, torch.finfo(self.spectrum.spde.dtype).eps * self.deviation)

    @cached_property
    def extrapolated(self) -> float:
        """The bias that the differences show."""
        return statistics.extrapolated_bias(self.differences, self.order, self.rounding)

    def unseen(self, level: Resolution) -> float:
        """The bias from what a level, and so each coarser one, leaves out altogether."""
        spectrum, direct = self.spectrum, self.preview.missing(*level)
        if not spectrum.couples_modes:
            return direct
        if not spectrum.seen_by(level):
            return math.inf
        # Through the other terms, modes act on a mean in proportion to their energy.
        share = spectrum.missed_peaks(*level)
        if not refines(level, self._before):
            share = max(share, spectrum.missed_energy(level.points))
        return max(direct, share * self.size)

    @property
    def blind_in_time(self) -> bool:
        """Whether there is an error in time that no difference measures."""
        scheme, observer = self.spectrum.scheme, self.spectrum.observer
        exact = scheme.exact_noise and scheme.spde.linear_and_additive
        return self.finest.steps == self._before.steps and not (
            exact and isinstance(observer, Snapshots)
        )

    @cached_property
    def bias(self) -> float:
        """The bias of the finest level; NaN if the levels cannot tell."""
        shown, unseen = self.extrapolated, self.unseen(self.finest)
        if self.blind_in_time:
            return math.nan
        if not refines(self.finest, self._before):
            return unseen + (shown if self.differences else 0.0)
        return max(shown, unseen)

    def stalls(self, least: float) -> bool:
        """Whether the means have not fallen over so many levels that they never will."""
        last = self.differences[-6:]
        clear = len(last) == 6 and all(t.significant and t.signal > least for t in last)
        return clear and statistics.slope([term.signal for term in last]) > -0.05


def _below(level: Resolution, seen: Seen) -> list[Summary]:
    """The differences that lead up to a level. They remain evidence after they leave the sum."""
    ending = [term for (fine, coarse), term in seen.items() if fine == level and coarse]
    if not ending:
        return []
    best = max(ending, key=lambda term: term.samples)
    assert best.index.coarse is not None
    return [*_below(best.index.coarse, seen), best]
