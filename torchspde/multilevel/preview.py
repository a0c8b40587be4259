"""The quantity on the linear equation's exact law, which shows what it owes to high modes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchspde.engines.observers import Observation, Snapshots
from torchspde.model.field import Field, safe_sqrt
from torchspde.model.spde import Modes
from torchspde.multilevel.sampling import Space, padded
from torchspde.multilevel.spectrum import Spectrum, kept_noise, resolved
from torchspde.noise.generate import normals
from torchspde.noise.streams import Purpose, Stream
from torchspde.schemes.base import phi1

_REFERENCE_POINTS = 2**10
_GROUPS, _PAIRS = 16, 4  # the quantity is tried on so many groups of antithetic pairs


class Preview:
    """The quantity on Gaussian fields of the linear equation, whole and as a level gives them.

    Args:
        view: maps the mean of some observations, as a vector, to what is being estimated.
    """

    def __init__(
        self, spectrum: Spectrum, seed: int, view: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self.scheme, self.observer, self.spde = spectrum.scheme, spectrum.observer, spectrum.spde
        self.points = min(spectrum.points, max(_REFERENCE_POINTS, 8 * spectrum.least_points))
        self._view = view
        self._known: dict[tuple[int, int | None], Tensor | None] = {}
        self._shape: torch.Size | None = None
        stream, count = Stream(seed, Purpose.ESTIMATION), _GROUPS * _PAIRS
        spde = self.spde
        drawn = normals(spde, stream, range(count), range(1), self.points)
        self._normals = drawn[0, :, None, :-1].split(_PAIRS)
        with torch.set_grad_enabled(view is not None):
            self._modes = spde.modes(self.points)

    def missing(self, points: int, steps: int | None = None) -> float:
        """A lower bound on the change in the quantity from what a level leaves out."""
        whole = self._means(self.points, None)
        part = self._means(min(points, self.points), None if self.scheme.exact_noise else steps)
        if whole is None or part is None:
            return 0.0
        return _surely(whole - padded(part, whole.shape[-1]))

    def least_points(self, points: int) -> int:
        """The first doubling of a grid that gives at least half of the quantity, if one does."""
        whole = self._means(self.points, None)
        half = math.inf if whole is None else whole.mean(0).norm().item() / 2
        found = points
        while self.missing(found) > half:
            found *= 2
        return found if 4 * found <= self.points else points

    def _means(self, points: int, steps: int | None) -> Tensor | None:
        """Each group's mean, `[groups, entries]`; None if the quantity refuses these fields."""
        if (points, steps) not in self._known:
            try:
                with torch.set_grad_enabled(self._view is not None):
                    mean, deviation = self._law(resolved(self._modes.on(points)), steps)
                    noises = (deviation * z[..., : points // 2] for z in self._normals)
                    rows = torch.stack([self._mean(mean + torch.cat([x, -x])) for x in noises])
                self._known[points, steps] = rows if rows.isfinite().all() else None
            except (ValueError, RuntimeError, IndexError):  # it may be written for one grid
                self._known[points, steps] = None
        return self._known[points, steps]

    def _law(self, modes: Modes, steps: int | None) -> tuple[Tensor, Tensor]:
        """The modes' means and standard deviations, `[times, modes]`. No mode grows."""
        final_time, decay = self.spde.final_time, modes.decay.real.clamp(min=0)
        if isinstance(self.observer, Snapshots):
            times = decay.new_tensor(self.observer.times or [final_time])[:, None]
            faded, gained = torch.exp(-decay * times), times * phi1(-2 * decay * times)
        else:
            fading = 2 * final_time * decay[None]
            faded, gained = 1 / (1 + fading / 2), final_time / (2 + fading)
        kept = 1.0 if steps is None else kept_noise(self.scheme, decay, steps)
        scatter = 0.0 if modes.spread is None else (faded * modes.spread) ** 2
        return faded * modes.initial, safe_sqrt(modes.noise * gained * kept + scatter)

    def _mean(self, coefficients: Tensor) -> Tensor:
        observer, domain = self.observer, self.spde.domain
        states = domain.resize(coefficients, 2 * coefficients.shape[-1])
        field = Field(states.to(self.spde.dtype.to_complex()), domain)
        if isinstance(observer, Snapshots):
            observed = observer.finish(field, self._measure)
        else:
            observed = self._measure(field[:, 0])
        # A tensor whose size follows the grid cannot be compared with a finer one.
        shape = self._shape = observed.shape if self._shape is None else self._shape
        if observed.shape != shape:
            raise ValueError("The quantity's shape depends on the grid.")
        mean = Space(observed).rows(observed).mean(0)
        return mean if self._view is None else self._view(mean)

    def _measure(self, field: Field) -> Observation:
        return field if self.observer.fn is None else self.observer.fn(field)


def _surely(means: Tensor) -> float:
    """The norm of the groups' mean, less four standard errors."""
    error = (means.var(0).sum() / len(means)).sqrt()
    return max(0.0, (means.mean(0).norm() - 4 * error).item())
