"""What the equation's linear part says about the modes that a level leaves out.

Differences between levels cannot reveal what none of the levels resolves. But without the reaction
every mode is a Gaussian with known moments, and that is a good model of the high modes. It tells
where a hierarchy must start, how fast its grids must grow, and when a small bias is an illusion.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchspde.engines.base import Resolution
from torchspde.engines.observers import Observer, RunningMax
from torchspde.model.spde import Modes
from torchspde.schemes.base import Scheme, phi1

#: The most steps with which the library starts a hierarchy of its own choice.
MAX_FIRST_STEPS = 2**14
_SPECTRUM_POINTS = 2**13
_PEAK = 0.01  # a first level may miss this share of the energy, in peaks of the spectrum


def assumed_order(scheme: Scheme, observer: Observer) -> float:
    """The highest rate in the time step at which the bias may be assumed to fall."""
    return min(scheme.weak_order, 0.5) if isinstance(observer, RunningMax) else scheme.weak_order


def resolved(modes: Modes) -> Modes:
    """On a circle: the modes without the last entry, which is none."""
    spread = None if modes.spread is None else modes.spread[:-1]
    return Modes(modes.domain, modes.decay[:-1], modes.noise[:-1], modes.initial[:-1], spread, None)


class Spectrum:
    """How the energy of the linear equation is spread over the modes, averaged over time."""

    @torch.no_grad()
    def __init__(self, scheme: Scheme, observer: Observer) -> None:
        self.scheme, self.observer, self.spde = scheme, observer, scheme.spde
        self.modes = modes = resolved(self._widest_modes())
        self.points = 2 * len(modes.decay)
        self._weights = self.spde.domain.multiplicity(len(modes.decay), modes.noise)
        self._fading = 2 * self.spde.final_time * modes.decay.real.clamp(min=0)
        self._initial = self._weights * modes.initial.abs() ** 2
        scatter = 0.0 if modes.spread is None else self._weights * modes.spread**2
        self._noise = self._weights * modes.noise * self.spde.final_time / (2 + self._fading)
        self._energy = (self._initial + scatter) / (1 + self._fading) + self._noise
        #: Whether paths differ from one another.
        self.random = bool((self._noise + scatter).any())
        # The initial state counts twice: it can set off a reaction however soon it fades.
        self._peaks = [_peaks(self._energy), _peaks(self._initial)]

    def _widest_modes(self) -> Modes:
        points = _SPECTRUM_POINTS
        while points > 4:
            try:
                return self.spde.modes(points)
            except ValueError:  # an ingredient may overflow on modes that no level will use
                points //= 2
        return self.spde.modes(points)

    @cached_property
    def least_points(self) -> int:
        """The first of 4, 8, 16, … points that holds the peaks of energy and the growing modes."""
        growing = (self.modes.decay.real[: self.points // 8] * self.spde.final_time < -1).nonzero()
        points = 4
        while self.missed_peaks(points, None) > _PEAK or (growing >= points // 2).any():
            points *= 2
        return points

    @cached_property
    def first_level(self) -> Resolution:
        """The paper's (4, 4), refined until it fits the times and sees the problem."""
        points, steps = self.least_points, _fitting_steps(self.observer, self.spde.final_time)
        while 2 * steps <= MAX_FIRST_STEPS and not self.seen_by(Resolution(points, steps)):
            steps *= 2
        return Resolution(points, steps)

    def seen_by(self, level: Resolution) -> bool:
        """Whether a level holds the peaks of energy."""
        return self.missed_peaks(*level) <= _PEAK

    def missed_peaks(self, points: int, steps: int | None) -> float:
        """The share of the energy that lies in peaks which a level cuts off, or damps away."""
        cut = max(peaks[points // 2 :].sum().item() for peaks in self._peaks)
        if steps is None or self.scheme.exact_noise:
            return cut
        damped = (kept_noise(self.scheme, self.modes.decay, steps) < 0.5) & (self._noise > 0)
        lost = (self._peaks[0] * self._noise / self._energy)[damped]
        return max(cut, lost.sum().item())

    def missed_energy(self, points: int) -> float:
        """The share of the energy that a grid cuts off."""
        return (self._energy[points // 2 :].sum() / self._energy.sum()).nan_to_num().item()

    @cached_property
    def smoothness(self) -> float:
        """The p for which the energy beyond N points falls like N^(−p): 4φ in the paper."""
        first = min(16 * self.least_points, self.points // 8)
        near, far = (self._energy[n : 2 * n].sum().item() for n in (first, 2 * first))
        rate = math.log2(near / far) if near > 0 and far > 0 else math.inf
        return round(4 * min(8.0, max(0.5, rate))) / 4

    @cached_property
    def time_order(self) -> float:
        """The bias's rate in the time step. Schemes that damp the noise lose rough modes."""
        order = assumed_order(self.scheme, self.observer)
        return order if self.scheme.exact_noise else min(order, self.smoothness / 2)

    @property
    def growths(self) -> list[float]:
        """How fast grids should grow: to balance the bias, and perhaps the variance instead."""
        weak = min(1.0, max(0.5, self.time_order / self.smoothness))
        strong = min(2.0, 2 / self.smoothness) if self.scheme.exact_noise else weak
        return [weak, strong] if strong > weak else [weak]

    def order(self, coarse: Resolution, fine: Resolution, levels: int) -> float:
        """The bias's rate a level, on the way from one resolution to another."""
        in_time = self.time_order * math.log2(fine.steps / coarse.steps)
        in_space = self.smoothness * math.log2(fine.points / coarse.points)
        return min(rate for rate in (in_time, in_space) if rate > 0) / levels

    def _reaction_at(self, values: Tensor) -> Tensor:
        with torch.no_grad():
            return self.spde.react(values.to(self.spde.device, self.spde.dtype)[None])[0]

    @cached_property
    def couples_modes(self) -> bool:
        """Whether the reaction is nonlinear, so that modes left out would act on the others."""
        sizes = 4.0 ** torch.arange(-4, 8)
        f = self._reaction_at(torch.cat([-0.7 * sizes, 0.3 * sizes, 1.3 * sizes])).reshape(3, -1)
        return not bool(((f[0] + f[2] - 2 * f[1]).abs() <= 1e-5 * f.abs().sum(0)).all())

    @cached_property
    def can_blow_up(self) -> bool:
        """Whether the reaction is undefined somewhere, or pushes outwards faster than linearly."""
        u = torch.tensor([-1e4, -1e2, -1.0, 1.0, 1e2, 1e4])
        push = self._reaction_at(u).cpu() * u.sign() / (1 + u.abs())
        return not bool(push[[0, -1]].max() <= 2 * push[1:-1].abs().max())


def _peaks(energy: Tensor) -> Tensor:
    """Each mode's share of the energy beyond mode 0, in the octaves where that energy rises.

    Extrapolating from coarser levels is fair only while it falls. A spectrum that rises for ever
    has no peak that a level could resolve.
    """
    shares, total = torch.zeros_like(energy), energy[1:].sum()
    ends = [2**power for power in range(len(energy).bit_length())]
    octaves = torch.stack([energy[end // 2 : end].sum() for end in ends]).tolist()
    endless = octaves[-1] > octaves[-2] and octaves[-1] > _PEAK * total
    if total > 1e-10 * energy[0] and not endless:
        for end, before, here in zip(ends[2:], octaves[1:], octaves[2:], strict=False):
            if here > before:
                shares[end // 2 : end] = energy[end // 2 : end] / total
    return shares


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
