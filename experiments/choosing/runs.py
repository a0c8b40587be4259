"""Running estimates, and keeping each result so that a stopped study carries on."""

import json
import math
import time
import warnings
from functools import cache
from typing import NamedTuple

import torch

import torchspde as ts
from experiments.choosing.cases import METHODS, PLAIN, PROBLEMS

FORMAT = 1
_SEEDS = {"reference": 2**40, "check": 2**41, "survey": 2**42}  # apart from those of the runs


class Run(NamedTuple):
    """One estimate: its true and its reported error, and what it cost."""

    error: float
    rmse: float
    work: float
    seconds: float
    converged: bool


class Results:
    """A JSON file with a record on each line."""

    def __init__(self, file, size):
        self.file, self.size, kind = file, size, f"{size.name}, format {FORMAT}"
        self.records = json.loads(file.read_text()) if file.exists() else {"size": kind}
        if self.records.get("size") != kind:
            raise ValueError(f"{file} holds results of another kind. Choose another with --out.")

    def save(self, name, record):
        self.records[name] = json.loads(json.dumps(record), parse_float=_rounded)
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in self.records.items()]
        self.file.parent.mkdir(parents=True, exist_ok=True)
        draft = self.file.with_suffix(".draft")
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        draft.replace(self.file)

    def once(self, name, compute):
        if name not in self.records:
            self.save(name, compute())
        return self.records[name]

    def runs(self, study, method, digits):
        """The runs so far of the headline or of a problem's curve."""
        return [Run(*run) for run in self.records.get(f"{study} | {method} | {digits}", [])]

    def add(self, study, method, digits, run):
        self.save(f"{study} | {method} | {digits}", [*self.runs(study, method, digits), run])


def _rounded(text):
    return float(f"{float(text):.6g}")


def reference(results, name):
    """The answer and its error. An estimated one has a quarter of the finest tolerance."""
    if PROBLEMS[name].known:
        return PROBLEMS[name].known()

    def estimated(role, method, digits):
        tolerance = 2.0 ** -(max(results.size.curves[name]) + digits)

        def compute():
            found = PROBLEMS[name].solver(method)(tolerance, seed=_SEEDS[role])
            return {"method": method, "mean": found.mean.tolist(), "rmse": found.rmse}

        return results.once(f"{name} | {role}", compute)

    best, _ = estimated("reference", "MLMC, Sobol", 2), estimated("check", "MLMC", 1)
    return torch.tensor(best["mean"], dtype=torch.float64), best["rmse"]


def _survey(results, name):
    """Each resolution's bias: the means of the mixed differences beyond it, in a close estimate."""
    problem, tolerance = PROBLEMS[name], 0.7 * 2.0 ** -max(results.size.curves[name])
    solve = problem.solver("MIMC, Sobol", ts.Hierarchy(4, 4, problem.growth))
    found, biases = solve(tolerance, seed=_SEEDS["survey"]), []
    for corner in found.levels:
        within = [t for t in found.levels if all(map(int.__le__, t.index, corner.index))]
        beyond = found.mean.detach() - sum(term.mean for term in within)
        biases.append([corner.points, corner.steps, beyond.norm().item() + found.bias])
    return biases


def plain_plan(results, name, digits):
    """The cheapest resolution with a bias of ε/2, and the samples for the rest of ε."""
    biases = results.once(f"{name} | survey", lambda: _survey(results, name))
    tolerance = 2.0**-digits

    def compute():
        fitting = [level for *level, bias in biases if bias <= tolerance / 2]
        level = min(fitting, key=lambda level: ts.Plan([level], [1]).work)
        pilot = PROBLEMS[name].solver(PLAIN)(plan=ts.Plan([level], [2**10]), seed=_SEEDS["survey"])
        return [*level, math.ceil(pilot.levels[0].variance / (0.75 * tolerance**2))]

    *level, samples = results.once(f"{name} | plan | {digits}", compute)
    return ts.Plan([level], [samples])


@cache
def _warm(name, method):
    """A method's solver, whose kernels are compiled."""
    solve = PROBLEMS[name].solver(method)
    solve(samples=[2**11, 16], seed=0)
    _warm_adaptive(name)
    return solve


@cache
def _warm_adaptive(name):
    PROBLEMS[name].solver("MLMC")(0.05, seed=0)


def measure(results, name, method, digits, repeat):
    truth, solve = reference(results, name)[0], _warm(name, method)
    plain = method == PLAIN
    request = {"plan": plain_plan(results, name, digits)} if plain else {"tolerance": 2.0**-digits}
    began = time.process_time()
    found = solve(**request, seed=100 * digits + repeat)
    seconds, error = time.process_time() - began, (found.mean.detach() - truth).norm().item()
    return Run(error, found.rmse, found.work, seconds, found.converged or plain)


def schedule(size, study):
    """(method, digits, repeat) of each run. Methods take turns, so a slow spell hits them all."""
    if study == "headline":
        counts = {(method, size.headline[0]): count for method, count in size.headline[1].items()}
    else:
        counts = {(m, digits): n for digits, n in size.curves[study].items() for m in METHODS}
    runs = [(*case, repeat) for case, count in counts.items() for repeat in range(count)]
    return sorted(runs, key=lambda run: run[2] / counts[run[:2]])


def missing(results, study):
    waiting = schedule(results.size, study)
    return [run for run in waiting if run[2] >= len(results.runs(study, *run[:2]))]


def run(results, studies, seconds=math.inf):
    """Run what the results lack. Nothing is begun after `seconds`.

    Runs are timed by the CPU time of one thread, which other processes disturb least.
    """
    deadline, threads = time.monotonic() + seconds, torch.get_num_threads()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.TorchSPDEWarning)  # a run that fails is recorded as such
        try:
            torch.set_num_threads(1)
            for study in studies:
                name = "field" if study == "headline" else study
                for method, digits, repeat in missing(results, study):
                    if time.monotonic() >= deadline:
                        return
                    found = measure(results, name, method, digits, repeat)
                    results.add(study, method, digits, found)
        finally:
            torch.set_num_threads(threads)
