"""The equation, and its linear part on a grid's modes."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchspde import checks
from torchspde.model import terms
from torchspde.model.domain import Domain, Points, check_domain, sizes
from torchspde.model.evaluation import Wavenumbers, as_function, evaluate
from torchspde.model.field import Field
from torchspde.model.initial import InitialState, as_initial, project, sample_states
from torchspde.model.precision import full_precision
from torchspde.model.spectra import as_spectrum
from torchspde.model.waits import OneWait

MAX_COMPONENTS = 64
MAX_DEALIAS = 8


@dataclass(frozen=True)
class Modes:
    """The equation on a grid's modes, in double precision and differentiable.

    Each tensor is `[component?, *entries]`. An entry that is no mode has no noise.
    """

    domain: Domain
    decay: Tensor  # λ; complex only if the decay returned complex values
    noise: Tensor  # q
    initial: Tensor  # the coefficients of the initial state's mean
    spread: Tensor | None  # the standard deviations of a random initial state
    forcing: Tensor | None  # what A makes of the line between the walls' values

    @property
    def points(self) -> Points:
        """The size of the grid."""
        return self.domain.points(self.decay)

    def on(self, points: Points) -> "Modes":
        """The modes of a grid that is no finer."""
        if points == self.points:
            return self
        decay, resize = self.domain.restrict(self.decay, points), self.domain.resize
        noise, initial = resize(self.noise, points), resize(self.initial, points)
        rest = (
            None if part is None else resize(part, points) for part in (self.spread, self.forcing)
        )
        return Modes(self.domain, decay, noise, initial, *rest)


class PerComponent(nn.Module):
    """An ingredient that differs between the components of a system. Index it to reach one."""

    def __init__(self, items: Sequence[Any]) -> None:
        super().__init__()
        self._count = len(items)
        for index, item in enumerate(items):
            setattr(self, str(index), item)

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, str(index)) for index in range(self._count))

    def __getitem__(self, index: int) -> Any:
        return list(self)[index]

    def __len__(self) -> int:
        return self._count


def _as_term(name: str, arguments: str, given: Any) -> Callable[..., Any] | None:
    if given is not None and not callable(given):
        raise ValueError(f"{name} must be a function of {arguments} or None, but is {given!r}.")
    return None if given is None else as_function(name, given)


def _checked_dealias(given: Any) -> float:
    if not 1 <= (factor := checks.finite("dealias", given)) <= MAX_DEALIAS:
        raise ValueError(
            f"dealias must be between 1 and {MAX_DEALIAS}, but is {factor:g}. It is the padding "
            "factor: 1.5 suits quadratic terms, and 2 cubic ones."
        )
    return factor


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "domain": check_domain,
    "decay": partial(as_function, "decay"),
    "reaction": partial(_as_term, "reaction", "u"),
    "drift": partial(_as_term, "drift", "u and t"),
    "multiplier": partial(_as_term, "multiplier", "u"),
    "noise": partial(as_spectrum, "noise"),
    "initial": as_initial,
    "final_time": partial(checks.positive, "final_time"),
    "dealias": _checked_dealias,
}
_NOT_DIAGONAL = (
    "Fields are real, so it must be real there, or conjugate to that of mode −k. "
    "Advection across walls is not diagonal: write it as a drift."
)


class SPDE(nn.Module):
    """A semilinear stochastic PDE, dU = (AU + f(U) + F(U, t)) dt + σ(U) dW.

    Each ingredient is any callable: a lambda, or a module such as `Diffusion`. Gradients reach
    every tensor that it uses. Only registered tensors are moved, saved and optimised. A function
    of k or x gets one tensor for each axis.

    Args:
        domain: for example `Periodic(1.0)` or `Dirichlet(1.0) * Neumann(2.0)`.
        decay: λ(k), the eigenvalues of −A at the angular wavenumbers k. May be complex.
        reaction: the pointwise f(u), or None.
        noise: q(k), the variance of each mode per unit time, or None. q = 1 is white noise.
        initial: u₀(x), one of `Values`, `Coefficients` and `GaussianField`, or None for zero.
        final_time: T.
        parameters: tensors that the lambdas capture, to register with this module.
        components: the number of equations. In a system `decay`, `noise` and `initial` may be
            tuples, and `reaction` and `multiplier` take and return a value for each component.
        drift: F(u, t), from a `Field` and the time to a `Field`, or None.
        multiplier: the pointwise σ(u) of Itô noise, or None for additive noise.
        dealias: how many times finer the grid is on which these three are evaluated.
    """

    _like: Tensor
    _buffers: dict[str, Any]  # read directly, which spares `Module.__getattr__`

    def __init__(
        self,
        domain: Domain,
        decay: Any,
        reaction: Callable[..., Any] | None = None,
        noise: Any = None,
        initial: Any = None,
        final_time: float = 1.0,
        parameters: Mapping[str, nn.Parameter] | None = None,
        *,
        components: int = 1,
        drift: Callable[[Field, Tensor], Any] | None = None,
        multiplier: Callable[..., Any] | None = None,
        dealias: float = 1.0,
    ) -> None:
        super().__init__()
        self._components = checks.integer("components", components, maximum=MAX_COMPONENTS)
        if not isinstance(parameters, Mapping | None):
            raise ValueError('parameters maps names to tensors, as in parameters={"rate": rate}.')
        if multiplier is not None and noise is None:
            raise ValueError("There is a multiplier, but no noise to multiply. Give noise= too.")
        self.domain = domain
        self.decay = decay
        self.reaction = reaction
        self.noise = noise
        self.initial = initial
        self.final_time = final_time
        self.drift = drift
        self.multiplier = multiplier
        self.dealias = dealias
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
            value = self._checked(name, value)
            if not isinstance(value, nn.Module):
                self._modules.pop(name, None)  # torch would not let a lambda replace a module
        super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        if isinstance(value, Field) and value.system:
            value = value.components
        if self.system and name == "noise" and getattr(value, "ndim", 0) > 0:
            raise ValueError(
                "An array as a system's noise is ambiguous. Give a tuple with a noise for each "
                "component, or FreeNoise(array) for the low modes of all."
            )
        several = (tuple, PerComponent, list) if self.system else (tuple, PerComponent)
        if name not in ("decay", "noise", "initial") or not isinstance(value, several):
            return _CHECKS[name](value)
        if len(value) != self.components:
            raise ValueError(
                f"{name} has {len(value)} entries, one for each component, but the equation has "
                f"components={self.components}. An array goes in FreeNoise(...) or Values(...)."
            )
        items = [_CHECKS[name](item) for item in value]
        return PerComponent(items) if self.system else items[0]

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
        if (dtype := self._buffers["_like"].dtype) not in (torch.float32, torch.float64):
            raise ValueError(f"Paths cannot be solved in {dtype}. Call .float() or .double().")
        return dtype

    @property
    def device(self) -> torch.device:
        """Where the paths are solved."""
        return self._buffers["_like"].device

    @property
    def components(self) -> int:
        """The number of equations."""
        return self._components

    @property
    def system(self) -> bool:
        """Whether states have an axis of components."""
        return self._components > 1

    @property
    def linear_and_additive(self) -> bool:
        """Whether there is nothing but the decay and the noise, so that modes are independent."""
        return self.reaction is None and self.drift is None and self.multiplier is None

    @property
    def state_dtype(self) -> torch.dtype:
        """The dtype of a state's coefficients."""
        return self.domain.dtype(self.dtype)

    def state_shape(self, points: Points) -> tuple[int, ...]:
        """The shape of one state's coefficients."""
        return (self.components,) * self.system + self.domain.entries(points)

    def field(self, states: Tensor, times: Any = None) -> Field:
        """Coefficients as a field of this equation."""
        return Field(states, self.domain, times, system=self.system)

    def padded(self, points: Points) -> Points:
        """The grid on which a level's nonlinear terms are evaluated."""
        if self.dealias == 1:
            return points
        return self.domain.as_points(2 * math.ceil(self.dealias * n / 2) for n in sizes(points))

    def each(self, name: str) -> list[Any]:
        """The decay, the noise or the initial state of each component."""
        given = getattr(self, name)
        return list(given) if isinstance(given, PerComponent) else [given] * self.components

    def modes(self, points: Any) -> Modes:
        """Evaluate the ingredients, from the parameters as they are now, on a grid's modes."""
        with full_precision(self.device), OneWait():
            return self._modes(points)

    def _modes(self, points: Any) -> Modes:
        domain, like = self.domain, self._like.to(self.dtype)
        at = Wavenumbers(domain, domain.check_points(points), like)

        def joined(name: str, fn: Callable[[Any], Tensor]) -> Tensor:
            parts = [fn(given) for given in self.each(name)]
            return torch.stack(parts) if self.system else parts[0]

        decay = joined("decay", lambda fn: at.values("decay", fn, _NOT_DIAGONAL))
        noise = joined("noise", lambda fn: at.variances("noise", fn))
        initial = joined("initial", lambda given: project(given, at))
        initial = domain.admissible(initial).to(domain.dtype(torch.float64))
        spread = forcing = None
        spreads = [
            s.spread(at) if isinstance(s, InitialState) else None for s in self.each("initial")
        ]
        if any(part is not None for part in spreads):
            zero = noise.new_zeros(domain.entries(at.points))
            spread = torch.stack([zero if part is None else part for part in spreads]).view(
                noise.shape
            )
        if domain.lifted:
            lift, origin = (
                domain.lift(at.points, like.device),
                domain.wavenumbers((1,) * domain.ndim, like),
            )
            rate = joined("decay", lambda fn: evaluate("decay", fn, origin, "k", True).real)
            initial, forcing = initial + lift, -rate * domain.without_lift(lift)
        return Modes(domain, decay, noise, initial, spread, forcing)

    def sample_states(self, field: Any, samples: int, points: Points) -> Tensor:
        """A user's field as a state for each sample, on a grid."""
        at = Wavenumbers(self.domain, points, self._like.to(self.dtype))
        shape = (samples, *(self.components,) * self.system)
        return sample_states(field, at, shape).to(self.state_dtype)

    def react(self, values: Tensor) -> Tensor:
        """The reaction at grid values, `[batch, component?, *points]`, checked."""
        return terms.pointwise(self, "reaction", values)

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
        system = f", components={self.components}" * self.system
        dealias = f", dealias={self.dealias:g}" * (self.dealias != 1)
        return f"{self.domain}, final_time={self.final_time:g}{system}{dealias}"
