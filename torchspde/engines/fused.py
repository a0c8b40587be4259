"""The fused engine: whole segments of coupled paths in one kernel, on the CPU or on CUDA."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchspde.engines.base import Appetite, Resolution, Segment
from torchspde.engines.step.description import Learnt, Step
from torchspde.engines.step.terms import Terms, TracedDrift
from torchspde.engines.torch_engine import TorchEngine
from torchspde.model.domain import Points
from torchspde.model.spde import SPDE


class Inputs(NamedTuple):
    """What a kernel reads, or the gradients of that. All but the parameters are for each path."""

    parameters: Any
    tables: Sequence[Any]
    profiles: Sequence[Any]
    states: Sequence[Any]

    def flat(self) -> list[Any]:
        """All in one list."""
        return [self.parameters, *self.tables, *self.profiles, *self.states]

    @classmethod
    def of(cls, flat: Sequence[Any]) -> "Inputs":
        """From that list."""
        paths = len(flat) // 3
        return cls(flat[0], flat[1 : 1 + paths], flat[1 + paths : -paths], flat[-paths:])


class Backend(Protocol):
    """Translates steps for a kind of device, and runs them. Each path has a step of its own."""

    name: str
    spde: SPDE

    def prepare(
        self,
        steps: Sequence[Step],
        resolutions: Sequence[Resolution],
        sobol: bool,
        learnt: Learnt | None,
    ) -> None:
        """Start to build a kernel: that of the adjoint, if anything is `learnt`."""

    def appetite(
        self, steps: Sequence[Step], resolutions: Sequence[Resolution], learnt: Learnt
    ) -> Appetite:
        """What suits the kernels."""

    def advance(
        self, steps: Sequence[Step], segment: Segment, inputs: Inputs
    ) -> tuple[list[Tensor], bool | Tensor]:
        """As `Engine.advance`, without gradients."""

    def pull_back(
        self,
        steps: Sequence[Step],
        segment: Segment,
        inputs: Inputs,
        learnt: Learnt,
        cotangents: Sequence[Tensor],
        learn_start: bool,
    ) -> Inputs:
        """The inputs' gradients, from those of the saved states. None stands for zero."""


class FusedEngine:
    """An `Engine` whose values and adjoints come from a back end's kernels.

    Args:
        plain: takes the grids on which a drift does other things than on `points`.

    Raises:
        UntraceableError: if a nonlinear term cannot be compiled.
    """

    def __init__(self, plain: TorchEngine, backend: Backend, points: Points | None) -> None:
        self.plain, self.capture, self.backend = plain, plain.capture, backend
        self.name = backend.name
        self.reason: str | None = None
        self.terms = terms = Terms(plain.scheme, points)
        self._steps = {stride: terms.step(stride) for stride in (1, 2)}
        self._note([terms.parameters])
        if terms.on_padded_modes:  # the tables are zero beyond a path's own modes
            backend.spde = copy.copy(plain.spde)
            backend.spde.dealias = 1

    @property
    def learns(self) -> bool:
        return self.terms.learns or self.plain.learns

    def _note(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if tensor.requires_grad and self.capture.active:
                self.capture.stand_in(tensor)

    def steps(self, resolutions: Sequence[Resolution]) -> list[Step]:
        """The step of each of some coupled paths."""
        return [self._steps[resolutions[0].steps // path.steps] for path in resolutions]

    def _solved(self, resolutions: Sequence[Resolution]) -> Sequence[Resolution]:
        """The resolutions as the kernel has them."""
        if not self.terms.on_padded_modes:
            return resolutions
        return [Resolution(self.plain.spde.padded(points), steps) for points, steps in resolutions]

    def _drifts(self, resolutions: Sequence[Resolution]) -> Sequence[TracedDrift | None] | None:
        """Each path's, if there is a drift; or None if the kernel cannot serve them."""
        if self.plain.spde.drift is None:
            return [None] * len(resolutions)
        found = [self.terms.drift(points) for points, _ in resolutions]
        if any(drift is None for drift in found):
            self.reason = "the torch engine ran some grids, since the drift depends on their size"
            return None
        return found

    def prepare(self, terms: Sequence[Sequence[Resolution]], sobol: bool) -> None:
        for resolutions in terms:
            self.backend.prepare(self.steps(resolutions), self._solved(resolutions), sobol, None)

    def appetite(self, resolutions: Sequence[Resolution], learn_decay: bool) -> Appetite:
        if (drifts := self._drifts(resolutions)) is None:
            return self.plain.appetite(resolutions, learn_decay)
        self._note(tensor for drift in drifts for tensor in drift or ())
        learnt = self.terms.learnt(learn_decay)
        return self.backend.appetite(self.steps(resolutions), self._solved(resolutions), learnt)

    def advance(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], bool | Tensor]:
        terms, resolutions, use = self.terms, segment.resolutions, self.capture.use
        if (drifts := self._drifts(resolutions)) is None:
            return self.plain.advance(segment, tables, states)
        drifts = [drift and TracedDrift(*map(use, drift)) for drift in drifts]
        parameters = use(terms.parameters)
        profiles = list(map(terms.profiles, resolutions, tables, drifts))
        tables = [terms.tables(t, parameters, d) for t, d in zip(tables, drifts, strict=True)]
        if not terms.on_padded_modes:
            return self._advance(segment, Inputs(parameters, tables, profiles, states))
        resize, wide = self.plain.spde.domain.resize, self._solved(resolutions)
        states = [resize(u, points) for u, (points, _) in zip(states, wide, strict=True)]
        inputs = Inputs(parameters, tables, profiles, states)
        saved, finite = self._advance(replace(segment, resolutions=wide), inputs)
        return [resize(u, n) for u, (n, _) in zip(saved, resolutions, strict=True)], finite

    def _advance(self, segment: Segment, inputs: Inputs) -> tuple[list[Tensor], bool | Tensor]:
        terms, steps = self.terms, self.steps(segment.resolutions)
        if self.capture.tensors:  # a backward pass may follow
            learnt = terms.learnt(segment.learn_decay)
            self.backend.prepare(steps, segment.resolutions, bool(segment.stream.sobol), learnt)
        saved, finite = self.backend.advance(steps, segment, inputs)
        tensors = inputs.flat()
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            saved = list(_Adjoint.apply(self, segment, saved, *tensors))
        return saved, finite


class _Adjoint(torch.autograd.Function):
    """Joins states that the forward kernel saved to the inputs that they came from."""

    @staticmethod
    def forward(
        ctx: Any, engine: FusedEngine, segment: Segment, saved: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.engine, ctx.segment = engine, segment
        ctx.save_for_backward(*inputs)
        return (*saved,)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        engine, segment = ctx.engine, ctx.segment
        gradients = engine.backend.pull_back(
            engine.steps(segment.resolutions),
            segment,
            Inputs.of(ctx.saved_tensors),
            engine.terms.learnt(segment.learn_decay),
            cotangents,
            any(ctx.needs_input_grad[-len(cotangents) :]),
        )
        return None, None, None, *gradients.flat()
