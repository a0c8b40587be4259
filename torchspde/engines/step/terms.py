"""A scheme as a `Step`: its nonlinear terms traced, and the tensors that the step takes."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchspde.engines.base import Resolution
from torchspde.engines.step.assembly import assembled
from torchspde.engines.step.description import Learnt, Step
from torchspde.engines.step.drift import Tracer, Wiring, alternating_signs, basis_of
from torchspde.engines.step.program import Program, Symbol
from torchspde.engines.step.tracing import Recorder, UntraceableError
from torchspde.model.axis import constant_table, moved
from torchspde.model.domain import Domain, Points, sizes
from torchspde.model.precision import full_precision
from torchspde.schemes.base import Scheme
from torchspde.schemes.step import Rows, corrected, corrects, noise_variance, tamed

_TRIAL_POINTS = 8


class TracedDrift(NamedTuple):
    """A drift's rows, `[rows, *entries]`, and its profiles, `[profiles, points]`, on one grid."""

    rows: Tensor
    profiles: Tensor


class _Structure(NamedTuple):
    """What must be the same on all grids, for one kernel to serve them."""

    program: Program
    wiring: Wiring = Wiring()
    numbers: tuple[Any, ...] = ()  # the parameters that the drift adds
    learnt_rows: tuple[int, ...] = ()
    profiles: int = 0
    learns_profiles: bool = False


