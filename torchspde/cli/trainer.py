"""Running a Lightning module from the command line: quietly, and so that a stop loses nothing."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from torchspde.cli.config import Settings, section
from torchspde.cli.output import Output


class _Stop(lightning.Callback):
    """Turns Ctrl-C and SIGTERM into the end of the fit, once the present step is complete."""

    def __init__(self) -> None:
        self.signal: int | None = None

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        def note(number: int, frame: Any) -> None:
            if self.signal is not None:
                raise KeyboardInterrupt  # asked twice, so do not wait
            self.signal, trainer.should_stop = number, True
            with suppress(OSError):  # not print, which the signal may have interrupted
                os.write(2, b"\nStopping to save the results. Ctrl-C now would discard them.\n")

        # This late, so as to replace Lightning's handler, under which SIGTERM exits with code 0.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, note)


class _Progress(lightning.Callback):
    """Keeps one line up to date. Lightning's own bar counts steps, whose total nobody knows."""

    def __init__(self, status: Callable[[], str], wanted: bool | None) -> None:
        hidden = None if wanted is None else not wanted  # None: unless on a terminal
        self.status = status
        self.line = tqdm(bar_format="{elapsed}  {desc}", leave=False, disable=hidden)

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        if index:
            self.line.set_description_str(self.status())


def fit(
    module: lightning.LightningModule, settings: Settings, output: Output, status: Callable[[], str]
) -> int | None:
    """Fit under the settings' trainer. Returns the number of the signal that ended it, if any.

    `status` describes the run between its steps.
    """
    given = {"devices": 1, **section(settings, "trainer"), "enable_progress_bar": False}
    if given["devices"] != 1:
        raise ValueError("trainer.devices must be 1, since a run takes one process.")
    if given["logger"]:
        log = output.log_folder()
        given["logger"] = TensorBoardLogger(
            log.parent, name="", version=log.name, default_hp_metric=False, flush_secs=5
        )
    stop, progress = _Stop(), _Progress(status, settings["trainer.enable_progress_bar"])
    given["callbacks"] = [stop, progress]
    with _quiet(), _same_signals(), progress.line:
        try:
            trainer = lightning.Trainer(
                enable_checkpointing=False, enable_model_summary=False, **given
            )
        except (MisconfigurationException, ValueError) as error:
            raise ValueError(f"The trainer's settings cannot be used: {error}") from None
        try:
            trainer.fit(module)
        except SystemExit:  # what Lightning makes of a KeyboardInterrupt
            raise KeyboardInterrupt from None
    return stop.signal


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's notes on devices and its tips, none of which a flag could act on."""
    before = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logging.disable(before)


@contextmanager
def _same_signals() -> Iterator[None]:
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in before.items():
                signal.signal(number, handler)
