"""Running an estimation, a bounded batch of samples at a time."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch

from torchspde.engines.base import Resolution
from torchspde.engines.observers import raw
from torchspde.engines.solver import Solver
from torchspde.errors import DivergenceError, warn
from torchspde.multilevel.bias import Seen
from torchspde.multilevel.estimate import Estimate, Record
from torchspde.multilevel.nonlinear import can_be_chaotic
from torchspde.multilevel.plans import Index, indices
from torchspde.multilevel.policies import Policy
from torchspde.multilevel.sampling import Term, telescoped_mean
from torchspde.multilevel.spectrum import assumed_order
from torchspde.multilevel.statistics import Summary, Tally
from torchspde.multilevel.tables import duration

_STEP_COST = {"fused": 2**28, "torch": 2**25}  # by `Index.cost`; a fraction of a second
_LEAST_BATCH = 64  # fewer samples waste most of an engine's speed
_SMALLEST_BATCH = 16  # one vector of the fused engine
_OVERRUN = 0.1  # of `max_seconds`, that a last batch is allowed
_TIMED_COST = 2**21  # the time of a smaller batch is mostly overhead


class Sampler(Protocol):
    """Runs the samples of one term, in order, and keeps their moments."""

    label: str

    @property
    def samples(self) -> int: ...
    @property
    def moments(self) -> Tally | None: ...
    def run(self, count: int, after_chunk: Callable[[int], bool] | None = None) -> None: ...


@dataclass(frozen=True)
class Budget:
    """The limits that end a run early."""

    seconds: float = math.inf
    work: float = math.inf


class Run:
    """An estimation in progress: call `step()` until `done`, and `estimate()` at any time.

    It asks its policy for sample counts, runs them, and asks again.

    Args:
        quiet: spares a training loop the statistics that a warning of heavy tails needs.
    """

    def __init__(
        self, solver: Solver, seed: int, policy: Policy, budget: Budget, quiet: bool = False
    ) -> None:
        self.solver, self.seed, self.policy, self.budget = solver, seed, policy, budget
        self.done = False
        #: Grid points times steps so far, and the time that they took.
        self.work, self.seconds = 0, 0.0
        self._quiet, self._tracking = quiet, torch.is_grad_enabled()
        self._terms: dict[Index, Any] = {}
        self._summaries: dict[Index, Summary] = {}
        self._term_seconds: dict[Index, float] = {}
        self._pace: dict[Index, float] = {}  # seconds for each unit of cost
        self._targets = policy.ask(self._seen)
        self._settled: list[Resolution] = []  # the levels at the last decision
        self._stopped_by: str | None = None
        self._result: Estimate | None = None
        self._deadline = math.inf
        if budget.work < 2 * (least := Index(policy.levels[0]).work):
            raise ValueError(
                f"max_work is {budget.work:g}, but two samples of the first level take "
                f"{2 * least} grid points times steps. Raise it."
            )

    def step(self) -> None:
        """Run the next batch, which takes about a second at most unless a few paths take more."""
        if self.done:
            return
        began = time.perf_counter()
        self._deadline = began + self.budget.seconds - self.seconds
        try:
            with torch.set_grad_enabled(self._tracking):
                self._advance()
                while not (self.done or self._usable()):
                    self._advance()
        finally:
            self.seconds += time.perf_counter() - began

    def _advance(self) -> None:
        room: float = _STEP_COST[self.solver.engine.name]
        try:
            while room > 0 and (short := self._short()) and not self._out_of_budget():
                # The term that is furthest behind goes next, so a stop finds them all in balance.
                index = min(short, key=lambda i: self._samples(i) / self._targets[i])
                room -= index.cost * self._run(index, room)
        except DivergenceError as error:
            self.policy.recover(error)
            self._terms, self._summaries, self._settled, self._targets = {}, {}, [], {}
        if not self._short():
            if all(map(self._samples, indices(self.policy.levels))):
                self._settled = self.policy.levels
            self._targets = self.policy.ask(self._seen)
            if not self._targets:
                self._settled = self.policy.levels
        self.done = not self._targets or self._out_of_budget()

    def _samples(self, index: Index) -> int:
        return self._terms[index].samples if index in self._terms else 0

    def _short(self) -> list[Index]:
        return [index for index, target in self._targets.items() if self._samples(index) < target]

    def _out_of_budget(self) -> bool:
        """Whether a limit has been reached. A run always gets far enough to have a result."""
        if self._stopped_by is None and time.perf_counter() > self._deadline and self._usable():
            self._stopped_by = f"max_seconds={self.budget.seconds:g}"
        return self._stopped_by is not None

    def _run(self, index: Index, room: float) -> int:
        """Run one batch of a term, and return its size."""
        before = self._samples(index)
        count = min(self._targets[index] - before, max(_LEAST_BATCH, int(room / index.cost)))
        if before == 0 and sum(i.cost * n for i, n in self._targets.items()) > room:
            count = min(count, _LEAST_BATCH)  # so that every level shows its faults at once
        if self.budget.work < math.inf:
            count = self._affordable(index, count)
            if count == 0:
                self._stopped_by = f"max_work={self.budget.work:g}"
                return 0
        if self.budget.seconds < math.inf and self._pace and self._usable():
            count = self._in_time(index, count)
            if count == 0:
                self._stopped_by = f"max_seconds={self.budget.seconds:g}"
                return 0
        if index not in self._terms:
            self._terms[index] = self._new_term(index)
        term, began = self._terms[index], time.perf_counter()
        levels = self.policy.levels
        term.paths.label = term.label = (
            f"Level {levels.index(index.fine)}" if index.fine in levels else "A trial level"
        )
        try:
            term.run(count, lambda _: time.perf_counter() > self._deadline)
        except DivergenceError:
            self.work += count * index.work
            raise
        seconds, count = time.perf_counter() - began, term.samples - before
        self.work += count * index.work
        self._term_seconds[index] = self._term_seconds.get(index, 0.0) + seconds
        if count * index.cost >= _TIMED_COST and self.work > count * index.work:
            self._pace[index] = seconds / (count * index.cost)  # the very first may have compiled
        return count

    def _affordable(self, index: Index, count: int) -> int:
        """A batch, cut to its term's share of the work that is left."""
        left = self.budget.work - self.work
        wanted = sum(i.work * (self._targets[i] - self._samples(i)) for i in self._short())
        share = math.ceil((self._targets[index] - self._samples(index)) * min(1, left / wanted))
        count = min(count, max(share, 2), int(left // index.work))
        return count if count + self._samples(index) > 1 or self._targets[index] == 1 else 0

    def _in_time(self, index: Index, count: int) -> int:
        """A batch, cut to the time that is left, since a path cannot be stopped half way."""
        left = self._deadline - time.perf_counter() + _OVERRUN * self.budget.seconds
        fits = int(left / self._sample_seconds(index))
        return min(count, max(0, fits - fits % _SMALLEST_BATCH))

    def _sample_seconds(self, index: Index) -> float:
        timed = index if index in self._pace else max(self._pace, key=lambda other: other.cost)
        return self._pace[timed] * index.cost

    def _new_term(self, index: Index) -> Sampler:
        return Term(self.solver, *index, self.seed)

    def _seen(self) -> Seen:
        for index, term in self._terms.items():
            known = self._summaries.get(index)
            if term.samples and (known is None or known.samples != term.samples):
                precision = torch.finfo(raw(term.space.like).dtype).eps
                self._summaries[index] = Summary.of(index, term.moments, term.space, precision)
        return self._summaries

    def _usable(self) -> list[Resolution]:
        """The levels that give the best estimate now."""
        levels = self.policy.levels
        if self._settled and levels[: len(self._settled)] != self._settled:
            return self._settled
        empty = [self._samples(index) == 0 for index in indices(levels)]
        return levels[: empty.index(True)] if True in empty else levels

    @property
    def predicted_seconds(self) -> float | None:
        """The time that the whole run is expected to take; None until the pilot has ended."""
        if self.done and self._stopped_by is None:
            return self.seconds
        forecast = self.policy.forecast(self._seen) if self._pace else {}
        if not forecast:
            return None
        return self.seconds + sum(
            self._sample_seconds(index) * max(0, count - self._samples(index))
            for index, count in (self._targets | forecast).items()
        )

    def estimate(self) -> Estimate:
        """The estimate so far. Its warnings are issued once, when the run is done."""
        if self._result is not None:
            return self._result
        if not self._usable():
            self.step()
        levels = self._usable()
        if not levels:
            raise DivergenceError(
                f"Every level diverged until {self._stopped_by} was used up. Raise it, or give "
                "levels that start from more steps."
            )
        verdict = self.policy.verdict(levels, self._seen)
        failures = [] if verdict is None or not self.done else verdict.failures
        if self._stopped_by is not None:
            failures = [self._stop_message(), *(failures if verdict and verdict.hopeless else [])]
        notes = [*failures, *([] if verdict is None else verdict.notes)]
        solver, terms = self.solver, [self._terms[index] for index in indices(levels)]
        solver.finest_points, times = levels[-1].points, getattr(solver.observer, "times", None)
        with torch.set_grad_enabled(self._tracking):
            estimate = self._assemble(
                terms,
                converged=self.done and verdict is not None and not failures,
                tolerance=None if verdict is None else verdict.tolerance,
                work=self.work,
                seconds=self.seconds,
                seed=self.seed,
                engine=solver.engine.name,
                engine_reason=solver.engine_reason,
                times=None if times is None else list(times),
                _records=[
                    Record(index, term.moments, self._term_seconds[index], term.space)
                    for index, term in zip(indices(levels), terms, strict=True)
                ],
                _order=assumed_order(solver.scheme, solver.observer),
                _chaotic=can_be_chaotic(solver.spde),
                _bias=None if verdict is None else verdict.bias,
                _notes=notes,
            )
        if self.done:
            self._result = estimate
            quiet = self._quiet or solver.spde.device.type == "meta"
            for message in notes if quiet else estimate.warnings:
                warn(message)
        return estimate

    def _assemble(self, terms: Sequence[Any], **fields: Any) -> Estimate:
        return Estimate(telescoped_mean(terms), **fields)

    def _stop_message(self) -> str:
        predicted = self.predicted_seconds
        whole = (
            "" if predicted is None else f" The whole run would take about {duration(predicted)}."
        )
        return (
            f"The run stopped at {self._stopped_by} before it was complete.{whole} Raise the "
            "limit, or ask for less accuracy."
        )
