"""A traced reaction as vector code, with its derivatives by a reverse sweep over the trace."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torchspde.simd import elementary
from torchspde.simd.compiler import KINDS, callback
from torchspde.simd.control import loop
from torchspde.simd.memory import Array, Variable
from torchspde.simd.values import Value, constant, halves, intrinsic, lanes_of, where


class Node(NamedTuple):
    """An operation on earlier nodes. A leaf ("u", "parameter", "number") has a `literal`."""

    name: str
    inputs: tuple[int, ...] = ()
    literal: float = 0


Program = tuple[Node, ...]  # the first node is u, and the last is the result


def _nan_first(pick: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda a, b: where(pick(a, b) | (a != a), a, b)


def _share(wins: Value, ties: Value, g: Value) -> Value:
    return where(wins, g, where(ties, g * 0.5, 0))


def _power_slopes(g: Value, y: Value, a: Value, b: Value) -> tuple[Value, Value]:
    by_base = where(b == 0, 0, g * b * elementary.power(a, b - 1))
    return by_base, where((a == 0) & (b >= 0), 0, g * y * elementary.log(a))


# Each operation's value, and its inputs' cotangents from its own cotangent g and its value y.
# Kinks and ties follow torch's conventions.
_Rule = tuple[Callable[..., Value], Callable[..., tuple[Value | None, ...]] | None]
_RULES: dict[str, _Rule] = {
    "add": (lambda a, b: a + b, lambda g, y, a, b: (g, g)),
    "sub": (lambda a, b: a - b, lambda g, y, a, b: (g, -g)),
    "mul": (lambda a, b: a * b, lambda g, y, a, b: (g * b, g * a)),
    "div": (lambda a, b: a / b, lambda g, y, a, b: (g / b, -(g * y) / b)),
    "neg": (lambda a: -a, lambda g, y, a: (-g,)),
    "pow": (elementary.power, _power_slopes),
    "abs": (abs, lambda g, y, a: (where(a > 0, g, where(a < 0, -g, 0)),)),
    "sqrt": (lambda a: intrinsic("sqrt", a), lambda g, y, a: (g / (y + y),)),
    "exp": (elementary.exp, lambda g, y, a: (g * y,)),
    "expm1": (elementary.expm1, lambda g, y, a: (g * (y + 1),)),
    "log": (elementary.log, lambda g, y, a: (g / a,)),
    "log1p": (elementary.log1p, lambda g, y, a: (g / (a + 1),)),
    "tanh": (elementary.tanh, lambda g, y, a: (g * (1 - y * y),)),
    "sigmoid": (elementary.sigmoid, lambda g, y, a: (g * y * (1 - y),)),
    "maximum": (
        _nan_first(lambda a, b: a > b),
        lambda g, y, a, b: (_share(a > b, a == b, g), _share(a < b, a == b, g)),
    ),
    "minimum": (
        _nan_first(lambda a, b: a < b),
        lambda g, y, a, b: (_share(a < b, a == b, g), _share(a > b, a == b, g)),
    ),
    "where": (where, lambda g, y, c, a, b: (None, where(c, g, 0), where(c, 0, g))),
    "detach": (lambda a: a, None),
    "lt": (lambda a, b: a < b, None),
    "le": (lambda a, b: a <= b, None),
    "eq": (lambda a, b: a == b, None),
    "and": (lambda a, b: a & b, None),
    "or": (lambda a, b: a | b, None),
    "not": (lambda a: ~a, None),
}


class _Evaluation:
    """The values of a program's nodes, for a vector of u."""

    def __init__(self, program: Program, u: Value, parameters: dict[int, Value]) -> None:
        self.program = program
        self.values: list[Value] = []
        self._angles: dict[int, tuple[Value, Value]] = {}
        for name, inputs, literal in program:
            if name == "u":
                value = u
            elif name == "parameter":
                value = parameters[int(literal)]
            elif name == "number":
                value = u.like(literal)
            elif name in ("sin", "cos"):
                # One reduction and one pair of polynomials serve both, and both derivatives.
                if inputs[0] not in self._angles:
                    self._angles[inputs[0]] = elementary.sincos(self.values[inputs[0]])
                value = self._angles[inputs[0]][name == "cos"]
            else:
                value = _RULES[name][0](*(self.values[index] for index in inputs))
            self.values.append(value)

    def cotangents(self, seed: Value) -> dict[int, Value]:
        """The cotangent of each node that the result depends on smoothly."""
        found = {len(self.program) - 1: seed}
        for index, (name, inputs, _) in reversed(list(enumerate(self.program))):
            if index not in found or not inputs:
                continue
            g = found[index]
            shares: tuple[Value | None, ...] = ()
            if name in ("sin", "cos"):
                sine, cosine = self._angles[inputs[0]]
                shares = (g * cosine if name == "sin" else -(g * sine),)
            elif (rule := _RULES[name][1]) is not None:
                shares = rule(g, self.values[index], *(self.values[i] for i in inputs))
            for target, share in zip(inputs, shares, strict=False):
                if share is not None:
                    found[target] = found[target] + share if target in found else share
        return found


def _parameters(program: Program, address: Value, kind: Any) -> dict[int, Value]:
    slots = [int(node.literal) for node in program if node.name == "parameter"]
    return {slot: Array(address, kind)[slot].splat(2 * lanes_of(kind)) for slot in slots}


@functools.lru_cache(maxsize=256)
def compile_reaction(program: Program, dtype: torch.dtype) -> Any:
    """`react(values, out, entries, parameters)`, where an entry is two vectors."""
    kind = KINDS[dtype]

    def react(source: Value, target: Value, entries: Value, address: Value) -> None:
        values, out = (Array(at, kind, 2 * lanes_of(kind)) for at in (source, target))
        parameters = _parameters(program, address, kind)
        for index in loop(entries):
            out[index] = _Evaluation(program, values[index], parameters).values[-1]

    return callback(react)


@functools.lru_cache(maxsize=256)
def compile_pull_back(program: Program, learnt: frozenset[int], dtype: torch.dtype) -> Any:
    """`pull_back(values, cotangents, entries, parameters, sums)`.

    It turns the result's cotangents into those of u, in place, and adds those of the `learnt`
    parameters to `sums`, a vector for each parameter.
    """
    kind = KINDS[dtype]

    def pull_back(source: Value, target: Value, entries: Value, address: Value, to: Value) -> None:
        values, weights = (Array(at, kind, 2 * lanes_of(kind)) for at in (source, target))
        parameters, sums = _parameters(program, address, kind), Array.of_vectors(to, kind)
        totals = {slot: Variable(constant(0, kind, sums.lanes)) for slot in sorted(learnt)}
        for index in loop(entries):
            found = _Evaluation(program, values[index], parameters).cotangents(weights[index])
            weights[index] = found.get(0, 0.0)
            for node, g in found.items():
                if program[node].name == "parameter" and int(program[node].literal) in totals:
                    low, high = halves(g)
                    totals[int(program[node].literal)].value += low + high
        for slot, total in totals.items():
            sums[slot] += total.value

    return callback(pull_back)
