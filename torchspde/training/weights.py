"""Telling a network's weights from a model's parameters, and keeping its running statistics."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchspde.calibration.parameters import Parameters
from torchspde.model.ingredient import Ingredient

_MOST_NAMED = 32  # entries of one parameter, and of all the user's own, that are read one by one
_HOLDERS = (nn.Module, nn.ParameterList, nn.ParameterDict)  # torch's modules that are no layers


def split(module: nn.Module) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The learnt values whose entries each mean something, and those of layers or in bulk."""
    parameters = Parameters(module)
    owners = {id(p): part for part in module.modules() for p in part.parameters(recurse=False)}
    values = parameters.natural()
    owner = {name: owners[id(p)] for name, p in zip(values, parameters.tensors, strict=True)}
    bulk = {n for n, value in values.items() if value.numel() > _MOST_NAMED or _is_layer(owner[n])}
    # A network may also be written with bare vectors.
    own = [n for n in values if n not in bulk and not isinstance(owner[n], Ingredient)]
    if sum(values[name].numel() for name in own) > _MOST_NAMED:
        bulk |= {name for name in own if values[name].numel() > 1}
    named = {name: value for name, value in values.items() if name not in bulk}
    return named, {name: value for name, value in values.items() if name in bulk}


def _is_layer(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.nn.") and type(module) not in _HOLDERS


@contextmanager
def buffers_kept(module: nn.Module) -> Iterator[None]:
    """What runs inside leaves no trace in the buffers, so that no step of a fit depends on it."""
    kept = {name: buffer.clone() for name, buffer in module.named_buffers()}
    yield
    for name, before in kept.items():
        if not torch.equal(buffer := module.get_buffer(name), before):
            buffer.data = before
