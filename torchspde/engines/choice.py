"""Which engine runs a call. That depends on the step and the device, and never on a stopwatch."""

from collections.abc import Sequence

from torchspde.engines.base import Engine, Settings, cannot_fuse
from torchspde.engines.fused import FusedEngine
from torchspde.engines.step.tracing import UntraceableError
from torchspde.engines.torch_engine import TorchEngine
from torchspde.model.domain import Points, sizes
from torchspde.model.precision import full_precision


def choose_engine(
    plain: TorchEngine, settings: Settings, memory_budget: int, grids: Sequence[Points]
) -> tuple[Engine, str | None]:
    """The engine for these grids, and the reason if it is the torch engine."""
    reason = _obstacle(plain, settings, grids)
    if reason is None:
        try:
            with full_precision(plain.spde.device):
                return _fused_engine(plain, settings, memory_budget), None
        except UntraceableError as error:
            reason = str(error)
    if settings.engine == "fused":
        raise cannot_fuse(reason)
    return plain, reason


def _obstacle(plain: TorchEngine, settings: Settings, grids: Sequence[Points]) -> str | None:
    spde = plain.spde
    if settings.engine == "torch":
        return 'engine="torch" was asked for'
    if settings.higher_order:
        return "higher_order=True needs the whole autograd graph"
    if spde.domain.ndim > 1:
        return "the fused engine solves in one dimension only"
    if spde.drift is not None:
        return "the fused engine takes pointwise terms only, and there is a drift"
    if spde.device.type != "cpu":
        return f"there is no fused engine for the device {spde.device}"
    if odd := [points for points in grids if sizes(spde.padded(points))[0] % 2]:
        return f"the fused engine needs an even number of points, not {odd[0]}"
    return None


def _fused_engine(plain: TorchEngine, settings: Settings, memory_budget: int) -> Engine:
    from torchspde.engines.cpu.launch import CpuBackend  # loading Numba takes time

    return FusedEngine(plain.scheme, plain.capture, memory_budget, CpuBackend(plain.spde))
