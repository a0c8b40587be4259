"""Recovers the amplitude and the exponent b of the trigonometric problem's noise from snapshots.

    python -m experiments.calibrate_noise [--out FOLDER]

One data set is fitted four times, with each parameter starting 3 times too large or too small.
"""

import lightning

import torchspde as ts
from experiments import calibrate_shared as shared

TRUTH = {"amplitude": 0.25, "b": 0.25}
STARTS = [(3, 3), (3, 1 / 3), (1 / 3, 3), (1 / 3, 1 / 3)]


class Route(lightning.Callback):
    """The parameters that a fit passes through, and the finest level that it uses."""

    def __init__(self):
        self.values, self.finest = [], (0, 0)

    def on_train_start(self, trainer, module):
        self.values.append([value.item() for value in ts.learnt_values(module).values()])

    def on_train_batch_end(self, trainer, module, *_):
        self.on_train_start(trainer, module)
        self.finest = max(self.finest, tuple(module.objective.plan.levels[-1]))


def snapshots_of_truth(snapshots=2000, sensors=64, resolution=(4096, 2048), device="cpu"):
    truth = ts.ExponentialEuler(ts.equations.trigonometric(**TRUTH)).to(device)
    return shared.measure(truth, resolution, sensors, snapshots)


def fit_from(data, factors, device="cpu"):
    """The numbers of one fit, and its result."""
    start = {name: TRUTH[name] * factor for name, factor in zip(TRUTH, factors, strict=True)}
    scheme, route = ts.ExponentialEuler(ts.equations.trigonometric(**start, learn=TRUTH)), Route()
    result, seconds = shared.fit(
        ts.MomentLoss(scheme, data), STARTS.index(factors), [route], device
    )
    errors = {name: result.values[f"noise.{name}"].item() / TRUTH[name] - 1 for name in TRUTH}
    found = {"errors": errors, "seconds": seconds, "finest": route.finest}
    return found | shared.summary(result) | {"route": route.values}, result


def study(snapshots=2000, sensors=64, resolution=(4096, 2048), starts=STARTS):
    """The numbers of each fit, and the last result."""
    data = snapshots_of_truth(snapshots, sensors, resolution)
    fits, results = zip(*(fit_from(data, factors) for factors in starts), strict=True)
    return {"snapshots": snapshots, "resolution": resolution, "fits": fits}, results[-1]


def draw(found, result, routes, near, spectrum):
    for number, fit in enumerate(found["fits"]):
        color = f"C{number}"
        routes.loglog(*zip(*fit["route"], strict=True), ".-", color=color)
        routes.plot(*fit["route"][0], "s", color=color, label="start" if number == 0 else None)
        (x, y), (across, up) = fit["values"].values(), fit["intervals"].values()
        bars = [[[v - low], [high - v]] for v, (low, high) in ((y, up), (x, across))]
        near.errorbar(x, y, *bars, "o", color=color, markersize=4, elinewidth=1)
    amplitude, b = TRUTH.values()
    box = [0.97 * amplitude, 1.03 * amplitude], 0.97 * b, 1.03 * b
    near.fill_between(*box, color="0.92", label="within 3%")
    for ax, title in ((routes, "Steps from four starts"), (near, "Where they end; 90% intervals")):
        ax.plot(amplitude, b, "k*", markersize=11, label="truth", zorder=5)
        ax.set(xlabel="amplitude", ylabel="b", title=title)
        ax.legend(frameon=False, loc="center left" if ax is routes else "upper left")
    ticks = [0.1, 0.25, 0.5, 0.75]
    routes.minorticks_off()
    routes.set_xticks(ticks, map(str, ticks))
    routes.set_yticks(ticks, map(str, ticks))
    result.plot(spectrum)


def main():
    output = shared.Output("noise", shared.parser(__doc__).parse_args().out)
    found, result = study()
    output.save(found)
    output.draw(lambda *axes: draw(found, result, *axes), 3)
    for fit in found["fits"]:
        errors = ", ".join(f"{name} {error:+.1%}" for name, error in fit["errors"].items())
        print(
            f"{errors}; {fit['seconds']:.0f} CPU s; finest level {fit['finest']}", *fit["warnings"]
        )
    print(result)


if __name__ == "__main__":
    main()
