"""Is the error bar true? Runs problems with known answers over many seeds.

    python -m experiments.error_bars [--seeds 25] [--only PATTERN]

Each row compares the true root-mean-square error with the tolerance and with the reported error.
"""

import argparse
import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchspde as ts
from experiments import closed_forms

RESULTS = Path(__file__).parent / "results" / "error_bars.json"
SCHEMES = (ts.ExponentialEuler, ts.DriftExponentialEuler, ts.Milstein)
FREE_MODES, SEEDS = 4, 25
ESTIMATORS = {
    "MLMC": ts.MLMC,
    "MIMC": ts.MIMC,
    "MLMC, Sobol": partial(ts.MLMC, sampling="sobol"),
    "MIMC, Sobol": partial(ts.MIMC, sampling="sobol"),
    "MIMC by axis": partial(ts.MIMC, separate_axes=True),
}


@dataclass
class Problem:
    """`estimate(tolerance, seed=...)`, and the true error of such an estimate."""

    estimate: Callable
    error: Callable


def squared_norm(u):
    return u.norm() ** 2


def scalar(mlmc, exact):
    return Problem(mlmc, lambda estimate: abs(estimate.mean.item() - exact))


def linear_with(noise, reaction=lambda u: u):
    paper = ts.equations.linear()
    return ts.SPDE(paper.domain, paper.decay, reaction, noise, paper.initial, paper.final_time)


def mean_field(scheme, estimator=ts.MLMC):
    return Problem(
        estimator(scheme(ts.equations.linear())),
        lambda estimate: closed_forms.mean_field_error(estimate.mean.coefficients.numpy()),
    )


def energy(scheme, estimator=ts.MLMC):
    return scalar(estimator(scheme(ts.equations.linear()), squared_norm), closed_forms.energy())


def energy_gradient(scheme, estimator=ts.MLMC):
    """In the q of the lowest modes, and in c."""
    q = torch.tensor(closed_forms.noise()[:FREE_MODES], dtype=torch.float32, requires_grad=True)
    c = torch.tensor(1.0, requires_grad=True)
    spde = linear_with(ts.FreeNoise(q, tail=ts.equations.linear().noise), lambda u: c * u)
    mlmc, exact = estimator(scheme(spde), squared_norm), closed_forms.energy_gradient(FREE_MODES)
    return Problem(
        lambda tolerance, seed: mlmc.gradient([q, c], tolerance, seed=seed),
        lambda estimate: float(np.linalg.norm(estimate.mean.numpy() - exact)),
    )


def white_noise_energy(scheme, estimator=ts.MLMC):
    return scalar(estimator(scheme(linear_with(0.25)), squared_norm), closed_forms.energy(q=0.25))


def running_maximum(scheme, estimator=ts.MLMC):
    mlmc = estimator(scheme(ts.equations.linear()), ts.RunningMax(lambda u: u.mean()))
    return scalar(mlmc, closed_forms.highest_mean())


def exceedance(scheme, estimator=ts.MLMC):
    """The chance that the spatial mean, which is N(1/2, 1/8), ends 2.5 deviations high."""
    mlmc = estimator(scheme(ts.equations.linear()), lambda u: u.mean() > 0.5 + 2.5 / math.sqrt(8))
    return scalar(mlmc, math.erfc(2.5 / math.sqrt(2)) / 2)


def cubic_energy(scheme, estimator=ts.MLMC):
    """du = (u_xx − 2u³) dt + √2 dW, near its stationary law, where coarse steps are unstable."""
    spde = ts.SPDE(ts.Periodic(1.0), lambda k: k**2, lambda u: -2 * u**3, 2.0, final_time=2.0)
    return scalar(estimator(scheme(spde), squared_norm), 0.50046)


def trigonometric_mean():
    """The reference of the paper's experiments for E U(T) at b = 1/4, and its sampling error."""
    saved = json.loads((RESULTS.parent / "paper" / "references.json").read_text())
    reference = saved["trigonometric 0.25"]
    cosines = torch.tensor([*reference["modes"], 0], dtype=torch.complex128)
    return ts.Field(cosines, ts.Periodic(1.0)), reference["sampling_error"]


