"""Running the kernel over a segment."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspde.engines.base import Resolution, Segment
from torchspde.engines.gpu import source, tiles
from torchspde.engines.step.program import Program
from torchspde.engines.step.terms import Terms
from torchspde.model.axis import moved
from torchspde.model.domain import sizes
from torchspde.noise import trials

_WARPS = 8  # a thread for each coefficient of the smallest tile; fewer spill registers


class Launcher:
    """The kernel of an equation, with its parameters as they are now.

    Each of the coupled paths gets a launch of its own, which draws its share of the noise again.
    So a coarse path costs the fine one no registers, and one kernel serves any coupling.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, self.spde = terms, terms.spde
        spde, self._linear = terms.spde, terms.program.is_linear
        self.variant = source.Variant(
            Program() if self._linear else terms.program,
            spde.components,
            spde.domain.is_complex,
            spde.multiplier is not None,
            spde.domain.lifted,
        )
        self._parameters = _readable(terms.parameters.detach().to(spde.device))

    @torch.no_grad()
    def advance(
        self, segment: Segment, tables: Sequence[Tensor], states: Sequence[Tensor]
    ) -> list[Tensor]:
        """Each path's saved states. Nothing here waits for the device."""
        paths = zip(
            segment.resolutions, segment.strides, segment.saves, tables, states, strict=True
        )
        return [self._path(segment, *path) for path in paths]

    def _path(
        self,
        segment: Segment,
        resolution: Resolution,
        stride: int,
        saves: Sequence[int],
        table: Tensor,
        state: Tensor,
    ) -> Tensor:
        from torchspde.noise.triton_kernel import seed_of  # Triton is optional

        spde, samples, span = self.spde, segment.samples, segment.span
        (points,), (padded,) = sizes(resolution.points), sizes(spde.padded(resolution.points))
        tile = tiles.Tile.of(spde, points)
        if self._linear:  # f = c·u acts on each mode alone, so it joins the tables
            table = torch.cat([table[:1] + self._parameters[0] * table[1:2], table[1:]])
        at = torch.tensor(saves, dtype=torch.int64, device="cpu") * stride - span.start
        result = state.new_empty(len(samples), len(saves), *spde.state_shape(points))
        trials.launch(
            source.kernel(self.variant),
            -(-len(samples) // tile.samples),
            spde.device,
            *map(_readable, (state, result, table)),
            *tiles.matrices(spde.domain, points, padded, spde.dtype, spde.device),
            _readable(self.terms.profiles(resolution, table)),
            self._parameters,
            moved(at.int(), spde.device),
            *map(seed_of, segment.stream.keys(spde.components)),
            *(samples.start, samples.step, len(samples), span.start),
            *(len(span), stride, len(saves), tiles.mode_count(spde.domain, points), padded),
            ROWS=tiles.ROWS,
            PACKED=tile.packed,
            MODES=tile.modes,
            POINTS=tile.points,
            num_warps=_WARPS,
            num_stages=1,
            enable_fp_fusion=True,
        )
        return result


def _readable(tensor: Tensor) -> Tensor:
    """Adjacent real numbers, at an address that is not null; the same memory if it has them."""
    if tensor.numel() == 0:
        return tensor.new_empty(1)
    tensor = tensor.resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
