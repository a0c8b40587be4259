"""What the Lightning modules share: they make their own samples, so they need no data loader."""

import itertools
from collections.abc import Iterator
from typing import Any

import lightning


class LoaderFreeModule(lightning.LightningModule):
    """A module whose fit is one endless epoch, which it ends by setting `trainer.should_stop`.

    `validate` and `predict` each take a single step.
    """

    @property
    def trainer(self) -> lightning.Trainer:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: lightning.Trainer | None) -> None:
        # No hook runs before Lightning warns of a missing max_epochs, which is no fault here.
        if trainer is not None and trainer.max_epochs is None:
            trainer.fit_loop.max_epochs = -1
        lightning.LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def val_dataloader(self) -> Any:
        # A fit would otherwise validate before its first step and after its last.
        return iter(()) if self.trainer.state.fn == "fit" else [0]

    def predict_dataloader(self) -> Any:
        return [0]

    def writers(self) -> list[Any]:
        """The `SummaryWriter` of each TensorBoard logger of the trainer."""
        kind = lightning.pytorch.loggers.TensorBoardLogger
        return [logger.experiment for logger in self.loggers if isinstance(logger, kind)]
