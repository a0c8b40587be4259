"""Do the 90% intervals hold the truth 90% of the time? Fits many synthetic data sets.

    python -m experiments.calibrate_coverage [--sets 100] [--only NAME] [--out FOLDER]

Each fit is saved as it ends, and a later run adds only the data sets that are missing.
"""

import json
import math

import numpy as np

import torchspde as ts
from experiments import calibrate_shared as shared

DRIFT = {"diffusivity": 0.005, "damping": 2.0, "velocity": 0.3, "amplitude": 0.5}
TRIGONOMETRIC = {"amplitude": 0.25, "b": 0.25}
SENSORS, SPACING, NOISE = 8, 0.1, 0.1


def record(times, seed):
    """A noisy stationary record, from exact Ornstein–Uhlenbeck modes and not from the library."""
    random, points = np.random.default_rng(seed), 4096
    k = 2 * math.pi * np.arange(points // 2)
    decay = DRIFT["diffusivity"] * k**2 + DRIFT["damping"] + 1j * DRIFT["velocity"] * k
    factor, variance = np.exp(-decay * SPACING), DRIFT["amplitude"] / (2 * decay.real)
    modes = random.normal(size=(times, len(k), 2)) @ [1, 1j] * np.sqrt(variance / 2)
    modes[:, 0] = math.sqrt(2) * modes[:, 0].real
    for row in range(1, times):
        modes[row] = factor * modes[row - 1] + np.sqrt(1 - abs(factor) ** 2) * modes[row]
    values = np.fft.irfft(modes, points, norm="forward")[:, :: points // SENSORS]
    values = values + NOISE * random.normal(size=values.shape)
    times = SPACING * np.arange(times)
    return ts.Observations(values, ts.Periodic(1.0), times, stationary=True, noise=NOISE)


def drifting():
    decay = ts.Diffusion(0.01, 1.0, 0.15, learn=["diffusivity", "damping", "velocity"])
    noise = ts.WhiteNoise(1.0, learn="amplitude")
    return ts.ExponentialEuler(ts.SPDE(ts.Periodic(1.0), decay, noise=noise))


def snapshots(seed):
    truth = ts.ExponentialEuler(ts.equations.trigonometric(**TRIGONOMETRIC))
    values = ts.simulate(truth, 512, 512, 300, seed=seed).values(16)
    start = ts.equations.trigonometric(amplitude=0.4, b=0.3, learn=TRIGONOMETRIC)
    return ts.MomentLoss(ts.ExponentialEuler(start), ts.Observations(values, start.domain))


CASES = {
    "Likelihood, record": (lambda seed: ts.Likelihood(drifting(), record(200, seed)), DRIFT),
    "MomentLoss, record": (lambda seed: ts.MomentLoss(drifting(), record(1000, seed)), DRIFT),
    "MomentLoss, snapshots": (snapshots, TRIGONOMETRIC),
}


def trial(case, seed):
    """Each parameter's error in half widths of its interval, which holds the truth below 1."""
    make, truth = CASES[case]
    result, errors = shared.fit(make(seed), seed)[0], {}
    for name, fitted in result.parameters.items():
        short = name.rpartition(".")[2]
        numbers = [float(fitted.value), truth[short], float(result.interval(name)[1])]
        value, true, upper = np.log(numbers) if fitted.logarithmic else numbers
        errors[short] = float((value - true) / (upper - value))
    return {"converged": result.converged, "warned": bool(result.warnings), **errors}


def errors_of(case, trials):
    """`[data sets, parameters]`. No fit is left out, whether or not it converged."""
    return np.array([[found[name] for name in CASES[case][1]] for found in trials])


def draw(found, *axes):
    for ax, (case, trials) in zip(axes, found.items(), strict=True):
        errors = errors_of(case, trials)
        spread = np.linspace(-0.3, 0.3, len(errors))[:, None] + np.arange(errors.shape[1])
        ax.axhspan(-1, 1, color="0.9")
        ax.scatter(spread, errors, s=7, c=np.where(abs(errors) < 1, "C0", "C3").ravel())
        shares = zip(CASES[case][1], (abs(errors) < 1).mean(0), strict=True)
        ax.set_xticks(range(errors.shape[1]), [f"{name}\n{share:.0%}" for name, share in shares])
        ax.set_title(f"{case}: {len(errors)} data sets")
    axes[0].set_ylabel("error, in half widths of the interval")


def main():
    parser = shared.parser(__doc__)
    parser.add_argument("--sets", type=int, default=100, help="the data sets of each case")
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    options = parser.parse_args()
    output = shared.Output("coverage", options.out)
    saved = json.loads(output.numbers.read_text()) if output.numbers.exists() else {}
    found = {case: saved.get(case, []) for case in CASES}
    for case, trials in found.items():
        while options.only in case and len(trials) < options.sets:
            trials.append(trial(case, len(trials)))
            output.save(found)
    found = {case: trials for case, trials in found.items() if len(trials) > 1}
    for case, trials in found.items():
        shares = (abs(errors_of(case, trials)) < 1).mean(1)
        converged, warned = (sum(t[key] for t in trials) for key in ("converged", "warned"))
        print(
            f"{case}: {shares.mean():.1%} ± {shares.std(ddof=1) / len(shares) ** 0.5:.1%} covered "
            f"over {len(trials)} data sets; {converged} converged, {warned} with a warning"
        )
    if found:
        output.draw(lambda *axes: draw(found, *axes), len(found))


if __name__ == "__main__":
    main()
