"""A scheme's pointwise terms as one program, from the values that the kernel's transforms give.

Its inputs are each component's state and then, with a multiplier, each one's noise. Its outputs are
each component's reaction and then, with a multiplier, each one's multiplied noise.
"""

import torch
from torch import Tensor

from torchspde.engines.base import Resolution
from torchspde.engines.capture import CHANGED
from torchspde.engines.step.program import Program, Symbol
from torchspde.engines.step.tracing import Recorder, UntraceableError
from torchspde.errors import ReplayError
from torchspde.model.precision import full_precision
from torchspde.schemes.base import Scheme
from torchspde.schemes.step import Rows, corrected, corrects, noise_variance, tamed


class Terms:
    """The program of a scheme, with its parameters as they are now.

    Attributes:
        parameters: their values; the slope alone if the program is linear.
        learnt: the slots of those that need a gradient.
        variances: how many profiles, at the front, are the variances of the components' noises.

    Raises:
        UntraceableError: if the reaction or the multiplier cannot be compiled.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.spde = scheme, scheme.spde
        spde, (axis,) = scheme.spde, scheme.spde.domain.axes
        self.variances = spde.components if corrects(scheme) else 0
        used = {
            "root_dt": corrects(scheme),
            "dt": scheme.tamed,
            "sign": axis.series == "sine",
            "lift": axis.lifted,
        }
        self._profiles = [name for name, wanted in used.items() if wanted]
        recorder = Recorder(spde.dtype, spde.device)
        self.program = Program() if spde.linear_and_additive else self._trace(recorder)
        self.learnt: tuple[int, ...] = ()
        if self.program.is_linear:
            self.parameters = spde.react(torch.ones(1, dtype=spde.dtype, device=spde.device))
            return
        numbers = [p.item() if isinstance(p, Tensor) else p for p in recorder.parameters]
        self.parameters = torch.tensor(numbers, dtype=spde.dtype, device="cpu")
        for slot, parameter in enumerate(recorder.parameters):
            if isinstance(parameter, Tensor) and parameter.requires_grad:
                self.parameters[slot] = parameter.reshape(())
                self.learnt += (slot,)

    def check_unchanged(self) -> None:
        """Raise unless tracing again gives the same program and parameters."""
        try:
            with full_precision(self.spde.device):
                now = Terms(self.scheme)
        except UntraceableError:
            raise ReplayError(CHANGED) from None
        if now.program != self.program or not torch.equal(now.parameters, self.parameters):
            raise ReplayError(CHANGED)

    def _trace(self, recorder: Recorder) -> Program:
        spde, count = self.spde, self.spde.components
        places = enumerate(self._profiles, self.variances)
        profile = {name: recorder.leaf("profile", place) for place, name in places}

        def signed(value: Symbol) -> Symbol:  # a sine transform is a cosine one with signs
            return value * profile["sign"] if "sign" in profile else value

        def on_grid(place: int) -> Symbol:  # the transforms are those of a domain of length 1
            value, length = signed(recorder.leaf("input", place)), spde.domain.length
            return value if length == 1 else value * Symbol(recorder, recorder(length**-0.5))

        u = [on_grid(place) for place in range(count)]
        u = [value + profile["lift"] for value in u] if "lift" in profile else u
        outputs: list[Symbol | None] = [None] * count
        if spde.reaction is not None:
            f = recorder.call("reaction", spde.reaction, u)
            if self.scheme.tamed:
                size = sum((part * part for part in f[1:]), f[0] * f[0])
                f = [tamed(part, size, profile["dt"]) for part in f]
            outputs = [signed(part) for part in f]
        if spde.multiplier is not None:
            for own, sigma in enumerate(recorder.call("multiplier", spde.multiplier, u)):
                noise, one = on_grid(count + own), Symbol(recorder, recorder.number(1))
                if self.variances and (
                    slope := recorder.cotangents([(sigma.node, one)]).get(u[own].node)
                ):
                    noise = corrected(
                        noise, slope, recorder.leaf("profile", own), profile["root_dt"]
                    )
                outputs.append(signed(sigma * noise))
        return recorder.finish(outputs)

    def profiles(self, resolution: Resolution, tables: Tensor) -> Tensor:
        """What the program needs at each grid point of a path, `[profiles, padded points]`."""
        spde, domain = self.spde, self.spde.domain
        points, dt = spde.padded(resolution.points), spde.final_time / resolution.steps
        assert isinstance(points, int)
        rows = torch.empty(len(self._profiles), points, dtype=spde.dtype, device=spde.device)
        for row, name in zip(rows, self._profiles, strict=True):
            if name == "sign":
                row[::2], row[1::2] = 1, -1
            elif name == "lift":
                row[:] = domain.synthesise(domain.lift(2, row.device), points)
            else:
                row[:] = dt if name == "dt" else dt**0.5
        if not self.variances:
            return rows
        variance = noise_variance(Rows.of(tables.unbind(), spde), spde)
        return torch.cat([variance.reshape(self.variances, -1).expand(-1, points), rows])
