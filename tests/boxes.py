"""Domains of every kind, and their modes written out as functions, apart from the library."""

import itertools
import math

import numpy as np
import torch

import torchspde as ts

KINDS = {"P": ts.Periodic, "D": ts.Dirichlet, "N": ts.Neumann}
LENGTHS = (1.3, 2.0, 0.7)
NAMES = ["P", "D", "N", "PP", "DP", "PN", "DN", "DD", "PPP", "PDP", "NDP", "DNN"]


def domain(name):
    first, *others = (KINDS[kind](length) for kind, length in zip(name, LENGTHS, strict=False))
    return math.prod(others, start=first)


def grid_size(name, more=0):
    """Unequal, and odd on a Neumann axis."""
    counts = [n + more + (kind == "N") for kind, n in zip(name, (6, 4, 8), strict=False)]
    return counts[0] if len(name) == 1 else tuple(counts)


def _axis_modes(kind, length, points):
    """(number, wavenumber, function) of each mode, conjugates included."""
    if kind == "P":
        for n in range(1 - points // 2, points // 2):
            k = 2 * math.pi * n / length
            yield n, k, lambda x, k=k: np.exp(1j * k * x) / math.sqrt(length)
    for n in range(kind == "D", points * (kind != "P")):
        k, wave = math.pi * n / length, np.sin if kind == "D" else np.cos
        size = math.sqrt((2 if n else 1) / length)
        yield n, k, lambda x, k=k, wave=wave, size=size: size * wave(k * x)


def modes(name, points):
    """The same for a product of axes, with a tuple of numbers and of wavenumbers."""
    axes = [list(_axis_modes(*a)) for a in zip(name, LENGTHS, np.atleast_1d(points), strict=False)]
    for factors in itertools.product(*axes):
        numbers, k, functions = zip(*factors, strict=True)
        yield numbers, k, lambda *x, fs=functions: math.prod(map(lambda f, s: f(s), fs, x))


def positions(name, points):
    each = zip(name, LENGTHS, np.atleast_1d(points), strict=False)
    axes = [(np.arange(n) + 0.5 * (kind != "P")) * length / n for kind, length, n in each]
    return np.meshgrid(*axes, indexing="ij")


def coefficient(name, coefficients, numbers):
    """A mode's coefficient, which may be the conjugate of a stored one."""
    if "P" in name and numbers[name.rindex("P")] < 0:
        mirror = [-n if kind == "P" else n for kind, n in zip(name, numbers, strict=True)]
        return np.conj(coefficient(name, coefficients, mirror))
    return np.asarray(coefficients)[(..., *numbers)]


def by_sums(name, field, x):
    """A field's values, mode by mode."""
    stored, spread = field.coefficients.detach().numpy(), (..., *[None] * x[0].ndim)
    terms = (coefficient(name, stored, n)[spread] * e(*x) for n, _, e in modes(name, field.points))
    return torch.tensor(sum(terms).real)


def random_field(name, seed=0, batch=(2,), more=0):
    shape = (*batch, *np.atleast_1d(grid_size(name, more)))
    values = torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return ts.Field.from_values(values, domain(name))
