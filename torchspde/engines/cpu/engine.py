"""The fused engine, as an `Engine` that autograd can differentiate."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchspde.engines.base import Appetite, Resolution, Segment
from torchspde.engines.capture import Capture
from torchspde.engines.cpu import launch
from torchspde.engines.cpu.kernel.pointwise import compile_program, compile_pull_back
from torchspde.engines.cpu.launch import Inputs, Launch, Pointwise
from torchspde.engines.cpu.simd.values import VECTOR_BYTES
from torchspde.engines.step.terms import Terms
from torchspde.schemes.base import Scheme

_CHUNK_WORK = 2**25  # point-steps that make the cost of a call negligible


class FusedEngine:
    """Runs whole segments of coupled paths in one kernel.

    Raises:
        UntraceableError: if the reaction or the multiplier cannot be compiled.
    """

    name = "fused"

    def __init__(self, scheme: Scheme, capture: Capture, memory_budget: int) -> None:
        self.spde, self.capture = scheme.spde, capture
        self.terms = terms = Terms(scheme)
        self._linear = terms.program.is_linear
        compiled = terms.program.outputs and not self._linear
        self._evaluate = compile_program(terms.program, self.spde.dtype) if compiled else None
        self.learns = terms.parameters.requires_grad
        capture.use(terms.parameters)
        # While they fit, results wait here for the backward pass, which then needs one sweep less.
        self._kept: dict[Any, list[Tensor]] = {}
        self._room = memory_budget // 4 if capture.active else 0

    def check_unchanged(self) -> None:
        self.terms.check_unchanged()

    def prepare(self, terms: Sequence[Sequence[Resolution]], sobol: bool) -> None:
        """One kernel serves every grid."""

    def appetite(self, resolutions: Sequence[Resolution], learn_decay: bool) -> Appetite:
        values, threads = launch.values_of(self.spde, resolutions[0]), torch.get_num_threads()
        least = threads * launch.widest(values) * VECTOR_BYTES // self.spde.dtype.itemsize
        learn_decay |= self._linear and self.learns
        tape = threads * launch.tape_bytes(self.spde, resolutions, learn_decay)
        return Appetite(least, max(least, _CHUNK_WORK // (values * resolutions[0].steps)), 0, tape)

    def advance(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], bool]:
        parameters = self.capture.use(self.terms.parameters)
        if self._linear:
            # f = c·u acts on each mode alone, so it joins the tables and needs no transform.
            tables = [torch.cat([t[:1] + parameters[0] * t[1:2], t[1:]]) for t in tables]
            segment = replace(segment, learn_decay=segment.learn_decay or self.learns)
        inputs = Inputs(tables, list(map(self.terms.profiles, segment.resolutions, tables)), states)
        key = (segment.stream, tuple(segment.resolutions), segment.samples, segment.span)
        saved, finite = self._kept.pop(key, None), True
        if saved is None:
            saved, finite = self._launch(segment, inputs, taped=False).advance()
        else:
            self._room += _bytes(saved)
        awaited = self.capture.tensors and not self.capture.replaying
        if awaited and finite and _bytes(saved) <= self._room:
            self._kept[key], self._room = saved, self._room - _bytes(saved)
        tensors = [parameters, *chain(*inputs)]
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            saved = list(_Adjoint.apply(self, segment, saved, *tensors))
        return saved, finite

    def _launch(self, segment: Segment, inputs: Inputs, taped: bool) -> Launch:
        terms = self.terms
        program = Pointwise(terms.parameters.detach())
        if self._evaluate:
            program = replace(program, evaluate=self._evaluate.address)
        if self._evaluate and taped:
            learnt = terms.learnt, terms.variances
            self._pull_back = compile_pull_back(terms.program, *learnt, self.spde.dtype)
            program = Pointwise(
                program.parameters, program.evaluate, self._pull_back.address, *learnt
            )
        return Launch(self.spde, segment, inputs, program, taped)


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
        saved, paths = ctx.saved_tensors, len(cotangents)
        inputs = Inputs(saved[:paths], saved[paths:-paths], saved[-paths:])
        run = ctx.engine._launch(ctx.segment, inputs, taped=True)
        parameters, gradients = run.pull_back(
            inputs, cotangents, any(ctx.needs_input_grad[-paths:])
        )
        return None, None, None, parameters, *chain(*gradients)
