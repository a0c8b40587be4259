"""The kernel for one path, written out as Triton source for a program and a kind of equation.

Nothing of the user's enters the text but the shape of the program: its operations are looked up
in a table, and its parameters are read from memory.
"""

import functools
import hashlib
import linecache
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torchspde.engines.step.program import Program

_OPERATIONS = {
    **{name: f"tl.{name}({{0}})" for name in ("abs", "sqrt", "exp", "log", "sin", "cos")},
    **{name: f"{name}({{0}})" for name in ("expm1", "log1p", "tanh", "sigmoid")},
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "pow": "power({0}, {1})",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "not": "~{0}",
    "where": "tl.where({0}, {1}, {2})",
    "maximum": "tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "minimum": "tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "detach": "{0}",
}

_POINTERS = ("start", "out", "tables", "synthesis", "analysis", "profiles", "parameters", "saves")
_WIDE = ("first_sample", "sample_step", "samples", "first_step")
_NARROW = ("steps", "stride", "save_count", "modes", "points")
_SHAPE = ("ROWS", "PACKED", "MODES", "POINTS")

# The lanes of a tile of coefficients, and of one of grid values. Samples beyond the last repeat it,
# so they can fail only if a real one does.
_LANES = """\
kind: tl.constexpr = out.dtype.element_ty
WIDTH: tl.constexpr = PACKED * MODES
GRID: tl.constexpr = PACKED * POINTS
column = tl.arange(0, WIDTH)
node = tl.arange(0, GRID)
mode = (column % MODES)[None, :]
point = (node % POINTS)[None, :]
by_mode = column[:, None] * GRID + node[None, :]
by_point = node[:, None] * WIDTH + column[None, :]
row = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None] * PACKED
row = row + (column // MODES)[None, :]
live = (row < samples) & (mode < modes)
row = tl.minimum(row, samples.to(tl.int64) - 1)
sample = first_sample.to(tl.int64) + row * sample_step.to(tl.int64)
zero = tl.full((ROWS, WIDTH), 0, kind)"""


class Variant(NamedTuple):
    """All that shapes the kernel's text. An empty program leaves the transforms out."""

    program: Program
    components: int
    periodic: bool
    multiplied: bool
    forced: bool


