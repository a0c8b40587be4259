"""The multilevel Monte Carlo estimator."""

from typing import Any

from torch import nn

from torchspde import checks
from torchspde.engines.base import DEFAULT_MEMORY_BUDGET, Settings
from torchspde.engines.observers import as_observer
from torchspde.engines.solver import Solver
from torchspde.multilevel.estimate import Estimate
from torchspde.multilevel.plans import Hierarchy, Plan, checked_levels, checked_samples
from torchspde.multilevel.run import Run
from torchspde.noise.streams import resolve_seed
from torchspde.schemes.base import Scheme, check_scheme


class MLMC(nn.Module):
    def __init__(
        self,
        scheme: Scheme,
        quantity: Any = None,
        levels: Any = None,
        times: Any = None,
        *,
        engine: str = "auto",
        chunk_size: int | None = None,
        memory_budget: int = DEFAULT_MEMORY_BUDGET,
        higher_order: bool = False,
    ) -> None:
        super().__init__()
        self.scheme = check_scheme(scheme)
        self.observer = as_observer(quantity, times)
        given = levels is not None and not isinstance(levels, Hierarchy)
        self.levels = checked_levels(levels) if given else levels
        self.settings = Settings(engine, chunk_size, memory_budget, higher_order)

    def start(
        self,
        tolerance: float | None = None,
        *,
        relative_tolerance: float | None = None,
        samples: Any = None,
        plan: Plan | None = None,
        seed: int | None = None,
        max_seconds: float | None = None,
        max_work: float | None = None,
        max_levels: int = 16,
        progress: bool | None = None,
    ) -> Run:
        if sum(x is not None for x in (tolerance, relative_tolerance, samples, plan)) != 1:
            raise ValueError("Give one of tolerance, relative_tolerance, samples and plan.")
        levels = self.levels or Hierarchy()
        levels = levels.first(max_levels) if isinstance(levels, Hierarchy) else levels
        goal = None
        if samples is not None:
            samples = checked_samples(samples)
            plan = Plan(levels[: len(samples)], samples)
        if plan is not None:
            levels, samples = plan.levels, plan.samples
        else:
            goal = relative_tolerance if tolerance is None else tolerance
            goal = checks.positive("tolerance", goal)
        solver = Solver(self.scheme, self.observer, self.settings)
        return Run(solver, resolve_seed(seed), levels, samples, goal, tolerance is None)

    def forward(self, tolerance: float | None = None, **arguments: Any) -> Estimate:
        run = self.start(tolerance, **arguments)
        while not run.done:
            run.step()
        return run.estimate()
