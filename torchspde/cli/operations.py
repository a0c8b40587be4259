"""What the operations of a formula do. They are plain torch calls, so a reaction can be traced."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchspde.model.field import Field

FIELD = -1


@dataclass(frozen=True)
class Node:
    """An operation and its operands; or a "number" or a "name", which `value` then holds.

    In a quantity every tensor has a last axis. `width` says what it is: the grid (`FIELD`), a
    list of that many entries, or a stand-in of size one (0).
    """

    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None
    width: int = 0
    over_space: bool = False

    def names(self) -> Iterator[str]:
        """The variables that it reads."""
        if self.operation == "name":
            yield self.value
        for operand in self.operands:
            yield from operand.names()


class Operation(NamedTuple):
    function: Callable[..., Any]
    arguments: int = 1
    takes_numbers: bool = False  # whether one operand may be a Python number


def _power(base: Any, exponent: Any) -> Any:
    # A whole exponent becomes repeated multiplication, which is faster.
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
    return base ** (int(exponent) if whole else exponent)


_INFIX = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne, "**": _power, "%": operator.mod},
    **{"and": operator.and_, "or": operator.or_},
}
_OF_ONE = ["sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "expm1", "log", "log1p"]
_OF_ONE += ["sqrt", "abs", "sign", "floor", "sigmoid", "erf"]

POINTWISE = {
    **{name: Operation(function, 2, takes_numbers=True) for name, function in _INFIX.items()},
    "negative": Operation(operator.neg),
    "not": Operation(operator.invert),
    **{name: Operation(getattr(torch, name)) for name in _OF_ONE},
    "min": Operation(torch.minimum, 2),
    "max": Operation(torch.maximum, 2),
    "clamp": Operation(lambda value, low, high: torch.minimum(torch.maximum(value, low), high), 3),
    "where": Operation(torch.where, 3),
}


def _on_grid(value: Any) -> Any:
    return value.values() if isinstance(value, Field) else value


def _as_field(value: Field | Tensor, like: Field) -> Field:
    if isinstance(value, Field):
        return value
    return Field.from_values(value, like.domain, like.times if value.ndim > 1 else None)


def _mean(value: Field | Tensor, u: Field) -> Tensor:
    return value.mean() if isinstance(value, Field) else value.mean(-1)


# Each takes its operand, the path's own field, and the constant second argument if it has one.
OVER_SPACE = {
    "mean": Operation(_mean),
    "integral": Operation(lambda value, u: _mean(value, u) * u.domain.length),
    "norm": Operation(lambda value, u: _as_field(value, u).norm()),
    "max": Operation(lambda value, u: _on_grid(value).amax(-1)),
    "min": Operation(lambda value, u: _on_grid(value).amin(-1)),
    "derivative": Operation(lambda value, u: _as_field(value, u).derivative()),
    "at": Operation(lambda value, u, x: _as_field(value, u).at(x), 2),
    "values": Operation(lambda value, u, count: _as_field(value, u).values(count), 2),
    "spectrum": Operation(lambda value, u, count: _as_field(value, u).spectrum(count), 2),
}
OVER_TIME = ("time_average", "running_max")


def calculate(node: Node, values: Mapping[str, Any], dtype: torch.dtype) -> Any:
    """A formula's value. Numbers that must become tensors take `dtype`, so none is rounded."""
    if node.operation == "number":
        return node.value
    if node.operation == "name":
        return values[node.value]
    operands = [calculate(operand, values, dtype) for operand in node.operands]
    if node.over_space:
        settings = () if node.value is None else (node.value,)
        result = OVER_SPACE[node.operation].function(operands[0], values["u"], *settings)
        return result if node.width else result[..., None]
    if node.operation == "list":
        shape, device = values["u"].shape, values["u"].coefficients.device
        return torch.cat(
            [
                _tensor(operand, dtype).to(device).expand(*shape, entry.width or 1)
                for operand, entry in zip(operands, node.operands, strict=True)
            ],
            dim=-1,
        )
    function, _, takes_numbers = POINTWISE[node.operation]
    operands = [_on_grid(operand) for operand in operands]
    return function(*(operands if takes_numbers else [_tensor(v, dtype) for v in operands]))


def calculate_quantity(node: Node, u: Field, values: Mapping[str, Any], needs_x: bool) -> Any:
    """A quantity's value: a `Field`, or a tensor with one row for each sample."""
    grid = {"x": u.x} if needs_x else {}
    result = calculate(node, {**values, **grid, "u": u}, u.coefficients.dtype.to_real())
    if node.width == FIELD:
        return _as_field(result, u)
    return result if node.width else result[..., 0]


def fold(node: Node) -> Any:
    """The Python number that a pointwise operation on numbers gives, in double precision."""
    operands = [_tensor(operand.value, torch.float64) for operand in node.operands]
    try:
        return POINTWISE[node.operation].function(*operands).item()
    except RuntimeError:
        raise ValueError(f"{node.operation} does not apply to complex numbers.") from None


def _tensor(value: Any, dtype: torch.dtype) -> Any:
    if isinstance(value, bool):
        return torch.tensor(value)
    if isinstance(value, float | complex):
        return torch.tensor(value, dtype=dtype if isinstance(value, float) else dtype.to_complex())
    return value
