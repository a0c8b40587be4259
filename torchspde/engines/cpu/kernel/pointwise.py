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
from torchspde.engines.step.program import Program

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
        slots += [-1] * any(node.name == "time" for node in program.nodes)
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
            elif name == "time":
                value = self.parameters[-1]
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
def compile_program(program: Program, dtype: torch.dtype, outputs: int, profiles: int = 0) -> Any:
    """`evaluate(inputs, work, entries, parameters, profiles, sums)`.

    The first `outputs` results replace the weights in `work`. An adjoint has more, which are added
    to `sums`: an array for each of so many `profiles`, and then a vector for each parameter. The
    time lies just before the parameters.
    """
    kind = KINDS[dtype]

    def evaluate(
        source: Value, work: Value, entries: Value, scalars: Value, fixed: Value, sums: Value
    ) -> None:
        arrays = {"input": source, "weight": work, "profile": fixed, "sums": sums}
        call = _Call(program, kind, entries, scalars, **arrays)
        zero = constant(0, kind, lanes_of(kind))
        totals = [Variable(zero) for _ in program.outputs[outputs + profiles :]]
        for index in loop(entries):
            found = call.outputs(index)
            for place in range(outputs):
                call.array("weight", place)[index] = found[place]
            for place in range(profiles):
                call.array("sums", place)[index] += found[outputs + place]
            for total, share in zip(totals, found[outputs + profiles :], strict=True):
                total.value += operator.add(*halves(share))
        for place, total in enumerate(totals):
            call.array("sums", profiles).view(lanes_of(kind))[place] += total.value

    return callback(evaluate)
