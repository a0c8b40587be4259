"""A batch of real functions of space, held as their spectral coefficients."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchspde import checks
from torchspde.model.domain import Periodic, check_domain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def safe_sqrt(square: Tensor) -> Tensor:
    """The square root, with gradient zero instead of NaN at zero."""
    if not square.requires_grad:
        return square.sqrt()
    zero = square == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, square).sqrt())


class Field:
    """Real functions on a domain, as inner products with its orthonormal basis.

    Attributes:
        coefficients: complex, `[batch, time?, points // 2 + 1]`. An expectation has no batch axis.
        domain: where the functions live.
        times: the times of the last leading axis, or None if there is no time axis.
        engine, engine_reason, seed: on a result of `simulate`, which engine ran, why if it was
            not the fused one, and the seed that repeats it.
    """

    engine: str | None = None
    engine_reason: str | None = None
    seed: int | None = None
    __array_ufunc__ = None  # makes NumPy scalars defer to the reflected operators

    def __init__(self, coefficients: Tensor, domain: Periodic, times: Any = None) -> None:
        if not (isinstance(coefficients, Tensor) and coefficients.is_complex()):
            raise ValueError(
                "A Field holds a complex tensor of coefficients. "
                "For values on a grid use Field.from_values(values, domain)."
            )
        if coefficients.ndim == 0 or coefficients.shape[-1] < 2:
            raise ValueError("A Field's last axis needs points // 2 + 1 entries, so at least 2.")
        if times is not None:
            kind = coefficients.dtype.to_real()
            times = torch.as_tensor(times, dtype=kind, device=coefficients.device)
        if times is not None and (times.ndim != 1 or coefficients.shape[-2:-1] != times.shape):
            raise ValueError(
                f"{tuple(times.shape)} times do not fit coefficients of shape "
                f"{tuple(coefficients.shape)}. The time axis is the last but one."
            )
        self.coefficients = coefficients
        self.domain = check_domain(domain)
        self.times: Tensor | None = times

    @classmethod
    def from_values(cls, values: Any, domain: Periodic, times: Any = None) -> Field:
        """The field with these values, `[..., points]`, less the grid's sawtooth mode."""
        values = torch.as_tensor(values.copy() if isinstance(values, np.ndarray) else values)
        if values.is_complex() or values.ndim == 0:
            raise ValueError("Values must be real, with the grid as their last axis.")
        if values.dtype not in (torch.float32, torch.float64):
            values = values.to(torch.get_default_dtype())
        points = check_domain(domain).check_points(values.shape[-1])
        return cls(domain.resize(domain.analyse(values), points), domain, times)

    def with_coefficients(self, coefficients: Tensor) -> Field:
        """Another field on the same domain and times."""
        return Field(coefficients, self.domain, self.times)

    @property
    def points(self) -> int:
        """The size of the field's own grid."""
        return self.domain.points(self.coefficients)

    @property
    def shape(self) -> torch.Size:
        """The leading axes: batch and time."""
        return self.coefficients.shape[:-1]

    @property
    def x(self) -> Tensor:
        """The positions of the field's own grid."""
        return self.domain.grid(self.points, self.coefficients)

    def values(self, points: int | None = None) -> Tensor:
        """The function at `points` equally spaced positions; by default on its own grid."""
        points = None if points is None else checks.integer("points", points)
        if not self.shape.numel():  # a mask may select nothing, which the FFT library refuses
            return self.coefficients.real.new_zeros((*self.shape, points or self.points))
        return self.domain.synthesise(self.coefficients, points)

    def at(self, x: Any) -> Tensor:
        """The function at any positions, `[*shape, *x.shape]`."""
        x = torch.as_tensor(x, dtype=torch.float64, device=self.coefficients.device)
        return self.domain.evaluate(self.coefficients, x)

    def mean(self) -> Tensor:
        """The average over space."""
        return self.coefficients[..., 0].real * self.domain.length**-0.5

    def norm(self) -> Tensor:
        """The L² norm over space."""
        parts = torch.view_as_real(self.coefficients.resolve_conj())
        weight = self.domain.multiplicity(parts.shape[-2], parts).repeat_interleave(2)
        return safe_sqrt((parts * parts).flatten(-2) @ weight)

    def max(self) -> Tensor:
        """The largest value on the field's own grid."""
        return self.values().amax(-1)

    def min(self) -> Tensor:
        """The smallest value on the field's own grid."""
        return self.values().amin(-1)

    def modes(self, count: int) -> Tensor:
        """The complex coefficients of modes 0 … count − 1, zero where the grid has none."""
        kept = self.coefficients[..., : checks.integer("The number of modes", count)]
        return torch.nn.functional.pad(kept, (0, int(count) - kept.shape[-1]))

    def spectrum(self, count: int) -> Tensor:
        """The squared magnitudes of `modes(count)`."""
        modes = self.modes(count)
        return modes.real.square() + modes.imag.square()

    def resize(self, points: int) -> Field:
        """The projection on the modes of a grid of `points`."""
        if points == self.points:
            return self
        points = self.domain.check_points(points)
        return self.with_coefficients(self.domain.resize(self.coefficients, points))

    def derivative(self, axis: int = 0) -> Field:
        """The derivative along an axis of space."""
        if axis not in (0, -1):
            raise ValueError(f"The domain has one axis, so axis must be 0, not {axis}.")
        k = self.domain.wavenumbers(self.coefficients.shape[-1], self.coefficients)
        return self.with_coefficients(self.coefficients * (1j * k))

    def map(self, fn: Callable[[Tensor], Tensor]) -> Field:
        """Apply a pointwise function on the field's own grid."""
        values = self.values()
        result = fn(values)
        if not isinstance(result, Tensor) or result.shape != values.shape:
            raise ValueError("Field.map needs a function that returns one value for each value.")
        if not result.is_complex():
            result = result.to(values.dtype)
        return Field.from_values(result, self.domain, self.times)

    def detach(self) -> Field:
        """The same field, cut from the autograd graph."""
        return self.with_coefficients(self.coefficients.detach())

    def to(self, target: torch.device | str | torch.dtype) -> Field:
        """The field on another device, or in another precision such as `torch.float64`."""
        if isinstance(target, torch.dtype):
            return self.with_coefficients(self.coefficients.to(target.to_complex()))
        return self.with_coefficients(self.coefficients.to(target))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the field: curves over space, or a space-time picture."""
        from torchspde import plots

        return plots.field(self, ax)

    def _repr_png_(self) -> bytes | None:
        from torchspde import plots

        return plots.thumbnail(self)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This Field is a single function, so it has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Field]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Field:
        index = index if isinstance(index, tuple) else (index,)
        # Indexing a stand-in refuses an index that would reach the mode axis.
        torch.empty((), device=self.coefficients.device).expand(self.shape)[index]
        coefficients = self.coefficients[(*index, slice(None))]
        return Field(coefficients, self.domain, self._times_after(index, coefficients))

    def _times_after(self, index: tuple[Any, ...], selected: Tensor) -> Tensor | None:
        """The times that remain, if the last leading axis is still time after indexing."""
        if self.times is None or selected.ndim < 2 or selected.numel() == 0:
            return None
        index = index[:-1] if index and index[-1] is Ellipsis else index
        indexed = [item for item in index if item is not None and item is not Ellipsis]
        reaches_time = len(indexed) == len(self.shape) or any(i is Ellipsis for i in index[:-1])
        last = index[-1] if reaches_time else slice(None)
        if last is None or isinstance(last, numbers.Integral) or getattr(last, "ndim", 1) == 0:
            return None
        rows = self.times.expand(self.shape)[index].reshape(-1, selected.shape[-2])
        return rows[0] if rows.is_meta or bool((rows == rows[0]).all()) else None

    def _aligned(self, other: Field) -> tuple[Field, Field, Tensor | None]:
        """Both fields on the finer of their grids, and the times of a result."""
        if other.domain != self.domain:
            raise ValueError(f"Cannot combine fields on {self.domain} and {other.domain}.")
        times = self.times if self.times is not None else other.times
        if times is not None and other.times is not None and times is not other.times:
            same = times.shape == other.times.shape and (
                times.is_meta or torch.allclose(times.double(), other.times.double(), 1e-6, 0)
            )
            if not same:
                raise ValueError("Cannot combine fields at different times. Index a time first.")
        points = max(self.points, other.points)
        return self.resize(points), other.resize(points), times

    def _factor(self, other: Any) -> Tensor | float:
        """A number, or a real tensor over the leading axes, ready to broadcast over the modes."""
        if isinstance(other, numbers.Real):
            return float(other)
        if isinstance(other, Tensor) and not other.is_complex():
            sizes = zip(reversed(other.shape), reversed(self.shape), strict=False)
            if other.numel() == 1:
                other = other.reshape(())
            elif other.ndim > len(self.shape) or any(1 not in s and s[0] != s[1] for s in sizes):
                raise ValueError(
                    f"A tensor of shape {tuple(other.shape)} does not fit a Field of shape "
                    f"{tuple(self.shape)}: it must hold one number for each function. For values "
                    "on the grid, use Field.from_values(values, domain)."
                )
            return other.to(self.coefficients.dtype.to_real())[..., None]
        raise TypeError(
            f"A Field combines with a Field, a real number or a real tensor, not with {other!r}."
        )

    def __add__(self, other: Any) -> Field:
        if isinstance(other, Field):
            a, b, times = self._aligned(other)
            return Field(a.coefficients + b.coefficients, self.domain, times)
        one = self.coefficients.new_zeros(self.coefficients.shape[-1])
        one[0] = self.domain.length**0.5
        return self.with_coefficients(self.coefficients + self._factor(other) * one)

    def __mul__(self, other: Any) -> Field:
        if isinstance(other, Field):
            a, b, times = self._aligned(other)
            return Field.from_values(a.values() * b.values(), self.domain, times)
        return self.with_coefficients(self.coefficients * self._factor(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Field:
        return self.with_coefficients(-self.coefficients)

    def __sub__(self, other: Any) -> Field:
        return self + -other

    def __rsub__(self, other: Any) -> Field:
        return -self + other

    def __truediv__(self, other: Any) -> Field:
        if isinstance(other, Field):
            a, b, times = self._aligned(other)
            return Field.from_values(a.values() / b.values(), self.domain, times)
        return self.with_coefficients(self.coefficients / self._factor(other))

    def __rtruediv__(self, other: Any) -> Field:
        return self.map(torch.reciprocal) * other

    def __abs__(self) -> Field:
        return self.map(torch.abs)

    def __pow__(self, exponent: float) -> Field:
        return self.map(lambda values: values**exponent)

    def __repr__(self) -> str:
        times = "" if self.times is None else f", times={len(self.times)}"
        return (
            f"Field(shape={tuple(self.shape)}, points={self.points}{times}, {self.domain}, "
            f"{self.coefficients.dtype.to_real()})"
        )
