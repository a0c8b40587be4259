"""Sums, products and functions of fields, and the series that their results belong to.

A cosine series suits any continuous function, and may be differentiated term by term. So between
walls a result is one, unless symmetry makes it a sine series.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchspde.model.axis import Axis, Series
from torchspde.model.domain import Domain, sizes

if TYPE_CHECKING:
    from torchspde.model.field import Field


def _series(axis: Axis, sine: bool) -> Series:
    return "periodic" if axis.periodic else "sine" if sine else "cosine"


def general_basis(field: Field) -> Domain:
    """The series for a function of a field that has no known symmetry."""
    return field.basis.with_series(_series(axis, False) for axis in field.basis.axes)


def _product_basis(a: Field, b: Field) -> Domain:
    return a.basis.with_series(
        _series(x, x.series != y.series and not (x.lifted or y.lifted))
        for x, y in zip(a.basis.axes, b.basis.axes, strict=True)
    )


def aligned(a: Field, b: Field) -> tuple[Field, Field, dict[str, Any]]:
    """Both fields on one grid and with matching axes, and the attributes of a result."""
    if a.domain != b.domain:
        raise ValueError(f"Cannot combine fields on {a.domain} and {b.domain}.")
    times = a.times if a.times is not None else b.times
    if times is not None and b.times is not None and times is not b.times:
        same = times.shape == b.times.shape and (
            times.is_meta or torch.allclose(times.double(), b.times.double(), 1e-6, 0)
        )
        if not same:
            raise ValueError("Cannot combine fields at different times. Index a time first.")
    if a.system != b.system:
        a, b = (f if f.system else f.stack([f]) for f in (a, b))
    if a.points != b.points:
        points = a.domain.as_points(map(max, sizes(a.points), sizes(b.points)))
        a, b = a.resize(points), b.resize(points)
    return a, b, {"times": times, "_lazy": a._lazy or b._lazy}


def factor(field: Field, other: Any) -> Tensor | float:
    """A number, or a real tensor over the leading axes, ready to broadcast over space."""
    if isinstance(other, numbers.Real):
        return float(other)
    if not isinstance(other, Tensor) or other.is_complex():
        raise TypeError(
            f"A Field combines with a Field, a real number or a real tensor, not with {other!r}."
        )
    pairs = zip(reversed(other.shape), reversed(field.shape), strict=False)
    if other.numel() == 1:
        return other.reshape(()).to(field.dtype)
    if other.ndim > len(field.shape) or any(1 not in s and s[0] != s[1] for s in pairs):
        raise ValueError(
            f"A tensor of shape {tuple(other.shape)} does not fit a Field of shape "
            f"{tuple(field.shape)}: it must hold one number for each function. For values "
            "on the grid, use Field.from_values(values, domain)."
        )
    return other.to(field.dtype)[..., *[None] * field.domain.ndim]


def scaled(field: Field, change: Callable[[Tensor], Tensor]) -> Field:
    """A field under a linear change that is the same for values and for coefficients."""
    if field._coefficients is None:
        return field._from_grid(change(field._on_grid()), field.basis)
    return field.with_coefficients(change(field.coefficients))


def add(a: Field, b: Field, combine: Callable[[Tensor, Tensor], Tensor]) -> Field:
    """The sum or the difference."""
    a, b, kept = aligned(a, b)
    if a.basis == b.basis and not (a._coefficients is None and b._coefficients is None):
        return a._derived(combine(a.coefficients, b.coefficients), **kept)
    basis = a.basis.with_series(
        _series(x, x.series == y.series == "sine" and not x.lifted)
        for x, y in zip(a.basis.axes, b.basis.axes, strict=True)
    )
    return a._from_grid(combine(a._on_grid(), b._on_grid()), basis, **kept)


def shift(field: Field, other: Any) -> Field:
    """The sum with a number for each function."""
    if isinstance(other, numbers.Real) and other == 0:
        return field.with_coefficients(field.coefficients)  # as `sum` starts
    amount, basis = factor(field, other), general_basis(field)
    if field._coefficients is None or basis != field.basis:
        return field._from_grid(field._on_grid() + amount, basis)
    one = basis.constant(field.points, field.device).to(field.dtype)
    return field.with_coefficients(field.coefficients + amount * one)


def multiply(a: Field, b: Field) -> Field:
    """The pointwise product."""
    a, b, kept = aligned(a, b)
    values = a._on_grid()
    return a._from_grid(values * (values if b is a else b._on_grid()), _product_basis(a, b), **kept)


def divide(a: Field, b: Field) -> Field:
    """The pointwise quotient."""
    a, b, kept = aligned(a, b)
    return a._from_grid(a._on_grid() / b._on_grid(), general_basis(a), **kept)


def power(field: Field, exponent: Any) -> Field:
    """The pointwise power. An odd one keeps the field's symmetry."""
    odd = isinstance(exponent, numbers.Real) and float(exponent) > 0 and float(exponent) % 2 == 1
    basis = field.basis if odd and not field.basis.lifted else general_basis(field)
    return field._from_grid(field._on_grid() ** exponent, basis)


def apply(field: Field, fn: Callable[[Tensor], Tensor]) -> Field:
    """Any pointwise function."""
    values = field._on_grid()
    result = fn(values.clone() if field._lazy else values)  # it may work in place
    if not isinstance(result, Tensor) or result.shape != values.shape or result.is_complex():
        raise ValueError("Field.map needs a function that returns one real value for each value.")
    return field._from_grid(result.to(values.dtype), general_basis(field))
