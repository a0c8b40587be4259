"""From saved records to measurements with standard errors. What has not run is left out."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from experiments import closed_forms
from experiments.paper import exact
from experiments.paper.estimates import MODES
from experiments.paper.strong import pooled

_RESAMPLES = 1000


class Measured(NamedTuple):
    """A value, its standard error, and what it is in closed form. NaN stands for unknown."""

    value: float = math.nan
    error: float = math.nan
    exact: float = math.nan

    def __truediv__(self, other):
        """The ratio of independent measurements."""
        ratio = self.value / other.value
        spread = math.hypot(self.error / self.value, other.error / other.value)
        return Measured(ratio, ratio * spread, self.exact / other.exact)


def rate(points):
    """The r of a least-squares fit of x^−r to {x: Measured}, whose errors are independent."""
    if len(points) < 2:
        return Measured()
    value, error, closed = np.array(list(points.values())).T
    centred = np.log(list(points)) - np.log(list(points)).mean()
    weights = -centred / (centred @ centred)
    spread = np.linalg.norm(weights * error / value)
    return Measured(weights @ np.log(value), spread, weights @ np.log(closed))


def finest(points):
    """The finer half of a study, where its rate is fitted."""
    return dict(list(points.items())[-max(2, math.ceil(len(points) / 2)) :])


def root_mean_squares(record):
    """The measurements in a record of `strong`, with standard errors by the delta method."""
    return [
        Measured(rmse, rmse * math.sqrt(max(kurtosis - 1, 0) / (record["samples"] - 1)) / 2)
        for rmse, kurtosis in zip(record["rmse"], record["kurtosis"], strict=True)
    ]


class Runs(NamedTuple):
    """The repeats of one estimate: the true error, work and CPU time of each."""

    errors: np.ndarray
    work: np.ndarray
    seconds: np.ndarray
    exact: float = math.nan

    @property
    def repeated(self):
        return len(self.errors) > 1

    @property
    def rmse(self):
        value = math.sqrt(np.mean(self.errors**2))
        return Measured(value, mean(self.errors**2).error / (2 * value), self.exact)

    def resampled(self, generator):
        """Many redraws of the errors, along a new first axis. The costs vary far less."""
        drawn = generator.integers(len(self.errors), size=(_RESAMPLES, len(self.errors)))
        return self._replace(errors=self.errors[drawn])


def mean(values):
    spread = np.std(values, ddof=1) if len(values) > 1 else math.nan
    return Measured(np.mean(values), spread / math.sqrt(len(values)))


def repeated(series):
    """Of {digits: Runs}, those with several seeds."""
    return {digits: runs for digits, runs in series.items() if runs.repeated}


def cost_at(series, error, unit):
    """The "work" or "seconds" at which {digits: Runs} reaches a true error; NaN beyond its range.

    A line through all the errors is far less noisy than any one of them. It gives the tolerance
    to ask for, and the cost is interpolated there.
    """
    digits = np.array(list(series))
    if len(digits) < 2:
        return math.nan
    errors = [np.log(np.mean(runs.errors**2, -1)) / 2 for runs in series.values()]
    costs = np.log([getattr(runs, unit).mean() for runs in series.values()])
    slope, intercept = np.polyfit(digits, errors, 1)
    needed = (math.log(error) - intercept) / slope
    # Half a digit beyond the ends is allowed, at the slope of the nearest interval.
    below, above = (np.diff(costs) / np.diff(digits))[[0, -1]] / 2
    known = [digits[0] - 0.5, *digits, digits[-1] + 0.5]
    costs = [costs[0] - below, *costs, costs[-1] + above]
    return np.exp(np.interp(needed, known, costs, left=math.nan, right=math.nan))


def cost_ratio(first, second, error, unit):
    """The cost of one series over that of another at equal true error, with a bootstrap error."""
    pair, generator = (repeated(first), repeated(second)), np.random.default_rng(0)
    value = np.divide(*(cost_at(series, error, unit) for series in pair))
    if math.isnan(value):
        return Measured()
    resampled = [{d: runs.resampled(generator) for d, runs in series.items()} for series in pair]
    ratios = np.divide(*(cost_at(series, error, unit) for series in resampled))
    return Measured(value, np.nanstd(ratios))


@cache
def exact_plan_error(case, digits):
    return exact.plan_error(case, case.plan(digits)) if case.reaction == "linear" else math.nan


class Findings:
    """The records of one store, read as the experiments of one size."""

    def __init__(self, store, size):
        self.store, self.size = store, size

    def records(self, experiment, name):
        """The finished parts or repeats of something, which run in order."""
        found = (self.store.get(experiment, f"{name} #{number}") for number in itertools.count())
        return list(itertools.takewhile(bool, found))

    def _strong(self, case, name, pairs):
        records = self.records("strong", f"{case} {name}")
        measured = root_mean_squares(pooled(records)) if records else []
        if case.reaction != "linear":
            return measured
        closed = (exact.strong_error(case, *pair) for pair in pairs)
        return [m._replace(exact=value) for m, value in zip(measured, closed, strict=False)]

    def in_time(self, case):
        """{J: the distance between paths of 2J and of J steps}."""
        points = self.size.time.fixed
        return {
            steps: measured
            for steps in self.size.time.varied
            for measured in self._strong(
                case, f"J={steps}", [((points, 2 * steps), (points, steps))]
            )
        }

    def in_space(self, case):
        """{N: the distance between paths of N and of N/2 points}."""
        grids, steps = self.size.space.varied, self.size.space.fixed
        pairs = [((points, steps), (points // 2, steps)) for points in grids]
        return dict(zip(grids, self._strong(case, "space", pairs), strict=False))

    def coupling(self, case, steps):
        """The distance within a plotted pair, and the norm of the fine path's upper modes."""
        record = self.store.get("paths", f"{case} J={steps}")
        if record is None:
            return Measured(), Measured()
        points = self.size.paths[0]
        coarser = [(points, steps // 2), (points // 8, steps)]
        return tuple(
            measured._replace(exact=exact.strong_error(case, (points, steps), coarse))
            for measured, coarse in zip(root_mean_squares(record), coarser, strict=True)
        )

    def reference(self, case):
        name = "linear" if case.reaction == "linear" else f"{case.reaction} {case.b:g}"
        return self.store.get("references", name)

    def _runs(self, case, records, work, closed=math.nan):
        truth = self.reference(case)["modes"]
        return Runs(
            np.array([distance(record, truth) for record in records]),
            np.array([record.get("work", work) for record in records], float),
            np.array([record["seconds"] for record in records]),
            closed,
        )

    def _series(self, experiment, case, all_digits):
        found = {d: self.records(experiment, f"{case} 2^-{d}") for d in all_digits}
        return {d: records for d, records in found.items() if records and self.reference(case)}

    def plans(self, case):
        """{digits: Runs} of the a-priori plans."""
        return {
            d: self._runs(case, records, case.plan(d).work, exact_plan_error(case, d))
            for d, records in self._series("plans", case, self.size.plan_digits(case)).items()
        }

    def plans_by_sampling_error(self, case):
        """The same, with each run's own standard error, which even a single run knows well."""
        records = self._series("plans", case, self.size.plan_digits(case))
        return {
            d: runs._replace(errors=np.array([record["sampling_error"] for record in records[d]]))
            for d, runs in self.plans(case).items()
        }

    def adaptive(self, case):
        """{digits: Runs} of the adaptive estimator."""
        series = self._series("adaptive", case, self.size.adaptive_digits[not case.exponential])
        return {d: self._runs(case, records, None) for d, records in series.items()}


def distance(record, cosines):
    """The L² distance of a saved mean from the even function with these first modes."""
    gaps = np.subtract(record["modes"], cosines)
    return math.sqrt(closed_forms.COUNTS[:MODES] @ gaps**2 + record["rest"] ** 2)
