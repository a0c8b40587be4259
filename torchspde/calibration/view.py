"""The model and the data as the same sensors see them."""

from collections.abc import Callable, Hashable, Iterator

import torch
from torch import Tensor

from torchspde import checks
from torchspde.calibration.observations import Observations
from torchspde.model.field import Field

DEFAULT_MODES = 16


class View:
    """Linear maps from the model's fields, and from the data's values, to what is compared.

    Attributes:
        like: a tensor of the model's dtype and device.
        centre, spread: the data's overall mean and standard deviation.
    """

    def __init__(self, data: Observations, like: Tensor, modes: int = DEFAULT_MODES) -> None:
        self.data, self.like, self._default = data, like, min(modes, data.resolved)
        self.centre = float(data.values.nanmean())
        self.spread = float((data.values - self.centre).square().nanmean().sqrt()) or 1.0
        self._maps: dict[Hashable, Tensor] = {}

    def count(self, modes: int | None) -> int:
        """The number of modes that a statistic asks for, or else the default."""
        count = self._default if modes is None else checks.integer("A statistic's modes", modes)
        if count > self.data.resolved:
            raise ValueError(
                f"A statistic asks for {count} modes, but the data resolve only "
                f"{self.data.resolved}. Ask for no more than that."
            )
        return count

    def _held(self, field: Field) -> int:
        return min(field.points // 2, self.data.modes or field.points)

    def _apply(self, field: Field, key: Hashable, of_values: Callable[[Tensor], Tensor]) -> Tensor:
        """A linear function of the sensors' values, as one small product with the coefficients."""
        held = self._held(field)
        parts = torch.view_as_real(field.coefficients.resolve_conj()).flatten(-2)[..., : 2 * held]

        def build() -> Tensor:
            return torch.cat([of_values(values) for values in self._waves(held)])

        return parts @ self._cached((key, held), build, parts)

    def _cached(self, key: Hashable, build: Callable[[], Tensor], like: Tensor) -> Tensor:
        key = (key, like.dtype, like.device)
        if key not in self._maps:
            with torch.inference_mode(False):
                self._maps[key] = build().to(like.device, like.dtype)
        return self._maps[key]

    def _waves(self, count: int) -> Iterator[Tensor]:
        """The sensors' values for a unit real, then imaginary, part of each mode; in blocks."""
        for modes in torch.arange(count).split(1 + 2**20 // len(self.data.sensors)):
            basis = self.data.sensors.basis(modes).conj() * torch.where(modes == 0, 1, 2)
            yield torch.view_as_real(basis).flatten(1).T

    def aliased(self, beyond: Tensor, count: int) -> Tensor:
        """What modes with the covariances `beyond` add to those of the sensors' lowest modes."""
        sensors, modes = self.data.sensors, torch.arange(len(beyond))

        def build() -> Tensor:
            signed = torch.cat([modes, -modes])
            if sensors.regular:
                return (signed % len(sensors))[:, None] == torch.arange(count)
            analysis, blocks = sensors.analysis(count), signed.split(1 + 2**20 // len(sensors))
            return torch.cat([(sensors.basis(b).T @ analysis).abs().square() for b in blocks])

        shares = self._cached(("aliased", count, len(beyond)), build, beyond.real)
        parts = torch.view_as_real(torch.cat([beyond, beyond.conj()]))
        return torch.view_as_complex(shares.T @ parts)

    def added_variance(self, beyond: Tensor, columns: range, count: int | None) -> Tensor:
        """What modes with the variances `beyond` add to the variances of `values`."""
        sensors = self.data.sensors
        if count is None:
            return 2 * beyond.real.sum() / sensors.domain.length
        if sensors.regular:
            aliased = self.aliased(beyond, count).real
            return aliased @ sensors.domain.multiplicity(count, aliased) / sensors.domain.length

        def build() -> Tensor:
            smoothing = self.smoothing(columns, count)
            squares = torch.cat([(values @ smoothing) ** 2 for values in self._waves(len(beyond))])
            return squares.unflatten(0, (-1, 2)).mean(1)

        return beyond.real @ self._cached(
            ("added", columns, count, len(beyond)), build, beyond.real
        )

    def modes(self, field: Field, count: int) -> Tensor:
        """The lowest modes of the sensors' values, aliases included."""
        sensors = self.data.sensors
        if sensors.regular and self._held(field) <= len(sensors) - count + 1:
            return field.modes(count)

        def analysed(values: Tensor) -> Tensor:
            return torch.view_as_real(self.data_modes(values, count)).flatten(1)

        return torch.view_as_complex(self._apply(field, count, analysed).unflatten(-1, (-1, 2)))

    def smoothing(self, columns: range, count: int) -> Tensor:
        """The map from all sensors' values to their lowest modes' values at some of them."""
        sensors = self.data.sensors
        basis = sensors.basis(torch.arange(count))[columns]
        basis = basis * self.data.domain.multiplicity(count, basis)
        return (sensors.analysis(count) @ basis.T).real

    def values(self, field: Field, columns: range, count: int | None) -> Tensor:
        """The values at some sensors, smoothed to `count` modes unless that is None."""

        def chosen(values: Tensor) -> Tensor:
            return values[:, columns] if count is None else values @ self.smoothing(columns, count)

        return self._apply(field, (columns, count), chosen)

    def seen(self, field: Field) -> Field:
        """The field that the sensors' values stand for."""
        sensors, field = self.data.sensors, field.resize(2 * self._held(field))
        if sensors.regular and self._held(field) <= sensors.resolved:
            return field.resize(2 * sensors.resolved)
        return sensors.field(sensors.read(field))

    def filled(self, rows: Tensor) -> Tensor:
        """Rows without gaps that keep each column's mean, and scatter as its few values imply."""
        present = ~rows.isnan()
        if present.all():
            return rows
        if not present.any(0).all():
            raise ValueError(
                "A sensor has no value at one of the times that are compared. Leave that sensor "
                "or that time out, or use Likelihood, which takes any gaps."
            )
        mean = rows.nanmean(0)
        return mean + (rows - mean).nan_to_num() / present.double().mean(0)

    def data_modes(self, values: Tensor, count: int) -> Tensor:
        """The lowest modes of rows of values, without bias from their gaps."""
        return self.filled(values).to(torch.complex128) @ self.data.sensors.analysis(count)

    def data_products(self, first: Tensor, second: Tensor, count: int) -> Tensor:
        """The modes of `first` times the conjugate ones of `second`, without bias from gaps.

        Each product of two values is weighted by how seldom both are present.
        """
        products = self.data_modes(first, count) * self.data_modes(second, count).conj()
        if not (first.isnan().any() or second.isnan().any()):
            return products
        left, right = (~first.isnan()).double(), (~second.isnan()).double()
        together = left.T @ right / len(left)
        if not together.all():
            raise ValueError(
                "Two of the sensors never have values together, so their covariance is unknown. "
                "Leave one out, or use Likelihood, which takes any gaps."
            )
        excess = (1 / together - 1 / torch.outer(left.mean(0), right.mean(0))).to(products.dtype)
        first, second = ((rows - rows.nanmean(0)).nan_to_num() for rows in (first, second))
        corrections = [
            (((first * weights) @ excess) * (second * weights.conj())).sum(1)
            for weights in self.data.sensors.analysis(count).T
        ]
        return products + torch.stack(corrections, dim=1)
