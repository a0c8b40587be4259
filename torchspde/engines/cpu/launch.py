"""Laying out a segment's memory, and running the kernels on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchspde.engines.base import Resolution, Segment
from torchspde.engines.cpu import sobol
from torchspde.engines.cpu.kernel import fft, forward, reverse
from torchspde.engines.cpu.kernel.records import (
    DRIFT,
    FORCING,
    LINEAR,
    MULTIPLIED,
    NOISE,
    Job,
    PathRecord,
    Variant,
)
from torchspde.engines.cpu.noise import key_table
from torchspde.engines.cpu.simd import threads
from torchspde.engines.cpu.simd.compiler import kernel, pack
from torchspde.engines.cpu.simd.values import VECTOR_BYTES
from torchspde.model.domain import sizes
from torchspde.model.spde import SPDE
from torchspde.noise.sobol import Lead

_TILE_POINTS = 128  # grid values times vectors of a tile that stays in the first-level cache
_TAPE_POINTS = 2048  # the same, times steps, of a tape that stays in the second
_WIDEST = 8


def values_of(spde: SPDE, resolution: Resolution) -> int:
    """How many grid values the program takes, for one sample."""
    (points,) = sizes(spde.padded(resolution.points))
    return points * spde.components * (1 if spde.multiplier is None else 2)


def widest(values: int) -> int:
    """The most vectors of samples that a tile with so many grid values has."""
    return max(1, min(_WIDEST, _TILE_POINTS // values))


def tape_bytes(spde: SPDE, resolutions: Sequence[Resolution], learn_decay: bool) -> int:
    """What a tile of one vector stores for each step of the finest path."""
    finest = resolutions[0]
    values = sum(values_of(spde, path) * path.steps for path in resolutions) / finest.steps
    return int(VECTOR_BYTES * (finest.cells * spde.components + values * (3 if learn_decay else 1)))


@dataclass(frozen=True)
class Pointwise:
    """The compiled program and its parameters. The addresses are 0 if there is none."""

    parameters: Tensor
    evaluate: int = 0
    pull_back: int = 0
    learnt: tuple[int, ...] = ()
    learnt_profiles: int = 0


class Inputs(NamedTuple):
    """A tensor of each kind for each path; or their gradients."""

    tables: Sequence[Any]
    profiles: Sequence[Any]
    states: Sequence[Any]


class Launch:
    """One run of a kernel over a segment."""

    def __init__(
        self, spde: SPDE, segment: Segment, inputs: Inputs, program: Pointwise, taped: bool
    ) -> None:
        self.spde, self.segment, self.program, self.dtype = spde, segment, program, spde.dtype
        finest, series = segment.resolutions[0], spde.domain.axes[0].series
        walls, multiplied = series != "periodic", spde.multiplier is not None
        self.variant = Variant(walls, walls or spde.dealias != 1, multiplied)
        self.parts = 1 if walls else 2
        samples, steps, values = len(segment.samples), len(segment.span), values_of(spde, finest)
        self.lanes = VECTOR_BYTES // self.dtype.itemsize
        vectors = -(-samples // self.lanes)
        self.threads = threads.thread_count(vectors, vectors * self.lanes * steps * values)
        width = min(widest(values), vectors // self.threads)
        self.width = width = (
            max(1, min(width, _TAPE_POINTS // (values * steps))) if taped else width
        )
        tiles = -(-vectors // width)
        self._used = len(segment.resolutions)  # the counters at the start of the scratch
        self.reacts = bool(program.evaluate) and spde.reaction is not None
        self.records = [
            self._record(*path)
            for path in zip(
                segment.resolutions, segment.strides, segment.saves, *inputs, strict=True
            )
        ]
        size = self.records[0].modes * width
        rows = 2 + (steps * self.parts // 2 if taped else 0)
        self.job = Job(
            paths=0,
            path_count=len(self.records),
            components=spde.components,
            sine=int(series == "sine"),
            keys=key_table(*segment.stream.keys(spde.components)),
            first_sample=segment.samples.start,
            sample_step=segment.samples.step,
            samples=samples,
            padded_samples=tiles * width * self.lanes,
            first_draw=segment.span.start,
            first_step=segment.span.start,
            stop_step=segment.span.stop,
            width=width,
            tiles=tiles,
            threads=self.threads,
            program=program.evaluate,
            reacts=int(self.reacts),
            pull_back=program.pull_back,
            parameters=program.parameters,
            work_offset=self._reserve(values // 2 * width),
            extra_offset=self._reserve(size * multiplied),
            spare_offset=self._reserve(max(fft.largest_radix(2 * r.pairs) for r in self.records)),
            noise_offset=self._reserve(spde.components * (2 * width + rows * size)),
            noise_length=2 * width + rows * size,
        )
        if segment.stream.sobol and (lead := segment.stream.sobol.lead(segment.stream)):
            self._add_lead(lead)

    def _add_lead(self, lead: Lead) -> None:
        """Let Sobol points drive some directions of the noise."""
        job, points = self.job, self.segment.resolutions[0].points
        self._generator = generator = sobol.Generator(lead, self.segment.samples)
        job.lead, job.lead_request = generator.function.address, generator.request
        vectors = sobol.padded_blocks(lead) * len(lead.rate) * self.width
        job.lead_offset = self._reserve(vectors // 2)
        job.lead_modes, job.lead_entries = sizes(lead.points)[0] // self.parts, lead.shape[-1]
        job.block_length, job.block_lag, job.turns = lead.length, lead.lag, lead.turns
        job.draws = int(lead.length > 1 or lead.points != points)
        job.first_draw = lead.block_start(job.first_step) // 4 * 4

    def _reserve(self, entries: int) -> int:
        self._used += entries
        return self._used - entries

    def _coefficients(self, modes: int) -> int:
        """The complex vectors that hold a tile's coefficients of all components."""
        return -(-self.spde.components * modes * self.width * self.parts // 2)

    def _slots(self, stride: int, points: int) -> tuple[list[int], np.ndarray]:
        """The slot of each row of a path's tables, and the factor that it takes there."""
        # The kernel's analysis gives twice the sum, and its real normals have the variance ½.
        analysis = self.spde.domain.length**0.5 / (2 * points)
        factors = {LINEAR: 1.0, DRIFT: analysis * self.reacts}
        factors |= dict.fromkeys(range(NOISE, NOISE + stride), (2 / self.parts) ** 0.5)
        factors |= {MULTIPLIED: analysis} if self.variant.multiplied else {}
        factors |= {FORCING: 1.0} if self.spde.domain.lifted else {}
        return list(factors), np.array(list(factors.values()))

    def _record(
        self,
        resolution: Resolution,
        stride: int,
        saves: Sequence[int],
        table: Tensor,
        profiles: Tensor,
        state: Tensor,
    ) -> PathRecord:
        components, modes, points = (
            self.spde.components,
            resolution.cells // self.parts,
            profiles.shape[1],
        )
        source = table.detach().numpy().reshape(len(table), components, -1)[..., :modes]
        slots, factors = self._slots(stride, points)
        rows = np.zeros((components, modes, self.variant.slots), dtype=source.dtype)
        rows[..., slots] = source.transpose(1, 2, 0) * factors
        tiled = 0
        if len(profiles):
            ordered = profiles.detach().numpy()[:, fft.order(points, self.variant.walls)]
            spread = ordered.reshape(-1, 1, 2, 1).repeat(self.width, 1).repeat(self.lanes, 3)
            tiled = torch.from_numpy(spread)  # type: ignore[assignment]
        state = state.resolve_conj().resolve_neg()
        return PathRecord(
            modes,
            points // 2,
            stride,
            torch.from_numpy(rows),
            *fft.plan(points, self.dtype),
            profiles=tiled,
            start=state,
            start_sample_stride=state.stride(0),
            start_component_stride=state.stride(1),
            start_mode_stride=state.stride(-1),
            saves=torch.from_numpy(np.array(saves, dtype=np.int64)),
            save_count=len(saves),
            state_offset=self._reserve(self._coefficients(modes)),
        )

    def _result(self, record: PathRecord, saves: int) -> Tensor:
        """Make the record's result, and view it as `[samples, saves, component?, entries]`."""
        state = self.spde.state_shape(record.modes * self.parts)
        kind = f"{'f' if self.variant.walls else 'c'}{self.parts * self.dtype.itemsize}"
        record.result = torch.from_numpy(np.empty((saves, *state, self.job.padded_samples), kind))
        return record.result.movedim(-1, 0)[: self.job.samples]

    def _run(self, emit: Any, outputs: np.ndarray) -> None:
        """Each thread gets zeroed scratch memory, and its own row of `outputs`."""
        compiled = kernel(emit, self.dtype, self.variant)
        self.job.paths = pack(*self.records)
        job = pack(self.job)

        def work(thread: int) -> None:
            scratch = np.zeros((self._used + 1) * 2 * VECTOR_BYTES, dtype=np.uint8)
            aligned = scratch.ctypes.data + -scratch.ctypes.data % (2 * VECTOR_BYTES)
            compiled(job, thread, aligned, outputs[thread].ctypes.data)

        threads.run(work, self.threads)

    def advance(self) -> tuple[list[Tensor], bool]:
        """Each path's saved states, and whether all are finite."""
        saved = [self._result(record, record.save_count) for record in self.records]
        failed = np.zeros((self.threads, 1), dtype=np.int64)
        self._run(forward.advance, failed)
        return saved, not failed.any()

    def _lay_out_reverse(self, record: PathRecord, cotangent: Tensor) -> int:
        """Give a record its tape and its sums. Returns how many totals it has."""
        job, components, slots = self.job, self.spde.components, self.variant.slots
        record.cotangent = cotangent = cotangent.resolve_conj().resolve_neg()
        record.cotangent_sample_stride, record.cotangent_save_stride, *strides = cotangent.stride()
        record.cotangent_component_stride, record.cotangent_mode_stride = strides[0], strides[-1]
        grid, state = record.pairs * self.width, self._coefficients(record.modes)
        inputs = grid * components * (1 + self.variant.multiplied)
        record.tape_length = 2 * inputs + state if job.learn_decay else inputs
        record.tape_offset = self._reserve(
            len(self.segment.span) // record.stride * record.tape_length
        )
        record.sums_offset = self._reserve(slots * state)
        record.program_sums_offset = self._reserve(
            job.learnt_profiles * grid + job.learnt_parameters
        )
        tables = components * record.modes * slots * self.parts
        return tables + job.learnt_profiles * 2 * record.pairs + job.learnt_parameters

    def pull_back(
        self, inputs: Inputs, cotangents: Sequence[Tensor], learn_start: bool
    ) -> tuple[Tensor, Inputs]:
        """The gradients of the parameters and of the inputs; of the states only if wanted."""
        job, program, ends = self.job, self.program, [0]
        job.learn_decay = int(self.segment.learn_decay)
        job.learnt_parameters, job.learnt_profiles = len(program.learnt), program.learnt_profiles
        for record, cotangent in zip(self.records, cotangents, strict=True):
            record.totals_offset = ends[-1]
            ends.append(ends[-1] + self._lay_out_reverse(record, cotangent))
        starts = [self._result(r, 1)[:, 0] if learn_start else None for r in self.records]
        shares = np.zeros((self.threads, ends[-1] + 8))  # a spare cache line keeps threads apart
        self._run(reverse.pull_back, shares)
        totals = np.split(shares.sum(0), ends[1:])
        parts = zip(
            *map(self._gradients, self.records, totals, inputs.tables, inputs.profiles), strict=True
        )
        tables, profiles, learnt = parts
        parameters = np.zeros(len(program.parameters))
        parameters[list(program.learnt)] = sum(learnt)
        return torch.from_numpy(parameters).to(self.dtype), Inputs(tables, profiles, starts)

    def _gradients(
        self, record: PathRecord, totals: np.ndarray, table: Tensor, profiles: Tensor
    ) -> tuple[Tensor, Tensor | None, np.ndarray]:
        """A path's totals as the gradients of its tables, its profiles and the parameters."""
        components, points, learnt = (
            self.spde.components,
            2 * record.pairs,
            self.job.learnt_profiles,
        )
        first = components * record.modes * self.variant.slots * self.parts
        own = totals[:first] if self.variant.walls else totals[:first].copy().view(np.complex128)
        slots, factors = self._slots(record.stride, points)
        rows = np.zeros((len(slots), components, table.shape[-1]), dtype=own.dtype)
        by_mode = own.reshape(components, record.modes, -1)[..., slots] * factors
        rows[..., : record.modes] = by_mode.transpose(2, 0, 1)
        by_profile = None
        if learnt:
            by_point = np.zeros(profiles.shape)
            order = fft.order(points, self.variant.walls)
            by_point[:learnt, order] = totals[first:][: learnt * points].reshape(learnt, points)
            by_profile = torch.from_numpy(by_point).to(self.dtype)
        by_table = torch.from_numpy(rows.reshape(table.shape)).to(table.dtype)
        return by_table, by_profile, totals[first + learnt * points :]
