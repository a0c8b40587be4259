"""The multilevel Monte Carlo estimator."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchspde import checks
from torchspde.engines.base import DEFAULT_MEMORY_BUDGET, Resolution, Settings
from torchspde.engines.observers import as_observer
from torchspde.engines.solver import Solver
from torchspde.multilevel.diagnostics import Diagnostics, diagnose
from torchspde.multilevel.estimate import Estimate
from torchspde.multilevel.gradient import GradientEstimate, GradientRun, Parameters
from torchspde.multilevel.plans import Hierarchy, Plan, checked_levels, checked_samples
from torchspde.multilevel.policies import Adaptive, Fixed, Goal, Policy
from torchspde.multilevel.preview import Preview
from torchspde.multilevel.progress import finish
from torchspde.multilevel.run import Budget, Run
from torchspde.multilevel.spectrum import Spectrum
from torchspde.noise.streams import resolve_seed
from torchspde.schemes.base import Scheme, check_scheme

DEFAULT_MAX_LEVELS = 16
_LEAST_TOLERANCE = 1e-100  # its square must not underflow


class MLMC(nn.Module):
    """Estimates the expectation of a quantity of the solution, by multilevel Monte Carlo.

    Args:
        quantity: takes a `Field` and returns a `Field`, or a real `[batch, ...]` tensor of the
            same shape on every level; or a `TimeAverage` or `RunningMax`. By default the field.
        levels: a list of (points, steps), or a `Hierarchy`. `points` is one number for all axes,
            or one for each. By default they are chosen from the problem and a pilot, which is
            recommended.
        times: when the quantity sees the field; by default at the final time.
        engine, chunk_size, memory_budget, higher_order: as for `simulate`.
    """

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
        self.settings = Settings(engine, chunk_size, memory_budget, higher_order)
        self.levels: Hierarchy | list[Resolution] | None = None
        if levels is not None:
            domain = scheme.spde.domain
            self.levels = (
                replace(levels, points=domain.check_points(levels.points))
                if isinstance(levels, Hierarchy)
                else checked_levels(levels, domain)
            )
            self.observer.wanted(self.levels[0].steps, scheme.spde.final_time)

    def forward(
        self,
        tolerance: float | None = None,
        *,
        relative_tolerance: float | None = None,
        samples: Any = None,
        plan: Plan | None = None,
        seed: int | None = None,
        max_seconds: float | None = None,
        max_work: float | None = None,
        max_levels: int = DEFAULT_MAX_LEVELS,
        progress: bool | None = None,
    ) -> Estimate:
        """Estimate the expectation. Give exactly one of the first four arguments.

        Args:
            tolerance: the root-mean-square error to reach, bias included.
            relative_tolerance: the same, as a share of the mean's norm.
            samples: a count for each level.
            plan: levels and counts, such as an earlier estimate's. Only fixed counts give a mean,
                and a gradient, that is unbiased for the finest level.
            seed: None draws one from torch's global generator.
            max_seconds, max_work, max_levels: end the run early, unconverged and with a warning.
                Work is grid points times steps. `max_levels` applies to tolerances only.
            progress: whether to show a bar; by default for long runs on a terminal or notebook.
        """
        run = self.start(
            tolerance,
            relative_tolerance=relative_tolerance,
            samples=samples,
            plan=plan,
            seed=seed,
            max_seconds=max_seconds,
            max_work=max_work,
            max_levels=max_levels,
        )
        return finish(run, progress)

    def start(self, tolerance: float | None = None, **arguments: Any) -> Run:
        """Check the arguments of a call, and return its run for the caller to step through."""
        return self._start(None, tolerance, **arguments)

    def gradient(
        self,
        parameters: Any,
        tolerance: float | None = None,
        *,
        progress: bool | None = None,
        **arguments: Any,
    ) -> GradientEstimate:
        """Estimate the gradient of a scalar expectation, with error bars of its own.

        No `.grad` is touched. The other arguments are those of a call, and a tolerance bounds the
        Euclidean error of the gradient.

        Args:
            parameters: a tensor, several with or without names, or a module for all its learnable
                parameters.
        """
        with torch.inference_mode(False), torch.enable_grad():
            estimate = finish(self._start(Parameters(parameters), tolerance, **arguments), progress)
        assert isinstance(estimate, GradientEstimate)
        return estimate

    def diagnose(self, *arguments: Any, **named: Any) -> Diagnostics:
        """Measure how well the levels couple: see `diagnose`."""
        return diagnose(self, *arguments, **named)

    def first_levels(self, count: int) -> list[Resolution]:
        """The levels that a list of `count` sample counts runs on.

        Unless levels were given, these are the paper's grids, N = J = 4, 8, 16, …, from a finer
        start if the times or the spectrum need one. With several axes they follow the sides, and
        grow only as fast as the bias demands.
        """
        levels, spde = self.levels, self.scheme.spde
        if levels is None and spde.device.type == "meta":
            levels = Hierarchy(spde.domain.check_points(4))
        elif levels is None:
            spectrum = Spectrum(self.scheme, self.observer)
            growth = 1.0 if spde.domain.ndim == 1 else spectrum.growths[0]
            levels = Hierarchy(*spectrum.first_level, growth)
        if isinstance(levels, Hierarchy):
            return levels.first(count)
        if count > len(levels):
            raise ValueError(
                f"{count} levels are needed, but only {len(levels)} were given. "
                "Give more levels, or ask for fewer."
            )
        return levels[:count]

    def _start(
        self,
        parameters: Parameters | None,
        tolerance: float | None,
        *,
        relative_tolerance: float | None = None,
        samples: Any = None,
        plan: Plan | None = None,
        seed: int | None = None,
        max_seconds: float | None = None,
        max_work: float | None = None,
        max_levels: int = DEFAULT_MAX_LEVELS,
        progress: bool | None = None,  # whoever steps through a run shows its progress
    ) -> Run:
        ways = {
            "tolerance": tolerance,
            "relative_tolerance": relative_tolerance,
            "samples": samples,
            "plan": plan,
        }
        given = [name for name, value in ways.items() if value is not None]
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise ValueError(f"Give exactly one of {', '.join(ways)}, but got {found}.")
        if isinstance(tolerance, Plan | list):
            name = "plan" if isinstance(tolerance, Plan) else "samples"
            raise ValueError(f"The unnamed argument is the tolerance. Write {name}=... for this.")
        budget = Budget(_limit("max_seconds", max_seconds), _limit("max_work", max_work))
        max_levels, seed = checks.integer("max_levels", max_levels), resolve_seed(seed)
        settings = (
            self.settings if parameters is None else replace(self.settings, higher_order=False)
        )
        fixed = None
        if samples is not None:
            counts = checked_samples(samples)
            fixed = Fixed(self.first_levels(len(counts)), counts)
        elif plan is not None:
            if not isinstance(plan, Plan):
                raise ValueError(f"plan must be a Plan, such as estimate.plan, not {plan!r}.")
            fixed = Fixed(checked_levels(plan.levels, self.scheme.spde.domain), plan.samples)
        chosen = fixed.levels if fixed else self.levels or []
        chosen = chosen.first(1) if isinstance(chosen, Hierarchy) else chosen  # the rest are even
        solver = Solver(self.scheme, self.observer, settings, [points for points, _ in chosen])
        policy: Policy
        if fixed is not None:
            policy = fixed
            if plan is not None:
                solver.modes(fixed.levels[-1].points)  # one evaluation then serves every level
        else:
            size = max(_LEAST_TOLERANCE, checks.positive(given[0], ways[given[0]]))
            goal = Goal(size, tolerance is None, max_levels, pathwise=parameters is not None)
            spectrum = Spectrum(self.scheme, self.observer)
            # This checks the quantity, before the preview relies on it.
            solver.measure_bytes(self.levels[0].points if self.levels else spectrum.least_points)
            preview = Preview(spectrum, seed, None if parameters is None else parameters.of_scalar)
            policy = Adaptive(goal, self.levels, spectrum, preview)
        self.observer.wanted(policy.levels[0].steps, self.scheme.spde.final_time)
        if parameters is None:
            return Run(solver, seed, policy, budget, quiet=plan is not None)
        return GradientRun(solver, seed, policy, budget, parameters)

    def extra_repr(self) -> str:
        return "" if self.levels is None else f"levels={self.levels}"


def _limit(name: str, value: Any) -> float:
    return math.inf if value is None or value == math.inf else checks.positive(name, value)
