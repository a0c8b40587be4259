"""The equation dU = (AU + f(U)) dt + dW."""

import copy
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchspde import checks
from torchspde.model.domain import Periodic, check_domain
from torchspde.model.evaluation import as_function, evaluate, refuse, variances
from torchspde.model.initial import InitialState, as_initial, project
from torchspde.model.spectra import as_spectrum


@dataclass(frozen=True)
class Modes:
    """The equation on the modes 0 … points/2 − 1, in double precision and differentiable."""

    decay: Tensor  # λ; complex only if the decay returned complex values
    noise: Tensor  # q
    initial: Tensor  # the complex coefficients of the initial state's mean
    spread: Tensor | None  # the standard deviations of a random initial state

    def first(self, count: int) -> "Modes":
        """The lowest `count` modes."""
        if count == len(self.decay):
            return self
        spread = None if self.spread is None else self.spread[:count]
        return Modes(self.decay[:count], self.noise[:count], self.initial[:count], spread)


def _as_reaction(reaction: Any) -> Callable[[Tensor], Tensor] | None:
    if reaction is not None and not callable(reaction):
        raise ValueError(f"reaction must be a function of u or None, but is {reaction!r}.")
    return None if reaction is None else as_function("reaction", reaction)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "domain": check_domain,
    "decay": partial(as_function, "decay"),
    "reaction": _as_reaction,
    "noise": partial(as_spectrum, "noise"),
    "initial": as_initial,
    "final_time": partial(checks.positive, "final_time"),
}


class SPDE(nn.Module):
    """A semilinear stochastic PDE with additive noise, dU = (AU + f(U)) dt + dW.

    Each ingredient is any callable: a lambda, or a module such as `Diffusion`. Gradients reach
    every tensor that it uses. Only registered tensors are moved, saved and optimised.

    Args:
        domain: for example `Periodic(1.0)`.
        decay: λ(k), the eigenvalues of −A at the angular wavenumbers k ≥ 0. May be complex.
        reaction: the pointwise f(u), or None.
        noise: q(k), the variance of each mode per unit time, or None. q = 1 is white noise.
        initial: u₀(x), one of `Values`, `Coefficients` and `GaussianField`, or None for zero.
        final_time: T.
        parameters: tensors that the lambdas capture, to register with this module.
    """

    _like: Tensor

    def __init__(
        self,
        domain: Periodic,
        decay: Any,
        reaction: Callable[[Tensor], Tensor] | None = None,
        noise: Any = None,
        initial: Any = None,
        final_time: float = 1.0,
        parameters: Mapping[str, nn.Parameter] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(parameters, Mapping | None):
            raise ValueError('parameters maps names to tensors, as in parameters={"rate": rate}.')
        self.domain = domain
        self.decay = decay
        self.reaction = reaction
        self.noise = noise
        self.initial = initial
        self.final_time = final_time
        self._captures = bool(parameters)
        for name, parameter in (parameters or {}).items():
            self._register(name, parameter)
        real = [p.real for p in self.parameters() if p.is_floating_point() or p.is_complex()]
        double = any(p.dtype == torch.float64 for p in real)
        like = torch.empty(
            0, dtype=torch.float64 if double else None, device=real[0].device if real else None
        )
        self.register_buffer("_like", like, persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHECKS:
            value = _CHECKS[name](value)
            if not isinstance(value, nn.Module):
                self._modules.pop(name, None)  # torch would not let a lambda replace a module
        super().__setattr__(name, value)

    def _register(self, name: str, parameter: Any) -> None:
        if not isinstance(parameter, nn.Parameter | nn.Module):
            raise ValueError(
                f"parameters[{name!r}] is a {type(parameter).__name__}. "
                "Make it a torch.nn.Parameter, and let the lambdas capture that."
            )
        if not isinstance(name, str) or not name or "." in name or hasattr(self, name):
            raise ValueError(f"{name!r} cannot name a parameter of an SPDE. Choose another name.")
        setattr(self, name, parameter)

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype of the paths."""
        if self._like.dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"Paths cannot be solved in {self._like.dtype}. Call .float() or .double()."
            )
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        """Where the paths are solved."""
        return self._like.device

    def wavenumbers(self, points: int) -> Tensor:
        """The wavenumbers of the modes that a grid resolves, in the model's dtype."""
        count = self.domain.check_points(points) // 2
        return self.domain.wavenumbers(count, self._like).to(self.dtype)

    def modes(self, points: int) -> Modes:
        """Evaluate the ingredients, from the parameters as they are now, on a grid's modes."""
        k = self.wavenumbers(points)
        decay = evaluate("decay", self.decay, k, "k", allow_complex=True)
        initial = project(self.initial, self.domain, k)
        for name, values in (("decay", decay), ("The initial coefficient", initial)):
            if values.is_complex():
                stray = values[:1].imag.abs() > 1e-6 * values[:1].real.abs()
                refuse(stray, name, values, k, "k", "Fields are real, so it must be real there.")
        spread = self.initial.spread(k) if isinstance(self.initial, InitialState) else None
        return Modes(decay, variances("noise", self.noise, k), initial, spread)

    def react(self, values: Tensor) -> Tensor:
        """The reaction at grid values, checked."""
        try:
            result = torch.zeros_like(values) if self.reaction is None else self.reaction(values)
        except (TypeError, ValueError, RuntimeError) as error:
            error.add_note(
                "reaction is called with one tensor of many u, so it must use torch functions, "
                "and torch.where in place of if. Give a network u[..., None]."
            )
            raise
        if isinstance(result, numbers.Real):
            return torch.full_like(values, float(result))
        if not isinstance(result, Tensor) or result.is_complex():
            kind = "complex values" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"reaction returned {kind}. It must return a real tensor.")
        if result.shape != values.shape:
            raise ValueError(
                f"reaction returned shape {tuple(result.shape)} for u of shape "
                f"{tuple(values.shape)}. It must return one value for each value of u."
            )
        return result.to(values.dtype)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SPDE":
        if self._captures:
            raise TypeError(
                "An SPDE with parameters= cannot be copied, since the copy's lambdas would still "
                "use the original tensors. Make the ingredient an nn.Module that owns them."
            )
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__dict__, memo))
        return twin

    def extra_repr(self) -> str:
        return f"{self.domain}, final_time={self.final_time:g}"
