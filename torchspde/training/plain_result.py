"""Results that hold a fit's values, and no intervals."""

import math

import torch
from torch import nn

from torchspde.calibration.objective import describe
from torchspde.calibration.parameters import Parameters
from torchspde.calibration.result import CalibrationResult
from torchspde.errors import warn
from torchspde.training import weights


def of_own_loss(objective: nn.Module, losses: list[float], seed: int) -> CalibrationResult:
    """That of a user's own loss, which has converged once it no longer falls."""
    state = _unsettled(losses, must_fall=bool(weights.split(objective)[1]))
    if state is None:
        return _result(objective, losses, seed, None)
    warn(
        doubt := f"The fit has not converged: after {len(losses)} steps the loss {state}. "
        "Train for more steps, or give another optimizer."
    )
    return _result(objective, losses, seed, doubt)


def stopped(objective: nn.Module, losses: list[float], seed: int, reason: str) -> CalibrationResult:
    """That of a fit which a signal has stopped."""
    warn(
        doubt := f"The fit was stopped by {reason} after {len(losses)} steps, so it has not "
        "converged, and has no intervals. Resume it from its checkpoint."
    )
    return _result(objective, losses, seed, doubt)


def unappraised(objective: nn.Module, losses: list[float], seed: int) -> CalibrationResult:
    """That of `appraise=False`. The user chose it, so its doubt is noted and not issued."""
    doubt = (
        "The fit was not appraised, so it has no intervals and does not count as converged. "
        "objective.result() appraises it."
    )
    return _result(objective, losses, seed, doubt)


def _unsettled(history: list[float], must_fall: bool) -> str | None:
    """What is amiss with the losses. A network starts untrained, so its loss `must_fall`."""
    losses, count = torch.tensor(history, dtype=torch.float64), len(history) // 4
    if count < 5:
        return "has not settled"
    before, last = losses[-2 * count : -count], losses[-count:]
    noise, fall = last.diff().std(), losses[0] - last.mean()
    if not (before.mean() - last.mean()).abs() <= max(3 * noise / count**0.5, 1e-3 * fall):
        return "has not settled"
    return "has not fallen beyond its noise" if must_fall and not fall > 3 * noise else None


def _result(
    objective: nn.Module, losses: list[float], seed: int, doubt: str | None
) -> CalibrationResult:
    parameters = Parameters(objective)
    unknown = torch.full((len(parameters),), math.nan, dtype=torch.float64)
    latest = torch.tensor(losses[-max(1, len(losses) // 4) :], dtype=torch.float64)
    return CalibrationResult(
        describe(parameters, unknown, unknown),
        converged=doubt is None,
        objective=type(objective).__name__,
        loss=float(latest.mean()),
        seed=seed,
        warnings=[] if doubt is None else [doubt],
    )
