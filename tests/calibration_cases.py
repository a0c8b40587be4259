"""A linear model with a closed form, and exact samples of it that owe nothing to the library."""

import math

import lightning
import numpy as np

import torchspde as ts

LENGTH = 2.0
DOMAIN = ts.Periodic(LENGTH)
TRUTH = {"diffusivity": 0.02, "damping": 2.0, "velocity": 0.3, "amplitude": 0.5}


def model(learn=(), reaction=None, final_time=1.0, **changes):
    values = TRUTH | changes
    names = ("diffusivity", "damping", "velocity")
    decay = ts.Diffusion(*(values[n] for n in names), learn=[n for n in learn if n in names])
    noise = ts.WhiteNoise(values["amplitude"], learn=[n for n in learn if n == "amplitude"])
    return ts.ExponentialEuler(ts.SPDE(DOMAIN, decay, reaction, noise, final_time=final_time))


def rates(modes, **changes):
    """The wavenumbers, λ and stationary variances of the first modes."""
    values = TRUTH | changes
    k = 2 * math.pi / LENGTH * np.arange(modes)
    decay = values["diffusivity"] * k**2 + values["damping"] + 1j * values["velocity"] * k
    return k, decay, values["amplitude"] / (2 * decay.real)


def grid(points):
    return np.arange(points) * (LENGTH / points)


def covariance(times, x, modes, **changes):
    """That of the stationary values at all times and positions, time first."""
    k, decay, variance = rates(modes, **changes)
    t, x = (part.ravel() for part in np.meshgrid(times, x, indexing="ij"))
    lag, shift = t[:, None] - t, x[:, None] - x
    total = np.zeros_like(lag)
    for n in range(modes):
        wave = np.cos(k[n] * shift - decay[n].imag * lag) * np.exp(-decay[n].real * abs(lag))
        total += (2 if n else 1) * variance[n] * wave / LENGTH
    return total


def record(times, x, series=1, modes=512, seed=0, from_zero=False):
    """Exact values, `[series, times, x]`, of the stationary state or of runs from zero."""
    random, (k, decay, variance) = np.random.default_rng(seed), rates(modes)
    waves = np.exp(1j * k[:, None] * x) * np.where(k == 0, 1, 2)[:, None] / LENGTH**0.5
    state, values = np.zeros((series, modes), complex), []
    for gap in np.diff(times, prepend=0 if from_zero else -1e3):
        normal = random.normal(size=(series, modes, 2)) @ [1, 1j] / 2**0.5
        normal[:, 0] = normal[:, 0].real * 2**0.5
        factor = np.exp(-decay * gap)
        state = factor * state + np.sqrt(variance * (1 - abs(factor) ** 2)) * normal
        values.append((state @ waves).real)
    return np.stack(values, axis=1)


def trainer(steps=300, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return lightning.Trainer(max_steps=steps, **dict.fromkeys(quiet, False) | options)


def fit(objective, optimizer=None, steps=300):
    calibration = ts.Calibration(objective, optimizer, seed=0)
    trainer(steps).fit(calibration)
    return calibration.result


def assert_recovers(result, truth):
    """Each 99.9% interval holds the truth, and is narrow enough for that to mean something."""
    assert result.converged
    for name in result.values:
        value = np.array(truth[name.rpartition(".")[2]])
        lower, upper = (end.numpy() for end in result.interval(name, 0.999))
        assert ((lower < value) & (value < upper)).all(), result
        assert (upper - lower < 1.5 * abs(value)).all(), result
