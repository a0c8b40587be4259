"""What the calibration studies share: a quiet fit, and where their numbers and figures go."""

import argparse
import json
import logging
import time
import warnings
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure

import torchspde as ts

ROOT = Path(__file__).parent.parent


def parser(doc):
    found = argparse.ArgumentParser(description=doc.splitlines()[0])
    found.add_argument("--out", type=Path, help="a folder, in place of the committed results")
    return found


def fit(objective, seed=0, callbacks=None, device="cpu"):
    """The result of a fit with every default, and its CPU seconds. Warnings stay in it."""
    calibration = ts.Calibration(objective, seed=seed)
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    began, level = time.process_time(), logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.TorchSPDEWarning)
            warnings.filterwarnings("ignore", module="lightning")
            options = dict.fromkeys(off, False) | {"accelerator": device, "devices": 1}
            lightning.Trainer(callbacks=callbacks, **options).fit(calibration)
    finally:
        logging.disable(level)
    return calibration.result, time.process_time() - began


def measure(scheme, resolution, sensors, snapshots):
    """Snapshots at equally spaced sensors, simulated a few hundred at a time."""
    counts = [min(250, snapshots - done) for done in range(0, snapshots, 250)]
    fields = (ts.simulate(scheme, *resolution, n, seed=seed) for seed, n in enumerate(counts))
    return ts.Observations(torch.cat([u.values(sensors).cpu() for u in fields]), scheme.spde.domain)


def summary(result):
    """The values and 90% intervals of a result, and what it says of itself."""
    return {
        "values": {name: value.tolist() for name, value in result.values.items()},
        "intervals": {name: [e.tolist() for e in ends] for name, ends in result.intervals.items()},
        "converged": result.converged,
        "misfit": result.misfit,
        "warnings": result.warnings,
    }


class Output:
    """The two files of a study."""

    def __init__(self, name, folder=None):
        self.numbers = (folder or ROOT / "experiments/results") / f"calibrate_{name}.json"
        self.picture = (folder or ROOT / "docs/images") / f"calibration_{name}.png"
        for path in (self.numbers, self.picture):
            path.parent.mkdir(parents=True, exist_ok=True)

    def save(self, found):
        rounded = json.loads(
            json.dumps(found), parse_float=lambda text: float(f"{float(text):.5g}")
        )
        rows = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rounded.items())
        draft = self.numbers.with_suffix(".part")
        draft.write_text("{\n" + ",\n".join(rows) + "\n}\n")
        draft.replace(self.numbers)

    def draw(self, draw, columns):
        """Save the figure that `draw` makes on so many axes."""
        figure = Figure(figsize=(4.2 * columns, 3.4), dpi=85, layout="constrained")
        draw(*figure.subplots(1, columns, squeeze=False)[0])
        figure.savefig(self.picture)