class Terms:
    """The steps of a scheme, with its parameters as they are now.

    Args:
        points: a grid on which to try the drift first.

    Attributes:
        parameters: their values; the slope alone if the reaction is linear.
        learns: whether a nonlinear term uses a learnable tensor.
        on_padded_modes: whether paths must be solved on all the modes of their padded grids.

    Raises:
        UntraceableError: if a term cannot be compiled.
    """

    def __init__(self, scheme: Scheme, points: Points | None = None) -> None:
        self.scheme, self.spde = scheme, scheme.spde
        spde, pointwise = (
            scheme.spde,
            (scheme.spde.reaction, scheme.spde.multiplier) != (None, None),
        )
        self._basis = basis_of(spde.domain)
        self._variances = spde.components if corrects(scheme) else 0  # the first profiles
        used = {
            "root_dt": corrects(scheme),
            "dt": scheme.tamed,
            "sign": "sine" in self._basis,
            "lift": spde.domain.lifted,
        }
        self._profiles = tuple(name for name, wanted in used.items() if wanted and pointwise)
        self._recorder = recorder = Recorder(spde.dtype, spde.device)
        self._outputs = self._trace(recorder) if pointwise else []
        self._drifts: dict[Points, TracedDrift | None] = {}
        self._structure, given = _Structure(recorder.finish(self._outputs)), recorder.parameters
        self._linear = spde.drift is None and self._structure.program.is_linear
        if spde.drift is not None:
            points = points or spde.domain.check_points(_TRIAL_POINTS)
            self._structure, self._drifts[points] = self._trace_drift(points)
            given = [*given, *self._structure.numbers]
        self.program, wiring = self._structure[:2]
        self.on_padded_modes = spde.dealias != 1 and wiring.returns_to_grid
        given = [] if self._linear else given
        self._slots = _learnt_slots(given)
        if self._linear:
            self.parameters = spde.react(torch.ones(1, dtype=spde.dtype, device=spde.device))
        else:
            self.parameters = _stacked(given, spde.dtype, spde.device)
        self.learns = self.parameters.requires_grad or self._structure.learns_profiles
        self.learns |= bool(self._structure.learnt_rows)

    def _trace_drift(self, points: Points) -> tuple[_Structure, TracedDrift]:
        spde, recorder, outputs = self.spde, self._recorder.copy(), len(self._outputs)
        inputs = spde.components * (1 + (spde.multiplier is not None)) if outputs else 0
        first = inputs, outputs, self._variances + len(self._profiles)
        tracer = Tracer(spde, recorder, points, first, shares_state=bool(outputs))
        with torch.set_grad_enabled(recorder.grad_enabled), full_precision(spde.device):
            wiring = tracer.trace(self.scheme.tamed)
            rows, profiles = torch.stack(tracer.rows), tracer.profiles
            if spde.dealias != 1 and not wiring.returns_to_grid:
                rows = spde.domain.restrict(rows, points)
            none = torch.empty(0, *tracer.grid, dtype=spde.dtype, device=spde.device)
            traced = TracedDrift(rows, (torch.stack(profiles) if profiles else none).flatten(1))
        results = [*self._outputs, *(Symbol(recorder, node) for node in tracer.results)]
        structure = _Structure(
            recorder.finish(results),
            wiring,
            tuple(recorder.parameters[len(self._recorder.parameters) :]),
            tuple(n for n, row in enumerate(tracer.rows) if row.requires_grad),
            len(profiles),
            traced.profiles.requires_grad,
        )
        return structure, traced

    def drift(self, points: Points) -> TracedDrift | None:
        """The drift on a grid; None if it does other things there than on the first."""
        if points not in self._drifts:
            self._drifts[points] = None
            with suppress(UntraceableError):
                structure, traced = self._trace_drift(points)
                self._drifts[points] = traced if structure == self._structure else None
        return self._drifts[points]

    def _trace(self, recorder: Recorder) -> list[Symbol]:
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
        return outputs

    def step(self, stride: int) -> Step:
        """That of a path which takes `stride` normals in a step."""
        program = Program() if self._linear else self.program
        rows, wiring = Rows.places(self.spde, stride), self._structure.wiring
        return assembled(program, rows, self.spde.components, self._basis, wiring)

    def learnt(self, learn_decay: bool) -> Learnt:
        """What a backward pass must find."""
        structure, profiles = self._structure, self._variances
        all_rows = learn_decay or (self._linear and self.parameters.requires_grad)
        if structure.learns_profiles:
            profiles += len(self._profiles) + structure.profiles
        return Learnt(all_rows, profiles, self._slots, structure.learnt_rows)

    def tables(self, table: Tensor, parameters: Tensor, drift: TracedDrift | None) -> Tensor:
        """A scheme's table, as the step takes it."""
        at = Rows.places(self.spde, 1)
        if drift is not None:
            if self.on_padded_modes:
                table = self.spde.domain.resize(table, self.spde.domain.points(drift.rows))
            weights = table[at.drift].reshape(-1, *drift.rows.shape[1:]).unbind()
            pairs = zip(drift.rows.unbind(), self._structure.wiring.stepped, strict=True)
            own = torch.stack([row if c is None else row * weights[c] for row, c in pairs])
            return torch.cat([own, table.reshape(-1, *own.shape[1:])])
        if not self._linear:
            return table
        # f = c·u acts on each mode alone, so it joins the table and needs no transform.
        rows = list(table.unbind())
        rows[at.linear] = rows[at.linear] + parameters * rows[at.drift]
        return torch.stack(rows)

    def profiles(self, resolution: Resolution, table: Tensor, drift: TracedDrift | None) -> Tensor:
        """What the program needs at each point of a path's padded grid, `[profiles, points]`."""
        spde = self.spde
        points, dt = spde.padded(resolution.points), spde.final_time / resolution.steps
        fixed = _fixed_profiles(self._profiles, spde.domain, points, dt, spde.dtype, spde.device)
        fixed = fixed if drift is None else torch.cat([fixed, drift.profiles])
        if not self._variances:
            return fixed
        variance = noise_variance(Rows.of(table.unbind(), spde), spde)
        variance = variance.expand(self._variances, *sizes(points))
        return torch.cat([variance.flatten(1), fixed])


def _learnt_slots(given: list[float | Tensor]) -> tuple[int, ...]:
    slots: list[int] = []
    stop = 0
    for p in given:
        first, stop = stop, stop + (p.numel() if isinstance(p, Tensor) else 1)
        slots += range(first, stop) if getattr(p, "requires_grad", False) else ()
    return (*slots,)


def _stacked(given: list[float | Tensor], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers and the entries of tensors as one vector, without a wait for the device."""
    if not any(isinstance(p, Tensor) for p in given):
        return moved(torch.tensor(given, dtype=dtype, device="cpu"), device)
    parts = [_entries(p, dtype, device) for p in given]
    return torch.hstack(parts) if any(part.ndim for part in parts) else torch.stack(parts)


def _entries(given: float | Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    if not isinstance(given, Tensor):
        return _number(given.hex(), dtype, device)  # as text, since 0.0 == -0.0
    if given.numel() > 1:
        return given.flatten()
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
            row *= alternating_signs(domain, points)
        elif name == "lift":
            lift = domain.lift(domain.check_points(2), row.device)
            row *= domain.synthesise(lift.to(domain.dtype(row.dtype)), points)
        else:
            row *= dt if name == "dt" else math.sqrt(dt)
    return moved(rows.flatten(1).to(dtype), device)
