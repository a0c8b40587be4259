"""What one call leaves for the next: the outcome of checks, and the weights that a decay gives.

Functions are called anew in every call, since any number that they capture may have changed.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchspde.engines.base import Resolution
from torchspde.model.axis import in_transform, moved
from torchspde.model.field import safe_sqrt
from torchspde.model.spde import Modes
from torchspde.model.waits import later
from torchspde.schemes.base import Scheme
from torchspde.schemes.step import Rows

Result = TypeVar("Result")

_CHECK_EVERY = 32  # calls; a lambda may capture a module, whose mode cannot be seen from outside
_MOST_ENTRIES = 2**12  # tables of larger grids would take memory, and cost nothing beside paths
_TABLE_METHODS = ("tables", "rows", "drift_weight", "noise_weight", "coarsening_weights")


@functools.lru_cache(maxsize=256)
def _slot(*key: Any) -> dict[str, Any]:
    return {}


def checked(functions: Sequence[Any], key: Any, check: Callable[[], Result]) -> Result:
    """`check()` of some of the user's functions, or what it gave for them a few calls ago."""
    modes = [m.training for fn in functions if isinstance(fn, nn.Module) for m in fn.modules()]
    try:
        slot = _slot(key, *map(weakref.ref, functions), *modes)
    except TypeError:  # they have no hash, or no weak reference
        return check()
    if slot.get("left", 0) <= 0:
        slot.update(result=check(), left=_CHECK_EVERY)
    slot["left"] -= 1
    return slot["result"]


class KnownDecay:
    """`Scheme.tables` of several paths in a few operations, if an earlier call had this decay.

    It is ready once `waits.settle` has been called.
    """

    def __init__(self, scheme: Scheme, modes: Modes) -> None:
        self.scheme, self.modes, spde = scheme, modes, scheme.spde
        self._root = safe_sqrt(modes.noise)
        decay, forcing = modes.decay, modes.forcing
        given = decay if forcing is None else torch.cat([decay.flatten(), forcing.flatten()])
        equation: Any = type(scheme), spde.domain, spde.final_time, spde.multiplier is None
        layout = decay.shape, given.dtype, given.device, torch.is_inference_mode_enabled()
        slot = _slot(*equation, *layout)

        def renew(changed: float) -> None:
            if changed:
                slot["decay"] = self._known = given.clone(), object()

        self._known = slot.get("decay", (None, None))
        if self._known[0] is None or given.is_cpu:
            renew(self._known[0] is None or not torch.equal(given, self._known[0]))
        else:
            later((given != self._known[0]).any(), renew)

    @staticmethod
    def serves(scheme: Scheme, modes: Modes) -> bool:
        """Whether the weights depend on the decay's values alone, as the library's own do."""
        decay = modes.decay
        if decay.requires_grad or decay.numel() > _MOST_ENTRIES or decay.is_meta or in_transform():
            return False
        owners = (getattr(getattr(scheme, name), "__module__", "") for name in _TABLE_METHODS)
        return all(owner.startswith("torchspde.schemes.") for owner in owners)

    def tables(self, paths: Sequence[tuple[Resolution, int]]) -> list[Tensor]:
        """Those of some resolutions and strides, on grids that are no finer than the modes'."""
        spde, slot = self.scheme.spde, _slot(self._known[1], *paths)
        if not slot:
            slot["weights"] = self._weights(paths)
        fixed, noisy, wanted, shapes = slot["weights"]
        root = spde.domain.restrict(self._root, spde.domain.points(fixed))
        rows = torch.addcmul(fixed, noisy, root).to(spde.state_dtype)
        if len(paths) == 1:
            return [rows]
        parts = rows.view(-1).index_select(0, wanted).split_with_sizes([s.numel() for s in shapes])
        return list(map(Tensor.view, parts, shapes))

    @torch.no_grad()
    def _weights(self, paths: Sequence[tuple[Resolution, int]]) -> tuple[Any, ...]:
        """All paths' rows on one grid: those without noise, and the others for q = 1.

        Also the entries of these that make up the tables, and the tables' shapes.
        """
        spde, domain = self.scheme.spde, self.scheme.spde.domain
        tables, noise = [], []
        for (points, steps), stride in paths:
            modes = self.modes.on(points)
            unit = replace(modes, noise=torch.ones_like(modes.noise))
            tables.append(self.scheme.rows(unit, steps, stride))
            noise += [row in Rows.places(spde, stride).noise for row in range(len(tables[-1]))]
        grid = functools.reduce(domain.covering, (path.points for path, _ in paths))
        whole = tables[0].new_zeros(len(noise), *spde.state_shape(grid))
        places = torch.arange(whole.numel(), device=whole.device).view(whole.shape)
        pairs = zip(places.split([len(table) for table in tables]), paths, strict=True)
        wanted = torch.cat(
            [domain.restrict(own, path.points).flatten() for own, (path, _) in pairs]
        )
        whole.view(-1).index_copy_(0, wanted, torch.cat([table.flatten() for table in tables]))
        is_noise = moved(torch.tensor(noise, device="cpu"), whole.device)
        is_noise = is_noise.view(-1, *[1] * (whole.ndim - 1))
        shapes = [table.shape for table in tables]
        return whole.masked_fill(is_noise, 0), whole.masked_fill(~is_noise, 0), wanted, shapes
