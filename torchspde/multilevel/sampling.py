"""One term of the telescoping sum: its samples, their moments, and the replay for gradients."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import torch
from torch import Tensor

from torchspde.engines.base import Resolution
from torchspde.engines.capture import check_replay
from torchspde.engines.observers import Observation, raw, rewrap
from torchspde.engines.paths import Paths
from torchspde.engines.solver import Solver
from torchspde.errors import DivergenceError
from torchspde.model.field import Field
from torchspde.multilevel.moments import PIVOT_SAMPLES, Moments
from torchspde.noise.streams import Purpose, Stream

_COMPILED_ENTRIES = 2**12  # below this, launching a kernel saves nothing


@dataclass(frozen=True)
class Space:
    """Observations as real vectors whose Euclidean norm is theirs (L² for a field).

    A coarser field's vector is the start of a finer one's, so vectors of different levels are
    compared by padding with zeros.
    """

    like: Observation  # any observation of the finest level, without its batch axis

    def rows(self, observed: Observation) -> Tensor:
        """A batch of observations as float64 `[batch, entries]`."""
        if not isinstance(observed, Field):
            return observed.reshape(len(observed), -1).double()
        wide = observed.coefficients.to(torch.complex128).resolve_conj()
        scaled = wide * observed.domain.multiplicity(wide.shape[-1], wide).sqrt()
        return torch.view_as_real(scaled.movedim(-1, 1)).flatten(1)

    def differences(self, observed: Sequence[Observation]) -> Tensor:
        """The rows of fine minus coarse observations, or of fine ones alone."""
        fine, *coarse = map(self.rows, observed)
        return fine - padded(coarse[0], fine.shape[1]) if coarse else fine

    def moments(self, observed: Sequence[Observation], pivot: Tensor | None) -> Moments:
        """The moments of `differences(observed)`."""
        fine = raw(observed[0])
        plain = fine.numel() >= _COMPILED_ENTRIES and fine.is_cpu and not fine.requires_grad
        if not plain or fine.dtype.to_real().itemsize < 4:
            return Moments.of(self.differences(observed), pivot)
        if pivot is None:
            pivot = self.differences([rewrap(o, raw(o)[:PIVOT_SAMPLES]) for o in observed]).mean(0)
        from torchspde.multilevel import compiled  # loading Numba takes time

        weights = pivot.new_ones(fine.shape[1:])
        if isinstance(self.like, Field):
            weights = weights * self.like.domain.multiplicity(fine.shape[-1], pivot).sqrt()
            weights = weights.movedim(-1, 0)
            tensors = [raw(o).movedim(-1, 1) for o in observed]
        else:
            tensors = [raw(o) for o in observed]
        columns = [tensor.reshape(len(tensor), -1).T for tensor in tensors]
        return compiled.moments(columns, weights.flatten(), pivot)

    def observation(self, vector: Tensor) -> Observation:
        """The float64 tensor or field that a vector stands for."""
        if not isinstance(self.like, Field):
            return vector.reshape(self.like.shape)
        pairs = vector.reshape(-1, *self.like.shape, 2).contiguous()
        scaled = torch.view_as_complex(pairs).movedim(0, -1)
        weight = self.like.domain.multiplicity(scaled.shape[-1], scaled).rsqrt()
        return self.like.with_coefficients(scaled * weight)

    def cotangent(self, vector: Tensor, observed: Observation) -> Tensor:
        """The weights on one observation's tensor that equal the weights `vector` on its row."""
        weights = raw(self.observation(vector))
        if not isinstance(observed, Field):
            return weights
        weights = weights[..., : observed.coefficients.shape[-1]]
        return weights * observed.domain.multiplicity(weights.shape[-1], weights)


def padded(vector: Tensor, entries: int) -> Tensor:
    """A coarser level's vector, or rows of them, with the zeros that a finer one has more."""
    missing = entries - vector.shape[-1]
    return torch.nn.functional.pad(vector, (0, missing)) if missing else vector


def padded_sum(vectors: Sequence[Tensor]) -> Tensor:
    """The sum of the vectors of several levels."""
    entries = max(len(vector) for vector in vectors)
    first, *others = (padded(vector, entries) for vector in vectors)
    return sum(others, first)


