"""An estimate, driven by a Lightning `Trainer` and logged as it goes."""

import math
import textwrap
import time
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger

from torchspde.errors import warn
from torchspde.multilevel.estimate import Estimate
from torchspde.multilevel.mlmc import MLMC
from torchspde.multilevel.run import Run
from torchspde.training import board
from torchspde.training.module import LoaderFreeModule

_PICTURES_SHARE = 0.03  # of the time that a run takes
_FIRST_PICTURES = 30.0  # seconds into a run


class Estimation(LoaderFreeModule):
    """Runs an estimator under `Trainer().fit`, `validate` or `predict`, with no data loader.

    The result equals that of the plain call with the same arguments, but carries no gradient.
    Under `fit` each step is one batch of samples, so callbacks and the trainer's limits apply.

    Args:
        mlmc: the estimator.
        tolerance, arguments: those of a call of `mlmc`, such as `seed` and `max_seconds`.

    Attributes:
        estimate: the `Estimate` after the latest batch, or None before the first.
        run: the estimator's `Run`, with `.done` and `.predicted_seconds`, or None.
    """

    def __init__(self, mlmc: MLMC, tolerance: float | None = None, **arguments: Any) -> None:
        super().__init__()
        if not isinstance(mlmc, MLMC):
            raise ValueError(f"Estimation takes an MLMC(scheme), not a {type(mlmc).__name__}.")
        self.automatic_optimization = False
        self.mlmc = mlmc
        self._arguments = {"tolerance": tolerance, **arguments}
        self.estimate: Estimate | None = None
        self.run: Run | None = None
        self._batches = 0
        self._pictures_due = math.inf
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            mlmc.start(**self._arguments)  # refuses bad arguments now, where they were written

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise ValueError("Estimation runs in one process. Use Trainer(devices=1).")
        self.estimate = self.run = None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.trainer.state.fn == "fit":
            raise ValueError("A checkpoint holds no samples to resume from. Leave out ckpt_path.")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Nothing is optimised, but Lightning counts steps only when an optimiser takes one.
        return torch.optim.SGD([torch.zeros(())], lr=0.0)

    def training_step(self, batch: Any, batch_index: int) -> None:
        if self._advance():
            self.trainer.should_stop = True
        self.optimizers().step()  # type: ignore[union-attr]
        self._report()

    def on_train_batch_start(self, batch: Any, batch_index: int) -> int | None:
        # min_steps or min_epochs may keep a trainer going when there is nothing left to do.
        if self.run is not None and self.run.done:
            self.trainer.fit_loop.min_epochs = 0
            self.trainer.fit_loop.epoch_loop.min_steps = None
            return -1
        return None

    def on_train_end(self) -> None:
        if self.run is not None and self.estimate is not None and not self.run.done:
            message = (
                f"The trainer stopped at step {self._batches}, before the estimate was "
                "complete. It was interrupted, or reached its max_steps or max_time."
            )
            self.estimate.warnings.append(message)
            self._log(final=True)
            warn(message)

    def validation_step(self, batch: Any, batch_index: int) -> None:
        self.predict_step(batch, batch_index)
        self._report()

    def predict_step(self, batch: Any, batch_index: int) -> dict[str, Any]:
        """The whole run. Returns `estimate.to_dict()`, with the mean under "mean"."""
        while not self._advance():
            pass
        assert self.estimate is not None
        return {"mean": self.estimate.mean, **self.estimate.to_dict()}

    def _advance(self) -> bool:
        """Run and log one batch. Returns whether the run is done."""
        # A trainer's mixed precision would round the paths, and its inference mode would leave
        # the estimate unusable in later autograd.
        exact = torch.autocast(self.device.type, enabled=False)
        with exact, torch.inference_mode(False), torch.no_grad():
            if self.run is None:
                self.run, self._batches = self.mlmc.start(**self._arguments), 0
                self._pictures_due = time.perf_counter() + _FIRST_PICTURES
            self.run.step()
            self.estimate = self.run.estimate()
        self._batches += 1
        self._log(final=self.run.done)
        return self.run.done

    def _report(self) -> None:
        """Show the state of the run to the progress bar, to callbacks and to `validate`."""
        assert self.run is not None and self.estimate is not None
        errors = {name: getattr(self.estimate, name) for name in ("rmse", "sampling_error", "bias")}
        logged = None if self.trainer.validating else False  # `validate` returns what is logged
        self.log_dict(errors, logger=logged, batch_size=1)
        shown = {}
        if self.estimate.tolerance:  # a bar has three decimals, too few for the error itself
            shown["rmse_over_tolerance"] = self.estimate.rmse / self.estimate.tolerance
        if self.run.predicted_seconds is not None and not self.run.done:
            shown["predicted_seconds"] = float(self.run.predicted_seconds)
        self.log_dict(shown, prog_bar=True, logger=logged, batch_size=1)

    def _log(self, final: bool) -> None:
        estimate, step, began = self.estimate, self._batches, time.perf_counter()
        assert estimate is not None and self.run is not None
        predicted = self.run.predicted_seconds
        pictures = final or began >= self._pictures_due
        for writer in self.writers():
            board.log_estimate(writer, estimate, step, images=pictures)
            if pictures:
                writer.add_text("summary", textwrap.indent(str(estimate), "    "), step)
                writer.flush()
        known = predicted is not None and predicted < board.LARGEST
        forecast = {"totals/predicted_seconds": predicted or 0.0} if known else {}
        for logger in self.loggers:
            numbers = {} if isinstance(logger, TensorBoardLogger) else board.flat(estimate)
            logger.log_metrics(numbers | forecast, step)
        if pictures:
            self._pictures_due = began + (time.perf_counter() - began) / _PICTURES_SHARE
