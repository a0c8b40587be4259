"""Initial states, and their projection on a grid's modes."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspde.model.domain import Periodic
from torchspde.model.evaluation import Constant, as_function, evaluate, variances
from torchspde.model.field import Field, safe_sqrt
from torchspde.model.ingredient import Ingredient, names_to_learn
from torchspde.model.spectra import SpectralModule, as_spectrum

_FIRST_QUADRATURE = 2**12
_LAST_QUADRATURE = 2**20
_QUADRATURE_ERROR = {torch.float32: 2e-7, torch.float64: 1e-11}


class InitialState(Ingredient):
    """An initial state that knows its own coefficients."""

    def forward(self, argument: Tensor) -> Tensor:
        raise ValueError(f"{type(self).__name__} is an initial state. Pass it as initial= only.")

    def project(self, domain: Periodic, k: Tensor) -> Tensor:
        """The mean's complex128 coefficients on the modes 0, 1, …, whose wavenumbers are `k`."""
        raise NotImplementedError

    def spread(self, k: Tensor) -> Tensor | None:
        """Each mode's standard deviation, or None if the state is not random."""
        return None


def _fit(coefficients: Tensor, count: int) -> Tensor:
    kept = coefficients[:count].to(torch.complex128)
    return torch.nn.functional.pad(kept, (0, count - len(kept)))


class Values(InitialState):
    """The trigonometric interpolant of values at equally spaced points, the first at x = 0."""

    def __init__(self, values: Any, *, learn: str | Iterable[str] = ()) -> None:
        super().__init__(learn, arrays=["values"], values=(values, "any"))
        if self.values.ndim != 1:
            raise ValueError(f"Values takes one axis, but got shape {tuple(self.values.shape)}.")

    def project(self, domain: Periodic, k: Tensor) -> Tensor:
        coefficients = domain.analyse(self.values.to(k.device, torch.float64))
        if len(self.values) % 2 == 0:
            # The sawtooth is a cosine, which is half this mode and half its conjugate.
            coefficients = torch.cat([coefficients[:-1], coefficients[-1:] / 2])
        return _fit(coefficients, len(k))


class Coefficients(InitialState):
    """The coefficients of the modes 0, 1, …, as a tensor or as a function of the wavenumber."""

    def __init__(self, coefficients: Any, *, learn: str | Iterable[str] = ()) -> None:
        if callable(coefficients):
            if learn:
                raise ValueError("Only coefficients given as a tensor can be learnt here.")
            super().__init__(())
            self.function = coefficients
            return
        if not isinstance(coefficients, Tensor):
            try:
                coefficients = torch.tensor(np.array(coefficients))
            except (TypeError, ValueError):
                raise ValueError(f"Coefficients must be numeric, not {coefficients!r}.") from None
        if coefficients.ndim != 1:
            raise ValueError("Coefficients takes one axis, with an entry for each mode from 0 on.")
        if coefficients.is_complex() and coefficients.requires_grad and not learn:
            super().__init__(())
            self.coefficients = coefficients
        else:
            # Stored as pairs of reals, since Module.to(float64) would drop an imaginary part.
            if coefficients.is_complex() or learn:
                coefficients = torch.view_as_real(coefficients.to(torch.complex128).resolve_conj())
            super().__init__(learn, arrays=["coefficients"], coefficients=(coefficients, "any"))
        self.function = None

    def project(self, domain: Periodic, k: Tensor) -> Tensor:
        if self.function is not None:
            return _fit(evaluate("initial", self.function, k, "k", allow_complex=True), len(k))
        given = self.coefficients.to(k.device)
        if given.ndim == 2:
            # Mode 0 is real: its imaginary part gets no gradient, so learning keeps it so.
            imaginary = torch.cat([given[:1, 1].detach(), given[1:, 1]])
            given = torch.complex(given[:, 0], imaginary)
        return _fit(given, len(k))

    def extra_repr(self) -> str:
        return "" if self.function is not None else f"<{len(self.coefficients)} modes>"


