"""What all the paths of one call share: the engine, the tables and the learnable tensors."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchspde.engines.base import Resolution, Settings
from torchspde.engines.budget import memory_budget
from torchspde.engines.capture import Capture, leaves
from torchspde.engines.choice import choose_engine
from torchspde.engines.observers import Observation, Observer, raw
from torchspde.engines.probes import made_up_states, probe
from torchspde.engines.torch_engine import TorchEngine
from torchspde.errors import warn
from torchspde.model.domain import Points, sizes
from torchspde.model.field import Field
from torchspde.model.spde import Modes
from torchspde.model.spectra import FreeNoise
from torchspde.schemes.base import Scheme


class Solver:
    """A scheme and an observer, with the parameters as they are now. Make one for each call.

    Args:
        grids: those that a user has chosen, if any, since the fused engine cannot serve all.
    """

    def __init__(
        self, scheme: Scheme, observer: Observer, settings: Settings, grids: Sequence[Points] = ()
    ) -> None:
        scheme.check_equation()
        self.scheme, self.spde = scheme, scheme.spde
        self.observer, self.settings = observer, settings
        self.capture = Capture(direct=settings.higher_order)
        self.memory_budget = memory_budget(settings, self.spde.device)
        self.torch_engine = TorchEngine(scheme, self.capture)
        self.engine, self.engine_reason = choose_engine(
            self.torch_engine, settings, self.memory_budget, grids
        )
        self.finest_points = self.spde.domain.check_points(2)
        self._modes: Modes | None = None
        self._tables: dict[tuple[Resolution, int], Tensor] = {}
        self._bytes_per_point: float | None = None
        self._learns_decay: bool | None = None
        self._responds: bool | None = None  # None until a replay asks the quantity's derivative

    def modes(self, points: Points) -> Modes:
        """The ingredients on a grid's modes."""
        known = self._modes
        if known is None:
            self._modes = self.spde.modes(points)
        elif (covering := self.spde.domain.covering(known.points, points)) != known.points:
            self._modes = self.spde.modes(covering)
            _check_nested(known, self._modes)
        assert self._modes is not None
        return self._modes.on(points)

    def tables(self, resolution: Resolution, stride: int) -> Tensor:
        """`Scheme.tables`, computed once."""
        if (resolution, stride) not in self._tables:
            modes = self.modes(resolution.points)
            self._tables[resolution, stride] = self.scheme.tables(modes, resolution.steps, stride)
            self.finest_points = self.spde.domain.covering(self.finest_points, resolution.points)
        return self._tables[resolution, stride]

    def learns_decay(self, resolution: Resolution) -> bool:
        """Whether anything learnable enters the tables other than through the noise."""
        if self._learns_decay is None:
            decay = self.modes(resolution.points).decay
            scheme, dt = self.scheme, self.spde.final_time / resolution.steps
            self._learns_decay = self.capture.active and (
                decay.requires_grad
                or any(
                    w(decay, dt).requires_grad for w in (scheme.drift_weight, scheme.noise_weight)
                )
            )
        return self._learns_decay

    def start(self, points: Points) -> list[Tensor]:
        """The initial state's mean and, if it is random, its standard deviations."""
        modes = self.modes(points)
        parts = [modes.initial] if modes.spread is None else [modes.initial, modes.spread]
        return [part.to(self.spde.state_dtype) for part in parts]

    def measure(self, field: Field) -> Observation:
        """The observer's function of a batch of fields, checked."""
        if self.observer.fn is None:
            return field
        if self.capture.replaying and field.coefficients.requires_grad and not self._responds:
            self._responds = False
            field.coefficients.register_hook(self._note_response)
        return self.capture.call("quantity", self._measure, field)

    def _note_response(self, gradient: Tensor | None) -> None:
        if gradient is not None and not self._responds:
            self._responds = gradient.is_meta or bool(gradient.any())

    def _measure(self, field: Field) -> Observation:
        assert self.observer.fn is not None
        result = self.observer.fn(field)
        if not isinstance(result, Tensor | Field):
            raise ValueError(
                f"The quantity returned a {type(result).__name__}. It must return a Field or a "
                "real tensor; join several values with torch.stack([...], dim=-1)."
            )
        if result.shape[:1] != field.shape[:1] or raw(result).numel() == 0:
            raise ValueError(
                f"The quantity returned shape {tuple(result.shape)} for a batch of {len(field)} "
                "samples. It must return [batch, ...], with at least one value for each sample: "
                "reduce over space only, as u.mean() and u.norm() do."
            )
        if isinstance(result, Field):
            return result
        if result.is_complex():
            raise ValueError(
                "The quantity returned a complex tensor. Make it real with torch.view_as_real."
            )
        return result if result.is_floating_point() else result.double()

    def example(self, points: Points) -> Field:
        """A few made-up states near the initial one."""
        spde, initial = self.spde, self.modes(points).initial.detach()
        return spde.field((initial + made_up_states(spde, points)).to(spde.state_dtype))

    def measure_bytes(self, points: Points) -> int:
        """About how much memory the quantity takes for one state. The first call also checks it."""
        if self.observer.fn is None:
            return 0
        cells = math.prod(sizes(points))
        if self._bytes_per_point is None:
            example = self.observer.example(self.example(points))
            times = 1 if example.times is None else len(example.times)
            self._bytes_per_point = probe("quantity", self.measure, example) / (times * cells)
        return int(self._bytes_per_point * cells)

    def attach(
        self, values: list[Tensor], pull_back: Callable[[list[Tensor]], None]
    ) -> list[Tensor]:
        """Make results differentiable. `pull_back` replays the paths, given the cotangents."""

        def replay(cotangents: list[Tensor]) -> None:
            self.engine.check_unchanged()
            pull_back(cotangents)
            if self._responds is False and any(weights.any() for weights in cotangents):
                self.warn_if_flat()

        self.warn_of_lost_gradients()
        return list(self.capture.attach(values, replay))  # type: ignore[arg-type]

    def warn_if_flat(self) -> None:
        """After a replay: say if a zero gradient is an artefact of differentiating path by path."""
        if self._responds is False:
            warn(
                "The quantity does not respond to small changes of a path, as is the case for an "
                "indicator, so its pathwise gradient is zero although that of its expectation need "
                "not be. Smooth it, for example to torch.sigmoid((x - threshold) / width)."
            )

    def warn_of_lost_gradients(self) -> None:
        """Warn of learnable noise whose gradient comes out zero although its effect is not."""
        if self._modes is None or not self._modes.noise.requires_grad or self._modes.noise.is_meta:
            return
        domain, points = self.spde.domain, self.finest_points
        q = self.modes(points).noise
        zero = (q == 0) & domain.is_mode(points, q.device)
        if zero.any() and _moves(q[zero]):
            entry = ", ".join(map(str, zero.nonzero()[0, -domain.ndim :].tolist()))
            warn(
                f"q is zero on mode {entry}, where the pathwise gradient in q does not exist, "
                "so it is returned as zero. Start a learnable q above zero."
            )
        step = 2 if domain.is_complex else 1  # points for each mode, in one dimension
        resolved = sizes(points)[0] // step
        for module in self.spde.modules():
            if (
                isinstance(module, FreeNoise)
                and module.q.requires_grad
                and len(module.q) > resolved
            ):
                warn(
                    f"No level resolves the learnable q from mode {resolved} on, so its gradient "
                    f"there is zero. Use a level of {step * len(module.q)} points."
                )


def _moves(values: Tensor) -> bool:
    """Whether any learnable tensor changes these values to first order."""
    found = list(leaves(values))
    weights = torch.linspace(1, 2, len(values), dtype=values.dtype, device=values.device)
    gradients = torch.autograd.grad(values, found, weights, retain_graph=True, allow_unused=True)
    return any(gradient is not None and bool(gradient.any()) for gradient in gradients)


def _check_nested(coarse: Modes, fine: Modes) -> None:
    """Levels must agree on the modes that they share, or their differences do not telescope."""
    is_mode, fine = (
        coarse.domain.is_mode(coarse.points, coarse.decay.device),
        fine.on(coarse.points),
    )
    for name in ("decay", "noise"):
        before = getattr(coarse, name).detach() * is_mode
        now = getattr(fine, name).detach().to(before.dtype) * is_mode
        if not (before.is_meta or torch.allclose(now, before, rtol=1e-4, atol=1e-30)):
            raise ValueError(
                f"The {name} of a mode changed when more modes were asked for. It must be a "
                "function of each k alone: do not normalise it by a sum over the given k."
            )
