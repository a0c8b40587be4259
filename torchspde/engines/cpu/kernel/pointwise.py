"""Pointwise programs as vector code that the kernels call.

Each array of a call is `entries` long, an entry being two vectors, and arrays of a kind follow one
another.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch

from torchspde.engines.cpu.simd import elementary
from torchspde.engines.cpu.simd.compiler import KINDS, callback
from torchspde.engines.cpu.simd.control import loop
from torchspde.engines.cpu.simd.memory import Array, Variable
from torchspde.engines.cpu.simd.values import Value, constant, halves, intrinsic, lanes_of, where
from torchspde.engines.step.program import Program, adjoint

_OPERATIONS: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg abs lt le eq".split()},  # noqa: SIM905
    **{name: getattr(elementary, name) for name in "exp expm1 log log1p tanh sigmoid".split()},  # noqa: SIM905
    "div": operator.truediv,
    "pow": elementary.power,
    "sqrt": lambda a: intrinsic("sqrt", a),
    "maximum": lambda a, b: where((a > b) | (a != a), a, b),
    "minimum": lambda a, b: where((a < b) | (a != a), a, b),
    "where": where,
    "detach": lambda a: a,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
}


class _Call:
    """A program's arrays, by the kind of leaf that they hold."""

    def __init__(
        self, program: Program, kind: Any, entries: Value, parameters: Value, **arrays: Value
    ) -> None:
        self.program, self.entries, self.zero = (
            program,
            entries,
            constant(0, kind, 2 * lanes_of(kind)),
        )
        self.arrays = {name: Array(at, kind, self.zero.lanes) for name, at in arrays.items()}
        slots = [int(node.literal) for node in program.nodes if node.name == "parameter"]
        self.parameters = {
            slot: Array(parameters, kind)[slot].splat(self.zero.lanes) for slot in slots
        }

    def array(self, name: str, place: int) -> Array:
        return self.arrays[name] + self.entries * place

    def outputs(self, index: Value) -> list[Value]:
        """The results for one entry. All loads come first, so they may be stored in place."""
        values: list[Value] = []
        angles: dict[int, tuple[Value, Value]] = {}
        for name, inputs, literal in self.program.nodes:
            if name in self.arrays:
                value = self.array(name, int(literal))[index]
            elif name == "parameter":
                value = self.parameters[int(literal)]
            elif name == "number":
                value = self.zero.like(literal)
            elif name in ("sin", "cos"):
                # One reduction and one pair of polynomials serve both.
                if inputs[0] not in angles:
                    angles[inputs[0]] = elementary.sincos(values[inputs[0]])
                value = angles[inputs[0]][name == "cos"]
            else:
                value = _OPERATIONS[name](*(values[node] for node in inputs))
            values.append(value)
        return [self.zero if node is None else values[node] for node in self.program.outputs]


@functools.lru_cache(maxsize=256)
def compile_program(program: Program, dtype: torch.dtype) -> Any:
    """`evaluate(inputs, outputs, entries, parameters, profiles)`."""

    def evaluate(
        source: Value, target: Value, entries: Value, scalars: Value, fixed: Value
    ) -> None:
        call = _Call(
            program, KINDS[dtype], entries, scalars, input=source, out=target, profile=fixed
        )
        for index in loop(entries):
            for place, value in enumerate(call.outputs(index)):
                call.array("out", place)[index] = value

    return callback(evaluate)


@functools.lru_cache(maxsize=256)
def compile_pull_back(
    program: Program, parameters: tuple[int, ...], profiles: int, dtype: torch.dtype
) -> Any:
    """`pull_back(inputs, weights, entries, parameters, profiles, sums)`.

    It turns the weights of the outputs into those of the inputs, which are as many, in place. To
    `sums` it adds those of the first `profiles` profiles, then an entry for each of `parameters`.
    """
    kind, count = KINDS[dtype], len(program.outputs)
    leaves = [("input", n) for n in range(count)] + [("profile", n) for n in range(profiles)]
    reverse = adjoint(program, leaves + [("parameter", slot) for slot in parameters])

    def pull_back(
        source: Value, weights: Value, entries: Value, scalars: Value, fixed: Value, sums: Value
    ) -> None:
        call = _Call(
            reverse, kind, entries, scalars, input=source, weight=weights, profile=fixed, sums=sums
        )
        totals = [Variable(constant(0, kind, lanes_of(kind))) for _ in parameters]
        for index in loop(entries):
            found = call.outputs(index)
            for place in range(count):
                call.array("weight", place)[index] = found[place]
            for place in range(profiles):
                call.array("sums", place)[index] += found[count + place]
            for total, share in zip(totals, found[count + profiles :], strict=True):
                total.value += operator.add(*halves(share))
        for place, total in enumerate(totals):
            call.array("sums", profiles).view(lanes_of(kind))[2 * place] += total.value

    return callback(pull_back)
