"""A fit, driven by a Lightning `Trainer` and logged as it goes."""

import inspect
import math
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.optim import Optimizer

from torchspde.calibration.objective import Objective, derived_seed, describe
from torchspde.calibration.parameters import MAX_ENTRIES, Parameters
from torchspde.calibration.result import CalibrationResult, Spectra
from torchspde.calibration.scoring import Scoring
from torchspde.errors import DivergenceError, warn
from torchspde.multilevel.estimate import Estimate
from torchspde.multilevel.mlmc import MLMC
from torchspde.noise.streams import resolve_seed
from torchspde.training import board
from torchspde.training.module import LoaderFreeModule

MOST_STEPS = 1000  # under a trainer that has no limit of its own
_FIRST_REFRESH = 16  # a first-order fit refreshes the plan then, and whenever its steps double
_PICTURES_SHARE = 0.05  # of the time that a fit takes
_LOGGED_ENTRIES = 32  # of one parameter; a larger one is logged by its norm
_GRADIENT, _OPTIMISER, _REFRESH, _RESULT, _VALIDATION = range(5)


class Calibration(LoaderFreeModule):
    """Minimises a loss under `Trainer().fit`, with no data loader.

    Args:
        objective: a `MomentLoss`, a `Likelihood`, or any module whose call returns a loss, such
            as one built from `MLMC` estimates. It is given `seed=` if it takes one.
        optimizer: an optimiser, or a function from parameters to whatever Lightning's
            `configure_optimizers` may return. By default the first two kinds of objective use
            Fisher scoring, which stops the trainer once it has converged, and others Adam.
        seed: fixes the whole fit. None draws one from torch's global generator.

    Attributes:
        losses: the loss before each step so far.
    """

    def __init__(
        self,
        objective: nn.Module,
        optimizer: Optimizer | Callable[[Iterable[nn.Parameter]], Any] | None = None,
        *,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(objective, nn.Module) or isinstance(objective, MLMC):
            raise ValueError(
                "Calibration takes a module whose call returns a loss, such as "
                f"MomentLoss(scheme, data), but got {type(objective).__name__}."
            )
        if not (optimizer is None or isinstance(optimizer, Optimizer) or callable(optimizer)):
            raise ValueError(
                "optimizer must be an optimiser, or a function such as "
                f"lambda parameters: torch.optim.Adam(parameters, lr=0.05), not {optimizer!r}."
            )
        self.objective, self.seed = objective, resolve_seed(seed)
        self.losses: list[float] = []
        self._given = optimizer
        self._result: CalibrationResult | None = None
        self._estimates: list[Estimate] = []
        self._numbers: dict[str, float] = {}
        self._step, self._pictures_due = 0, 0.0
        if not Parameters(objective).tensors:
            with self._seeded(self.seed):
                Parameters(objective).check_registered(self._loss(self.seed))

    @property
    def result(self) -> CalibrationResult:
        """The parameters after the latest fit, with their intervals and warnings."""
        if self._result is None:
            seed = derived_seed(self.seed, _RESULT)
            if isinstance(self.objective, Objective):
                self._result = self.objective.result(seed)
            else:
                self._result = self._plain_result()
        return self._result

    def forward(self, seed: int | None = None) -> Tensor:
        """The loss."""
        seed = resolve_seed(seed)
        with self._seeded(seed):
            return self._loss(seed)

    def _loss(self, seed: int, frozen: bool = False) -> Tensor:
        if isinstance(self.objective, Objective):
            return self.objective(seed, frozen=frozen)
        takes_seed = "seed" in inspect.signature(self.objective.forward).parameters
        loss = self.objective(seed=seed) if takes_seed else self.objective()
        if not isinstance(loss, Tensor) or loss.numel() != 1 or loss.is_complex():
            raise ValueError(
                f"The objective must return one real number as a tensor, but returned {loss!r}."
            )
        return loss.reshape(())

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        """Inside, calls without a seed follow from this one, and precision is the model's own."""
        with torch.random.fork_rng(devices=[]), torch.autocast(self.device.type, enabled=False):
            torch.default_generator.manual_seed(seed)
            yield

    def setup(self, stage: str) -> None:
        # Every rank must choose the same plan and the same steps, whatever seed it drew.
        self.seed = self.trainer.strategy.broadcast(self.seed)

    def configure_optimizers(self) -> Any:
        parameters, given = Parameters(self.objective), self._given
        if given is not None:
            return given if isinstance(given, Optimizer) else given(parameters.tensors)
        if isinstance(self.objective, Objective) and len(parameters) <= MAX_ENTRIES:
            return Scoring(self.objective, derived_seed(self.seed, _OPTIMISER))
        adam = torch.optim.Adam(parameters.tensors, lr=0.05, betas=(0.9, 0.99))
        # The schedule ignores max_steps, so that a resumed fit is the same fit.
        schedule = torch.optim.lr_scheduler.LambdaLR(adam, lambda step: 1 / (1 + (step / 100) ** 2))
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(self, optimizer: Optimizer, *args: Any, **named: Any) -> None:
        # Scoring would take a clipped gradient for a minimum, and bounds its own steps.
        if not isinstance(optimizer, Scoring):
            super().configure_gradient_clipping(optimizer, *args, **named)

    def on_train_start(self) -> None:
        self._result, self._pictures_due = None, 0.0

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        optimizer, step = self.trainer.optimizers[0], len(self.losses)
        self._numbers, self._step = {}, step
        if isinstance(optimizer, Scoring):
            optimizer.prepare()
        elif isinstance(self.objective, Objective):
            doubled = step >= _FIRST_REFRESH and step & (step - 1) == 0
            if step == 0 or (doubled and not self._frozen and not self.objective.is_current()):
                self.objective.refresh(derived_seed(self.seed, _REFRESH, step))

    @property
    def _frozen(self) -> bool:
        return isinstance(self.trainer.optimizers[0], torch.optim.LBFGS)

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        step = self._step
        seed = derived_seed(self.seed, _GRADIENT, 0 if self._frozen else step, self.global_rank)
        optimizer = self.trainer.optimizers[0]
        with self._seeded(seed), self._watching():
            if isinstance(optimizer, Scoring):
                loss = optimizer.loss(seed)
            else:
                loss = self._loss(seed, self._frozen)
        if not loss.isfinite():
            raise DivergenceError(
                f"The loss is {loss.item()} at step {step}. Lower the learning rate, or start "
                "from other parameters."
            )
        if not self._numbers:  # L-BFGS comes here several times in a step
            if batch_index == 0:
                Parameters(self.objective).check_registered(loss)
            self._numbers = {"loss": loss.item(), **self._values()}
            self.losses.append(loss.item())  # here, since checkpoints precede the batch's last hook
            self.log("loss", self._numbers["loss"], prog_bar=True, logger=False, batch_size=1)
        return loss

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Keep the estimates made inside, even by estimators that no module holds."""
        self._estimates = []

        def keep(module: nn.Module, arguments: Any, result: Any) -> None:
            if isinstance(module, MLMC):
                self._estimates.append(result)

        with nn.modules.module.register_module_forward_hook(keep):
            yield

    def _values(self) -> dict[str, float]:
        numbers = {}
        for name, value in Parameters(self.objective).natural().items():
            if value.numel() > _LOGGED_ENTRIES:
                numbers[f"parameters/{name}_norm"] = value.norm().item()
                continue
            for index, entry in enumerate(value.flatten().tolist()):
                numbers[f"parameters/{name}" + (f"_{index:02d}" if value.ndim else "")] = entry
        return numbers

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        parameters = Parameters(self.objective)
        norms = {
            f"steps/gradient_norm/{name}": tensor.grad.norm().item()
            for name, tensor in zip(parameters.names, parameters.tensors, strict=True)
            if tensor.grad is not None
        }
        self._numbers = {
            **norms,
            "steps/gradient_norm/all": math.hypot(*norms.values()),
            **self._numbers,
        }

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        self._log()
        trainer, self._result = self.trainer, None
        timed = any(isinstance(callback, Timer) for callback in trainer.callbacks)  # type: ignore[attr-defined]
        limited = trainer.max_steps != -1 or timed
        done = getattr(trainer.optimizers[0], "done", False)
        if done or (not limited and batch_index + 1 >= MOST_STEPS):
            trainer.should_stop = True

    def _log(self) -> None:
        step = self._step
        # The two estimates of a MomentLoss follow one plan, so one of them tells all.
        estimates = (
            self._estimates[:1] if isinstance(self.objective, Objective) else self._estimates
        )
        # TensorBoard sorts tags and opens the first two groups: the loss and the parameters.
        named = {"sampling" + f"_{n}" * bool(n) + "/": found for n, found in enumerate(estimates)}
        self._estimates = []
        numbers = {tag: value for tag, value in self._numbers.items() if abs(value) < 3e38}
        if numbers.get("loss", 0) > 0:
            numbers["loss/log10"] = math.log10(numbers["loss"])
        # A fit may take a dozen steps in all, so each is logged, whatever log_every_n_steps says.
        for logger in self.loggers:
            more: dict[str, float] = {}
            for prefix, estimate in named.items() if self.trainer.is_global_zero else ():
                if isinstance(logger, TensorBoardLogger):
                    board.log_estimate(logger, estimate, step, prefix)
                else:
                    more |= {prefix + tag: value for tag, value in board.flat(estimate).items()}
            logger.log_metrics(numbers | more, step)
        began = time.perf_counter()
        if began >= self._pictures_due and self.writers() and isinstance(self.objective, Objective):
            self._draw(self.objective.spectra(derived_seed(self.seed, _VALIDATION)), step + 1)
            self._pictures_due = began + (time.perf_counter() - began) / _PICTURES_SHARE

    def _draw(self, spectra: Spectra, step: int) -> None:
        from torchspde import plots

        shown = SimpleNamespace(spectra=spectra)
        for writer in self.writers():
            board.log_figure(
                writer, "pictures/spectrum", step, lambda f: plots.calibration(shown, f.subplots())
            )

    def on_train_end(self) -> None:
        result, step = self.result, len(self.losses)
        for logger in self.loggers:
            logger.log_metrics(self._values(), step)
        if result.spectra is not None:
            self._draw(result.spectra, step)
        for writer in self.writers():
            writer.add_text("summary", textwrap.indent(str(result), "    "), step)

    def _plain_result(self) -> CalibrationResult:
        """The values of a user's own loss, which has converged once it no longer falls."""
        losses, warnings = torch.tensor(self.losses, dtype=torch.float64), []
        count = len(losses) // 4
        converged = False
        if count >= 5:
            before, last = losses[-2 * count : -count], losses[-count:]
            noise = last.diff().std() / count**0.5
            slack = max(3 * noise, 1e-3 * (losses[0] - last.mean()))
            converged = bool((before.mean() - last.mean()).abs() <= slack)
        if not converged:
            warnings = [
                f"The fit has not converged: after {len(losses)} steps the loss has not settled. "
                "Train for more steps, or give another optimizer."
            ]
            warn(warnings[0])
        parameters = Parameters(self.objective)
        unknown = torch.full((len(parameters),), math.nan, dtype=torch.float64)
        return CalibrationResult(
            describe(parameters, unknown, unknown),
            converged=converged,
            objective=type(self.objective).__name__,
            loss=float(losses[-max(1, count) :].mean()),
            seed=self.seed,
            warnings=warnings,
        )

    def validation_step(self, batch: Any, batch_index: int) -> None:
        self.log("validation_loss", self.predict_step(batch, batch_index), batch_size=1)

    def predict_step(self, batch: Any, batch_index: int) -> Tensor:
        """The loss at the present parameters, under noise that no step has used."""
        with torch.inference_mode(False), torch.no_grad():
            return self(derived_seed(self.seed, _VALIDATION))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchspde"] = {"version": 1, "seed": self.seed, "losses": list(self.losses)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint.get("torchspde", {})
        if state.get("version") != 1:
            raise ValueError(
                "This checkpoint is not from a Calibration that this release can read."
            )
        self.seed, self.losses, self._result = state["seed"], list(state["losses"]), None
