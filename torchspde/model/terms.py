"""Calling the reaction, the multiplier and the drift, and checking what they return."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchspde.model.domain import Points, describe, sizes
from torchspde.model.field import Field

if TYPE_CHECKING:
    from torchspde.model.spde import SPDE


def per_component(name: str, result: Any, components: int) -> Sequence[Any]:
    """What a user's function returned, as an item for each component."""
    several = isinstance(result, tuple | list)
    if components == 1 and not several:
        return [result]
    if not several or len(result) != components:
        found = f"{len(result)} values" if several else f"one {type(result).__name__}"
        raise ValueError(
            f"{name} returned {found}, but the equation has components={components}. "
            "Return a tuple with a value for each component."
        )
    return result


def _call(spde: SPDE, name: str, parts: Sequence[Tensor]) -> list[Tensor]:
    fn, like = getattr(spde, name), parts[0]
    try:
        result = [0.0] * len(parts) if fn is None else fn(*parts)
    except (TypeError, ValueError, RuntimeError) as error:
        each = " for each component" if spde.system else ""
        error.add_note(
            f"{name} is called with one tensor of many u{each}, so it must use torch functions, "
            "and torch.where in place of if. Give a network u[..., None]."
        )
        raise
    return [_as_values(name, part, like) for part in per_component(name, result, len(parts))]


def _as_values(name: str, result: Any, like: Tensor) -> Tensor:
    if isinstance(result, numbers.Real):
        return torch.full_like(like, float(result))
    if not isinstance(result, Tensor) or result.is_complex():
        kind = "complex values" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} returned {kind}. It must return a real tensor.")
    if result.shape == () and name == "multiplier":  # a constant, perhaps learnable
        return result.to(like).expand_as(like)
    if result.shape != like.shape:
        raise ValueError(
            f"{name} returned shape {tuple(result.shape)} for u of shape "
            f"{tuple(like.shape)}. It must return one value for each value of u."
        )
    return result.to(like.dtype)


def pointwise(spde: SPDE, name: str, values: Tensor) -> Tensor:
    """The "reaction" or the "multiplier" at grid values, `[batch, component?, *points]`."""
    if not spde.system:
        return _call(spde, name, [values])[0]
    dim = -1 - spde.domain.ndim
    # Autograd would not let the function work in place on views.
    parts = [part.clone() if values.requires_grad else part for part in values.unbind(dim)]
    return torch.stack(_call(spde, name, parts), dim)


def multiplier_slope(spde: SPDE, values: Tensor, create_graph: bool) -> Tensor:
    """σ′ at grid values, for a multiplier that does not mix components."""
    with torch.inference_mode(False), torch.enable_grad():
        u = values if values.requires_grad else values.clone().requires_grad_()
        total = pointwise(spde, "multiplier", u.clone()).sum()
        if not total.requires_grad:
            return torch.zeros_like(values)
        return torch.autograd.grad(total, u, create_graph=create_graph, materialize_grads=True)[0]


def check_diagonal_multiplier(spde: SPDE, scheme: str) -> None:
    """Raise if the multiplier of one component depends on another."""
    shape = (1,) + (2,) * spde.domain.ndim
    with torch.inference_mode(False), torch.enable_grad():
        like = torch.full(shape, 0.5, dtype=spde.dtype, device=spde.device)
        parts = [like.clone().requires_grad_() for _ in range(spde.components)]
        for own, result in enumerate(_call(spde, "multiplier", [part.clone() for part in parts])):
            others = parts[:own] + parts[own + 1 :]
            if result.requires_grad and any(
                slope is not None
                for slope in torch.autograd.grad(
                    result.sum(), others, retain_graph=True, allow_unused=True
                )
            ):
                raise ValueError(
                    f"The multiplier of component {own} depends on another component. {scheme}'s "
                    "correction would then need Lévy areas: use ExponentialEuler."
                )


def drift(spde: SPDE, states: Tensor, time: Tensor) -> Tensor:
    """The drift's projection on the modes of the states, `[batch, component?, *entries]`."""
    domain, points = spde.domain, spde.domain.points(states)
    padded = spde.padded(points)
    states = states.clone() if padded == points else domain.resize(states, padded)
    return padded_drift(spde, states, time, points)


def padded_drift(spde: SPDE, states: Tensor, time: Tensor, points: Points) -> Tensor:
    """The drift of states on the padded grid, which it may change, on the modes of `points`."""
    assert spde.drift is not None
    domain, u = spde.domain, spde.field(states)
    u._lazy = True
    try:
        result = spde.drift(u, time)
    except (TypeError, AttributeError) as error:
        error.add_note(
            "drift is called with a Field and the time, as in lambda u, t: -u * u. "
            "Apply a torch function to a Field by u.map(torch.sin)."
        )
        raise
    if not spde.system or (isinstance(result, Field) and result.system):
        return _projected(result, u, points)
    parts = per_component("drift", result, spde.components)
    like = u.components[0]
    return torch.stack([_projected(part, like, points) for part in parts], -1 - domain.ndim)


def _projected(result: Any, like: Field, points: Points) -> Tensor:
    """A drift's result, which may be a number, grid values or a field, as coefficients."""
    domain, grid = like.domain, sizes(like.points)
    if isinstance(result, numbers.Real) or (isinstance(result, Tensor) and result.ndim == 0):
        coefficients = domain.uniform(result, points, like.device)
    elif isinstance(result, Tensor) and not result.is_complex():
        if not _broadcasts(result.shape, (*like.shape, *grid)) or result.ndim < domain.ndim:
            raise ValueError(
                f"drift returned values of shape {tuple(result.shape)} on a grid of "
                f"{describe(grid)} points. Compute them from u.x or u.values(), or return a Field."
            )
        coefficients = domain.analyse(
            result.expand(*result.shape[: -domain.ndim], *grid).to(like.dtype)
        )
    elif not isinstance(result, Field):
        raise ValueError(
            f"drift returned {type(result).__name__}. It must return a Field, or real grid values."
        )
    elif result.domain != domain or not _broadcasts(result.shape, like.shape):
        raise ValueError(f"drift returned {result} for {like}. Domain and shape must stay.")
    elif result._coefficients is not None and result.basis == domain:
        coefficients = domain.without_lift(result.coefficients)
    else:
        finest = domain.covering(grid, result.points)
        coefficients = domain.analyse(result.resize(finest)._on_grid())
    if domain.points(coefficients) != points:
        coefficients = domain.resize(coefficients, points)
    return coefficients.to(like.coefficients.dtype).expand(*like.shape, *domain.entries(points))


def _broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in pairs)
