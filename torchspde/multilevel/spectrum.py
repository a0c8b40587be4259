"""What the equation's linear part says about the modes that a level leaves out.

Differences between levels cannot reveal what none of the levels resolves. But in the linear part
every mode is a Gaussian with known moments, and that is a good model of the high modes. It tells
where a hierarchy must start, how fast its grids must grow, and when a small bias is an illusion.
"""

import math
from dataclasses import replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchspde.engines.base import Resolution
from torchspde.engines.observers import Observer, RunningMax
from torchspde.model.axis import along
from torchspde.model.domain import Domain, Points, sizes
from torchspde.model.evaluation import Wavenumbers, evaluate
from torchspde.model.spde import Modes
from torchspde.multilevel import nonlinear
from torchspde.schemes.base import Scheme, phi1

#: The most steps with which the library starts a hierarchy of its own choice.
MAX_FIRST_STEPS = 2**14
#: A rate below this cannot be told from none.
FLAT = 0.125
# In one, two and three dimensions:
_SPECTRUM_SIZE = (2**13, 2**8, 2**6)
_MOST_STRETCHED = (1, 16, 4)  # the points along a side, over those along the shortest
_SPECTRUM_CELLS = 2**18
_FAR, _FAR_SIZE = 2**8, 64  # a box this much smaller shows the spectrum's end, on this grid
_PEAK = 0.01  # a first level may miss this share of the energy, in peaks of the spectrum


def assumed_order(scheme: Scheme, observer: Observer) -> float:
    """The highest rate in the time step at which the bias may be assumed to fall."""
    return min(scheme.weak_order, 0.5) if isinstance(observer, RunningMax) else scheme.weak_order


def doubled(points: Points) -> Points:
    """The grid with twice the points along every axis."""
    return 2 * points if isinstance(points, int) else tuple(2 * n for n in points)


