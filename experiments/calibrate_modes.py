"""Recovers 16 free qₙ and the reaction's gain from snapshots of the trigonometric problem.

    python -m experiments.calibrate_modes [--out FOLDER]

The true noise is the paper's with a peak at mode 6. The fit starts from a flat spectrum and half
the gain, and knows the noise beyond the free modes.
"""

import numpy as np
import torch

import torchspde as ts
from experiments import calibrate_shared as shared

START = 0.03


def true_q(modes):
    n = np.arange(modes)
    paper = 0.25 / np.sqrt(np.where(n == 0, 1, (2 * np.pi * n) ** 2 / 5))
    return paper * (1 + 4 * np.exp(-((n - 6) ** 2) / 2))


def model(q, gain, learn=False):
    spde = ts.equations.trigonometric(gain=gain, learn=["gain"] * learn)
    spde.noise = ts.FreeNoise(q, tail=spde.noise, learn=["q"] * learn)
    return ts.ExponentialEuler(spde)


def study(modes=16, snapshots=2000, resolution=(2048, 2048), gain=2.0):
    """The numbers of the fit, and its result."""
    q = true_q(modes)
    data = shared.measure(model(q, gain), resolution, 4 * modes, snapshots)
    start = model(np.full(modes, START), gain / 2, learn=True)
    objective = ts.MomentLoss(start, data)
    result, seconds = shared.fit(objective)
    errors = result.values["noise.q"].numpy() / q - 1
    known = {"noise.q": torch.tensor(q), "reaction.gain": gain}
    inside = [
        (low < known[name]) & (known[name] < high) for name, (low, high) in result.intervals.items()
    ]
    found = {
        "gain": gain,
        "snapshots": snapshots,
        "resolution": resolution,
        "finest": objective.plan.levels[-1],
        "seconds": seconds,
        "q_error_rms": float(np.sqrt(np.mean(errors**2))),
        "q_error_worst": float(abs(errors).max()),
        "covered": sum(int(entries.sum()) for entries in inside),
    }
    return found | shared.summary(result), result


def draw(found, result, spectrum, ratios):
    fitted = result.values["noise.q"].numpy()
    n, q = np.arange(len(fitted)), true_q(len(fitted))
    spectrum.semilogy(n, q, color="0.3", label="truth")
    spectrum.axhline(START, color="0.6", linestyle="--", label="start")
    spectrum.plot(n, fitted, "o", color="C3", markersize=5, label="fitted")
    spectrum.set(xlabel="mode n", ylabel="q", title="The noise spectrum", xticks=n[::3])
    spectrum.legend(frameon=False)
    for name, at, truth in (("noise.q", n, q), ("reaction.gain", [len(n) + 2], found["gain"])):
        value, low, high = (
            v.numpy() / truth for v in (result.values[name], *result.interval(name))
        )
        bars = np.reshape([value - low, high - value], (2, -1))
        ratios.errorbar(at, value, bars, fmt="o", color="C3", markersize=4, elinewidth=1)
    ratios.axhline(1, color="0.3")
    ratios.set_xticks([*n[::3], len(n) + 2], [*map(str, n[::3]), "gain"])
    ratios.set(xlabel="mode n", title="Fitted over true; 90% intervals")


def main():
    output = shared.Output("modes", shared.parser(__doc__).parse_args().out)
    found, result = study()
    output.save(found)
    output.draw(lambda *axes: draw(found, result, *axes), 2)
    print(result)
    print(
        f"q is off by {found['q_error_rms']:.1%} (root mean square), {found['q_error_worst']:.1%} "
        f"at worst; {found['covered']} intervals hold the truth; {found['seconds']:.0f} CPU s"
    )


if __name__ == "__main__":
    main()
