"""What all the paths of one call share: the engine, the tables and the learnable tensors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchspde.engines.base import Engine, Resolution, Settings
from torchspde.engines.capture import Capture, leaves
from torchspde.engines.observers import Observation, Observer, raw
from torchspde.engines.probes import SAMPLES, made_up, probe
from torchspde.engines.torch_engine import TorchEngine
from torchspde.errors import warn
from torchspde.model.field import Field
from torchspde.model.spde import Modes
from torchspde.model.spectra import FreeNoise
from torchspde.schemes.base import Scheme


class Solver:
    """A scheme and an observer, with the parameters as they are now. Make one for each call."""

    def __init__(self, scheme: Scheme, observer: Observer, settings: Settings) -> None:
        self.scheme, self.spde = scheme, scheme.spde
        self.observer, self.settings = observer, settings
        self.capture = Capture(direct=settings.higher_order)
        self.engine, self.engine_reason = self._choose_engine()
        self.finest_points = 0
        self._modes: Modes | None = None
        self._tables: dict[tuple[Resolution, int], Tensor] = {}
        self._bytes_per_point: float | None = None
        self._learns_decay: bool | None = None
        self._responds: bool | None = None  # None until a replay asks the quantity's derivative

    def _choose_engine(self) -> tuple[Engine, str | None]:
        settings, device = self.settings, self.spde.device
        if settings.engine == "torch":
            reason = 'engine="torch" was asked for'
        elif device.type != "cpu":
            reason = f"the fused engine runs on the CPU only, and the model is on {device}"
        elif settings.higher_order:
            reason = "higher_order=True needs the whole autograd graph"
        else:
            # Imported here, since loading Numba takes time.
            from torchspde.engines.fused.engine import FusedEngine
            from torchspde.engines.fused.tracing import UntraceableError

            try:
                return FusedEngine(self.spde, self.capture, settings.memory_budget), None
            except UntraceableError as error:
                reason = f"the reaction {error}"
        if settings.engine == "fused":
            raise ValueError(f'The fused engine cannot run this: {reason}. Use engine="auto".')
        return TorchEngine(self.spde, self.capture), reason

    def modes(self, points: int) -> Modes:
        """The ingredients on a grid's modes."""
        known = self._modes
        if known is None or len(known.decay) < points // 2:
            self._modes = self.spde.modes(points)
            if known is not None:
                _check_nested(known, self._modes)
        assert self._modes is not None
        return self._modes.first(points // 2)

    def tables(self, resolution: Resolution, stride: int) -> Tensor:
        """`Scheme.tables`, computed once."""
        if (resolution, stride) not in self._tables:
            modes = self.modes(resolution.points)
            self._tables[resolution, stride] = self.scheme.tables(modes, resolution.steps, stride)
            self.finest_points = max(self.finest_points, resolution.points)
        return self._tables[resolution, stride]

    def learns_decay(self, resolution: Resolution) -> bool:
        """Whether anything learnable enters the tables other than through the noise."""
        decay, dt = self.modes(resolution.points).decay, self.spde.final_time / resolution.steps
        if self._learns_decay is None:
            self._learns_decay = self.capture.active and (
                decay.requires_grad or self.scheme.drift_weight(decay, dt).requires_grad
            )
        return self._learns_decay

    def start(self, points: int) -> list[Tensor]:
        """The initial state's mean and, if it is random, its standard deviations."""
        modes, domain = self.modes(points), self.spde.domain
        parts = [modes.initial] if modes.spread is None else [modes.initial, modes.spread]
        kind = self.spde.dtype.to_complex()
        return [domain.admissible(domain.resize(part.to(kind), points)) for part in parts]

    def measure(self, field: Field) -> Observation:
        """The observer's function of a batch of fields, checked."""
        if self.observer.fn is None:
            return field
        if self.capture.replaying and field.coefficients.requires_grad and not self._responds:
            self._responds = False
            field.coefficients.register_hook(self._note_response)
        return self.capture.call(self._measure, field)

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

    def measure_bytes(self, points: int) -> int:
        """About how much memory the quantity takes for one state. The first call also checks it."""
        if self.observer.fn is None:
            return 0
        if self._bytes_per_point is None:
            domain, initial = self.spde.domain, self.modes(points).initial.detach()
            ripple = Field.from_values(made_up((points,), initial.real), domain)
            states = ripple.coefficients + domain.resize(initial, points)
            field = Field(states.to(self.spde.dtype.to_complex()), domain)
            example = self.observer.example(field)
            per_sample = probe("quantity", self.measure, example)
            self._bytes_per_point = per_sample * SAMPLES / (example.shape.numel() * points)
        return int(self._bytes_per_point * points)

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
        q = self._modes.noise[: self.finest_points // 2]
        if (q == 0).any() and _moves(q[q == 0]):
            warn(
                f"q is zero on mode {int((q == 0).nonzero()[0])}, where the pathwise gradient in q "
                "does not exist, so it is returned as zero. Start a learnable q above zero."
            )
        for module in self.spde.modules():
            if isinstance(module, FreeNoise) and module.q.requires_grad and len(module.q) > len(q):
                warn(
                    f"No level resolves the learnable q from mode {len(q)} on, "
                    f"so its gradient there is zero. Use a level of {2 * len(module.q)} points."
                )


def _moves(values: Tensor) -> bool:
    """Whether any learnable tensor changes these values to first order."""
    found = list(leaves(values))
    weights = torch.linspace(1, 2, len(values), dtype=values.dtype, device=values.device)
    gradients = torch.autograd.grad(values, found, weights, retain_graph=True, allow_unused=True)
    return any(gradient is not None and bool(gradient.any()) for gradient in gradients)


def _check_nested(coarse: Modes, fine: Modes) -> None:
    """Levels must agree on the modes that they share, or their differences do not telescope."""
    for name in ("decay", "noise"):
        before = getattr(coarse, name).detach()
        now = getattr(fine, name).detach()[: len(before)].to(before.dtype)
        if not (before.is_meta or torch.allclose(now, before, rtol=1e-4, atol=1e-30)):
            raise ValueError(
                f"The {name} of a mode changed when more modes were asked for. It must be a "
                "function of each k alone: do not normalise it by a sum over the given k."
            )
