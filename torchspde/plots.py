"""Pictures of fields, estimates, diagnostics and fits.

Each function draws on the axes or the figure that it is given, or else on a new pyplot figure.
"""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy.typing import NDArray

from torchspde.model.field import Field

if TYPE_CHECKING:
    from torchspde.multilevel.diagnostics import Diagnostics
    from torchspde.multilevel.estimate import Estimate

Array = NDArray[np.float64]

_MOST_CURVES = 8
_CURVE_POINTS = 512
_MOST_CELLS = 1024  # along each axis of a space-time picture
_LARGEST = 1e150  # matplotlib's own arithmetic overflows on the way to the largest float
_BANDED = "mean ± 2 standard errors"
_LEGEND: dict[str, Any] = {"fontsize": "small", "edgecolor": "none"}
_GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}


def field(field: Field, ax: Axes | None = None) -> Axes:
    """Curves over space for a few samples or times; for many times, a space-time picture.

    Of a batch of paths with a time axis, the first is drawn.
    """
    ax = _axes(ax)
    if field.shape.numel() == 0:
        raise ValueError("This Field is empty, so there is nothing to draw.")
    field, total = field.detach(), field.shape.numel()
    if field.times is None:
        rows = field.coefficients.reshape(total, -1)[:_MOST_CURVES]
        field = field.with_coefficients(rows)
        if total > _MOST_CURVES:
            ax.set_title(f"The first {_MOST_CURVES} of {total:,} samples")
    elif len(field.shape) > 1:
        paths = total // len(field.times)
        field = field[(0,) * (len(field.shape) - 1)]
        if paths > 1:
            ax.set_title(f"The first of {paths:,} samples")
    _draw_field(ax, field, "u")
    return ax


def thumbnail(shown: Field) -> bytes | None:
    """A small PNG under the field's own description, or None if it has no values."""
    if shown.shape.numel() == 0 or shown.coefficients.is_meta:
        return None
    figure = Figure(figsize=(5.6, 2.6), layout="constrained")
    ax = field(shown, figure.subplots())
    ax.set_title(f"{shown!r}\n{ax.get_title()}".strip(), fontsize="small")
    figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
    return picture.getvalue()


def estimate(estimate: "Estimate", ax: Axes | None = None) -> Axes:
    """The estimated mean, with two standard errors of its sampling on either side.

    A single number is drawn as it settles while the levels are added.
    """
    ax, mean = _axes(ax), estimate.mean.detach()
    band, times = 2 * _array(estimate.standard_error), estimate.times
    if isinstance(mean, Field):
        _draw_field(ax, mean, _BANDED, band)
    elif mean.numel() == 1:
        _draw_partial_sums(ax, estimate)
    elif times is not None and mean.ndim <= 2 and len(mean) == len(times) > 1:
        _draw_series(ax, _array(times), _array(mean), band)
    else:
        ax.errorbar(range(mean.numel()), _array(mean).ravel(), band.ravel(), **_bars(band.size))
        entry = "entry" if mean.ndim == 1 else f"entry of {list(mean.shape)}, row by row"
        ax.set(xlabel=entry, ylabel=_BANDED)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"RMS error {estimate.rmse:.2e}"
    if estimate.tolerance is not None:
        title += f", tolerance {estimate.tolerance:.2e}"
        title += "" if estimate.converged else "\nNot converged"
    ax.set_title(title)
    return ax


def levels(estimate: "Estimate", figure: Figure | None = None) -> Figure:
    """The mean, variance, sample count and kurtosis of each level's correction."""
    figure = _figure(figure, (6.4, 4.8))
    axes = figure.subplots(2, 2, sharex=True)
    _draw_levels(axes.flat, estimate)
    for ax in axes[0]:
        ax.set_xlabel("")
    return figure


def summary(result: "Estimate", paths: Field, figure: Figure | None = None) -> Figure:
    """A few sample paths above an estimate's mean, and its levels beside them."""
    figure = _figure(figure, (11, 5.6))
    axes = figure.subplot_mosaic("pab\nmcd", width_ratios=[2, 1, 1])
    field(paths, axes["p"]).set_title(f"{len(paths)} samples at the final time")
    estimate(result, axes["m"])
    _draw_levels([axes[name] for name in "abcd"], result)
    return figure


