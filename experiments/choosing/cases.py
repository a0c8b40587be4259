"""The problems and methods that are compared, and the sizes at which they run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch

import torchspde as ts
from experiments import closed_forms
from experiments.error_bars import ESTIMATORS, squared_norm, trigonometric_mean

PLAIN = "plain Monte Carlo"
#: The paper's three methods, and the growth of their grids at b = 1/4.
PAPER = {
    "exponential Euler": (ts.ExponentialEuler, 1.0),
    "drift-exponential": (ts.DriftExponentialEuler, 0.5),
    "Milstein": (ts.Milstein, 0.5),
}
BASELINE = "exponential Euler"
OURS = ("MLMC", "MIMC", "MLMC, Sobol", "MIMC, Sobol")
METHODS = (PLAIN, *PAPER, *OURS)


@dataclass(frozen=True)
class Problem:
    """An expectation, or its gradient in the equation's learnable numbers.

    Attributes:
        known: gives the answer and its error, unless it has to be estimated.
        growth: of the grids among which plain Monte Carlo may choose.
    """

    title: str
    equation: Callable
    quantity: Callable | None = squared_norm
    known: Callable | None = None
    growth: float = 1.0

    def solver(self, method, levels=None):
        """A function with the arguments of an estimator's call."""
        spde, (scheme, growth) = self.equation(), PAPER.get(method, (ts.ExponentialEuler, None))
        if growth is not None:
            # The paper has no second axis. Its levels would cost eight times more each.
            levels = ts.Hierarchy(4, 4, growth if spde.domain.ndim == 1 else 0.5)
        mlmc = ESTIMATORS.get(method, ts.MLMC)(scheme(spde), self.quantity, levels)
        learns = any(parameter.requires_grad for parameter in spde.parameters())
        return partial(partial(mlmc.gradient, spde) if learns else mlmc, progress=False)


def _linear_gradient():
    """In the gain, and in the logarithm of the amplitude, to which the variance is proportional."""
    variance = closed_forms.energy() - closed_forms.energy(q=0.0)
    return torch.tensor([closed_forms.energy_gradient(0)[0], variance], dtype=torch.float64), 0.0


PROBLEMS = {
    "field": Problem("the mean field", ts.equations.trigonometric, None, trigonometric_mean),
    "norm": Problem("the squared norm", ts.equations.trigonometric),
    "gradient": Problem(
        "a gradient",
        partial(ts.equations.linear, learn=["gain", "amplitude"]),
        known=_linear_gradient,
    ),
    "plane": Problem(
        "2D Allen–Cahn", partial(ts.equations.allen_cahn, domain=ts.Periodic(1.0, 1.0)), growth=0.5
    ),
}


class Size(NamedTuple):
    """How large the studies are. A tolerance is given by its binary digits: ε = 2^−digits.

    Attributes:
        curves: for each problem, the number of seeds at each tolerance.
        headline: its tolerance, and the number of seeds of each method.
    """

    name: str
    curves: dict[str, dict[int, int]]
    headline: tuple[int, dict[str, int]]


FULL = Size(
    "full",
    {
        "field": {8: 6, 10: 6, 11: 4},
        "norm": {8: 6, 10: 6, 11: 4},
        "gradient": {6: 3, 8: 3},
        "plane": {7: 4, 8: 4, 9: 4},
    },
    (13, {BASELINE: 2, "MLMC": 3, "MIMC": 3, "MLMC, Sobol": 12, "MIMC, Sobol": 8}),
)
TINY = Size("tiny", {"norm": {6: 2}}, (6, {BASELINE: 2, "MIMC, Sobol": 2}))
