"""The three schemes by explicit sums over signed modes, as Chada et al. write them.

It shares no code with the package, uses no FFT, and never assumes a Hermitian state. Coarse noise
comes from the paper's formulas for the increments R, and not from any rule for normals.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Problem:
    """An equation whose ingredients are NumPy functions of the signed mode n."""

    length: float
    final_time: float
    decay: Callable
    noise: Callable
    initial: Callable
    reaction: Callable


def paper(reaction, b):
    def decay(n):
        return np.where(n == 0, 1, (2 * np.pi * n) ** 2 / 5)

    def triangle(n):
        return np.array([0.5 if m == 0 else -2 / (np.pi * m) ** 2 if m % 2 else 0 for m in n])

    reactions = {
        "linear": lambda u: u,
        "trigonometric": lambda u: 2 * (np.sin(2 * np.pi * u) + np.cos(2 * np.pi * u)),
    }
    return Problem(1, 0.5, decay, lambda n: decay(n) ** (-2 * b) / 4, triangle, reactions[reaction])


def signed_modes(points):
    return np.arange(1 - points // 2, points // 2)


def _integral(rate, h):
    """The integral of exp(−rate·s) over 0 < s < h."""
    return np.array([h if r == 0 else (1 - np.exp(-r * h)) / r for r in rate])


def increments(scheme, problem, points, normals):
    """R, `[steps, samples, signed modes]`, from the normals of the modes n ≥ 0."""
    n, h = signed_modes(points), problem.final_time / len(normals)
    z = np.where(n >= 0, normals[..., abs(n)], normals[..., abs(n)].conj())
    decay, q = problem.decay(n), problem.noise(n)
    if scheme == "ExponentialEuler":
        return np.sqrt(q * _integral(2 * decay.real, h)) * z
    return np.sqrt(q) * np.exp(-decay * h) * (np.sqrt(h) * z)


def coarse_increments(scheme, problem, points, steps, fine):
    """The R of the coupled path on `points` points, with as many steps or half as many."""
    n = signed_modes(points)
    kept = fine[..., n + fine.shape[-1] // 2]
    if steps == len(fine):
        return kept
    damping = np.exp(-problem.decay(n) * problem.final_time / len(fine))
    if scheme == "ExponentialEuler":
        return damping * kept[0::2] + kept[1::2]
    return damping * (kept[0::2] + kept[1::2])


def solve(scheme, problem, points, noise):
    """Every state, `[samples, steps + 1, signed modes]`, of the paths with the increments R."""
    n, h, length = signed_modes(points), problem.final_time / len(noise), problem.length
    x = np.arange(points) * length / points
    basis = np.exp(2j * np.pi * np.outer(n, x) / length) / np.sqrt(length)
    decay = problem.decay(n)
    states = [np.tile(problem.initial(n).astype(complex), (noise.shape[1], 1))]
    for increment in noise:
        u = states[-1]
        values = np.einsum("sn,nx->sx", u, basis)
        assert abs(values.imag).max() < 1e-12
        f = np.einsum("sx,nx->sn", problem.reaction(values.real), basis.conj()) * length / points
        if scheme == "Milstein":
            states.append(np.exp(-decay * h) * (u + h * f) + increment)
        else:
            states.append(np.exp(-decay * h) * u + _integral(decay, h) * f + increment)
    return np.stack(states, axis=1)


def stored(states):
    """The package's layout: the modes n ≥ 0, and then a zero."""
    half = states[..., states.shape[-1] // 2 :]
    return np.concatenate([half, np.zeros_like(half[..., :1])], axis=-1)


def linear_mean_square_difference(scheme, problem, gain, fine, coarse):
    """E‖fine − coarse‖² at the final time for f(u) = gain·u, exactly.

    Each mode is linear in its normals, so its variance is the sum of its squared responses.
    """

    def final(points, noise):
        n, steps = signed_modes(points), len(noise)
        h, decay = problem.final_time / steps, problem.decay(n)
        drift = h * np.exp(-decay * h) if scheme == "Milstein" else _integral(decay, h)
        growth = np.exp(-decay * h) + gain * drift
        response = sum(growth ** (steps - 1 - j) * noise[j] for j in range(steps))
        rows = np.vstack([growth**steps * problem.initial(n), response])
        return np.pad(rows, [(0, 0), ((fine[0] - points) // 2,) * 2])

    impulses = np.broadcast_to(np.eye(fine[1])[..., None], (fine[1], fine[1], fine[0] // 2))
    noise = increments(scheme, problem, fine[0], impulses)
    coarser = final(coarse[0], coarse_increments(scheme, problem, *coarse, noise))
    squares = abs(final(fine[0], noise) - coarser) ** 2
    return squares.sum()