class Shells:
    """The grids of one shape that a domain gets, and their modes in shells around the origin.

    The grid of size n has n points along the shortest side, and holds the shells below n/2.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        ratios = (2 ** round(math.log2(side / min(domain.lengths))) for side in domain.lengths)
        self._aspect = [min(ratio, _MOST_STRETCHED[domain.ndim - 1]) for ratio in ratios]

    def grid(self, size: int) -> Points:
        """The grid of a size."""
        return self.domain.as_points(size * ratio for ratio in self._aspect)

    def _needs(self, points: Points, device: torch.device) -> list[Tensor]:
        """For each axis and entry: a grid holds that mode if it has more points than this."""
        return [
            along(axis.numbers(count, device).abs() * (1 + axis.periodic), dim)
            for axis, dim, count in self.domain.each(self.domain.entries(points))
        ]

    def index(self, size: int, device: torch.device) -> Tensor:
        """The shell of each entry of a grid, flattened."""
        pairs = zip(self._needs(self.grid(size), device), self._aspect, strict=True)
        return reduce(torch.maximum, (need // (2 * ratio) for need, ratio in pairs)).flatten()

    def beyond(self, points: Points, size: int, device: torch.device) -> Tensor:
        """Which entries of the grid of a size a grid of `points` lacks, flattened."""
        pairs = zip(self._needs(self.grid(size), device), sizes(points), strict=True)
        return reduce(torch.logical_or, (need >= count for need, count in pairs)).flatten()


class Spectrum:
    """How the energy of the linear equation is spread over the modes, averaged over time.

    Its tables are `[components, entries]`, on the grid of `size`. A multiplier counts as 1.
    """

    @torch.no_grad()
    def __init__(self, scheme: Scheme, observer: Observer) -> None:
        self.scheme, self.observer, self.spde = scheme, observer, scheme.spde
        self.shells, time = Shells(self.spde.domain), self.spde.final_time
        self.size, modes = self._widest_modes()
        self._shell = self.shells.index(self.size, self.spde.device)
        self._decay = self._flat(modes.decay.real)
        fading = 2 * time * self._decay.clamp(min=0)
        weights = _weights(modes.domain, modes.points, modes.noise)
        initial = weights * self._flat(modes.initial).abs() ** 2
        scatter = 0.0 if modes.spread is None else weights * self._flat(modes.spread) ** 2
        self._noise = weights * self._flat(modes.noise) * time / (2 + fading)
        self._energy = (initial + scatter) / (1 + fading) + self._noise
        #: Whether paths differ from one another.
        self.random = bool((self._noise + scatter).any())
        # The initial state counts twice: it can set off a reaction however soon it fades.
        sources = [self._energy, initial]
        if (forcing := nonlinear.forcing(self.spde, modes.points)) is not None:
            sources.append(weights * self._flat(forcing) / (2 + fading) ** 2)
        self._peaks = torch.stack([self._peaks_of(row) for row in torch.cat(sources)])
        self._missed: dict[tuple[Points, int | None], float] = {}

    def _flat(self, table: Tensor) -> Tensor:
        return table.reshape(self.spde.components, -1)

    def _widest_modes(self) -> tuple[int, Modes]:
        size = _SPECTRUM_SIZE[self.spde.domain.ndim - 1]
        while size > 32 and math.prod(sizes(self.shells.grid(size))) > _SPECTRUM_CELLS:
            size //= 2
        while size > 4:
            try:
                return size, self.spde.modes(self.shells.grid(size))
            except ValueError:  # an ingredient may overflow on modes that no level will use
                size //= 2
        return size, self.spde.modes(self.shells.grid(size))

    def _peaks_of(self, energy: Tensor) -> Tensor:
        """Each mode's share of the energy beyond shell 0, in the octaves where that energy rises.

        Extrapolating from coarser levels is fair only while it falls. A spectrum that rises for
        ever, or levels off, has no peak that a level could resolve.
        """
        octave = torch.frexp(self._shell.double()).exponent.long()
        octaves = energy.new_zeros(self.size.bit_length()).index_add(0, octave, energy)[:-1]
        (constant, *_, before, last), total = octaves.tolist(), octaves[1:].sum()
        level = 1.0 if self.spde.domain.ndim == 1 else 2**-FLAT  # shells are uneven on a lattice
        if total <= 1e-10 * constant or (last > level * before and last > _PEAK * total):
            return torch.zeros_like(energy)
        rises = torch.zeros(len(octaves) + 1, dtype=torch.bool, device=energy.device)
        rises[2:-1] = octaves[2:] > octaves[1:-1]
        return torch.where(rises[octave], energy / total, 0)

    @cached_property
    def least_size(self) -> int:
        """The first of 4, 8, 16, … whose grid holds the peaks of energy and the growing modes."""
        grows = (self._decay * self.spde.final_time < -1).any(0)
        growing, size = self._shell[grows & (self._shell < self.size // 8)], 4
        if self.spde.drift is not None:
            growing = 2 * growing  # their products, through which a drift drains them
        while (
            self.missed_peaks(self.shells.grid(size), None) > _PEAK or (growing >= size // 2).any()
        ):
            size *= 2
        return size

    @property
    def least_points(self) -> Points:
        """That grid."""
        return self.shells.grid(self.least_size)

    @cached_property
    def first_level(self) -> Resolution:
        """The paper's (4, 4), refined until it fits the times and sees the problem."""
        points, steps = self.least_points, _fitting_steps(self.observer, self.spde.final_time)
        while 2 * steps <= MAX_FIRST_STEPS and not self.seen_by(Resolution(points, steps)):
            steps *= 2
        return Resolution(points, steps)

    def seen_by(self, level: Resolution) -> bool:
        """Whether a level holds the peaks of energy, and follows the drift in time."""
        return level.steps >= self.least_steps and self.missed_peaks(*level) <= _PEAK

    @cached_property
    def least_steps(self) -> int:
        """The fewest steps that follow the drift in time."""
        return nonlinear.least_steps(self.spde)

    def missed_peaks(self, points: Points, steps: int | None) -> float:
        """The share of the energy that lies in peaks which a level cuts off, or damps away."""
        if (points, steps) not in self._missed:
            missed = self._peaks[:, self._beyond(points)].sum(1)
            if not (steps is None or self.scheme.exact_noise):
                damped = (kept_noise(self.scheme, self._decay, steps) < 0.5) & (self._noise > 0)
                lost = self._peaks[: len(damped)] * self._noise / self._energy
                missed = torch.cat([missed, torch.where(damped, lost, 0).sum(1)])
            self._missed[points, steps] = missed.max().item()
        return self._missed[points, steps]

    def missed_energy(self, points: Points) -> float:
        """The share of the energy that a grid cuts off, in the component that loses most."""
        shares = self._energy[:, self._beyond(points)].sum(1) / self._energy.sum(1)
        return shares.nan_to_num().max().item()

    def _beyond(self, points: Points) -> Tensor:
        return self.shells.beyond(points, self.size, self.spde.device)

    def noise_fall(self, shell: int) -> float:
        """The rate at which the noise's energy falls from the octave above a shell to the next."""
        return _fall(self._noise, self._shell, shell)

    @cached_property
    @torch.no_grad()
    def final_fall(self) -> float:
        """That rate far beyond any grid, where the modes of a much smaller box lie."""
        spde, size = self.spde, min(self.size, _FAR_SIZE)
        small = Domain(replace(axis, length=axis.length / _FAR) for axis in spde.domain.axes)
        at = Wavenumbers(small, self.shells.grid(size), self._decay.new_empty(0, dtype=spde.dtype))
        try:
            decay = [evaluate("decay", fn, at.k, "k", True).real for fn in spde.each("decay")]
            noise = [at.variances("noise", fn) for fn in spde.each("noise")]
        except nonlinear.REFUSALS:
            return math.inf
        energy = torch.stack(noise) / (1 + spde.final_time * torch.stack(decay).clamp(min=0))
        energy = self._flat(energy) * _weights(small, at.points, energy)
        shells = self.shells.index(size, spde.device)
        return min(_fall(component[None], shells, size // 8) for component in energy)

    @cached_property
    def smoothness(self) -> float:
        """The p for which the energy beyond N points a side falls like N^(−p): 4φ in the paper."""
        rate = _fall(self._energy, self._shell, min(16 * self.least_size, self.size // 8))
        return round(4 * min(8.0, max(0.5, rate))) / 4

    @cached_property
    def time_order(self) -> float:
        """The bias's rate in the time step. Schemes that damp the noise lose rough modes."""
        order = assumed_order(self.scheme, self.observer)
        return order if self._exact_noise else min(order, self.smoothness / 2)

    @property
    def _exact_noise(self) -> bool:
        return self.scheme.exact_noise and self.spde.multiplier is None

    @property
    def growths(self) -> list[float]:
        """How fast grids should grow: to balance the bias, and perhaps the variance instead."""
        weak = min(1.0, max(0.5, self.time_order / self.smoothness))
        # At most four times the points on each level, and no fewer steps a cell for transport.
        fastest = min(2 / self.spde.domain.ndim, 2.0 if self.spde.drift is None else 1.0)
        strong = min(fastest, 2 / self.smoothness) if self._exact_noise else weak
        return [weak, strong] if strong > weak else [weak]

    def order(self, coarse: Resolution, fine: Resolution, levels: int) -> float:
        """The bias's rate a level, on the way from one resolution to another."""
        in_time = self.time_order * math.log2(fine.steps / coarse.steps)
        pairs = zip(sizes(fine.points), sizes(coarse.points), strict=True)
        in_space = (self.smoothness * math.log2(more / fewer) for more, fewer in pairs)
        return min(rate for rate in (in_time, *in_space) if rate > 0) / levels

    @cached_property
    def couples_modes(self) -> bool:
        """Whether modes that are left out would act on the others."""
        return self.spde.drift is not None or nonlinear.pointwise_nonlinear(self.spde)

    @cached_property
    def can_blow_up(self) -> bool:
        """Whether a term is undefined somewhere, or pushes outwards faster than linearly."""
        return nonlinear.can_blow_up(self.spde)


def _weights(domain: Domain, points: Points, like: Tensor) -> Tensor:
    """How often each entry counts in the energy, flattened."""
    counts = domain.multiplicity(domain.entries(points), like)
    return (counts * domain.is_mode(points, like.device)).flatten()


def _fall(energy: Tensor, shells: Tensor, first: int) -> float:
    near, far = (
        energy[:, (shells >= n) & (shells < 2 * n)].sum().item() for n in (first, 2 * first)
    )
    return math.log2(near / far) if near > 0 and far > 0 else math.inf


def _fitting_steps(observer: Observer, final_time: float) -> int:
    """The fewest steps, from four on, such that each of the times falls on one."""
    times = getattr(observer, "times", None) or [final_time]
    shares = torch.tensor(times, dtype=torch.float64) / final_time
    for steps in range(4, MAX_FIRST_STEPS + 1):
        positions = steps * shares
        if ((positions - positions.round()).abs() <= 1e-9 + 2e-7 * positions.abs()).all():
            observer.wanted(steps, final_time)
            return steps
    raise ValueError(
        f"No number of steps up to {MAX_FIRST_STEPS} has a step at each of the times. Use simpler "
        f"fractions of the final time {final_time:g}, or give levels that fit them."
    )


def kept_noise(scheme: Scheme, decay: Tensor, steps: int) -> Tensor:
    """The share of each mode's variance that a scheme keeps, without a reaction."""
    dt = scheme.spde.final_time / steps
    decay = decay.real.clamp(min=0)
    return scheme.noise_weight(decay, dt).abs() ** 2 / (dt * phi1(decay * (-2 * dt)))
