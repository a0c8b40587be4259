"""What all pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

Array = NDArray[np.float64]

MOST_CURVES = 8
LARGEST = 1e150  # matplotlib's own arithmetic overflows on the way to the largest float
LEGEND: dict[str, Any] = {"fontsize": "small", "edgecolor": "none"}
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}


def axes_of(ax: Axes | None) -> Axes:
    return figure_of(None, (6.4, 4.2)).subplots() if ax is None else ax


def figure_of(figure: Figure | None, size: tuple[float, float]) -> Figure:
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def drawable(values: Any) -> Array:
    """Numbers that can be drawn, with NaN for those that cannot."""
    values = values.detach().cpu().numpy() if hasattr(values, "detach") else values
    array = np.array(values, dtype=np.float64)
    return np.where(np.abs(array) < LARGEST, array, np.nan)


def positive(values: Any) -> Array:
    array = drawable(values)
    return np.where(array > 1 / LARGEST, array, np.nan)