def trigonometric_field(scheme, estimator=ts.MLMC):
    """Heavy tails. There is no closed form, so the truth is a far tighter estimate."""
    spde, truth = ts.equations.trigonometric(), trigonometric_mean()[0]
    return Problem(estimator(scheme(spde)), lambda estimate: (estimate.mean - truth).norm().item())


def diffusing(domain, reaction=None, initial=None, **more):
    """Diffusivity 0.1 and correlated noise until T = 1/2, unless `more` says otherwise."""
    ingredients = {
        "decay": lambda *k: 0.1 * sum(along**2 for along in k),
        "noise": lambda *k: closed_forms.correlated(sum(along**2 for along in k), len(k)),
    }
    return ts.SPDE(domain, reaction=reaction, initial=initial, final_time=0.5, **ingredients | more)


def wall_energy(scheme, estimator=ts.MLMC):
    spde = diffusing(ts.Dirichlet(1.0, values=(1.0, -0.5)), lambda u: -u, noise=0.5)
    exact = closed_forms.wall_energy(1.0, -0.5, 0.1, 0.5, -1.0, 0.5)
    return scalar(estimator(scheme(spde), squared_norm), exact)


STRIP = ts.Periodic(2.0) * ts.Dirichlet(1.0)
STRIP_FADING = math.exp(0.5 * (1 - 0.2 * math.pi**2))  # of `strip_wave`, whose norm² is 1/2


def strip_wave(x, y):
    return torch.sin(math.pi * x) * torch.sin(math.pi * y)


def strip_energy(scheme, estimator=ts.MLMC):
    exact = STRIP_FADING**2 / 2 + closed_forms.strip_variance(2.0, 0.1, 1.0, 0.5)
    return scalar(estimator(scheme(diffusing(STRIP, lambda u: u, strip_wave)), squared_norm), exact)


def strip_field(scheme, estimator=ts.MLMC):
    def error(estimate):
        exact = ts.Field.from_values(STRIP_FADING * strip_wave(*estimate.mean.x), STRIP)
        return (estimate.mean - exact).norm().item()

    return Problem(estimator(scheme(diffusing(STRIP, lambda u: u, strip_wave))), error)


def system_energy(scheme, estimator=ts.MLMC):
    """Two components that turn into one another. Only the first has noise."""
    spde = diffusing(
        ts.Neumann(1.0),
        lambda u, v: (-2 * v, 2 * u - v),
        (1.0, 0.5),
        components=2,
        decay=(lambda k: 0.1 * k**2, lambda k: 0.02 * k**2),
        noise=(lambda k: closed_forms.correlated(k**2), None),
    )
    exact = closed_forms.system_energy([[0, -2], [2, -1]], (0.1, 0.02), (1, 0), (1.0, 0.5), 0.5)
    return Problem(
        estimator(scheme(spde), squared_norm),
        lambda estimate: float(np.linalg.norm(estimate.mean.numpy() - exact)),
    )


def anderson_energy(scheme, estimator=ts.MLMC):
    spde = diffusing(ts.Periodic(1.0), initial=1.0, multiplier=lambda u: u)
    return scalar(estimator(scheme(spde), squared_norm), closed_forms.anderson_energy(0.1, 0.5))


def advected_energy(scheme, estimator=ts.MLMC):
    """Transport as an explicit drift. It leaves the energy alone, but its steps do not."""
    spde = diffusing(ts.Periodic(1.0), drift=lambda u, t: -u.derivative())
    squared = (2 * np.pi * closed_forms.MODES) ** 2
    exact = closed_forms.energy(closed_forms.correlated(squared), 0.0, 0.5, 0.1 * squared, 0.0)
    return scalar(estimator(scheme(spde), squared_norm), exact)


