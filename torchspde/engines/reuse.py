"""What one call leaves for the next.

Functions are called anew in every call, since any number that they capture may have changed.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import nn

Result = TypeVar("Result")

_CHECK_EVERY = 32  # calls; a lambda may capture a module, whose mode cannot be seen from outside


@functools.lru_cache(maxsize=256)
def slot(*key: Any) -> dict[str, Any]:
    """A place for what belongs to a key. Those that are not asked for are soon dropped."""
    return {}


def checked(functions: Sequence[Any], key: Any, check: Callable[[], Result]) -> Result:
    """`check()` of some of the user's functions, or what it gave for them a few calls ago."""
    modes = [m.training for fn in functions if isinstance(fn, nn.Module) for m in fn.modules()]
    try:
        known = slot(key, *map(weakref.ref, functions), *modes)
    except TypeError:  # they have no hash, or no weak reference
        return check()
    if known.get("left", 0) <= 0:
        known.update(result=check(), left=_CHECK_EVERY)
    known["left"] -= 1
    return known["result"]