def diagnostics(diagnostics: "Diagnostics", figure: Figure | None = None) -> Figure:
    """How mean, variance and cost scale with the level, two checks, and what MLMC saves."""
    figure = _figure(figure, (11, 6.2))
    mean, variance, cost, kurtosis, telescoping, saving = figure.subplots(2, 3).flat
    table, rates = diagnostics.levels, diagnostics.rates
    for ax, name in ((mean, "mean_norm"), (variance, "variance")):
        _by_level(ax, table, f"fine_{name}", label="the quantity", color="C1", marker="s")
    _draw_decay(mean, variance, table, rates, label="its correction")
    _by_level(cost, table, "cost", "Cost of a sample")
    _draw_rate(cost, _column(table, "cost"), "γ", rates.gamma, sign=1)
    _by_level(kurtosis, table, "kurtosis", "Kurtosis", scale="linear")
    kurtosis.axhline(100, label="above this, variances are unsure", **_GUIDE)
    _by_level(telescoping, table, "telescoping", "Telescoping check", scale="linear")
    telescoping.axhline(1, label="above this, levels disagree", **_GUIDE)
    for ax in (kurtosis, telescoping):
        ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
        ax.legend(**_LEGEND)
    _draw_savings(saving, diagnostics.savings)
    return figure


def calibration(result: Any, ax: Axes | None = None) -> Axes:
    """The fitted spectrum of a `CalibrationResult` against the observed one."""
    spectra = result.spectra
    if spectra is None:
        raise ValueError("This fit has no spectrum to draw, since it was not made to data.")
    ax, k = _axes(ax), _array(spectra.wavenumbers)
    observed, error = _positive(spectra.observed), 2 * _array(spectra.observed_error)
    style: dict[str, Any] = {"fmt": "o", "markersize": 3.5, "elinewidth": 1, "color": "0.25"}
    # A bar that reaches zero would stretch a logarithmic axis without end.
    bars = [np.minimum(error, 0.99 * observed), error]
    ax.errorbar(k, observed, bars, label="observed ± 2 standard errors", **style)
    ax.plot(k, _positive(spectra.fitted), color="C3", linewidth=2, label="fitted")
    if np.isfinite(observed).any():
        ax.set_yscale("log")
    ax.set(xlabel="wavenumber k", ylabel="power of the mode", title=f"Spectrum of the {spectra.of}")
    ax.legend(**_LEGEND)
    return ax


def _axes(ax: Axes | None) -> Axes:
    return _figure(None, (6.4, 4.2)).subplots() if ax is None else ax


def _figure(figure: Figure | None, size: tuple[float, float]) -> Figure:
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def _array(values: Any) -> Array:
    """Numbers that can be drawn, with NaN for those that cannot."""
    values = values.detach().cpu().numpy() if hasattr(values, "detach") else values
    array = np.array(values, dtype=np.float64)
    return np.where(np.abs(array) < _LARGEST, array, np.nan)


def _positive(values: Any) -> Array:
    array = _array(values)
    return np.where(array > 1 / _LARGEST, array, np.nan)


def _column(table: Sequence[Any], name: str) -> Array:
    return _array([getattr(level, name) for level in table])


def _around(values: Array) -> Array:
    """Periodic values with the first repeated at the end, so that a curve spans the domain."""
    return np.concatenate([values, values[..., :1]], axis=-1)


def _draw_field(ax: Axes, field: Field, name: str, band: Array | None = None) -> None:
    """Draw a single function, or those along one axis of samples or of times."""
    points, length = max(field.points, _CURVE_POINTS), field.domain.length
    if field.times is not None and len(field.times) > _MOST_CURVES:
        # A picture has no more pixels than this, and every cell of it costs time and memory.
        count = min(len(field.times), _MOST_CELLS)
        field = field[np.linspace(0, len(field.times) - 1, count).round().astype(int).tolist()]
        points = min(points, _MOST_CELLS)
    x = np.linspace(0, length, points + 1)
    rows = _around(_array(field.values(points))).reshape(-1, points + 1)
    times = None if field.times is None else _array(field.times)
    ax.set(xlabel="x", xlim=(0, length))
    if times is not None and len(times) > _MOST_CURVES:
        mesh = ax.pcolormesh(x, times, rows, shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=name if band is None else "mean")
        ax.set_ylabel("t")
        return
    in_order = times is not None and len(rows) > 1
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(rows)))
    for number, row in enumerate(rows):
        label = None if times is None else f"t = {times[number]:.4g}"
        (line,) = ax.plot(
            x, row, color=shades[number] if in_order else None, label=label, linewidth=1.1
        )
        if band is not None:
            known = _around(band.reshape(len(rows), -1)[number])
            half = np.interp(x, np.linspace(0, length, len(known)), known)
            ax.fill_between(x, row - half, row + half, color=line.get_color(), alpha=0.25, lw=0)
    ax.set_ylabel(name)
    if times is not None:
        ax.legend(**_LEGEND)


