"""The operations on coefficients and grid values that the tracer of a drift takes over."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def is_traced(tensor: Any) -> bool:
    """Whether a tensor only stands for those of the paths."""
    return hasattr(tensor, "tracer")


def traceable(operation: Function) -> Function:
    """If its second argument is traced, the tracer's method of the same name runs in its place."""

    @functools.wraps(operation)
    def either(domain: Any, tensor: Any, *arguments: Any) -> Any:
        own = getattr(tensor.tracer, operation.__name__) if is_traced(tensor) else operation
        return own(domain, tensor, *arguments)

    return either  # type: ignore[return-value]
