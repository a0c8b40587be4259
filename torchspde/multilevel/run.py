"""Running an estimation a bounded batch at a time."""

import math
import time
from collections.abc import Sequence

from torchspde.engines.base import Resolution
from torchspde.engines.solver import Solver
from torchspde.errors import warn
from torchspde.multilevel import statistics
from torchspde.multilevel.estimate import Estimate
from torchspde.multilevel.plans import Index, indices
from torchspde.multilevel.sampling import Term, telescoped_mean


class Run:
    def __init__(
        self,
        solver: Solver,
        seed: int,
        levels: Sequence[Resolution],
        samples: Sequence[int] | None,
        tolerance: float | None,
        relative: bool,
    ) -> None:
        self.solver, self.seed, self.ladder = solver, seed, indices(levels)
        self.tolerance, self.relative = tolerance, relative
        self.targets = dict(zip(self.ladder, samples or [64] * 3, strict=False))
        self.terms: dict[Index, Term] = {}
        self.seconds: dict[Index, float] = {}
        self.done = self.converged = False
        self.predicted_seconds: float | None = None

    def step(self) -> None:
        room = 1e9
        for level, (index, target) in enumerate(self.targets.items()):
            if index not in self.terms:
                self.terms[index] = Term(self.solver, *index, self.seed, f"Level {level}")
            term, began = self.terms[index], time.perf_counter()
            count = min(target - term.samples, max(1, int(room / index.cost)))
            if count > 0:
                term.run(count)
                room -= count * index.cost
                self.seconds[index] = self.seconds.get(index, 0) + time.perf_counter() - began
        if all(self.terms[index].samples >= n for index, n in self.targets.items()):
            self._ask()

    def _ask(self) -> None:
        self.done = True
        if self.tolerance is None:
            return
        estimate = self.estimate()
        levels, goal = estimate.levels, estimate.tolerance
        assert goal is not None
        self.predicted_seconds = estimate.seconds
        terms = list(zip(self.targets, levels, strict=True))
        total = sum(math.sqrt(level.variance * index.cost) for index, level in terms)
        for index, level in terms:
            wanted = math.ceil(math.sqrt(level.variance / index.cost) * total / (0.75 * goal**2))
            if wanted > level.samples:
                self.targets[index], self.done = math.ceil(1.02 * wanted), False
        if self.done and not statistics.bias(levels) <= goal / 2:
            if len(levels) == len(self.ladder):
                return warn("The levels ran out before the bias was within the tolerance.")
            self.targets[self.ladder[len(levels)]], self.done = 32, False
        self.converged = self.done

    def estimate(self) -> Estimate:
        mean = telescoped_mean(list(self.terms.values()))
        tolerance = self.tolerance
        if tolerance is not None and self.relative:
            tolerance *= mean.detach().norm().norm().item()
        space = list(self.terms.values())[-1].space
        assert space is not None
        return Estimate(
            mean,
            self.converged,
            tolerance,
            sum(index.work * term.samples for index, term in self.terms.items()),
            sum(self.seconds.values()),
            self.seed,
            self.solver.engine.name,
            self.solver.engine_reason,
            [],
            space,
            {i: (t.moments, self.seconds[i]) for i, t in self.terms.items() if t.moments},
        )
