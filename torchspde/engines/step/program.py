"""Pointwise programs: straight-line code on grid values, and their derivatives as more of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

_MASKS = {"lt", "le", "eq", "and", "or", "not"}
_LINEAR = {
    ("neg", "linear"),
    ("add", "linear", "linear"),
    ("sub", "linear", "linear"),
    ("mul", "constant", "linear"),
    ("mul", "linear", "constant"),
    ("div", "linear", "constant"),
}


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf.

    A leaf's `literal` is a "number" itself, or else its place among its kind: an "input" differs
    between samples, a "profile" only between grid points, and a "parameter" is a scalar. A "weight"
    is the cotangent of an output, and the "time" is that at the start of the step.

    A node has `width` entries at each point, as a network's layer has. A wide parameter takes so
    many slots. Operations act entry by entry and repeat a single one, except for these:

    - "pack" joins single entries, "entry" takes number `literal`, and "total" adds up all;
    - "times" and "transposed_times" multiply a vector by a parameter, which is a matrix by rows;
    - "outer" is the product of a column and a row. It is only ever added to a matrix's gradient.
    """

    name: str
    inputs: tuple[int, ...] = ()
    literal: float = 0
    width: int = 1


def is_mask(node: Node) -> bool:
    """Whether a node is true or false."""
    return node.name in _MASKS


class Program(NamedTuple):
    """Nodes, and which of them are the results. None stands for zero."""

    nodes: tuple[Node, ...] = ()
    outputs: tuple[int | None, ...] = ()

    @property
    def is_linear(self) -> bool:
        """Whether it multiplies its one input by a constant, whatever its parameters' values."""
        kinds: list[str] = []
        for name, inputs, *_ in self.nodes:
            operands = [kinds[index] for index in inputs]
            if name == "input" or (name, *operands) in _LINEAR:
                kinds.append("linear")
            else:
                kinds.append("constant" if set(operands) <= {"constant"} else "other")
        return len(self.outputs) == 1 and kinds[-1:] == ["linear"]

    def outer_products(self, result: int) -> list[tuple[int, ...]]:
        """The columns and rows whose products a matrix's gradient adds up; none for other nodes."""
        found, pending = [], [result]
        while pending:
            name, inputs, *_ = self.nodes[pending.pop()]
            if name == "outer":
                found.append(inputs)
            elif name == "add":
                pending += inputs
            else:
                return []
        return found


class Builder:
    """The nodes so far. Operations take node numbers, and equal nodes are made once."""

    def __init__(self, nodes: Sequence[Node] = ()) -> None:
        self.nodes = list(nodes)
        self._numbers = {node: index for index, node in enumerate(nodes)}

    def add(self, node: Node) -> int:
        """The number of a node."""
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def op(self, name: str, *inputs: int) -> int:
        """Apply one of the kernel's operations."""
        return self.add(Node(name, inputs, 0, max(self.nodes[node].width for node in inputs)))

    def pack(self, entries: Sequence[Symbol]) -> Symbol:
        """Single entries as a vector."""
        node = Node("pack", (*(entry.node for entry in entries),), 0, len(entries))
        return Symbol(self, self.add(node)) if len(entries) > 1 else entries[0]

    def is_mask(self, node: int) -> bool:
        """Whether a node is true or false."""
        return is_mask(self.nodes[node])

    def number(self, value: float) -> int:
        """A constant that is part of the program itself."""
        return self.add(Node("number", (), value))

    def leaf(self, name: str, place: int) -> Symbol:
        """An input, a profile, a parameter or a weight."""
        return Symbol(self, self.add(Node(name, (), place)))

    def finish(self, outputs: Sequence[Symbol | None]) -> Program:
        """The program of some results, without the nodes that they do not need."""
        needed = {output.node for output in outputs if output is not None}
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].inputs)
        place = {old: new for new, old in enumerate(sorted(needed))}
        kept = (self.nodes[old] for old in place)
        nodes = tuple(
            Node(name, tuple(place[i] for i in ins), literal, width)
            for name, ins, literal, width in kept
        )
        return Program(nodes, tuple(None if out is None else place[out.node] for out in outputs))

    def cotangents(self, seeds: Sequence[tuple[int, Symbol]]) -> dict[int, Symbol]:
        """A reverse sweep: the cotangent of each node that the seeded ones depend on smoothly."""
        found: dict[int, Symbol] = {}

        def collect(node: int, share: Symbol | None) -> None:
            if share is not None:
                share = share.total() if self.nodes[node].width == 1 else share
                found[node] = found[node].plus(share) if node in found else share

        for node, seed in seeds:
            collect(node, seed)
        for index in reversed(range(max(found, default=-1) + 1)):
            name, inputs, *_ = self.nodes[index]
            if index in found and name in _SLOPES:
                symbols = (Symbol(self, node) for node in (index, *inputs))
                for node, share in zip(inputs, _SLOPES[name](found[index], *symbols), strict=True):
                    collect(node, share)
        return found


def _operator(name: str, reflected: bool = False) -> Any:
    return lambda a, b: a.apply(name, *((b, a) if reflected else (a, b)))