OF_MLMC = [
    *((mean_field, scheme, tolerance) for scheme in SCHEMES for tolerance in (4e-3, 1e-3)),
    *((energy, scheme, tolerance) for scheme in SCHEMES for tolerance in (4e-3, 1e-3)),
    *((energy_gradient, scheme, 4e-2) for scheme in SCHEMES),
    (energy_gradient, ts.ExponentialEuler, 1e-2),
    (trigonometric_field, ts.ExponentialEuler, 2e-3),
    (white_noise_energy, ts.ExponentialEuler, 3e-3),
    (white_noise_energy, ts.Milstein, 1e-2),
    (running_maximum, ts.ExponentialEuler, 2e-2),
    (exceedance, ts.ExponentialEuler, 1e-3),
    (cubic_energy, ts.ExponentialEuler, 1e-2),
    (wall_energy, ts.ExponentialEuler, 3e-3),
    (strip_energy, ts.ExponentialEuler, 1e-2),
    (strip_field, ts.ExponentialEuler, 2e-2),
    (system_energy, ts.ExponentialEuler, 5e-3),
    (anderson_energy, ts.ExponentialEuler, 1e-2),
    (anderson_energy, ts.Milstein, 1e-2),
    (advected_energy, ts.ExponentialEuler, 5e-3),
]
OF_THE_OTHERS = [
    *((problem, scheme, 1e-3) for problem in (mean_field, energy) for scheme in SCHEMES),
    (energy_gradient, ts.ExponentialEuler, 2e-2),
    (trigonometric_field, ts.ExponentialEuler, 1e-3),
    (exceedance, ts.ExponentialEuler, 1e-3),
]
STUDIES = [
    *((*row, "MLMC") for row in OF_MLMC),
    *((*row, name) for row in OF_THE_OTHERS for name in ("MIMC", "MLMC, Sobol", "MIMC, Sobol")),
    (energy_gradient, ts.Milstein, 2e-2, "MLMC, Sobol"),
    (white_noise_energy, ts.Milstein, 1e-2, "MIMC"),
    (white_noise_energy, ts.Milstein, 1e-2, "MIMC, Sobol"),
    (wall_energy, ts.ExponentialEuler, 3e-3, "MIMC, Sobol"),
    (strip_energy, ts.ExponentialEuler, 1e-2, "MLMC, Sobol"),
    (strip_energy, ts.ExponentialEuler, 1e-2, "MIMC"),
    (strip_energy, ts.ExponentialEuler, 1e-2, "MIMC by axis"),
]


def trial(problem, tolerance, seed):
    """One estimate's true and reported error as shares of the tolerance, its work and verdict."""
    estimate = problem.estimate(tolerance, seed=seed)
    errors = problem.error(estimate) / tolerance, estimate.rmse / tolerance
    return *errors, estimate.work, estimate.converged


def summary(trials):
    """Root mean squares over the seeds. `true_error` is the standard error of `true`."""
    errors, reported, work, converged = np.array(trials).T
    true = math.sqrt(np.mean(errors**2))
    figures = {
        "true": true,
        "true_error": np.std(errors**2, ddof=1) / math.sqrt(len(trials)) / (2 * true),
        "reported": math.sqrt(np.mean(reported**2)),
        "worst": errors.max(),
        "work": work.mean(),
    }
    counts = {"seeds": len(trials), "converged": int(converged.sum())}
    return counts | {name: float(f"{value:.4g}") for name, value in figures.items()}


def study(problem, tolerance, seeds):
    return summary([trial(problem, tolerance, seed) for seed in range(seeds)])


def name_of(make, scheme, tolerance, estimator):
    return f"{make.__name__} | {scheme.__name__} | {tolerance:g} | {estimator}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--only", default="", help="run the rows whose name matches this pattern")
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    rows = json.loads(options.out.read_text()) if options.only and options.out.exists() else {}
    print(
        "| problem | scheme | ε | estimator | converged | true / ε | reported / ε | worst / ε "
        "| work |"
    )
    for make, scheme, tolerance, estimator in STUDIES:
        name = name_of(make, scheme, tolerance, estimator)
        if re.search(options.only, name):
            row = rows[name] = study(make(scheme, ESTIMATORS[estimator]), tolerance, options.seeds)
            options.out.write_text(json.dumps(rows, indent=1) + "\n")
            print(
                f"| {name} | {row['converged']} | {row['true']:.2f} ± {row['true_error']:.2f} "
                f"| {row['reported']:.2f} | {row['worst']:.1f} | {row['work']:.1e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
