"""The Triton engine: the kernel where it has passed its trial, and the torch engine elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchspde.engines.base import Appetite, Resolution, Segment, cannot_fuse
from torchspde.engines.gpu import tiles
from torchspde.engines.gpu.launch import Launcher
from torchspde.engines.step.terms import Terms
from torchspde.engines.torch_engine import TorchEngine, all_finite
from torchspde.model.domain import Points, sizes
from torchspde.model.spde import SPDE
from torchspde.noise import trials

_COMPARED_SAMPLES, _COMPARED_STEPS, _TIMED_STEPS = 137, 8, 16  # more samples than a tile has
_ROUNDINGS = 256

# For the whole process. Parameters may change under a verdict, but not the code that it is on.
_verdicts: dict[Any, str | None] = {}


def obstacle(spde: SPDE, grids: Sequence[Points]) -> str | None:
    """Why the kernel can take none of the paths of an equation in one dimension, or None."""
    if spde.components > tiles.MAX_COMPONENTS:
        return f"the Triton kernel takes at most {tiles.MAX_COMPONENTS} components"
    if grids and not any(_fits(spde, points) for points in grids):
        return _too_large(spde)
    return None


def _fits(spde: SPDE, points: Points) -> bool:
    return sizes(spde.padded(points))[0] <= tiles.most_points(spde)


def _too_large(spde: SPDE) -> str:
    padding = ", padding included" * (spde.dealias != 1)
    return f"the Triton kernel takes grids of up to {tiles.most_points(spde)} points{padding}"


class TritonEngine:
    """Values come from the kernel, and derivatives from the torch engine's run of a segment.

    Args:
        insist: run the kernel even if it is slower, and raise if it fails its trial.

    Raises:
        UntraceableError: if the reaction or the multiplier cannot be compiled.
    """

    def __init__(self, plain: TorchEngine, memory_budget: int, insist: bool) -> None:
        self.plain, self.spde, self.insist = plain, plain.spde, insist
        self.memory_budget = memory_budget
        self.terms = Terms(plain.scheme)
        self.launcher = Launcher(self.terms)
        # A choice stands for the whole call, so that a replay repeats its forward pass.
        self._objections: dict[Any, str | None] = {}

    @property
    def name(self) -> str:
        """That of the torch engine, as long as every path so far was handed on."""
        return "torch" if self._objections and all(self._objections.values()) else "triton"

    @property
    def reason(self) -> str | None:
        """Why some paths were handed on."""
        reasons = "; ".join(dict.fromkeys(filter(None, self._objections.values())))
        partly = "the torch engine ran some paths: " * (self.name == "triton")
        return partly + reasons if reasons else None

    @property
    def learns(self) -> bool:
        return self.plain.learns

    def prepare(self, terms: Sequence[Sequence[Resolution]], sobol: bool) -> None:
        """Triton builds at the first launch."""

    def appetite(self, resolutions: Sequence[Resolution], learn_decay: bool) -> Appetite:
        return self.plain.appetite(resolutions, learn_decay)  # any segment may be handed on

    def check_unchanged(self) -> None:
        self.terms.check_unchanged()

    def advance(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], bool | Tensor]:
        key = tuple(segment.resolutions), segment.stream.sobol is None
        if key not in self._objections:
            self._objections[key] = self._objection(segment, tables, states)
        if self._objections[key]:
            return self.plain.advance(segment, tables, states)
        saved = self.launcher.advance(segment, tables, states)
        finite = all_finite([path[:, -1] for path in saved])
        learns = self.learns or any(tensor.requires_grad for tensor in (*tables, *states))
        if learns and self.plain.capture.replaying and torch.is_grad_enabled():
            graphs, _ = self.plain.advance(segment, tables, states)
            saved = list(map(_WithValues.apply, graphs, saved))
        return saved, finite

    def _objection(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> str | None:
        spde, grids = self.spde, tuple(points for points, _ in segment.resolutions)
        if segment.stream.sobol is not None:
            return "the Triton kernel does not draw Sobol points"
        if not _fits(spde, grids[0]):
            return _too_large(spde)
        shape = spde.domain.axes[0].series, spde.dealias, grids, tuple(segment.strides)
        key = spde.device, spde.dtype, self.launcher.variant, shape, self.insist
        if key not in _verdicts:
            verdict = self._trial(segment, tables, states)
            if not verdict.final:
                return verdict.objection
            _verdicts[key] = verdict.objection
        if self.insist and (objection := _verdicts[key]):
            raise cannot_fuse(objection)
        return _verdicts[key]

    @torch.no_grad()
    def _trial(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> trials.Verdict:
        """The first steps of the user's own equation, by both engines."""
        first, finest = segment.samples.start, segment.resolutions[0]

        def job(count: int, steps: int, scale: float = 1.0) -> tuple[Segment, Any, Any]:
            span, samples = segment.span[:steps], range(first, first + count)
            saves = [[span.stop // stride] for stride in segment.strides]
            short = replace(segment, samples=samples, span=span, saves=saves)
            starts = [u[:1].expand(count, *u.shape[1:]) for u in states]
            return short, [table * scale for table in tables], starts

        work = self.appetite(segment.resolutions, False).work_per_sample
        many = min(trials.TIMED_VALUES // finest.cells, self.memory_budget // max(1, 2 * work))
        return trials.trial(
            f"the Triton kernel for {finest.points} points",
            lambda given: self.launcher.advance(*given),
            lambda given: self.plain.advance(*given)[0],
            _ROUNDINGS,
            compared=job(_COMPARED_SAMPLES, _COMPARED_STEPS),
            timed=None if self.insist else job(max(1, many), _TIMED_STEPS),
            nudged=job(_COMPARED_SAMPLES, _COMPARED_STEPS, 1 + torch.finfo(self.spde.dtype).eps),
        )


class _WithValues(torch.autograd.Function):
    """The kernel's values on the torch engine's graph. The two differ by rounding alone."""

    @staticmethod
    def forward(ctx: Any, graph: Tensor, values: Tensor) -> Tensor:
        return values.detach()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return cotangent, None
