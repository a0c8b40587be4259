"""The quantity on the linear equation's exact law, which shows what it owes to high modes."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from torchspde.engines.normals import normals
from torchspde.engines.observers import Observation, Snapshots
from torchspde.model import terms
from torchspde.model.domain import Points, sizes
from torchspde.model.field import Field, safe_sqrt
from torchspde.model.spde import Modes
from torchspde.multilevel.nonlinear import REFUSALS
from torchspde.multilevel.space import Space
from torchspde.multilevel.spectrum import Spectrum, doubled, kept_noise
from torchspde.noise.streams import Purpose, Stream
from torchspde.schemes.base import phi1

# In one, two and three dimensions: the reference grid's least size, and that over a first level's.
_REFERENCE = ((2**10, 8), (2**6, 4), (2**5, 4))
_GROUPS, _PAIRS = 16, 4  # the quantity is tried on so many groups of antithetic pairs


class Preview:
    """The quantity on Gaussian fields of the linear equation, whole and as a level gives them.

    Args:
        view: maps the mean of some observations, as a vector, to what is being estimated.
        size: that of the reference grid, which stands for the whole.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        seed: int,
        view: Callable[[Tensor], Tensor] | None = None,
        size: int | None = None,
    ) -> None:
        self.scheme, self.observer, self.spde = spectrum.scheme, spectrum.observer, spectrum.spde
        least, factor = _REFERENCE[self.spde.domain.ndim - 1]
        self.size = size or min(spectrum.size, max(least, factor * spectrum.least_size))
        self.seed, self._shells = seed, spectrum.shells
        self.points, self._view = spectrum.shells.grid(self.size), view
        self._known: dict[tuple[Points, int | None], Tensor | None] = {}
        self._missing: dict[tuple[Points, int | None], float] = {}
        self._space: Space | None = None
        stream, count = Stream(seed, Purpose.ESTIMATION), _GROUPS * _PAIRS
        drawn = normals(self.spde, stream, range(count), range(1), self.points)
        self._normals = drawn[0, :, None].split(_PAIRS)
        with torch.set_grad_enabled(view is not None):
            self._modes = self.spde.modes(self.points)

    def missing(self, points: Points, steps: int | None = None) -> float:
        """A lower bound on the change in the quantity from what a level leaves out."""
        held = self.spde.domain.as_points(map(min, sizes(points), sizes(self.points)))
        level = held, None if self.scheme.exact_noise else steps
        if level not in self._missing:
            whole, part = self._means(self.points, None), self._means(*level)
            self._missing[level] = 0.0 if whole is None or part is None else _surely(whole - part)
        return self._missing[level]

    def least_points(self, points: Points) -> Points:
        """The first doubling of a grid that gives at least half of the quantity, if one does."""
        whole = self._means(self.points, None)
        half = math.inf if whole is None else whole.mean(0).norm().item() / 2
        found = points
        while self.missing(found) > half:
            found = doubled(found)
        return found if 4 * min(sizes(found)) <= self.size else points

    def changes(self, count: int) -> Tensor | None:
        """The mean square of what the last doublings of the grid add, `[groups, count]`.

        It is None if the quantity refuses these fields, or settles but for rounding.
        """
        grids = [self._shells.grid(self.size >> back) for back in range(count + 1)]
        found, size = [], 0.0
        try:
            for rows in zip(*(self._rows(grid, None) for grid in grids), strict=True):
                squares = [(a - b).square().sum(1).mean() for a, b in pairwise(rows)]
                found.append(torch.stack(squares[::-1]))
                size += rows[0].square().sum(1).mean().item()
        except REFUSALS:
            return None
        rounding = (16 * torch.finfo(self.spde.dtype).eps) ** 2 * size
        changes = torch.stack(found)
        return changes if (changes.sum(0) > rounding).all() else None

    def _means(self, points: Points, steps: int | None) -> Tensor | None:
        """Each group's mean, `[groups, entries]`; None if the quantity refuses these fields."""
        if (points, steps) not in self._known:
            view = self._view or (lambda mean: mean)
            try:
                with torch.set_grad_enabled(self._view is not None):
                    rows = torch.stack([view(group.mean(0)) for group in self._rows(points, steps)])
                self._known[points, steps] = rows if rows.isfinite().all() else None
            except REFUSALS:
                self._known[points, steps] = None
        return self._known[points, steps]

    def _rows(self, points: Points, steps: int | None) -> Iterator[Tensor]:
        """The quantity on each group. The reference grid must be asked for first."""
        mean, deviation = self._law(self._modes.on(points), steps)
        for z in self._normals:
            noise = deviation * self.spde.domain.restrict(z, points)
            observed = self._observe(mean + torch.cat([noise, -noise]))
            # A tensor whose size follows the grid cannot be compared with a finer one.
            self._space = self._space or Space(observed[0].detach())
            if observed.shape[1:] != self._space.like.shape:
                raise ValueError("The quantity's shape depends on the grid.")
            yield self._space.rows(observed)

    def _law(self, modes: Modes, steps: int | None) -> tuple[Tensor, Tensor]:
        """The modes' means and standard deviations, `[times, *state]`. No mode grows."""
        final_time, decay = self.spde.final_time, modes.decay.real.clamp(min=0)
        if isinstance(self.observer, Snapshots):
            times = decay.new_tensor(self.observer.times or [final_time])
            times = times.reshape(-1, *[1] * decay.ndim)
            faded, gained = torch.exp(-decay * times), times * phi1(-2 * decay * times)
            forced = times * phi1(-decay * times)
        else:
            fading = 2 * final_time * decay[None]
            faded, gained = 1 / (1 + fading / 2), final_time / (2 + fading)
            forced = final_time * faded
        mean = faded * modes.initial
        if modes.forcing is not None:
            is_mode = modes.domain.is_mode(modes.points, decay.device)
            mean = torch.where(is_mode, mean + forced * modes.forcing, modes.initial)
        kept = 1.0 if steps is None else kept_noise(self.scheme, decay, steps)
        scatter = 0.0 if modes.spread is None else (faded * modes.spread) ** 2
        return mean, safe_sqrt(modes.noise * gained * kept * self._strength() + scatter)

    def _strength(self) -> Tensor | float:
        """The mean of σ² over space, on the initial state or, if that is less, on what is left."""
        spde, modes = self.spde, self._modes
        if spde.multiplier is None:
            return 1.0
        faded = torch.exp(-spde.final_time * modes.decay.real.clamp(min=0))
        states = torch.stack([modes.initial, faded * modes.initial]).to(spde.state_dtype)
        sigma = terms.pointwise(spde, "multiplier", spde.domain.synthesise(states))
        return sigma.square().mean(spde.domain.dims, keepdim=True).amin(0)

    def _observe(self, states: Tensor) -> Observation:
        field = self.spde.field(states.to(self.spde.state_dtype))
        if isinstance(self.observer, Snapshots):
            return self.observer.finish(field, self._measure)
        return self._measure(field[:, 0])

    def _measure(self, field: Field) -> Observation:
        return field if self.observer.fn is None else self.observer.fn(field)


def _surely(means: Tensor) -> float:
    """The norm of the groups' mean, less four standard errors."""
    error = (means.var(0).sum() / len(means)).sqrt()
    return max(0.0, (means.mean(0).norm() - 4 * error).item())
