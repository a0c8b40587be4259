"""The sums behind a level's moments, in one pass on whichever device has the samples."""

from torch import Tensor

from torchspde.engines.cuda import availability, tensors

_FEW_ROWS = 2**10  # a warp goes through the rows in turn, so more of them need many samples


def power_sums(columns: list[Tensor], weights: Tensor, pivot: Tensor) -> list[Tensor] | None:
    """Σ d, Σ d², Σ ‖d‖²·d and Σ ‖d‖⁴ in float64, or None if no kernel suits the tensors.

    Args:
        columns: one or two tensors `[rows, samples]`. The second may have fewer rows.
        weights, pivot: d is the columns' difference times each row's weight, less the pivot. A
            complex row is two entries of d.
    """
    fine = columns[0]
    gpu = availability.gpu_for(fine.device)
    if not isinstance(gpu, str):
        suits = len(fine) <= max(_FEW_ROWS, fine.shape[1])
        return tensors.power_sums(gpu, columns, weights, pivot) if suits else None
    if not fine.is_cpu:
        return None
    from torchspde.engines.cpu import moments  # loading Numba takes time

    return moments.power_sums(columns, weights, pivot)
