"""Normals for the torch engine, from the fastest generator that the device has."""

import torch
from torch import Tensor

from torchspde.noise import reference
from torchspde.noise.streams import Stream


def normals(
    stream: Stream,
    samples: range,
    steps: range,
    points: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """Complex `[steps, samples, points // 2 + 1]`, as `reference.normals` defines them."""
    if device.type == "cpu":
        from torchspde.noise import compiled  # loading Numba takes time

        return compiled.normals(stream.key, samples, steps, points, dtype)
    return reference.normals(stream.key, samples, steps, points, dtype, device)
