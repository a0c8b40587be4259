"""The fused engine, as an `Engine` that autograd can differentiate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchspde.engines.base import Appetite, Resolution, Segment
from torchspde.engines.capture import CHANGED, Capture
from torchspde.engines.fused import launch
from torchspde.engines.fused.kernel.reaction import Program, compile_pull_back, compile_reaction
from torchspde.engines.fused.launch import Launch, Reaction
from torchspde.engines.fused.tracing import UntraceableError, is_linear, trace
from torchspde.errors import ReplayError
from torchspde.model.spde import SPDE
from torchspde.simd.values import VECTOR_BYTES

_CHUNK_WORK = 2**25  # point-steps that make the cost of a call negligible


class FusedEngine:
    """Runs whole segments of coupled paths in one kernel.

    Raises:
        UntraceableError: if the reaction cannot be compiled.
    """

    name = "fused"

    def __init__(self, spde: SPDE, capture: Capture, memory_budget: int) -> None:
        self.spde, self.capture = spde, capture
        self.program, self._learnt, self.parameters = self._trace()
        self._linear = is_linear(self.program)
        compiled = self.program and not self._linear
        self._react = compile_reaction(self.program, spde.dtype) if compiled else None
        self.learns = self.parameters.requires_grad
        capture.use(self.parameters)
        # While they fit, results wait here for the backward pass, which then needs one sweep less.
        self._kept: dict[Any, list[Tensor]] = {}
        self._room = memory_budget // 4 if capture.active else 0

    def _trace(self) -> tuple[Program, frozenset[int], Tensor]:
        spde = self.spde
        if spde.reaction is None:
            return (), frozenset(), torch.zeros(0, dtype=spde.dtype, device="cpu")
        traced = trace(spde.reaction, spde.dtype, spde.domain.length**-0.5)
        if is_linear(traced.program):  # then its one parameter is its slope
            slope = spde.react(torch.ones(1, dtype=spde.dtype, device="cpu"))
            return traced.program, frozenset(), slope
        numbers = [p.item() if isinstance(p, Tensor) else p for p in traced.parameters]
        values = torch.tensor(numbers, dtype=spde.dtype, device="cpu")
        learnt = []
        for slot, parameter in enumerate(traced.parameters):
            if isinstance(parameter, Tensor) and parameter.requires_grad:
                values[slot] = parameter.reshape(())
                learnt.append(slot)
        return traced.program, frozenset(learnt), values

    def check_unchanged(self) -> None:
        try:
            program, _, parameters = self._trace()
        except UntraceableError:
            raise ReplayError(CHANGED) from None
        if program != self.program or not torch.equal(parameters, self.parameters):
            raise ReplayError(CHANGED)

    def appetite(self, resolutions: Sequence[Resolution], learn_decay: bool) -> Appetite:
        (points, steps), threads = resolutions[0], torch.get_num_threads()
        least = threads * launch.widest(points) * VECTOR_BYTES // self.spde.dtype.itemsize
        learn_decay |= self._linear and self.learns
        tape = threads * launch.tape_bytes(resolutions, learn_decay)
        return Appetite(least, max(least, _CHUNK_WORK // (points * steps)), 0, tape)

    def advance(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], bool]:
        parameters = self.capture.use(self.parameters)
        if self._linear:
            # f = c·u acts on each mode alone, so it joins the tables and needs no transform.
            tables = [torch.cat([t[:1] + parameters[0] * t[1:2], t[1:]]) for t in tables]
            segment = replace(segment, learn_decay=segment.learn_decay or self.learns)
        key = (segment.stream, tuple(segment.resolutions), segment.samples, segment.span)
        saved, finite = self._kept.pop(key, None), True
        if saved is None:
            saved, finite = self._launch(segment, tables, states, taped=False).advance()
        else:
            self._room += _bytes(saved)
        awaited = self.capture.tensors and not self.capture.replaying
        if awaited and finite and _bytes(saved) <= self._room:
            self._kept[key], self._room = saved, self._room - _bytes(saved)
        if torch.is_grad_enabled() and any(t.requires_grad for t in (parameters, *tables, *states)):
            saved = list(_Adjoint.apply(self, segment, saved, parameters, *tables, *states))
        return saved, finite

    def _launch(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor], taped: bool
    ) -> Launch:
        reaction = Reaction(self.parameters.detach())
        if self._react:
            reaction = replace(reaction, react=self._react.address)
        if self._react and taped:
            self._pull_back = compile_pull_back(self.program, self._learnt, self.spde.dtype)
            reaction = replace(reaction, pull_back=self._pull_back.address)
        return Launch(segment, tables, states, reaction, self.spde.domain.length, taped)


def _bytes(saved: Sequence[Tensor]) -> int:
    # A small result also costs the objects around it.
    return sum(path.untyped_storage().nbytes() + 1024 for path in saved)


class _Adjoint(torch.autograd.Function):
    """Joins states that the forward kernel saved to the inputs that they came from."""

    @staticmethod
    def forward(
        ctx: Any, engine: FusedEngine, segment: Segment, saved: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.engine, ctx.segment = engine, segment
        ctx.save_for_backward(*inputs[1:])
        return tuple(path.detach() for path in saved)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        engine, inputs, paths = ctx.engine, ctx.saved_tensors, len(cotangents)
        run = engine._launch(ctx.segment, inputs[:paths], inputs[paths:], taped=True)
        learn_start = any(ctx.needs_input_grad[-paths:])
        parameters, tables, starts = run.pull_back(cotangents, learn_start)
        return None, None, None, parameters, *tables, *starts
