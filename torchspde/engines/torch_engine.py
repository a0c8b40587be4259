"""The torch engine: the definition of the method, for any reaction and any device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspde.engines.base import Appetite, Resolution, Segment
from torchspde.engines.capture import Capture
from torchspde.engines.probes import made_up, probe
from torchspde.model.spde import SPDE
from torchspde.schemes.base import normals_by_step, step

_CACHE_POINTS = 2**17  # grid points of a chunk whose temporaries stay in a CPU's cache
_DEVICE_POINTS = 2**22  # grid points of a chunk that keeps an accelerator busy
_GRAPH_BYTES = 2**15  # autograd's own nodes for a step


class TorchEngine:
    """Steps a chunk of paths with `torch.fft`."""

    name = "torch"

    def __init__(self, spde: SPDE, capture: Capture) -> None:
        self.spde, self.capture = spde, capture

    @property
    def learns(self) -> bool:
        return self.capture.learns(self.spde.react)

    def _react(self, values: Tensor) -> Tensor:
        return self.capture.call(self.spde.react, values)

    def appetite(self, resolutions: Sequence[Resolution], learn_decay: bool) -> Appetite:
        spde, (points, steps) = self.spde, resolutions[0]
        tape = 5 * spde.dtype.itemsize * (points + 2)
        if spde.reaction is not None:
            like = torch.empty(0, dtype=spde.dtype, device=spde.device)
            tape += probe("reaction", self._react, made_up((points,), like))
        share = sum(n * j for n, j in resolutions) / (points * steps)
        best = _CACHE_POINTS if spde.device.type == "cpu" else _DEVICE_POINTS
        return Appetite(
            max(1, best // (4 * points)), max(1, best // points), int(tape * share), _GRAPH_BYTES
        )

    def advance(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], bool]:
        spde, strides, states = self.spde, segment.strides, list(states)
        react = None if spde.reaction is None else self._react
        rows = [table.unbind() for table in tables]
        saved: list[list[Tensor]] = [[] for _ in states]
        points = segment.resolutions[0].points
        noise = normals_by_step(spde, segment.stream, segment.samples, segment.span, points)
        recent: list[Tensor] = []
        for done, normal in enumerate(noise, segment.span.start + 1):
            recent = [*recent[-1:], normal]
            for path, stride in enumerate(strides):
                if done % stride == 0:
                    normals = [z[:, : states[path].shape[-1]] for z in recent[-stride:]]
                    states[path] = step(states[path], rows[path], normals, react, spde.domain)
                    if done // stride == segment.saves[path][len(saved[path])]:
                        saved[path].append(states[path])
        # A step only adds to the state, so what is not finite stays so until the end.
        finite = all(u.is_meta or bool(torch.view_as_real(u).isfinite().all()) for u in states)
        return [torch.stack(path, dim=1) for path in saved], finite

    def check_unchanged(self) -> None:
        """The replayed paths themselves show any change."""
