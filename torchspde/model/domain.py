"""Domains: the grid, the orthonormal basis, and the transforms between them."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspde import checks

MAX_POINTS = 2**24  # the noise's counter has 24 bits for the signed mode


@dataclass(frozen=True, init=False)
class Periodic:
    """A circle of the given length, with the basis exp(ikx)/√length and k = 2πn/length.

    A grid has an even number N of points and holds the modes |n| < N/2. Coefficients are stored
    for n = 0 … N/2, and the last one is always zero, so that coarser spaces are slices.
    """

    length: float

    def __init__(self, length: float = 1.0, *more: float) -> None:
        if more:
            raise ValueError("Only one space dimension is supported. Give Periodic one length.")
        object.__setattr__(self, "length", checks.positive("The domain's length", length))

    def check_points(self, points: Any) -> int:
        """The number of grid points, if this domain has such a grid."""
        count = checks.integer("points", points, minimum=2, maximum=MAX_POINTS)
        if count % 2:
            raise ValueError(
                f"A periodic grid needs an even number of points, but got {count}. "
                f"Use {count - 1} or {count + 1}."
            )
        return count

    def entries(self, points: int) -> int:
        """How many coefficients are stored for a grid."""
        return points // 2 + 1

    def points(self, coefficients: Tensor) -> int:
        """The size of the grid that the coefficients belong to."""
        return 2 * (coefficients.shape[-1] - 1)

    def grid(self, points: int, like: Tensor) -> Tensor:
        """The grid's positions, in the real dtype and on the device of `like`."""
        index = torch.arange(points, dtype=torch.float64, device=like.device)
        return (index * (self.length / points)).to(like.dtype.to_real())

    def wavenumbers(self, entries: int, like: Tensor) -> Tensor:
        """The first angular wavenumbers, in the real dtype and on the device of `like`."""
        index = torch.arange(entries, dtype=torch.float64, device=like.device)
        return (index * (2 * math.pi / self.length)).to(like.dtype.to_real())

    def multiplicity(self, entries: int, like: Tensor) -> Tensor:
        """How often each stored mode counts in the norm: twice if its conjugate is not stored."""
        counts = torch.full((entries,), 2.0, dtype=like.dtype.to_real(), device=like.device)
        counts[0] = 1.0
        return counts

    def synthesise(self, coefficients: Tensor, points: int | None = None) -> Tensor:
        """Values at `points` equally spaced positions. A coarser grid samples, not truncates."""
        own = self.points(coefficients)
        points = own if points is None else points
        stride = -(-own // points)
        values = torch.fft.irfft(coefficients, n=points * stride, norm="forward")
        if stride > 1:
            values = values[..., ::stride]
        return values if self.length == 1 else values * self.length**-0.5

    def analyse(self, values: Tensor) -> Tensor:
        """The discrete transform of grid values. `resize` clears its last entry."""
        coefficients = torch.fft.rfft(values, norm="forward")
        return coefficients if self.length == 1 else coefficients * self.length**0.5

    def resize(self, coefficients: Tensor, points: int) -> Tensor:
        """Project on the modes of another grid, padding with zeros."""
        kept = coefficients[..., : points // 2]
        return torch.nn.functional.pad(kept, (0, self.entries(points) - kept.shape[-1]))

    def admissible(self, coefficients: Tensor) -> Tensor:
        """The nearest coefficients of a real field: mode 0 real, and the last entry zero."""
        mean = coefficients[..., :1].real.to(coefficients.dtype)
        return torch.cat([mean, coefficients[..., 1:-1], torch.zeros_like(mean)], dim=-1)

    def evaluate(self, coefficients: Tensor, x: Tensor) -> Tensor:
        """Values at any positions; the shape of `x` replaces the mode axis."""
        x = x.to(torch.float64)
        entries = coefficients.shape[-1]
        phase = self.wavenumbers(entries, x)[:, None] * x.reshape(-1)
        weight = self.multiplicity(entries, x)[:, None] * self.length**-0.5
        basis = (weight * torch.exp(1j * phase)).to(coefficients.dtype)
        return (coefficients @ basis).real.reshape(coefficients.shape[:-1] + x.shape)


def check_domain(domain: object) -> Periodic:
    """The domain, or an error for the usual slip of passing its length."""
    if not isinstance(domain, Periodic):
        raise ValueError(f"domain must be a domain such as Periodic(1.0), not {domain!r}.")
    return domain
