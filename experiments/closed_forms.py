"""Exact values for f(u) = c·u, where each mode is an Ornstein–Uhlenbeck process of rate λ − c.

They are written in NumPy, apart from the library. The defaults are the paper's linear problem.
"""

import numpy as np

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