class _FromField(Coefficients):
    """A Field as the initial state. Its coefficients mean the same only on its own domain."""

    def __init__(self, field: Field) -> None:
        if field.shape:
            raise ValueError(
                f"The initial Field has shape {tuple(field.shape)}, but must be one function. "
                "Index a sample first, as in field[0]."
            )
        super().__init__(field.coefficients)
        self.domain = field.domain

    def project(self, domain: Periodic, k: Tensor) -> Tensor:
        if domain != self.domain:
            raise ValueError(
                f"The initial Field is on {self.domain}, but the equation on {domain}. "
                "To stretch it, pass Values(field.values())."
            )
        return super().project(domain, k)


class GaussianField(InitialState):
    """A random initial state: `mean` plus independent modes with the variances `spectrum(k)`.

    `mean` is any other initial state, and `spectrum` anything that can be a noise. `learn` may
    name either if it is given as numbers; a module, such as `MaternNoise`, has its own `learn`.
    """

    def __init__(self, mean: Any, spectrum: Any, *, learn: str | Iterable[str] = ()) -> None:
        super().__init__(())
        learnt = names_to_learn(learn, ("mean", "spectrum"), "GaussianField")
        for name, given in (("mean", mean), ("spectrum", spectrum)):
            if name in learnt and callable(given):
                raise ValueError(
                    f"GaussianField learns its {name} only if it is given as numbers. "
                    "Pass learn= to the module itself."
                )
        self.mean = Constant(mean, learn=True) if "mean" in learnt else as_initial(mean)
        if isinstance(self.mean, GaussianField):
            raise ValueError("A GaussianField's mean cannot be random. Add the spectra instead.")
        self.spectrum = as_spectrum("spectrum", spectrum, "spectrum" in learnt)

    def project(self, domain: Periodic, k: Tensor) -> Tensor:
        return project(self.mean, domain, k)

    def spread(self, k: Tensor) -> Tensor:
        return safe_sqrt(variances("The initial spectrum", self.spectrum, k))


def as_initial(initial: Any) -> Callable[..., Any] | None:
    """Whatever may be passed as `initial`, as a function of x, an `InitialState` or None."""
    if initial is None:
        return None
    if isinstance(initial, Field):
        return _FromField(initial)
    if isinstance(initial, SpectralModule):
        raise ValueError(
            f"{type(initial).__name__} is a function of k, but initial is one of x. For a random "
            "state with this spectrum, use GaussianField(mean, spectrum)."
        )
    if getattr(initial, "ndim", 0) > 0 or isinstance(initial, list | tuple):
        raise ValueError(
            "An array as the initial state is ambiguous. "
            "Wrap it as Values(array) or Coefficients(array)."
        )
    return as_function("initial", initial)


def project(initial: Callable[..., Any] | None, domain: Periodic, k: Tensor) -> Tensor:
    """The complex128 coefficients of an initial state's mean on the modes with wavenumbers `k`."""
    if initial is None:
        return torch.zeros_like(k, dtype=torch.complex128)
    if isinstance(initial, InitialState):
        return initial.project(domain, k)
    # The midpoint rule on a grid far finer than the level's, refined until aliasing is gone.
    points = max(_FIRST_QUADRATURE, 2 ** math.ceil(math.log2(4 * len(k))))
    while True:
        half = domain.length / (2 * points)
        x = (domain.grid(points, k.double()) + half).to(k.dtype)
        coefficients = domain.analyse(evaluate("initial", initial, x, "x"))
        if k.is_meta or points >= _LAST_QUADRATURE:
            break
        size = torch.view_as_real(coefficients.detach()).abs()
        if size[points // 4 :].max() <= _QUADRATURE_ERROR[k.dtype] * size.max():
            break
        points *= 4
    return coefficients[: len(k)] * torch.exp(-1j * half * domain.wavenumbers(len(k), coefficients))
