"""The multi-index Monte Carlo estimator."""

from typing import Any

from torchspde.multilevel.mlmc import MLMC
from torchspde.schemes.base import Scheme


class MIMC(MLMC):
    """Like `MLMC`, but refines space and time apart, by mixed differences of coupled paths.

    See Haji-Ali, Nobile and Tempone, Numerische Mathematik 132 (2016). Each grid of `levels` may
    be paired with each of its numbers of steps; by default both double. A list of `samples` fills
    the box under that many levels, with an index's count set by its finest direction.

    Args:
        separate_axes: make each axis of the domain an index of its own, for a solution that is
            rougher along some. A sample then takes up to 8 paths in 2D and 16 in 3D, and not 4.
        options: as for `MLMC`.
    """

    def __init__(
        self,
        scheme: Scheme,
        quantity: Any = None,
        levels: Any = None,
        times: Any = None,
        *,
        separate_axes: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(scheme, quantity, levels, times, **options)
        if not isinstance(separate_axes, bool):
            raise ValueError(f"separate_axes must be True or False, not {separate_axes!r}.")
        self.mixed = "axes" if separate_axes and scheme.spde.domain.ndim > 1 else "space"
