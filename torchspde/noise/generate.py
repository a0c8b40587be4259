"""Normals for the torch engine, from the fastest generator that the device has."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchspde.model.domain import Points
from torchspde.model.spde import SPDE
from torchspde.noise import reference
from torchspde.noise.streams import Stream

_BLOCK = 4  # the steps that one draw gives a real mode
_BLOCK_ENTRIES = 2**14  # small batches take longer blocks, which spreads the cost of a call


def normals(spde: SPDE, stream: Stream, samples: range, steps: range, points: Points) -> Tensor:
    """`[steps, samples, component?, *entries]`, as `reference.normals` defines them."""
    keys = stream.keys(spde.components)
    where = (samples, steps, spde.domain, points, spde.dtype)
    if spde.device.type == "cpu":
        from torchspde.noise import compiled  # loading Numba takes time

        parts = [compiled.normals(key, *where) for key in keys]
    else:
        parts = [reference.normals(key, *where, spde.device) for key in keys]
    return torch.stack(parts, dim=2) if spde.system else parts[0]


def normals_by_step(
    spde: SPDE, stream: Stream, samples: range, steps: range, points: Points
) -> Iterator[Tensor]:
    """Each step's normals, drawn a few steps at a time."""
    entries = len(samples) * math.prod(spde.state_shape(points))
    length = _BLOCK * max(1, _BLOCK_ENTRIES // entries)
    for start in range(steps.start, steps.stop, length):
        yield from normals(
            spde, stream, samples, range(start, min(start + length, steps.stop)), points
        )
