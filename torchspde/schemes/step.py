"""One time step of any scheme, in torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchspde.model import terms
from torchspde.model.spde import SPDE

if TYPE_CHECKING:
    from torchspde.schemes.base import Scheme

#: Calls one of "reaction", "multiplier" and "drift", given as a function of one tensor.
Caller = Callable[[str, Callable[[Tensor], Tensor], Tensor], Tensor]


class Rows(NamedTuple):
    """What each mode's state, nonlinear terms and normals are multiplied by in a step.

    A table stacks those that there are, in the order of these fields.
    """

    linear: Any  # E − 1, since E itself rounds too coarsely in float32 when h is small
    drift: Any  # P
    noise: Sequence[Any]  # √q·S, or with a multiplier √q; one row for each normal of the step
    multiplied: Any  # S, with a multiplier; else None
    forcing: Any  # what values at the walls add; else None

    @classmethod
    def of(cls, rows: Sequence[Any], spde: SPDE) -> Rows:
        """Name the rows of `Scheme.tables`."""
        rest = list(rows)
        forcing = rest.pop() if spde.domain.lifted else None
        multiplied = None if spde.multiplier is None else rest.pop()
        return cls(rest[0], rest[1], tuple(rest[2:]), multiplied, forcing)

    @classmethod
    def places(cls, spde: SPDE, stride: int) -> Rows:
        """The number of each row, for steps that take `stride` normals."""
        return cls.of(range(2 + stride + (spde.multiplier is not None) + spde.domain.lifted), spde)

    def listed(self) -> list[Any]:
        """The rows that there are, in order."""
        rows = [self.linear, self.drift, *self.noise, self.multiplied, self.forcing]
        return [row for row in rows if row is not None]


def tamed(reaction: Any, squared_size: Any, dt: Any) -> Any:
    """A reaction whose increment in a step is below 1. It differs from the untamed one by O(h²)."""
    return reaction * (1 + dt * dt * squared_size).rsqrt()


def corrects(scheme: Scheme) -> bool:
    """Whether steps have Milstein's correction, which only multiplicative noise needs."""
    return scheme.corrects_noise and scheme.spde.multiplier is not None


def corrected(noise: Any, slope: Any, variance: Any, root_dt: Any) -> Any:
    """Milstein's ΔW + ½σ′(ΔW² − E ΔW²), divided by √h, from ΔW/√h and its variance."""
    return noise + (0.5 * root_dt) * slope * (noise * noise - variance)


def noise_variance(rows: Rows, spde: SPDE) -> Tensor:
    """The variance of a step's ΔW/√h on the padded grid, in a shape that broadcasts."""
    q = torch.stack([row.real for row in rows.noise]).square().sum(0)
    return spde.domain.variance(q, spde.padded(spde.domain.points(rows.linear)))


class Stepper:
    """Takes the steps of one path, for a batch of states."""

    def __init__(
        self, scheme: Scheme, tables: Tensor, steps: int, call: Caller = lambda _, fn, u: fn(u)
    ) -> None:
        self.spde, self.tamed, self.call = scheme.spde, scheme.tamed, call
        spde = scheme.spde
        self.rows = Rows.of(tables.unbind(), spde)
        self.dt, self.points = spde.final_time / steps, spde.domain.points(tables)
        self.padded = spde.padded(self.points)
        self.variance = noise_variance(self.rows, spde) if corrects(scheme) else None

    def learn_noise_only(self) -> None:
        """Spare autograd the gradients of the other rows, which are a third of its work."""
        rows = self.rows
        self.rows = Rows.of([row.detach() for row in rows.listed()], self.spde)._replace(
            noise=rows.noise
        )

    def __call__(self, u: Tensor, normals: Sequence[Tensor], step: int) -> Tensor:
        """The states after a step, from those before it and a normal for each noise row."""
        spde, rows = self.spde, self.rows
        change = rows.linear * u
        if spde.reaction is not None or spde.multiplier is not None:
            values = spde.domain.synthesise(u, self.padded)
        if spde.multiplier is None:
            for weight, normal in zip(rows.noise, normals, strict=True):
                change.addcmul_(weight, normal)
        else:
            change.addcmul_(rows.multiplied, self._noise(values, normals))
        if spde.reaction is not None:
            change.addcmul_(rows.drift, self._reaction(values))
        if spde.drift is not None:
            change.addcmul_(*self._drift(u, step))
        if rows.forcing is not None:
            change += rows.forcing
        change += u
        # The transforms ignore a part that is not Hermitian, so nothing else would bound it.
        return spde.domain.symmetrise_(change) if spde.domain.stores_conjugates else change

    def _analyse(self, values: Tensor) -> Tensor:
        coefficients = self.spde.domain.analyse(values)
        return self.spde.domain.restrict(coefficients, self.points)  # the rows clear the rest

    def _reaction(self, values: Tensor) -> Tensor:
        reaction = self.call("reaction", self.spde.react, values)
        if self.tamed:
            size = reaction * reaction
            size = size.sum(1, keepdim=True) if self.spde.system else size
            reaction = tamed(reaction, size, self.dt)
        return self._analyse(reaction)

    def _noise(self, values: Tensor, normals: Sequence[Tensor]) -> Tensor:
        spde, (first, *others) = self.spde, map(torch.mul, self.rows.noise, normals)
        noise = spde.domain.synthesise(sum(others, first), self.padded)
        # A copy, since either function may work in place.
        own = values if spde.reaction is None and self.variance is None else values.clone()
        sigma = self.call("multiplier", partial(terms.pointwise, spde, "multiplier"), own)
        if self.variance is not None:
            slope = partial(terms.multiplier_slope, spde, create_graph=sigma.requires_grad)
            noise = corrected(
                noise, self.call("multiplier", slope, values), self.variance, self.dt**0.5
            )
        return self._analyse(sigma * noise)

    def _drift(self, u: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """The two factors of the drift's increment."""
        spde = self.spde
        # On the CPU it combines with tensors of any device, and `if t < 1` makes none of them wait.
        time = torch.tensor(step * self.dt, dtype=spde.dtype, device="cpu")
        drift = self.call("drift", partial(terms.drift, spde, time=time), u)
        if not self.tamed:
            return self.rows.drift, drift
        # One factor for the whole field keeps what the drift conserves.
        increment = self.rows.drift * drift
        size = spde.domain.squared_norm(increment).reshape(len(u), -1).sum(1) / spde.domain.volume
        return increment, tamed(1, size.reshape(-1, *[1] * (u.ndim - 1)), 1)
