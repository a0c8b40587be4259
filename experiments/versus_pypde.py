"""One problem solved by py-pde, from the extra "compare", and by MLMC.

    python -m experiments.versus_pypde [RUN ...]

The problem is E‖u(1)‖² for du = (0.05 u″ + u − u³) dt + dW on [0, 1], with u = 0 at the walls,
u(0) = sin πx and white noise of variance 0.1. py-pde takes finite differences and Euler–Maruyama
steps, so the two share no code and no discretisation. Times are CPU seconds on one thread.
"""

import argparse
import importlib.metadata
import json
import math
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchspde as ts

RESULTS = Path(__file__).parent / "results" / "versus_pypde.json"
DIFFUSIVITY, AMPLITUDE = 0.05, 0.1
PILOT = 2000


def with_pypde(cells, tolerance):
    """Plain Monte Carlo to a standard error. That error leaves out the bias of the grid."""
    import pde
    from pde.backends.numba.utils import random_seed

    began = time.process_time()
    start = pde.ScalarField.from_expression(pde.CartesianGrid([(0, 1)], cells), "sin(pi * x)")
    rate = {"u": f"{DIFFUSIVITY} * laplace(u) + u - u**3"}
    equation = pde.PDE(rate, bc={"value": 0}, noise=AMPLITUDE)
    steps = round(4 * DIFFUSIVITY * cells**2)  # twice the least that are stable
    # `equation.solve` would build and compile a stepper for each path.
    advance, u = (
        pde.EulerSolver(equation, backend="numba").make_stepper(start, 1 / steps),
        start.copy(),
    )

    def sample():
        u.data[:] = start.data
        advance(u, 0.0, 1.0)
        return u.data @ u.data / cells

    random_seed(cells)
    sample()
    ready = time.process_time()
    values = [sample() for _ in range(PILOT)]
    values += [sample() for _ in range(math.ceil(np.var(values) / tolerance**2) - PILOT)]
    return {
        "version": importlib.metadata.version("py-pde"),
        "mean": np.mean(values),
        "error": np.std(values) / len(values) ** 0.5,
        "points": cells,
        "steps": steps,
        "samples": len(values),
        "seconds": time.process_time() - ready,
        "setup_seconds": ready - began,
    }


def with_mlmc(tolerance):
    """An adaptive estimate. Its error includes the bias, and its time the choice of levels."""
    spde = ts.equations.allen_cahn(
        diffusivity=DIFFUSIVITY, amplitude=AMPLITUDE, correlation_length=0, domain=ts.Dirichlet(1.0)
    )
    mlmc = ts.MLMC(ts.ExponentialEuler(spde), lambda u: u.norm() ** 2)
    mlmc(tolerance=0.01, seed=1)  # compiles the kernel, or loads it
    ready = time.process_time()
    estimate = mlmc(tolerance=tolerance, seed=0)
    return {
        "mean": estimate.mean.item(),
        "error": estimate.rmse,
        "points": estimate.levels[-1].points,
        "steps": estimate.levels[-1].steps,
        "samples": sum(level.samples for level in estimate.levels),
        "seconds": time.process_time() - ready,
    }


RUNS = {
    "py-pde-16": partial(with_pypde, 16, 1e-3),
    "py-pde-32": partial(with_pypde, 32, 1e-3),
    "mlmc": partial(with_mlmc, 1e-3),
    "reference": partial(with_mlmc, 1e-4),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", help=f"any of {', '.join(RUNS)}; by default all")
    names = parser.parse_args().runs or list(RUNS)
    if unknown := set(names).difference(RUNS):
        parser.error(f"there is no run {unknown.pop()}")
    torch.set_num_threads(1)
    rows = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in names:
        rows[name] = RUNS[name]()
        RESULTS.write_text(json.dumps(rows, indent=1) + "\n")
    reference = rows.get("reference")
    for name, row in rows.items():
        line = f"{name:10} {row['mean']:.4f} ± {row['error']:.4f} in {row['seconds']:.2f} s"
        if reference not in (None, row):
            gap = (row["mean"] - reference["mean"]) / math.hypot(row["error"], reference["error"])
            line += f", {gap:+.1f} errors from the reference"
        print(line)


if __name__ == "__main__":
    main()
