"""Jobs that estimate the mean field E U(T): references, a-priori plans and adaptive runs."""

import math
import warnings
from functools import partial

import torch

import torchspde as ts
from experiments.paper.cases import Case
from experiments.paper.store import Job, Piece
from experiments.paper.strong import shares

# The true means are even and smooth. So a record keeps a few cosines, and the norm of the rest.
MODES = 4
CURVE = [point / 48 for point in range(48)]
_BATCH_POINTS = 2**18  # grid values that a piece holds at once


def _packed(field):
    return torch.view_as_real(field.coefficients).flatten().tolist()


def _unpacked(numbers):
    """The field of these real and imaginary parts."""
    parts = torch.tensor(numbers, dtype=torch.float64).reshape(-1, 2)
    return ts.Field(torch.view_as_complex(parts), ts.Periodic(1.0))


def _record(mean, curve):
    cosines = mean.modes(MODES).real.tolist()
    rest = mean - _unpacked([[cosine, 0] for cosine in [*cosines, 0]])
    record = {"modes": cosines, "rest": rest.norm().item()}
    if curve:
        record["curve"] = [round(value, 5) for value in mean.at(CURVE).tolist()]
    return record


def _merge_whole(results, curve=False):
    (result,) = results
    mean = _unpacked(result["mean"])
    return _record(mean, curve) | {key: result[key] for key in result if key != "mean"}


def _plan_piece(case, plan, seed):
    estimate = ts.MLMC(case.build())(plan=plan, seed=seed, progress=False)
    return {"mean": _packed(estimate.mean), "sampling_error": estimate.sampling_error}


def _level_piece(case, plan, level, samples, seed):
    """The sums of Y and of ‖Y‖² over some samples of one term of the telescoping sum."""
    scheme, fine = case.build(), plan.levels[level]
    if level == 0:
        found = ts.MLMC(scheme)(plan=ts.Plan([fine], [samples]), seed=seed, progress=False)
        total = found.mean * samples
        squares = (samples - 1) * found.levels[0].variance + samples * found.mean.norm() ** 2
    else:
        total, squares, coarse = 0, 0, plan.levels[level - 1]
        seeds = torch.Generator().manual_seed(seed)
        for count in shares(samples, fine.points, _BATCH_POINTS):
            own = int(torch.randint(2**62, (), generator=seeds))
            first, second = ts.simulate_pair(scheme, fine, coarse, count, own)
            difference = first - second
            summed = difference.with_coefficients(difference.coefficients.sum(0))
            total = summed.to(torch.float64) + total
            squares += (difference.norm() ** 2).sum().item()
    return {"level": level, "samples": samples, "sum": _packed(total), "squares": float(squares)}


def _merge_levels(results, curve, level_means):
    means, variance = [], 0.0
    for level in sorted({result["level"] for result in results}):
        own = [result for result in results if result["level"] == level]
        samples = sum(result["samples"] for result in own)
        means.append(sum(_unpacked(result["sum"]) for result in own) / samples)
        square = sum(result["squares"] for result in own) / samples
        variance += (square - means[-1].norm().item() ** 2) / (samples - 1)
    found = {"sampling_error": math.sqrt(variance)}
    if level_means:
        found["level_means"] = [mean.mean().item() for mean in means]
    return _record(sum(means), curve) | found


def _plan_job(experiment, name, size, case, plan, curve):
    """One call of the estimator; or, if that would be long, the same sum level by level."""
    if plan.work <= size.piece:
        piece = Piece(_plan_piece, (case, plan), plan.work)
        return Job(experiment, name, [piece], partial(_merge_whole, curve=curve))
    pieces = []
    for level, samples in enumerate(plan.samples):
        work = sum(n * j for n, j in plan.levels[max(level - 1, 0) : level + 1])
        for count in shares(samples, work, size.piece):
            pieces.append(Piece(_level_piece, (case, plan, level, count), count * work))
    merge = partial(_merge_levels, curve=curve, level_means=experiment == "references")
    return Job(experiment, name, pieces, merge)


def plan_jobs(size, case, digits):
    """The repeats of one a-priori plan. The first keeps its mean for plotting."""
    plan = case.plan(digits)
    return [
        _plan_job("plans", f"{case} 2^-{digits} #{repeat}", size, case, plan, repeat == 0)
        for repeat in range(size.repeats(plan))
    ]


def _noiseless_piece(points, steps, seed):
    # In float32 the increments of so short a step would be lost to rounding.
    scheme = ts.ExponentialEuler(ts.equations.linear(amplitude=0.0).double())
    return {"mean": _packed(ts.simulate(scheme, points, steps, seed=seed)[0])}


def reference_job(size, reaction, b):
    """The paper's pseudo-reference for E U(T). The linear one does not depend on b."""
    if reaction == "linear":
        piece = Piece(_noiseless_piece, size.linear_reference, math.prod(size.linear_reference))
        return Job("references", reaction, [piece], _merge_whole)
    case = Case(reaction, b, "exponential")
    plan = case.plan(size.reference_digits[case.white])
    return _plan_job("references", f"{reaction} {b:g}", size, case, plan, curve=False)


def _adaptive_piece(case, digits, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.TorchSPDEWarning)  # they are counted in the record
        estimate = ts.MLMC(case.build())(2.0**-digits, seed=seed, progress=False)
    found = {name: getattr(estimate, name) for name in ("rmse", "work", "converged")}
    return {"mean": _packed(estimate.mean), "warnings": len(estimate.warnings)} | found


def adaptive_jobs(size, case, digits):
    guess = 60 * 4**digits  # of the work, for the progress bar alone
    piece = Piece(_adaptive_piece, (case, digits), guess)
    return [
        Job("adaptive", f"{case} 2^-{digits} #{repeat}", [piece], _merge_whole)
        for repeat in range(size.seeds)
    ]
