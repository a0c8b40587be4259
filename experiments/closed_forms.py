"""Exact values for linear equations. For f(u) = c·u each mode is an Ornstein–Uhlenbeck process.

They are written in NumPy, apart from the library. The defaults are the paper's linear problem.
"""

import numpy as np
import scipy.linalg

FINAL_TIME = 0.5
MODES = np.arange(2**18)  # with white noise, the energy beyond these is below 1e-6
DECAY = np.where(MODES == 0, 1.0, (2 * np.pi * MODES) ** 2 / 5)
TRIANGLE = np.where(MODES == 0, 0.5, (MODES % 2) * -2 / (np.pi * np.maximum(MODES, 1)) ** 2)
COUNTS = np.where(MODES == 0, 1.0, 2.0)  # a mode and its conjugate


def noise(b=0.25):
    """The paper's q of each mode."""
    return DECAY ** (-2 * b) / 4


def _gathered(rate, time):
    """∫₀ᵗ exp(−2·rate·s) ds."""
    safe = np.where(rate == 0, 1.0, rate)
    return np.where(rate == 0, time, -np.expm1(-2 * safe * time) / (2 * safe))


def mean_coefficients(gain=1.0, time=FINAL_TIME):
    """The coefficients of E U(t)."""
    return np.exp(-(DECAY - gain) * time) * TRIANGLE


def mean_field_error(coefficients, gain=1.0, time=FINAL_TIME):
    """The L² distance of a field's coefficients from those of E U(t)."""
    difference = mean_coefficients(gain, time).astype(complex)
    difference[: len(coefficients)] -= np.asarray(coefficients)
    return float(np.sqrt(COUNTS @ np.abs(difference) ** 2))


def energy(q=None, gain=1.0, time=FINAL_TIME, decay=DECAY, initial=TRIANGLE):
    """E‖U(t)‖²."""
    q, rate = noise() if q is None else q, decay - gain
    return float(COUNTS @ (np.exp(-2 * rate * time) * initial**2 + q * _gathered(rate, time)))


def energy_gradient(modes, q=None, gain=1.0, time=FINAL_TIME):
    """The derivatives of E‖U(t)‖² in q₀ … q_(modes − 1), followed by that in c."""
    q, rate = noise() if q is None else q, DECAY - gain
    gathered, faded = _gathered(rate, time), np.exp(-2 * rate * time)
    safe = np.where(rate == 0, 1.0, rate)
    gathered_slope = np.where(rate == 0, time**2, (gathered - time * faded) / safe)
    in_gain = COUNTS @ (2 * time * faded * TRIANGLE**2 + q * gathered_slope)
    return np.append((COUNTS * gathered)[:modes], in_gain)


def highest_mean(q0=0.25, time=FINAL_TIME):
    """E max of the spatial mean over time, for c = 1: a Brownian motion that starts from 1/2."""
    return 0.5 + float(np.sqrt(2 * q0 * time / np.pi))


def correlated(k_squared, dimension=1, amplitude=0.5, length=0.2):
    """The q of noise whose covariance falls exponentially. It takes torch's tensors too."""
    return amplitude * (1 + length**2 * k_squared) ** (-(dimension + 1) / 2)


def wall_energy(left, right, diffusivity, q, gain, time):
    """E‖U(t)‖² on [0, 1] with white noise, from U = 0 between walls that have values."""
    n = MODES[1:]
    line = np.sqrt(2) * (left - right * (-1.0) ** n) / (np.pi * n)
    rate = diffusivity * (np.pi * n) ** 2 - gain
    bend = line * (gain * _gathered(rate / 2, time) - np.exp(-rate * time))  # E U, less the line
    straight = (left**2 + left * right + right**2) / 3
    return float(straight + np.sum(bend * (2 * line + bend) + q * _gathered(rate, time)))


def strip_variance(width, diffusivity, gain, time):
    """E‖U − E U‖² under `correlated` noise, periodic over `width` and between walls 1 apart."""
    kx, ky = 2 * np.pi / width * np.arange(-400, 401), np.pi * np.arange(1, 801)
    squared = kx[:, None] ** 2 + ky**2
    return float(np.sum(correlated(squared, 2) * _gathered(diffusivity * squared - gain, time)))


def system_energy(matrix, diffusivities, shares, start, time):
    """Each component's E‖U(t)‖² for f(u) = matrix·u between Neumann walls 1 apart.

    The state starts from constants, and each component has its share of `correlated` noise. Each
    mode's second moments S solve the Lyapunov equation S′ = BS + SBᵀ + Q.
    """
    total, eye = 0.0, np.eye(len(start))
    for n in range(200):
        squared = (np.pi * n) ** 2
        b = np.array(matrix) - squared * np.diag(diffusivities)
        source = correlated(squared) * np.diag(shares).reshape(-1, 1)
        generator = np.block([[np.kron(b, eye) + np.kron(eye, b), source], [np.zeros(b.size + 1)]])
        first = np.append(np.outer(start, start) * (n == 0), 1)
        total += np.diag((scipy.linalg.expm(time * generator) @ first)[:-1].reshape(b.shape))
    return total


def anderson_energy(diffusivity, time):
    """E‖U(t)‖² for dU = diffusivity·U″ dt + U dW on the unit circle, from U = 1.

    C(x) = E U(y)U(y + x) solves C′ = 2·diffusivity·C″ + R(x)·C, with the noise's covariance R.
    """
    k = 2 * np.pi * np.arange(-200, 201)
    rates, modes = np.linalg.eigh(
        correlated((k[:, None] - k) ** 2) - np.diag(2 * diffusivity * k**2)
    )
    return float(modes.sum(0) @ (np.exp(time * rates) * modes[200]))
