"""A scheme as a `Step`: its pointwise terms, traced into one program, between its tables' rows.

The program's inputs are each component's state and then, with a multiplier, each one's noise. Its
outputs are each component's reaction, if there is one, and then each one's multiplied noise.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchspde.engines.base import Resolution
from torchspde.engines.step.description import Basis, Learnt, Product, Spectrum, Stage, Step
from torchspde.engines.step.program import Program, Symbol
from torchspde.engines.step.tracing import Recorder
from torchspde.model.axis import along, constant_table, moved
from torchspde.model.domain import Domain, Points, sizes
from torchspde.schemes.base import Scheme
from torchspde.schemes.step import Rows, corrected, corrects, noise_variance, tamed


class Terms:
    """The steps of a scheme, with its parameters as they are now.

    Attributes:
        parameters: their values; the slope alone if the reaction is linear.

    Raises:
        UntraceableError: if the reaction or the multiplier cannot be compiled.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.spde = scheme, scheme.spde
        spde = scheme.spde
        self._basis = tuple(axis.series for axis in spde.domain.axes)
        self._variances = spde.components if corrects(scheme) else 0  # the first profiles
        used = {
            "root_dt": corrects(scheme),
            "dt": scheme.tamed,
            "sign": "sine" in self._basis,
            "lift": spde.domain.lifted,
        }
        self._profiles = tuple(name for name, wanted in used.items() if wanted)
        recorder = Recorder(spde.dtype, spde.device)
        self.program = Program() if spde.linear_and_additive else self._trace(recorder)
        self._linear = self.program.is_linear
        given = [] if self._linear else recorder.parameters
        self._slots = tuple(n for n, p in enumerate(given) if getattr(p, "requires_grad", False))
        if self._linear:
            self.parameters = spde.react(torch.ones(1, dtype=spde.dtype, device=spde.device))
        else:
            self.parameters = _stacked(given, spde.dtype, spde.device)

    def _trace(self, recorder: Recorder) -> Program:
        spde, count = self.spde, self.spde.components
        places = enumerate(self._profiles, self._variances)
        profile = {name: recorder.leaf("profile", place) for place, name in places}

        def signed(value: Symbol) -> Symbol:
            return value * profile["sign"] if "sign" in profile else value

        def on_grid(place: int) -> Symbol:
            value, volume = signed(recorder.leaf("input", place)), spde.domain.volume
            return value if volume == 1 else value * Symbol(recorder, recorder(volume**-0.5))

        u = [on_grid(place) for place in range(count)]
        u = [value + profile["lift"] for value in u] if "lift" in profile else u
        outputs: list[Symbol] = []
        if spde.reaction is not None:
            f = recorder.call("reaction", spde.reaction, u)
            if self.scheme.tamed:
                size = sum((part * part for part in f[1:]), f[0] * f[0])
                f = [tamed(part, size, profile["dt"]) for part in f]
            outputs += map(signed, f)
        if spde.multiplier is not None:
            for own, sigma in enumerate(recorder.call("multiplier", spde.multiplier, u)):
                noise, one = on_grid(count + own), Symbol(recorder, recorder.number(1))
                if self._variances and (
                    slope := recorder.cotangents([(sigma.node, one)]).get(u[own].node)
                ):
                    noise = corrected(
                        noise, slope, recorder.leaf("profile", own), profile["root_dt"]
                    )
                outputs.append(signed(sigma * noise))
        return recorder.finish(outputs)

    def step(self, stride: int) -> Step:
        """That of a path which takes `stride` normals in a step."""
        program = Program() if self._linear else self.program
        return _described(
            program, Rows.places(self.spde, stride), self.spde.components, self._basis
        )

    def learnt(self, learn_decay: bool) -> Learnt:
        """What a backward pass must find."""
        all_rows = learn_decay or (self._linear and self.parameters.requires_grad)
        return Learnt(all_rows, self._variances, self._slots)

    def tables(self, table: Tensor, parameters: Tensor) -> Tensor:
        """A scheme's table, as the step takes it."""
        if not self._linear:
            return table
        # f = c·u acts on each mode alone, so it joins the table and needs no transform.
        rows, at = list(table.unbind()), Rows.places(self.spde, 1)
        rows[at.linear] = rows[at.linear] + parameters * rows[at.drift]
        return torch.stack(rows)

    def profiles(self, resolution: Resolution, table: Tensor) -> Tensor:
        """What the program needs at each point of a path's padded grid, `[profiles, points]`."""
        spde = self.spde
        points, dt = spde.padded(resolution.points), spde.final_time / resolution.steps
        fixed = _fixed_profiles(self._profiles, spde.domain, points, dt, spde.dtype, spde.device)
        if not self._variances:
            return fixed
        variance = noise_variance(Rows.of(table.unbind(), spde), spde)
        variance = variance.expand(self._variances, *sizes(points))
        return torch.cat([variance.flatten(1), fixed])


def _stacked(given: list[float | Tensor], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers and single entries as one vector, without a wait for the device."""
    if not any(isinstance(p, Tensor) for p in given):
        return moved(torch.tensor(given, dtype=dtype, device="cpu"), device)
    return torch.stack([_entry(p, dtype, device) for p in given])


def _entry(given: float | Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    if not isinstance(given, Tensor):
        return _number(given.hex(), dtype, device)  # as text, since 0.0 == -0.0
    if (given.ndim, given.dtype, given.device) == (0, dtype, device):
        return given
    return moved(given.reshape(()).to(dtype), device)


@constant_table
def _number(text: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    return moved(torch.tensor(float.fromhex(text), dtype=dtype, device="cpu"), device)


@constant_table
def _fixed_profiles(
    names: tuple[str, ...],
    domain: Domain,
    points: Points,
    dt: float,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    rows = torch.ones(len(names), *sizes(points), dtype=torch.float64, device="cpu")
    for row, name in zip(rows, names, strict=True):
        if name == "sign":
            for axis, dim, count in domain.each(sizes(points)):
                if axis.series == "sine":
                    row *= along(1 - 2 * (torch.arange(count, device="cpu") % 2), dim)
        elif name == "lift":
            lift = domain.lift(domain.check_points(2), row.device)
            row *= domain.synthesise(lift.to(domain.dtype(row.dtype)), points)
        else:
            row *= dt if name == "dt" else math.sqrt(dt)
    return moved(rows.flatten(1).to(dtype), device)


@functools.lru_cache(maxsize=256)
def _described(program: Program, rows: Rows, components: int, basis: Basis) -> Step:
    multiplied, outputs = rows.multiplied is not None, len(program.outputs)

    def products(c: int) -> Iterator[tuple[Spectrum, int | None, Spectrum]]:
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

    stage = Stage(program, (basis,) * components * (1 + multiplied), (basis,) * outputs)
    return Step(
        components,
        (stage,) if outputs else (),
        tuple(
            Product(target, None if row is None else row * components + c, source)
            for c in range(components)
            for target, row, source in products(c)
        ),
    )