@dataclass
class Term:
    """The samples of Y = P(fine) − P(coarse), or of P(fine) alone on the coarsest level.

    The stream depends on the resolutions, and not on the level's number, so the samples stay
    valid when coarser levels are dropped.

    Attributes:
        moments: those of Y, over all samples so far; None before the first.
        fine_moments: those of P(fine), if `track_fine` is set.
        space: how the vectors of the moments map to observations.
    """

    solver: Solver
    fine: Resolution
    coarse: Resolution | None
    seed: int
    label: str = "Level 0"
    replicate: int = 0
    track_fine: bool = False
    moments: Moments | None = field(default=None, init=False)
    fine_moments: Moments | None = field(default=None, init=False)
    space: Space | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        resolutions = [self.fine] if self.coarse is None else [self.fine, self.coarse]
        index = tuple(number for resolution in resolutions for number in resolution)
        stream = Stream(self.seed, Purpose.ESTIMATION, index, self.replicate)
        self.paths = Paths(self.solver, resolutions, stream, self.label)
        self._batches: list[range] = []
        self._examples: list[Observation] = []

    @property
    def samples(self) -> int:
        """How many samples have been run."""
        return 0 if self.moments is None else self.moments.count

    def run(self, count: int, after_chunk: Callable[[int], bool] | None = None) -> None:
        """Run the next `count` samples, and add them to the moments.

        `after_chunk` is told the size of each finished chunk, and returns True to stop there.
        """
        first = self.samples
        for samples, observed in self._observe(range(first, first + count)):
            self._add(samples, observed)
            if after_chunk is not None and after_chunk(len(samples)):
                break
        self._batches.append(range(first, self.samples))

    def _observe(self, samples: range) -> Iterator[tuple[range, list[Observation]]]:
        """The chunks' observations, with the first joined until they can set the pivot."""
        chunks = self.paths.chunks(samples)
        for chunk in chunks:
            observed = self.paths.observe(chunk)
            while chunk.start == 0 and chunk.stop < min(PIVOT_SAMPLES, samples.stop):
                more = next(chunks)
                pairs = zip(observed, self.paths.observe(more), strict=True)
                observed = [rewrap(a, torch.cat([raw(a), raw(b)])) for a, b in pairs]
                chunk = range(more.stop)
            yield chunk, observed

    def _add(self, samples: range, observed: list[Observation]) -> None:
        if self.space is None:
            check_same_shape(observed[0], observed[-1])
            self._examples = [rewrap(o, raw(o)[:1].detach().clone()) for o in observed]
            self.space = Space(self._examples[0][0])
        self.moments = self._merged(self.moments, samples, observed)
        if self.track_fine:
            self.fine_moments = self._merged(self.fine_moments, samples, observed[:1])

    def _merged(self, old: Moments | None, samples: range, observed: list[Observation]) -> Moments:
        assert self.space is not None
        new = self.space.moments(observed, None if old is None else old.pivot)
        if not (new.fourth.is_meta or math.isfinite(new.fourth.item())):
            sizes = self.space.differences(observed).abs().nan_to_num(torch.inf, torch.inf)
            row = int(sizes.amax(1).argmax())
            raise DivergenceError(
                f"{self.label} ({self.fine.points} points, {self.fine.steps} steps): the quantity "
                f"of sample {samples[row]} is not finite, or too large to square, although its "
                "path is finite. Check the quantity's domain, or start from more steps."
            )
        return new if old is None else old + new

    def pull_back(self, batches: Sequence[range], weights: Tensor) -> list[Observation]:
        """Inside `Capture.replay`: add the gradient of Σ weights·Y over some ranges of samples.

        Returns each path's observations, summed to a batch of one.
        """
        assert self.space is not None
        fine, *coarse = (self.space.cotangent(weights, like) for like in self._examples)
        cotangents = [fine, *(-part for part in coarse)]
        totals: list[Tensor] = []
        for chunk in chain.from_iterable(map(self.paths.chunks, batches)):
            observed = self.paths.pull_back(chunk, cotangents)
            sums = [raw(o).sum(0, keepdim=True, dtype=_wide(o)) for o in observed]
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        return list(map(rewrap, self._examples, totals))

    def replay(self, weights: Tensor) -> None:
        """Add the gradient of weights·(mean of Y), and check that the samples repeat."""
        assert self.moments is not None and self.space is not None
        moments, count = self.moments, self.samples
        totals = self.pull_back(self._batches, weights[: len(moments.pivot)] / count)
        replayed = self.space.differences(totals)[0] / count
        if weights.is_meta or torch.equal(replayed, moments.mean):
            return
        sizes = self.space.rows(totals[0]).abs() / count + self.space.rows(self._examples[0]).abs()
        size = sizes.max() + (moments.second.max() / count).sqrt()
        check_replay(replayed, moments.mean, size, self.solver.spde.dtype)


def _wide(observed: Observation) -> torch.dtype:
    return torch.promote_types(raw(observed).dtype, torch.float64)


def check_same_shape(fine: Observation, coarse: Observation) -> None:
    """Raise unless two levels' observations can be subtracted."""
    if type(fine) is not type(coarse) or fine.shape != coarse.shape:
        raise ValueError(
            f"The quantity has shape {tuple(coarse.shape[1:])} on one level and "
            f"{tuple(fine.shape[1:])} on the next. It must be the same on all: return a Field, "
            "or fix the size, as in u.values(64), u.at(x) or u.spectrum(8)."
        )


def telescoped_mean(terms: Sequence[Term]) -> Observation:
    """The sum of the terms' means, coarsest first, as a differentiable float64 observation."""
    solver, space = terms[-1].solver, terms[-1].space
    assert space is not None

    def pull_back(cotangents: Sequence[Tensor]) -> None:
        for term in terms:
            term.replay(cotangents[0])

    total = padded_sum([term.moments.mean for term in terms if term.moments is not None])
    return space.observation(solver.attach([total], pull_back)[0])
