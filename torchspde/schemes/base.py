"""What all schemes share: their tables, and plain autograd through a path."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchspde import checks
from torchspde.errors import DivergenceError
from torchspde.model.axis import in_transform
from torchspde.model.domain import Points, describe, sizes
from torchspde.model.field import safe_sqrt
from torchspde.model.spde import SPDE, Modes
from torchspde.model.terms import check_diagonal_multiplier
from torchspde.model.time_loop import time_loop
from torchspde.noise.addresses import addresses
from torchspde.noise.streams import MAX_STEPS, Stream, resolve_seed
from torchspde.schemes.divergence import remedy
from torchspde.schemes.step import Rows, Stepper, corrects


def phi1(z: Tensor) -> Tensor:
    """(exp(z) − 1)/z, with accurate values and derivatives at and near zero."""
    small = z.abs() < 1e-3
    away = torch.where(small, 1.0, z)
    direct = torch.expm1(away) / away
    if small.is_cpu and not small.any():
        return direct
    near = torch.where(small, z, 0.0)
    series = 1 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near / 120)))
    return torch.where(small, series, direct)


class Scheme(nn.Module):
    """A spectral Galerkin scheme of the form u ← E·u + P·f(u) + √q·S·z, with E = exp(−λh).

    A subclass gives P, S and the weights that make a coarse step's normal from two fine ones.

    Args:
        tamed: bound what the reaction and the drift add in one step, so that terms which grow
            faster than linearly cannot make a coarse path overflow.
    """

    #: The highest rate in h at which the bias may be assumed to fall.
    weak_order: ClassVar[float] = 1.0
    #: Whether, with only additive noise, the coarse path equals the projected fine path.
    exact_noise: ClassVar[bool] = False
    #: Whether multiplicative noise gets Milstein's correction.
    corrects_noise: ClassVar[bool] = False

    def __init__(self, spde: SPDE, tamed: bool = False) -> None:
        super().__init__()
        if not isinstance(spde, SPDE):
            raise ValueError(f"A scheme takes an SPDE, such as equations.linear(), not {spde!r}.")
        if not isinstance(tamed, bool):
            raise ValueError(f"tamed must be True or False, not {tamed!r}.")
        self.spde, self.tamed = spde, tamed
        self.check_equation()

    def check_equation(self) -> None:
        """Raise if this scheme cannot solve the equation as it is now."""
        if corrects(self) and self.spde.system:
            check_diagonal_multiplier(self.spde, type(self).__name__)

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

    def _coarsening(self, decay: Tensor, fine_dt: float) -> tuple[Tensor, Tensor]:
        propagator = torch.exp(decay * -fine_dt)
        if self.spde.multiplier is not None:  # it multiplies the Wiener process's own increments
            return Scheme.coarsening_weights(self, propagator)
        return self.coarsening_weights(propagator)

    def tables(self, modes: Modes, steps: int, stride: int = 1) -> Tensor:
        """The `step.Rows` of a path of `steps` steps, stacked; zero where an entry is no mode.

        With `stride=2` each step takes two normals of a path with twice as many steps.
        """
        return self.rows(modes, steps, stride).to(self.spde.state_dtype)

    def rows(self, modes: Modes, steps: Any, stride: int) -> Tensor:
        """`tables` in double precision. The library's schemes also take a tensor of `steps`."""
        spde, decay, time = self.spde, modes.decay, self.spde.final_time
        dt: Any = time / steps if isinstance(steps, int) else torch.div(time, steps)
        drift, weight = self.drift_weight(decay, dt), self.noise_weight(decay, dt)
        additive, root = spde.multiplier is None, safe_sqrt(modes.noise)
        noise = [root * weight if additive else root]
        if stride == 2:
            noise = [noise[0] * share for share in self._coarsening(decay, dt / 2)]
        rows = Rows(
            linear=torch.expm1(decay * -dt),
            drift=drift,
            noise=noise,
            multiplied=None if additive else weight,
            forcing=None if modes.forcing is None else drift * modes.forcing,
        )
        is_mode = spde.domain.is_mode(modes.points, decay.device)
        return torch.stack(torch.broadcast_tensors(*rows.listed())) * is_mode

    def coarsen(self, normals: Tensor, points: Points) -> Tensor:
        """The normals that drive the coupled path with half the steps on `points` points."""
        domain = self.spde.domain
        points, finest = domain.check_points(points), domain.points(normals)
        if len(normals) % 2:
            raise ValueError(f"Only an even number of steps can be halved, not {len(normals)}.")
        if any(have < wanted for have, wanted in zip(sizes(finest), sizes(points), strict=True)):
            raise ValueError(
                f"Normals for {describe(finest)} points cannot drive a path on {describe(points)}."
            )
        decay = self.spde.modes(points).decay
        first, second = self._coarsening(decay, self.spde.final_time / len(normals))
        kept = domain.resize(normals, points)
        return (first * kept[::2] + second * kept[1::2]).to(normals)

    def forward(
        self, u0: Tensor, steps: int, normals: Tensor | None = None, seed: int | None = None
    ) -> Tensor:
        """Advance spectral states to the final time, under plain autograd.

        Args:
            u0: coefficients `[batch, component?, *modes]`; on a circle, complex
                `[batch, points // 2 + 1]`.
            steps: the number of equal steps.
            normals: `[steps, *u0.shape]`, laid out like coefficients, with E|z|² = 1. A mode that
                is its own conjugate takes the real part alone, which must then have variance 1.
            seed: draws the normals instead, the same ones as `simulate` does.
        """
        spde, domain = self.spde, self.spde.domain
        steps = checks.integer("steps", steps, maximum=MAX_STEPS)
        self.check_equation()
        axes = ["points // 2 + 1" if axis.half else "points" for axis in domain.axes]
        layout = ", ".join(["batch", *[str(spde.components)] * spde.system, *axes])
        fits = getattr(u0, "ndim", 0) == 1 + spde.system + domain.ndim
        fits = fits and (not spde.system or u0.shape[1] == spde.components)
        self._check_tensor("u0", u0, f"[{layout}]", fits)
        points = domain.check_points(domain.points(u0))
        checks.integer("The batch size of u0", len(u0))
        if normals is None:
            from torchspde.engines.normals import normals_by_step  # engines import the schemes

            refuse_transform()
            stream = Stream(resolve_seed(seed))
            noise = normals_by_step(spde, stream, range(len(u0)), range(steps), points)
        elif seed is not None:
            raise ValueError("Give either normals or a seed to draw them from, not both.")
        else:
            shape = [steps, *u0.shape]
            fits = list(getattr(normals, "shape", ())) == shape
            self._check_tensor("normals", normals, str(shape), fits)
            # Only one of a stored conjugate pair is used: their mean would have half the variance.
            modes, counts = (
                addresses(domain, points, u0.device),
                domain.multiplicity(domain.entries(points), u0),
            )
            noise = iter(
                domain.admissible(normals * (1 + (2 - counts) * modes.sign * (1 - modes.real)))
            )
        stepper = Stepper(self, self.tables(spde.modes(points), steps), steps)
        u = domain.admissible(u0)
        if domain.lifted:
            lift = domain.lift(points, u0.device).to(u0.dtype)
            u = domain.admissible(domain.without_lift(u0 - lift)) + lift
        with time_loop(spde.device):
            for step, normal in enumerate(noise):
                u = stepper(u, [normal], step)
        if not (u.is_meta or u.isfinite().all()):
            sample = int((~u.isfinite()).flatten(1).any(1).nonzero()[0])
            raise DivergenceError(
                f"The path with {describe(points)} points and {steps} steps diverged: sample "
                f"{sample} is not finite at the final time. {remedy(spde, self.tamed)}"
            )
        return u

    def extra_repr(self) -> str:
        return "tamed=True" if self.tamed else ""

    def _check_tensor(self, name: str, given: object, shape: str, fits: bool) -> None:
        wanted = self.spde.domain.is_complex
        if not (isinstance(given, Tensor) and given.is_complex() == wanted and fits):
            found = f"{given.dtype} {list(given.shape)}" if isinstance(given, Tensor) else given
            kind = "complex" if wanted else "real"
            raise ValueError(f"{name} must be a {kind} tensor of shape {shape}, not {found}.")
        if given.dtype.to_real() != self.spde.dtype or given.device != self.spde.device:
            raise ValueError(
                f"{name} is {given.dtype} on {given.device}, but the model is {self.spde.dtype} "
                f"on {self.spde.device}. Move one of them with .to()."
            )
        if not (given.is_meta or given.isfinite().all()):
            raise ValueError(f"{name} must be finite, but holds NaN or infinity.")


def refuse_transform() -> None:
    """Raise where `torch.func` wraps every new tensor, so that no kernel could use one."""
    if in_transform() and torch._C._functorch.is_functorch_wrapped_tensor(torch.empty(0)):
        raise RuntimeError(
            "Noise cannot be drawn inside a torch.func transform. Use torch.autograd.grad, or "
            "give the scheme its noise, as in scheme(u0, steps, normals)."
        )


def check_scheme(scheme: object) -> Scheme:
    """The scheme, or an error for the usual slip of passing the equation itself."""
    if not isinstance(scheme, Scheme):
        raise ValueError(
            f"Expected a scheme, such as ExponentialEuler(spde), but got {type(scheme).__name__}."
        )
    return scheme