class Symbol:
    """A node, on which arithmetic adds nodes."""

    def __init__(self, builder: Builder, node: int) -> None:
        self.builder, self.node = builder, node

    @property
    def definition(self) -> Node:
        """What it stands for."""
        return self.builder.nodes[self.node]

    @property
    def width(self) -> int:
        """Its number of entries."""
        return self.definition.width

    def _made(self, name: str, others: Sequence[Symbol], width: int, literal: int = 0) -> Symbol:
        inputs = (self.node, *(other.node for other in others))
        return Symbol(self.builder, self.builder.add(Node(name, inputs, literal, width)))

    def entry(self, place: int) -> Symbol:
        """One of its entries."""
        if self.definition.name == "pack":
            return Symbol(self.builder, self.definition.inputs[place])
        return self._made("entry", [], 1, place) if self.width > 1 else self

    def total(self) -> Symbol:
        """The sum of its entries."""
        return self._made("total", [], 1) if self.width > 1 else self

    def spread(self, width: int) -> Symbol:
        """A single entry, so many times."""
        if width == self.width:
            return self
        return self * Symbol(self.builder, self.builder.add(Node("number", (), 1, width)))

    def plus(self, other: Symbol) -> Symbol:
        """The sum, which skips the zeros that the cotangents of entries are packed with."""
        if not self.definition.name == other.definition.name == "pack":
            return self + other
        zero = self.builder.number(0)
        pairs = [(self.entry(n), other.entry(n)) for n in range(self.width)]
        return self.builder.pack(
            [b if a.node == zero else a if b.node == zero else a + b for a, b in pairs]
        )

    def times(self, vector: Symbol, transposed: bool = False) -> Symbol:
        """The product of this matrix, or of its transpose, with a vector."""
        name = "transposed_times" if transposed else "times"
        return self._made(name, [vector], self.width // vector.width)

    def outer(self, row: Symbol) -> Symbol:
        """The product of this column with a row."""
        return self._made("outer", [row], self.width * row.width)

    def apply(self, name: str, *operands: Symbol | float) -> Symbol:
        """An operation on the operands, or by default on this symbol."""
        number = self.builder.number
        nodes = [x.node if isinstance(x, Symbol) else number(x) for x in operands or [self]]
        return Symbol(self.builder, self.builder.op(name, *nodes))

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __gt__, __ge__ = _operator("lt"), _operator("lt", True), _operator("le", True)
    __and__, __pow__, equals = _operator("and"), _operator("pow"), _operator("eq")

    def __neg__(self) -> Symbol:
        return self.apply("neg")

    def rsqrt(self) -> Symbol:
        """One over the square root."""
        return 1 / self.apply("sqrt")

    def pick(self, a: Symbol | float, b: Symbol | float) -> Symbol:
        """`a` where this condition holds, and `b` elsewhere."""
        return self.apply("where", self, a, b)


def _extreme(wins: Symbol, loses: Symbol, ties: Symbol, g: Symbol) -> tuple[Symbol, Symbol]:
    tied = ties.pick(g * 0.5, 0)
    return wins.pick(g, tied), loses.pick(g, tied)


def _alone(g: Symbol, place: float, width: int) -> Symbol:
    zero = Symbol(g.builder, g.builder.number(0))
    return g.builder.pack([g if n == place else zero for n in range(width)])


# The cotangents of an operation's inputs, from its own cotangent g and its value y. Kinks and ties
# follow torch's conventions.
_SLOPES: dict[str, Callable[..., tuple[Symbol | None, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g * y) / b),
    "neg": lambda g, y, a: (-g,),
    "pow": lambda g, y, a, b: (
        b.equals(0).pick(0, g * b * a ** (b - 1)),
        (a.equals(0) & (b >= 0)).pick(0, g * y * a.apply("log")),
    ),
    "abs": lambda g, y, a: ((a > 0).pick(g, (a < 0).pick(-g, 0)),),
    "sqrt": lambda g, y, a: (g / (y + y),),
    "exp": lambda g, y, a: (g * y,),
    "expm1": lambda g, y, a: (g * (y + 1),),
    "log": lambda g, y, a: (g / a,),
    "log1p": lambda g, y, a: (g / (a + 1),),
    "sin": lambda g, y, a: (g * a.apply("cos"),),
    "cos": lambda g, y, a: (-(g * a.apply("sin")),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "sigmoid": lambda g, y, a: (g * y * (1 - y),),
    "maximum": lambda g, y, a, b: _extreme(a > b, a < b, a.equals(b), g),
    "minimum": lambda g, y, a, b: _extreme(a < b, a > b, a.equals(b), g),
    "where": lambda g, y, c, a, b: (None, c.pick(g, 0), c.pick(0, g)),
    "erfc": lambda g, y, a: (g * (-(a * a)).apply("exp") * (-2 / math.sqrt(math.pi)),),
    "pack": lambda g, y, *entries: (*map(g.entry, range(len(entries))),),
    "entry": lambda g, y, a: (_alone(g, y.definition.literal, a.width),),
    "total": lambda g, y, a: (g.spread(a.width),),
    "times": lambda g, y, w, a: (g.outer(a), w.times(g, transposed=True)),
    "transposed_times": lambda g, y, w, a: (a.outer(g), w.times(g)),
}


def adjoint(program: Program, leaves: Sequence[tuple[str, int]]) -> Program:
    """The program that gives the cotangents of some leaves, from the weights of the outputs.

    That of a wide parameter stands at its first slot, and its other slots have None.
    """
    builder = Builder(program.nodes)
    outputs = enumerate(program.outputs)
    seeds = [(node, builder.leaf("weight", place)) for place, node in outputs if node is not None]
    found = builder.cotangents(seeds)
    by_leaf = {(builder.nodes[n].name, builder.nodes[n].literal): g for n, g in found.items()}
    return builder.finish([by_leaf.get(leaf) for leaf in leaves])
