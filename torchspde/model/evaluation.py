"""Calling the user's functions of k or x, and checking what they return."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchspde import checks
from torchspde.model.ingredient import Ingredient


class Constant(Ingredient):
    """A number where a function of k or x is expected."""

    def __init__(self, value: Any, learn: bool = False) -> None:
        super().__init__(["value"] if learn else [], value=(value, "any"))

    def forward(self, argument: Tensor) -> Tensor:
        return self.value * torch.ones_like(argument)


def as_function(name: str, given: Any) -> Callable[..., Any]:
    """A callable as it is, and a single number as a constant function."""
    if isinstance(given, type):
        raise ValueError(f"{name} is the class {given.__name__}. Pass {given.__name__}(...).")
    if callable(given):
        return given
    if isinstance(given, numbers.Real) or getattr(given, "shape", None) in ((), (1,)):
        checks.finite(name, given.detach() if isinstance(given, Tensor) else given)
        return Constant(given)
    raise ValueError(f"{name} must be a function, a module or a real number, but is {given!r}.")


def evaluate(
    name: str, fn: Callable[..., Any], argument: Tensor, symbol: str, allow_complex: bool = False
) -> Tensor:
    """`fn(argument)` in double precision, with one finite value for each entry of the argument."""
    try:
        result = fn(argument.clone())  # the function may work in place
    except (TypeError, ValueError, RuntimeError) as error:
        error.add_note(
            f"{name} is called with one tensor of many {symbol}, so it must use torch functions, "
            "and torch.where in place of if."
        )
        raise
    if isinstance(result, numbers.Number):
        kind = torch.float64 if isinstance(result, numbers.Real) else torch.complex128
        result = torch.tensor(result, dtype=kind, device=argument.device)
    if not isinstance(result, Tensor):
        raise ValueError(
            f"{name} returned {type(result).__name__}. Use torch functions and return a tensor."
        )
    if result.shape not in (argument.shape, (), (1,)):
        raise ValueError(
            f"{name} returned shape {tuple(result.shape)} for {symbol} of shape "
            f"{tuple(argument.shape)}. It must return one value for each {symbol}."
        )
    if result.is_complex() and not allow_complex:
        raise ValueError(f"{name} returned complex values, but must be real.")
    kind = torch.complex128 if result.is_complex() else torch.float64
    result = result.to(argument.device, kind).expand(argument.shape)
    refuse(~result.isfinite(), name, result, argument, symbol, "Make it finite there.")
    return result


def variances(name: str, fn: Callable[..., Any], k: Tensor) -> Tensor:
    """A spectrum at the wavenumbers `k`."""
    q = evaluate(name, fn, k, "k")
    refuse(q < 0, name, q, k, "k", "It is a variance, so it must not be negative.")
    return q


def refuse(
    bad: Tensor, name: str, values: Tensor, argument: Tensor, symbol: str, remedy: str
) -> None:
    """Raise at the first bad entry, if there is one."""
    if not bad.is_meta and bad.any():
        first = int(bad.nonzero()[0])
        where = f"{symbol} = {argument[first].item():g}"
        raise ValueError(f"{name} is {values[first].item():g} at {where}. {remedy}")
