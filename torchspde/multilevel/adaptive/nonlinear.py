"""What trying the reaction, the multiplier and the drift on made-up states shows of them."""

import math
from functools import cache

import torch
from torch import Tensor

from torchspde.engines.probes import made_up, made_up_states
from torchspde.model import terms
from torchspde.model.domain import Points, sizes
from torchspde.model.spde import SPDE

#: What a user's function may raise on states that no path takes, or on a grid that it does not fit.
REFUSALS = (ValueError, RuntimeError, IndexError)
_SCALES = (1.0, 1e2, 1e4)
_TIMES = (0.0, 0.382, 0.854)  # shares of the final time, which no simple period divides
_GOLDEN, _SAMPLED_TIMES = (5**0.5 - 1) / 2, 34
_MOST_DOUBLINGS = 13
_DRIFT_CELLS = 2**12  # a drift may be a large network, or join every pair of points


def _at(spde: SPDE, name: str, states: Tensor) -> Tensor:
    """A pointwise term at states `[..., components]`."""
    rows = states.reshape(-1, spde.components).T.to(spde.device, spde.dtype)
    values = rows.reshape(1, *[len(rows)] * spde.system, *[1] * (spde.domain.ndim - 1), -1)
    result = terms.pointwise(spde, name, values.clone())
    return result.reshape(rows.shape).T.reshape(states.shape).cpu()


def _directions(spde: SPDE) -> Tensor:
    """Each component alone and some mixtures, with both signs, `[directions, components]`."""
    alone = torch.eye(spde.components, device="cpu")
    mixed = [made_up((spde.components,), alone), 2 * made_up((spde.components,), alone) - 1]
    directions = torch.cat([alone, *mixed * spde.system])
    return torch.cat([directions, -directions])


@torch.no_grad()
def pointwise_nonlinear(spde: SPDE) -> bool:
    """Whether the reaction is more than linear, or the multiplier more than a constant."""
    states = 4.0 ** torch.arange(-4, 8, device="cpu")[:, None, None] * _directions(spde).abs()
    states = torch.stack([-0.7 * states, 0.3 * states, 1.3 * states])
    f, sigma = _at(spde, "reaction", states), _at(spde, "multiplier", states)
    linear = (f[0] + f[2] - 2 * f[1]).abs() <= 1e-5 * f.abs().sum(0)
    return not bool(linear.all() and (sigma == sigma[0]).all())


def can_be_chaotic(spde: SPDE) -> bool:
    """Whether nearby paths can part for good. With one component and no drift they keep order."""
    return spde.drift is not None or (spde.system and not spde.linear_and_additive)


@torch.no_grad()
def can_blow_up(spde: SPDE) -> bool:
    """Whether a term is undefined somewhere, or pushes outwards faster than linearly."""
    scales, directions = torch.tensor(_SCALES, device="cpu")[:, None], _directions(spde)
    states = scales[..., None] * directions
    pushes = [
        (_at(spde, "reaction", states) * directions).sum(-1),
        _at(spde, "multiplier", states).norm(dim=-1),
    ]
    if spde.drift is not None:
        try:
            pushes.append(torch.stack([_drift_push(spde, scale) for scale in _SCALES]))
        except REFUSALS:
            return True
    rates = (push / (1 + scales) for push in pushes)
    return not all(rate[-1].max() <= 2 * rate[:-1].abs().max() for rate in rates)


def _examples(spde: SPDE) -> Tensor:
    """A few irregular states on a small grid."""
    return made_up_states(spde, spde.domain.check_points(8))


def _drift_push(spde: SPDE, scale: float) -> Tensor:
    """The drift's part along each of a few states of a size. Transport has none."""
    domain, states = spde.domain, torch.cat([_examples(spde), -_examples(spde)])
    drift = domain.admissible(terms.drift(spde, scale * states, _time(spde, 0.0)))
    u, f = (domain.synthesise(part).flatten(1) for part in (states, drift))
    rounding = 1e-4 * u.norm(dim=1) * f.norm(dim=1)
    return ((u * f).sum(1) - rounding).clamp(min=0).cpu()


def affordable(points: Points) -> Points:
    """A grid, halved until a drift may be tried on it."""
    grid = sizes(points)
    while math.prod(grid) > _DRIFT_CELLS and min(grid) > 2:
        grid = tuple(2 * (n // 4) for n in grid)
    return grid if len(grid) > 1 else grid[0]


def forcing(spde: SPDE, points: Points) -> Tensor | None:
    """The square of what the drift adds to each mode of the zero state, summed over a few times."""
    if spde.drift is None:
        return None
    shape = spde.state_shape(affordable(points))
    zero = torch.zeros(1, *shape, dtype=spde.state_dtype, device=spde.device)
    try:
        drifts = torch.cat([terms.drift(spde, zero.clone(), _time(spde, t)) for t in _TIMES])
    except REFUSALS:
        return None
    return spde.domain.resize(drifts.abs().double().square().sum(0).nan_to_num(0, 0), points)


@torch.no_grad()
def least_steps(spde: SPDE) -> int:
    """The first of 1, 2, 4, … steps that follow most of the drift's changes in time.

    Fewer may meet a fast forcing only at its zeros, and agree with one another.
    """
    if spde.drift is None:
        return 1
    state = _examples(spde)[:1]

    @cache
    def at(share: float) -> Tensor:
        return terms.drift(spde, state.clone(), _time(spde, share))

    shares = [(0.5 + n * _GOLDEN) % 1 for n in range(_SAMPLED_TIMES)]
    try:
        drifts = torch.cat([at(share) for share in shares])
        if not (drifts - drifts[0]).norm() > 1e-4 * drifts.norm():
            return 1
        variation = (drifts - drifts.mean(0)).norm() ** 2
        for steps in (2**power for power in range(_MOST_DOUBLINGS)):
            held = torch.cat([at(math.floor(share * steps) / steps) for share in shares])
            if (drifts - held).norm() ** 2 <= variation / 2:
                return steps
    except REFUSALS:
        pass
    return 1


def _time(spde: SPDE, share: float) -> Tensor:
    return torch.tensor(share * spde.final_time, dtype=spde.dtype, device="cpu")
