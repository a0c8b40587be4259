"""Deciding which samples to run next. A policy is told summaries, and never runs a path.

Decisions depend on the samples alone, not on the clock or on how they were batched.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch

from torchspde.engines.base import Resolution
from torchspde.errors import DivergenceError
from torchspde.multilevel import allocation, nonlinear, statistics
from torchspde.multilevel.bias import Assessment, Seen
from torchspde.multilevel.ladders import Choice, Comparison, rungs, spent
from torchspde.multilevel.plans import Hierarchy, Index, indices, refines, steps_are_dear
from torchspde.multilevel.preview import Preview
from torchspde.multilevel.roughness import lack_of_limit
from torchspde.multilevel.spectrum import MAX_FIRST_STEPS, Spectrum, doubled
from torchspde.multilevel.statistics import Summary
from torchspde.noise.streams import MAX_SAMPLES

#: The share of the squared tolerance that goes to the squared bias.
BIAS_SHARE = 0.25
_PILOT_LEVELS = 4
# After so many uncoupled differences, a finer level must be within these steps and pilot cost.
_MOST_UNCOUPLED = 3
_CHEAP = {False: (2**16, 2**30), True: (2**11, 2**27)}  # by `steps_are_dear`
# The points in one, two and three dimensions to which a first level may grow without more steps.
_MOST_WIDENED = (2**9, 2**12, 2**15)
_MOST_LATE_RESTARTS = 3  # a rare failure that more steps do not cure is no instability
_LONG_PILOT = 2**30  # by `Index.cost`
_NEGLIGIBLE = 0.1  # of a difference's mean square
_STAGE = 8  # the variance falls by at most this factor between two decisions
_MARGIN = 0.97  # aiming just below the goal spares a string of tiny last rounds
# A search for a first sign of the answer ends once it has had this many samples and this cost.
_SEARCH_SAMPLES, _SEARCH_COST = 2**12, 2**27

Targets = dict[Index, int]


@dataclass(frozen=True)
class Verdict:
    """How a result compares with its tolerance. `failures` says why it does not meet it.

    It is `hopeless` if more time or work is unlikely to help.
    """

    tolerance: float
    bias: float
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    hopeless: bool = False


class Policy(Protocol):
    """`seen` summarises every term that has samples. It is called only if it is needed."""

    @property
    def levels(self) -> list[Resolution]:
        """The levels of the sum."""

    def ask(self, seen: Callable[[], Seen]) -> Targets:
        """The sample counts to reach before the next question; none when the run is complete."""

    def forecast(self, seen: Callable[[], Seen]) -> Targets:
        """The counts at which the run is expected to end."""

    def recover(self, error: DivergenceError) -> None:
        """Choose other levels after a path diverged, or raise."""

    def verdict(self, levels: Sequence[Resolution], seen: Callable[[], Seen]) -> Verdict | None:
        """The judgement of the sum over these levels, if there is a tolerance."""


class Fixed:
    """Runs a plan."""

    def __init__(self, levels: Sequence[Resolution], samples: Sequence[int]) -> None:
        self.levels = list(levels)
        self._targets = dict(zip(indices(levels), samples, strict=True))
        self._asked = False

    def ask(self, seen: Callable[[], Seen]) -> Targets:
        asked, self._asked = self._asked, True
        return {} if asked else self._targets

    def forecast(self, seen: Callable[[], Seen]) -> Targets:
        return self._targets

    def recover(self, error: DivergenceError) -> None:
        raise error

    def verdict(self, levels: Sequence[Resolution], seen: Callable[[], Seen]) -> None:
        return None


@dataclass(frozen=True)
class Goal:
    """A root-mean-square error to reach.

    Attributes:
        pathwise: whether the samples are gradients, which may well be the same on every path.
    """

    tolerance: float
    relative: bool
    max_levels: int
    pathwise: bool = False


class Adaptive:
    """Reaches a goal in stages, each of which is a balanced estimate for a looser tolerance.

    So levels are added, and the hierarchy is revised, while that wastes little, and a run that is
    cut short is as good as its work allows.
    """

    def __init__(
        self,
        goal: Goal,
        levels: Hierarchy | Sequence[Resolution] | None,
        spectrum: Spectrum,
        preview: Preview,
    ) -> None:
        self.goal, self.spectrum, self.preview = goal, spectrum, preview
        self._automatic = levels is None
        self._notes: list[str] = []
        self._piloted, self._late_restarts = False, 0
        self._no_limit = lack_of_limit(spectrum, preview)
        if levels is None:
            points, steps = spectrum.first_level
            self._start_from(Resolution(preview.least_points(points), steps))
        else:
            self._climb([rungs(levels) if isinstance(levels, Hierarchy) else levels])

    def _start_from(self, first: Resolution) -> None:
        self._climb([rungs(Hierarchy(*first, growth)) for growth in self.spectrum.growths])

    def _climb(self, ladders: Sequence[Sequence[Resolution]]) -> None:
        self._ladders, self._allocating = ladders, False
        self._choice = Choice(ladders[0], 0, 0).extended(min(_PILOT_LEVELS, self.goal.max_levels))

    @property
    def levels(self) -> list[Resolution]:
        return self._choice.levels

    def _pilot(self, index: Index) -> int:
        return allocation.pilot_samples(index.cost) if self.spectrum.random else 2

    def recover(self, error: DivergenceError) -> None:
        points, steps = self._choice.ladder[0]
        # Unless the reaction rules out a true blow-up, a late one must not be run away from.
        if not self._automatic or (self._piloted and self.spectrum.can_blow_up):
            raise error
        self._late_restarts += self._piloted
        self._piloted = False
        if self._late_restarts > _MOST_LATE_RESTARTS:
            raise DivergenceError(f"{error} Starts from fewer steps failed too.") from None
        if 2 * steps > MAX_FIRST_STEPS:
            raise DivergenceError(f"{error} Every start up to {steps} steps was tried.") from None
        if self.spectrum.can_blow_up:
            self._notes = [
                f"Paths diverged when the first level had {steps} steps or fewer, so it has more. "
                "If the equation itself can blow up, however rarely, the mean does not exist."
            ]
        self._start_from(Resolution(points, 2 * steps))

    def ask(self, seen: Callable[[], Seen]) -> Targets:
        known = seen()
        while True:
            terms = self._choice.terms
            if unpiloted := {index: self._pilot(index) for index in terms if index not in known}:
                return unpiloted
            self._piloted = True
            state = self._assess(self.levels, known)
            if self._no_limit or self._will_not_couple(state):
                return {}
            aim, needs = self._aim(state), allocation.needs(state.terms)
            if self._automatic and len(terms) > 1:
                choice, trial = self._revised(state, aim, known)
                probe = self._time_probe(state) if choice.start > self._choice.start else None
                if probe is not None and probe not in known:
                    return {probe: self._pilot(probe)}
                if trial:
                    return trial
                if probe and known[probe].mean_square < _NEGLIGIBLE * state.terms[1].mean_square:
                    points, steps = self.levels[0]
                    self._start_from(Resolution(doubled(points), steps))
                    continue
                if choice is not self._choice:
                    self._choice = choice
                    continue
            stage = max(aim, math.sqrt(allocation.spread(needs) / (1 - BIAS_SHARE) / _STAGE))
            if self._extra(state, stage or self._tolerance(state)):
                self._choice = self._choice.extended(1)
                continue
            counts, self._allocating = self._counts(state, needs, aim, stage), True
            wanted = zip(state.terms, counts, strict=True)
            return {
                t.index: min(n, MAX_SAMPLES) for t, n in wanted if t.samples < min(n, MAX_SAMPLES)
            }

    def _revised(self, state: Assessment, aim: float, seen: Seen) -> tuple[Choice, Targets]:
        """Better levels, or the present ones and the samples that a rival needs to be judged."""
        choice = self._choice
        if not self.spectrum.random:
            # Without noise all starts cost little, but an unstable one would drown the sum.
            drowns = len(state.terms) > 2 and state.cancellation > 10 * max(state.mean_norm, aim)
            return replace(choice, start=choice.start + 1) if drowns else choice, {}
        if aim == 0 and state.varies and nonlinear.can_be_chaotic(self.spectrum.spde):
            aim = state.sampling_error / 10  # unstable coarse levels may be what hides the mean
        if aim == 0:
            return choice, {}
        variance = (1 - BIAS_SHARE) * aim**2
        comparison = Comparison(seen, variance, self._extra(state, aim))
        return comparison.improve(choice, self._ladders)

    def _time_probe(self, state: Assessment) -> Index | None:
        """The first level's difference in time alone, if a pilot of it can be trusted.

        Where that is negligible the level lacks only points, and a later start on the same ladder
        would make every level pay for steps that it does not need.
        """
        points, steps = first = self.levels[0]
        light = state.terms[1].kurtosis < allocation.LIGHT_KURTOSIS
        # Means that keep growing must be followed up one ladder, to see whether they ever fall.
        ndim = self.spectrum.spde.domain.ndim
        narrow = 2**ndim * first.cells <= _MOST_WIDENED[ndim - 1]
        if light and narrow and state.extrapolated < math.inf:
            return Index(Resolution(points, 2 * steps), first)
        return None

    def _assess(self, levels: Sequence[Resolution], seen: Seen) -> Assessment:
        terms = [seen[index] for index in indices(levels)]
        return Assessment(terms, seen, self.spectrum, self.preview)

    def _aim(self, state: Assessment) -> float:
        """The absolute tolerance; zero while the samples give nothing to go by."""
        return 0.0 if self._unknown(state) else self._tolerance(state)

    def _tolerance(self, state: Assessment) -> float:
        tolerance = self.goal.tolerance
        # The mean is itself known only to the tolerance.
        return tolerance * state.mean_norm / (1 + tolerance) if self.goal.relative else tolerance

    def _uncoupled(self, state: Assessment) -> list[Summary]:
        """The last differences, if chaos may have parted their paths by enough to matter."""
        if not nonlinear.can_be_chaotic(self.spectrum.spde):
            return []
        least = max(self._tolerance(state) / 4, state.rounding)
        return statistics.uncoupled(state.differences, state.terms[0].variance, least)

    def _will_not_couple(self, state: Assessment) -> bool:
        """Whether to give up. Coarse levels also part if they are merely unstable."""
        if not statistics.stay_apart(self._uncoupled(state), _MOST_UNCOUPLED):
            return False
        finer = self._choice.extended(1)
        if finer.stop == self._choice.stop or len(state.terms) >= self.goal.max_levels:
            return True
        index, (steps, cost) = finer.terms[-1], _CHEAP[steps_are_dear(self.spectrum.spde)]
        return index.fine.steps > steps or index.cost * self._pilot(index) > cost

    def _unknown(self, state: Assessment) -> str | None:
        """Why the samples do not yet show the size of the answer, if they do not."""
        constant = self.goal.pathwise and state.mean_norm > 0
        if self.spectrum.random and not (state.varies or constant):
            return (
                f"All {state.terms[0].samples:,} samples of the first level were equal, and no "
                "other level varied, although the equation is random. They prove nothing about a "
                "rarer event: look for it with samples=[...], or smooth the quantity."
            )
        if self.goal.relative and state.varies and state.mean_norm < 3 * state.sampling_error:
            return (
                f"The mean cannot be told from zero to within {state.sampling_error:.2g}, so a "
                "relative tolerance might never be met. Give an absolute tolerance."
            )
        return None

    def _extra(self, state: Assessment, aim: float) -> int:
        """How many more levels should bring the bias within its share of `aim`."""
        choice = self._choice
        allowed = max(math.sqrt(BIAS_SHARE) * aim, state.rounding)
        room = choice.extended(self.goal.max_levels - len(choice.levels)).levels[len(state.terms) :]
        bias, shown = state.bias, state.extrapolated
        if room and self._uncoupled(state):
            return 1  # their means are mostly noise, which must not pass for a small bias
        if not room or bias <= allowed or state.stalls(allowed):
            return 0
        if not refines(room[-1], state.finest) and state.unseen(room[-1]) > allowed >= shown:
            return 0  # more steps cannot make up for missing modes
        if not math.isfinite(bias):
            return 1
        # A rate well below the order belongs to coarse levels, and seldom lasts.
        rate = (statistics.weak_rate(state.differences, state.order) + state.order) / 2
        halvings = math.log2(bias / allowed) if allowed > 0 else rate
        return min(len(room), math.ceil(halvings / rate))

    def _variance(self, state: Assessment, aim: float) -> float:
        """The variance to reach. If the levels have run out, it makes room for more bias."""
        bias = state.bias
        return aim**2 - max(BIAS_SHARE * aim**2, bias**2 if bias < 0.9 * aim else 0.0)

    def _counts(
        self, state: Assessment, needs: Sequence[allocation.Need], aim: float, stage: float
    ) -> list[int]:
        have = [term.samples for term in state.terms]
        if self._unknown(state):
            cost = sum(need.cost * need.samples for need in needs)
            hopeful = state.mean_norm > 2 * state.sampling_error > 0
            enough = have[0] >= _SEARCH_SAMPLES and cost >= _SEARCH_COST * (64 if hopeful else 1)
            return have if enough else [4 * count for count in have]
        variance = self._variance(state, stage)
        if allocation.spread(needs) > variance and self.spectrum.random:
            return allocation.allocate(needs, _MARGIN * variance)
        doubted = [self.spectrum.random and term.casts_doubt(aim) for term in state.terms]
        return [2 * count if doubt else count for count, doubt in zip(have, doubted, strict=True)]

    def forecast(self, seen: Callable[[], Seen]) -> Targets:
        known, choice = seen(), self._choice
        # While the levels are being chosen a forecast can be out by orders of magnitude.
        if not self._allocating and spent(known) < _LONG_PILOT:
            return {}
        while choice.terms and choice.terms[-1] not in known:
            choice = Choice(choice.ladder, choice.start, choice.stop - 1)
        if not choice.terms or any(i not in known or known[i].draws < 2 for i in choice.terms):
            return {}
        state = self._assess(choice.levels, known)
        aim = self._aim(state)
        if aim == 0:
            return {}
        extra = self._extra(state, aim)
        counts = allocation.allocate(
            choice.needs(known, extra), _MARGIN * (1 - BIAS_SHARE) * aim**2
        )
        return dict(zip(choice.extended(extra).terms, counts, strict=True))

    def verdict(self, levels: Sequence[Resolution], seen: Callable[[], Seen]) -> Verdict:
        state, goal = self._assess(levels, seen()), self.goal
        tolerance = goal.tolerance * (state.mean_norm if goal.relative else 1)
        rounding, bias, failures = state.rounding, state.bias, []
        if self._no_limit:
            return Verdict(tolerance, math.inf, [self._no_limit], self._notes, hopeless=True)
        if apart := self._uncoupled(state):
            hopeless = statistics.stay_apart(apart, 2)
            return Verdict(tolerance, math.nan, [statistics.UNCOUPLED], self._notes, hopeless)
        if unknown := self._unknown(state):
            failures.append(unknown)
        elif rounding > math.sqrt(BIAS_SHARE) * tolerance:
            single = self.spectrum.spde.dtype == torch.float32
            remedy = "Call .double() on the model" if single else "Loosen the tolerance"
            failures.append(
                f"Rounding leaves an error of about {rounding:.1g}, which is too much for the "
                f"tolerance {tolerance:.2g}. {remedy}, or subtract a constant from the quantity."
            )
        elif not math.hypot(bias, state.sampling_error) <= tolerance:
            failures.append(self._shortfall(state, bias, tolerance))
        return Verdict(tolerance, bias, failures, self._notes)

    def _shortfall(self, state: Assessment, bias: float, tolerance: float) -> str:
        """Why a run that has ended by itself has not met its tolerance."""
        level = f"The finest level ({state.finest})"
        if math.isnan(bias):
            return (
                f"{level} has an unknown bias, since no level before it has fewer steps. Allow "
                "more levels, or leave out levels to have them chosen."
            )
        if bias <= math.sqrt(BIAS_SHARE) * tolerance:
            return f"The tolerance {tolerance:.2g} needs over {MAX_SAMPLES:.1e} samples a level."
        if state.stalls(tolerance / 2):
            return (
                "The differences between levels do not shrink, so the expectation seems not to "
                "exist. Check that the solution is smooth enough for the quantity."
            )
        limited = len(state.terms) >= self.goal.max_levels
        remedy = "Raise max_levels." if limited else "Give finer levels, or leave out levels."
        if state.finest.steps < self.spectrum.least_steps:
            return f"{level} has too few steps to follow the drift's changes in time. {remedy}"
        if state.unseen(state.finest) >= bias / 2:
            return (
                f"{level} leaves out modes that matter at the tolerance {tolerance:.2g}. {remedy}"
            )
        return f"{level} has a bias of {bias:.2g}, against the tolerance {tolerance:.2g}. {remedy}"
