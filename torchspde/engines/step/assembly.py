"""Putting a scheme's rows, its traced program and its drift's wiring together as a `Step`."""

import functools
from collections.abc import Iterator

from torchspde.engines.step.description import Basis, Product, Spectrum, Stage, Step
from torchspde.engines.step.drift import Wiring
from torchspde.engines.step.program import Builder, Program, Symbol
from torchspde.schemes.step import Rows


@functools.lru_cache(maxsize=256)
def assembled(program: Program, rows: Rows, components: int, basis: Basis, drift: Wiring) -> Step:
    """The step whose table has the drift's rows first, and then the scheme's.

    The program's inputs are each component's state and, with a multiplier, each one's noise. Its
    outputs are each one's reaction and multiplied noise, if there are such. The drift's follow.
    """
    multiplied, outputs = rows.multiplied is not None, len(program.outputs) - len(drift.outputs)
    inputs = components * (1 + multiplied) if outputs else 0

    def of_scheme(c: int) -> Iterator[tuple[Spectrum, int | None, Spectrum]]:
        state, change = Spectrum("state", c), Spectrum("change", c)
        noise = Spectrum("input", components + c) if multiplied else change
        yield change, rows.linear, state
        if outputs:
            yield Spectrum("input", c), None, state
        if outputs > components * multiplied:
            yield change, rows.drift, Spectrum("output", c)
        for before, row in enumerate(reversed(rows.noise)):
            yield noise, row, Spectrum("normal", c, before)
        if multiplied:
            yield change, rows.multiplied, Spectrum("output", outputs - components + c)
        if rows.forcing is not None:
            yield change, rows.forcing, Spectrum("one")

    products = [
        Product(target, None if row is None else len(drift.stepped) + row * components + c, source)
        for c in range(components)
        for target, row, source in of_scheme(c)
    ]
    sums = {Spectrum("input", inputs + n): own for n, (_, own) in enumerate(drift.inputs)}
    sums |= {Spectrum("change", c): own for c, own in enumerate(drift.changes)}
    products += [Product(target, *pair) for target, own in sums.items() for pair in own]
    input_bases = [basis] * inputs + [own for own, _ in drift.inputs]
    return _in_stages(
        program, products, components, input_bases, [basis] * outputs + [*drift.outputs]
    )


def _in_stages(
    program: Program,
    products: list[Product],
    components: int,
    inputs: list[Basis],
    outputs: list[Basis],
) -> Step:
    """Each output that is needed goes to the first stage that has all its inputs."""
    parts = [_part(program, [node]) for node in program.outputs]

    def sources(target: Spectrum) -> list[int]:
        return [s.place for t, _, s in products if t == target and s.kind == "output"]

    stage_of: dict[int, int] = {}

    def place(output: int) -> int:
        if output not in stage_of:
            earlier = (n for i in parts[output][1] for n in sources(Spectrum("input", i)))
            stage_of[output] = 1 + max(map(place, earlier), default=-1)
        return stage_of[output]

    for c in range(components):
        for output in sources(Spectrum("change", c)):
            place(output)
    stages = []
    names: dict[Spectrum, Spectrum] = {}
    found = [product for product in products if product.target.kind == "change"]
    for stage in range(1 + max(stage_of.values(), default=-1)):
        own = sorted(output for output in stage_of if stage_of[output] == stage)
        names |= {
            Spectrum("output", old): Spectrum("output", n, stage) for n, old in enumerate(own)
        }
        part, used = _part(program, [program.outputs[output] for output in own])
        stages.append(Stage(part, (*(inputs[n] for n in used),), (*(outputs[n] for n in own),)))
        for n, old in enumerate(used):
            feeding = (p for p in products if p.target == Spectrum("input", old))
            found += [p._replace(target=Spectrum("input", n, stage)) for p in feeding]
    renamed = (p._replace(source=names.get(p.source, p.source)) for p in found)
    return Step(components, (*stages,), (*renamed,))


def _part(program: Program, results: list[int | None]) -> tuple[Program, list[int]]:
    """The program of some results alone, with its inputs renumbered; and their old numbers."""
    builder = Builder(program.nodes)
    part = builder.finish([None if node is None else Symbol(builder, node) for node in results])
    used = sorted(int(node.literal) for node in part.nodes if node.name == "input")
    nodes = (
        node._replace(literal=used.index(int(node.literal))) if node.name == "input" else node
        for node in part.nodes
    )
    return part._replace(nodes=(*nodes,)), used
