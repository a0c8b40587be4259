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
from torchspde.model.axis import in_transform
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
    """`Scheme.tables` in two operations, from the weights of an earlier call with this decay.

    It is ready once `waits.settle` has been called.
    """

    def __init__(self, scheme: Scheme, modes: Modes) -> None:
        self.scheme, self.modes, spde = scheme, modes, scheme.spde
        self._root, self._roots = safe_sqrt(modes.noise), dict[Any, Tensor]()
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

    def tables(self, resolution: Resolution, stride: int) -> Tensor:
        """Those of a path on a grid that is no finer than the modes'."""
        spde, points = self.scheme.spde, resolution.points
        slot = _slot(self._known[1], resolution, stride)
        if not slot:
            slot["weights"] = self._weights(resolution, stride)
        if points not in self._roots:
            self._roots[points] = spde.domain.restrict(self._root, points)
        fixed, noisy = slot["weights"]
        return torch.addcmul(fixed, noisy, self._roots[points]).to(spde.state_dtype)

    @torch.no_grad()
    def _weights(self, resolution: Resolution, stride: int) -> tuple[Tensor, Tensor]:
        """The rows that do not depend on the noise, and the others for q = 1."""
        modes = self.modes.on(resolution.points)
        unit = replace(modes, noise=torch.ones_like(modes.noise))
        fixed = self.scheme.rows(unit, resolution.steps, stride)
        noisy = torch.zeros_like(fixed)
        for row in Rows.places(self.scheme.spde, stride).noise:
            noisy[row] = fixed[row]
            fixed[row].zero_()
        return fixed, noisy
