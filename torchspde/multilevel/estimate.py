"""The result of an estimation."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchspde.engines.observers import Observation
from torchspde.multilevel import statistics
from torchspde.multilevel.moments import Moments
from torchspde.multilevel.plans import Index, Plan
from torchspde.multilevel.sampling import Space, padded_sum
from torchspde.multilevel.statistics import Level, Rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(repr=False)
class Estimate:
    mean: Observation
    converged: bool
    tolerance: float | None
    work: int
    seconds: float
    seed: int
    engine: str
    engine_reason: str | None
    warnings: list[str]
    _space: Space
    _terms: Mapping[Index, tuple[Moments, float]]

    @cached_property
    def levels(self) -> Sequence[Level]:
        return [Level.of(index, *rest) for index, rest in self._terms.items()]

    @property
    def sampling_error(self) -> float:
        return statistics.sampling_error(self.levels)

    @property
    def bias(self) -> float:
        return statistics.bias(self.levels)

    @property
    def rmse(self) -> float:
        return math.hypot(self.sampling_error, 0 if math.isnan(self.bias) else self.bias)

    @property
    def rates(self) -> Rates:
        return statistics.fit_rates(self.levels)

    @property
    def plan(self) -> Plan:
        return Plan([i.fine for i in self._terms], [m.count for m, _ in self._terms.values()])

    @property
    def standard_error(self) -> Tensor:
        variances = padded_sum([m.variances / m.count for m, _ in self._terms.values()])
        like = self._space.like
        if isinstance(like, Tensor):
            return variances.sqrt().reshape(like.shape)
        total = variances.reshape(-1, *like.shape, 2).sum((0, -1)) / like.domain.length
        return torch.sqrt(total)[..., None].expand(*like.shape, like.points)

    def to_dict(self) -> dict[str, Any]:
        names = "rmse sampling_error bias converged tolerance work seconds seed engine"
        found = {name: getattr(self, name) for name in [*names.split(), "engine_reason"]}
        found |= {"warnings": self.warnings, "rates": self.rates._asdict()}
        return _strict(found | {"levels": [asdict(level) for level in self.levels]})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from torchspde import plots

        return plots.estimate(self, ax)

    def __repr__(self) -> str:
        return "\n".join([f"rmse {self.rmse:.3g}", *map(str, self.levels)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