def _bars(count: int) -> dict[str, Any]:
    return {"fmt": "o", "markersize": 4, "capsize": 3 * (count <= 40)}


def _draw_partial_sums(ax: Axes, estimate: "Estimate") -> None:
    terms = estimate._terms
    sums = np.cumsum([_array(term.mean).item() for term in terms])
    bars = 2 * np.sqrt(np.cumsum(_array([term.error for term in terms]) ** 2))
    ax.errorbar(range(len(terms)), sums, bars, linestyle="-", linewidth=1, **_bars(len(terms)))
    ax.axhline(np.nan_to_num(sums[-1]), label=f"{sums[-1]:.6g}", **_GUIDE)
    ax.set(xlabel="last level in the sum", ylabel=_BANDED, xlim=(-0.4, len(terms) - 0.6))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(**_LEGEND)


def _draw_series(ax: Axes, times: Array, values: Array, band: Array) -> None:
    """Each entry of a tensor against time, which is its first axis."""
    curves, bars = (part.reshape(len(times), -1).T for part in (values, band))
    for number, (curve, bar) in enumerate(zip(curves[:_MOST_CURVES], bars, strict=False)):
        style: dict[str, Any] = {"label": f"entry {number}", "linestyle": "-", "linewidth": 1}
        ax.errorbar(times, curve, bar, **style, **_bars(len(times)))
    ax.set(xlabel="t", ylabel=_BANDED)
    if len(curves) > 1:
        ax.legend(title=f"of {len(curves)}" if len(curves) > _MOST_CURVES else None, **_LEGEND)


def _draw_levels(axes: Any, estimate: "Estimate") -> None:
    mean, variance, samples, kurtosis = axes
    table = estimate.levels
    _draw_decay(mean, variance, table, estimate.rates)
    _by_level(samples, table, "samples", "Samples")
    _by_level(kurtosis, table, "kurtosis", "Kurtosis", scale="linear")
    kurtosis.set_ylim(bottom=0)


def _draw_decay(mean: Axes, variance: Axes, table: Sequence[Any], rates: Any, **style: Any) -> None:
    _by_level(mean, table, "mean_norm", "Norm of the mean", **style)
    _draw_rate(mean, _column(table, "mean_norm"), "α", rates.alpha)
    _by_level(variance, table, "variance", "Variance", **style)
    _draw_rate(variance, _column(table, "variance"), "β", rates.beta)


def _by_level(
    ax: Axes, table: Sequence[Any], name: str, title: str = "", scale: str = "log", **style: Any
) -> None:
    values = _column(table, name)
    if scale == "log" and (values > 1 / _LARGEST).any():
        values = _positive(values)
        ax.set_yscale("log")
        if np.nanmax(values) > 10 * np.nanmin(values):
            ax.yaxis.set_minor_formatter(NullFormatter())
    ax.plot(values, **{"marker": "o", "markersize": 4, "color": "C0", **style})
    ax.set(title=title, xlabel="level", xlim=(-0.4, len(values) - 0.6))
    ax.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
    ax.grid(alpha=0.25)


def _draw_rate(ax: Axes, values: Array, symbol: str, rate: float, sign: int = -1) -> None:
    """A line with the slope of a fitted rate, through the last corrections."""
    at = np.arange(1, len(values))
    with np.errstate(all="ignore"):
        offsets = np.log2(values[1:]) - sign * rate * at
        known = offsets[np.isfinite(offsets)]
        if len(known) > 1:
            line = _positive(2 ** (known[-3:].mean() + sign * rate * at))
            ax.plot(at, line, label=f"{symbol} = {rate:.2f}", **_GUIDE)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**_LEGEND)


def _draw_savings(ax: Axes, savings: Sequence[Any]) -> None:
    tolerances, factors = (_positive(_column(savings, name)) for name in ("tolerance", "factor"))
    ax.plot(tolerances, factors, marker="o", markersize=4)
    if np.isfinite(tolerances * factors).any():
        ax.set(xscale="log", yscale="log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.invert_xaxis()
    ax.set(title="Times cheaper than plain Monte Carlo", xlabel="tolerance")
    ax.grid(alpha=0.25)
