"""The fused engine: whole segments of coupled paths in one kernel, on the CPU or on CUDA."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchspde.engines.base import Appetite, Resolution, Segment
from torchspde.engines.capture import Capture
from torchspde.engines.step.description import Learnt, Step
from torchspde.engines.step.terms import Terms
from torchspde.schemes.base import Scheme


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

    Raises:
        UntraceableError: if the reaction or the multiplier cannot be compiled.
    """

    def __init__(self, scheme: Scheme, capture: Capture, backend: Backend) -> None:
        self.capture, self.backend, self.name = capture, backend, backend.name
        self.terms = terms = Terms(scheme)
        self._steps = {stride: terms.step(stride) for stride in (1, 2)}
        self.learns = terms.parameters.requires_grad
        if self.learns and capture.active:
            capture.stand_in(terms.parameters)

    def steps(self, resolutions: Sequence[Resolution]) -> list[Step]:
        """The step of each of some coupled paths."""
        return [self._steps[resolutions[0].steps // path.steps] for path in resolutions]

    def prepare(self, terms: Sequence[Sequence[Resolution]], sobol: bool) -> None:
        for resolutions in terms:
            self.backend.prepare(self.steps(resolutions), resolutions, sobol, None)

    def appetite(self, resolutions: Sequence[Resolution], learn_decay: bool) -> Appetite:
        learnt = self.terms.learnt(learn_decay)
        return self.backend.appetite(self.steps(resolutions), resolutions, learnt)

    def advance(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], bool | Tensor]:
        terms, steps = self.terms, self.steps(segment.resolutions)
        parameters = self.capture.use(terms.parameters)
        profiles = list(map(terms.profiles, segment.resolutions, tables))
        inputs = Inputs(parameters, [terms.tables(t, parameters) for t in tables], profiles, states)
        saved, finite = self.backend.advance(steps, segment, inputs)
        if self.capture.tensors:  # a backward pass may follow
            learnt = terms.learnt(segment.learn_decay)
            self.backend.prepare(steps, segment.resolutions, bool(segment.stream.sobol), learnt)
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
