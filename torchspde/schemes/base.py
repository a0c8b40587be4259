"""What all schemes share: their tables, and the step that applies them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchspde import checks
from torchspde.errors import DivergenceError
from torchspde.model.domain import Periodic
from torchspde.model.field import safe_sqrt
from torchspde.model.spde import SPDE, Modes
from torchspde.noise.generate import normals as draw_normals
from torchspde.noise.streams import MAX_STEPS, Stream, resolve_seed

_NOISE_BLOCK = 4  # the steps that one draw gives a real mode


def phi1(z: Tensor) -> Tensor:
    """(exp(z) − 1)/z, with accurate values and derivatives at and near zero."""
    small = z.abs() < 1e-3
    away = torch.where(small, 1.0, z)
    direct = torch.expm1(away) / away
    if not (small.is_meta or small.any()):
        return direct
    near = torch.where(small, z, 0.0)
    series = 1 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near / 120)))
    return torch.where(small, series, direct)


def step(
    u: Tensor,
    tables: Sequence[Tensor],
    normals: Sequence[Tensor],
    react: Callable[[Tensor], Tensor] | None,
    domain: Periodic,
) -> Tensor:
    """One step of any scheme, given the rows of `Scheme.tables` and a normal for each noise row.

    It adds an increment, since exp(−λh) itself rounds too coarsely in float32 when h is small.
    """
    change = tables[0] * u
    if react is not None:
        change = torch.addcmul(change, tables[1], domain.analyse(react(domain.synthesise(u))))
    for weight, normal in zip(tables[2:], normals, strict=True):
        change = torch.addcmul(change, weight, normal)
    return u + change


def normals_by_step(
    spde: SPDE, stream: Stream, samples: range, steps: range, points: int
) -> Iterator[Tensor]:
    """Each step's normals, `[samples, points // 2 + 1]`, drawn a few steps at a time."""
    # Small batches take longer blocks, which spreads the cost of a call.
    length = _NOISE_BLOCK * max(1, 2**15 // (len(samples) * points))
    for start in range(steps.start, steps.stop, length):
        block = range(start, min(start + length, steps.stop))
        yield from draw_normals(stream, samples, block, points, spde.dtype, spde.device)


class Scheme(nn.Module):
    """A spectral Galerkin scheme of the form u ← E·u + P·f(u) + √q·S·z, with E = exp(−λh).

    A subclass gives P, S and the weights that make a coarse step's normal from two fine ones.
    """

    #: The highest rate in h at which the bias may be assumed to fall.
    weak_order: ClassVar[float] = 1.0
    #: Whether, without a reaction, the coarse path equals the projected fine path.
    exact_noise: ClassVar[bool] = False

    def __init__(self, spde: SPDE) -> None:
        super().__init__()
        if not isinstance(spde, SPDE):
            raise ValueError(f"A scheme takes an SPDE, such as equations.linear(), not {spde!r}.")
        self.spde = spde

    def drift_weight(self, decay: Tensor, dt: float) -> Tensor:
        """P, which multiplies the reaction."""
        raise NotImplementedError

    def noise_weight(self, decay: Tensor, dt: float) -> Tensor:
        """S, which multiplies a standard normal when q = 1."""
        raise NotImplementedError

    def coarsening_weights(self, propagator: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of the two fine normals in a coarse one, given the fine level's E."""
        half = torch.full_like(propagator, math.sqrt(0.5))
        return half, half

    def tables(self, modes: Modes, steps: int, stride: int = 1) -> Tensor:
        """Rows E − 1, P and √q·S of a path of `steps` steps; complex, `[2 + stride, entries]`.

        With `stride=2` each step takes two normals of a path with twice as many steps, and the
        last row becomes one row for each of them.
        """
        dt, decay = self.spde.final_time / steps, modes.decay
        noise = [safe_sqrt(modes.noise) * self.noise_weight(decay, dt)]
        if stride == 2:
            noise = [noise[0] * w for w in self.coarsening_weights(torch.exp(decay * (-dt / 2)))]
        rows = torch.stack([torch.expm1(decay * -dt), self.drift_weight(decay, dt), *noise])
        return torch.nn.functional.pad(rows, (0, 1)).to(self.spde.dtype.to_complex())

    def coarsen(self, normals: Tensor, points: int) -> Tensor:
        """The normals that drive the coupled path with half the steps on `points` points."""
        if len(normals) % 2:
            raise ValueError(f"Only an even number of steps can be halved, not {len(normals)}.")
        if (finest := self.spde.domain.points(normals)) < self.spde.domain.check_points(points):
            raise ValueError(f"Normals for {finest} points cannot drive a path on {points}.")
        decay = self.spde.modes(points).decay
        propagator = torch.exp(decay * (-self.spde.final_time / len(normals)))
        first, second = self.coarsening_weights(propagator)
        kept = normals[..., : len(decay)]
        return self.spde.domain.resize(first * kept[::2] + second * kept[1::2], points).to(normals)

    def forward(
        self, u0: Tensor, steps: int, normals: Tensor | None = None, seed: int | None = None
    ) -> Tensor:
        """Advance spectral states to the final time, under plain autograd.

        Args:
            u0: complex `[batch, points // 2 + 1]`.
            steps: the number of equal steps.
            normals: complex `[steps, batch, points // 2 + 1]` with E|z|² = 1. Mode 0 takes the
                real part alone, which must then have variance 1.
            seed: draws the normals instead, the same ones as `simulate` does.
        """
        spde, domain = self.spde, self.spde.domain
        steps = checks.integer("steps", steps, maximum=MAX_STEPS)
        self._check_tensor("u0", u0, "[batch, points // 2 + 1]", getattr(u0, "ndim", 0) == 2)
        points = domain.check_points(domain.points(u0))
        checks.integer("The batch size of u0", len(u0))
        if normals is None:
            stream = Stream(resolve_seed(seed))
            noise = normals_by_step(spde, stream, range(len(u0)), range(steps), points)
        elif seed is not None:
            raise ValueError("Give either normals or a seed to draw them from, not both.")
        else:
            shape = [steps, *u0.shape]
            fits = list(getattr(normals, "shape", ())) == shape
            self._check_tensor("normals", normals, str(shape), fits)
            noise = iter(domain.admissible(normals))
        tables = self.tables(spde.modes(points), steps).unbind()
        react = None if spde.reaction is None else spde.react
        u = domain.admissible(u0)
        for normal in noise:
            u = step(u, tables, [normal], react, domain)
        if not (u.is_meta or u.isfinite().all()):
            sample = int((~u.isfinite()).any(-1).nonzero()[0])
            raise DivergenceError(
                f"The path with {points} points and {steps} steps diverged: sample {sample} is "
                "not finite at the final time. Use more steps."
            )
        return u

    def _check_tensor(self, name: str, given: object, shape: str, fits: bool) -> None:
        if not (isinstance(given, Tensor) and given.is_complex() and fits):
            found = f"{given.dtype} {list(given.shape)}" if isinstance(given, Tensor) else given
            raise ValueError(f"{name} must be a complex tensor of shape {shape}, not {found}.")
        if given.dtype.to_real() != self.spde.dtype or given.device != self.spde.device:
            raise ValueError(
                f"{name} is {given.dtype} on {given.device}, but the model is {self.spde.dtype} "
                f"on {self.spde.device}. Move one of them with .to()."
            )
        if not (given.is_meta or given.isfinite().all()):
            raise ValueError(f"{name} must be finite, but holds NaN or infinity.")


def check_scheme(scheme: object) -> Scheme:
    """The scheme, or an error for the usual slip of passing the equation itself."""
    if not isinstance(scheme, Scheme):
        raise ValueError(
            f"Expected a scheme, such as ExponentialEuler(spde), but got {type(scheme).__name__}."
        )
    return scheme