class _Writer:
    """A variable `x1_0` is part 0 of component 1, where a complex number has two parts."""

    def __init__(self, variant: Variant) -> None:
        self.variant, self.program = variant, variant.program
        self.components, self.parts = range(variant.components), range(1 + variant.periodic)
        self.each = [(c, p) for c in self.components for p in self.parts]
        self.reacts = any(node is not None for node in self.program.outputs[: variant.components])
        #: The steps that one draw serves.
        self.period = 4 // len(self.parts)

    def text(self) -> str:
        seeds = [f"seed{c}" for c in self.components]
        values = [
            *_POINTERS,
            *(f"{name}: tl.int64" for name in (*seeds, *_WIDE)),
            *(f"{name}: tl.int32" for name in _NARROW),
        ]
        arguments = ", ".join([*values, *(f"{name}: tl.constexpr" for name in _SHAPE)])
        lines = [
            # Triton would otherwise compile anew for values that are 1, or multiples of 16.
            f"@triton.jit(do_not_specialize={list(range(len(values)))})",
            f"def path({arguments}):",
            *_indented([*_LANES.splitlines(), *self._loads(), *self._time_loop()]),
        ]
        return "\n".join(lines) + "\n"

    def _place(self, first: str, c: int, p: int) -> str:
        """An offset in a tensor `[first, components, entries, parts]`."""
        entries = "(modes + 1)" if self.variant.periodic else "modes"
        entry = f"(({first}) * {len(self.components)} + {c}) * {entries} + mode"
        return f"({entry}) * {len(self.parts)} + {p}"

    def _loads(self) -> Iterator[str]:
        # The rows of `Scheme.tables`. With stride 1 there is one noise row, and none is held.
        rows = {"linear": "0", "early": "2", "late": "1 + stride"}
        rows |= {"drift": "1"} if self.reacts else {}
        rows |= {"multiplied": "2 + stride"} if self.variant.multiplied else {}
        rows |= (
            {"forcing": f"{2 + self.variant.multiplied} + stride"} if self.variant.forced else {}
        )
        for c, p in self.each:
            yield f"u{c}_{p} = tl.load(start + {self._place('row', c, p)}, mode < modes, 0.0)"
            yield f"held{c}_{p} = zero"
            for name, row in rows.items():
                place = self._place(row, c, p)
                yield f"{name}{c}_{p} = tl.load(tables + {place}, mode < modes, 0.0)"
        for p in self.parts if self.program.outputs else ():
            yield f"to_grid{p} = tl.load(synthesis + {p} * WIDTH * GRID + by_mode)"
            yield f"to_modes{p} = tl.load(analysis + {p} * WIDTH * GRID + by_point)"
        for index, (name, _, literal) in enumerate(self.program.nodes):
            if name == "number":
                yield f"v{index} = tl.full((1, GRID), {float(literal)!r}, kind)"
            elif name == "parameter":
                value = f"tl.load(parameters + {int(literal)})"
                yield f"v{index} = tl.full((1, GRID), 1, kind) * {value}"
            elif name == "profile":
                place = f"{int(literal)} * points + point"
                yield f"v{index} = tl.load(profiles + {place}, point < points, 0.0)"

    def _time_loop(self) -> Iterator[str]:
        """It counts the finest path's steps. A path of stride 2 holds every other one's noise."""
        yield "slot = tl.full((), 0, tl.int32)"
        yield "next_save = tl.load(saves)"
        yield f"for drawn in range(0, steps, {self.period}):"
        yield from _indented(self._draws())
        yield f"    for step in range(drawn, tl.minimum(drawn + {self.period}, steps)):"
        body = ["if (step + 1) % stride != 0:"]
        for c in self.components:
            body += _indented(self._product(f"held{c}", f"early{c}", f"z{c}"))
        body += ["else:", *_indented(self._step())]
        for c in self.components:  # the next step's normals move to the front
            later = range(len(self.parts), 4)
            body += [f"z{c}_{n - len(self.parts)} = z{c}_{n}" for n in later]
        body += ["if step + 1 == next_save:", *_indented(self._save())]
        yield from _indented(_indented(body))

    def _draws(self) -> Iterator[str]:
        for c in self.components:
            where = f"seed{c}.to(tl.int64), sample, mode.to(tl.int64), 0"
            where += ", first_step.to(tl.int64) + drawn"
            call = (
                "two_waves({}, mode == 0, kind)"
                if self.variant.periodic
                else "four_reals({}, kind)"
            )
            yield ", ".join(f"z{c}_{n}" for n in range(4)) + " = " + call.format(where)

    def _product(self, result: str, a: str, b: str, plus: str = "") -> list[str]:
        """result = a·b + plus, where the result is neither factor."""
        products = [f"{a}_0 * {b}_0"]
        if self.variant.periodic:
            products = [f"{a}_0 * {b}_0 - {a}_1 * {b}_1", f"{a}_0 * {b}_1 + {a}_1 * {b}_0"]
        return [
            f"{result}_{p} = {product}" + (f" + {plus}_{p}" if plus else "")
            for p, product in enumerate(products)
        ]

    def _step(self) -> Iterator[str]:
        count = len(self.components)
        for c in self.components:
            yield from self._product(f"noise{c}", f"late{c}", f"z{c}", f"held{c}")
        yield from self._pointwise()
        for c in self.components:
            change, noise = f"change{c}", f"noise{c}"
            if self.variant.multiplied:
                yield from self._analysis(count + c)
                yield from self._product(noise, f"multiplied{c}", f"found{count + c}")
            yield from self._product(change, f"linear{c}", f"u{c}", noise)
            if self.reacts:
                yield from self._analysis(c)
                yield from self._product(change, f"drift{c}", f"found{c}", change)
            for p in self.parts:
                forcing = f" + forcing{c}_{p}" if self.variant.forced else ""
                yield f"u{c}_{p} = u{c}_{p} + ({change}_{p}{forcing})"

    def _pointwise(self) -> Iterator[str]:
        count = len(self.components)
        for index, (name, inputs, literal) in enumerate(self.program.nodes):
            if name == "input":
                own = f"{'u' if literal < count else 'noise'}{int(literal) % count}"
                terms = (_dot(f"{own}_{p}", f"to_grid{p}") for p in self.parts)
                yield f"v{index} = {' + '.join(terms)}"
            elif inputs:
                yield f"v{index} = " + _OPERATIONS[name].format(*(f"v{n}" for n in inputs))

    def _analysis(self, output: int) -> Iterator[str]:
        # A function need not be finite at the zeros that pad the grid.
        value = f"v{self.program.outputs[output]}"
        yield f"values = tl.where(point < points, {value}, tl.full((ROWS, GRID), 0, kind))"
        for p in self.parts:
            yield f"found{output}_{p} = {_dot('values', f'to_modes{p}')}"

    def _save(self) -> Iterator[str]:
        for c, p in self.each:
            place = f"out + {self._place('row * save_count + slot', c, p)}"
            yield f"tl.store({place}, u{c}_{p}, live)"
            if self.variant.periodic:
                yield f"tl.store({place} + 2 * modes, zero, live & (mode == 0))"
        yield "slot += 1"
        yield "next_save = tl.load(saves + tl.minimum(slot, save_count - 1))"


def _dot(a: str, b: str) -> str:
    return f'tl.dot({a}, {b}, input_precision="ieee", out_dtype=kind)'  # the default is TF32


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def source(variant: Variant) -> str:
    """The text of the kernel."""
    return _Writer(variant).text()


@functools.lru_cache(maxsize=256)
def kernel(variant: Variant) -> Any:
    """The kernel, which Triton compiles for each precision and tile at their first launch."""
    import triton  # it is optional

    from torchspde.engines.gpu import elementary
    from torchspde.noise.triton_kernel import four_reals, two_waves

    text = source(variant)
    # Triton reads a function's source back, so the text has to pass for a file.
    name = f"<torchspde kernel {hashlib.blake2b(text.encode(), digest_size=8).hexdigest()}>"
    linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    scope = {"__name__": __name__, "triton": triton, "tl": triton.language}
    scope |= {"four_reals": four_reals, "two_waves": two_waves}
    scope |= {n: getattr(elementary, n) for n in ("expm1", "log1p", "tanh", "sigmoid", "power")}
    exec(compile(text, name, "exec"), scope)
    return scope["path"]
