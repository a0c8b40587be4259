"""The CPU's back end: laying out a segment's memory, and running the kernel on it."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchspde.engines.base import Appetite, Resolution, Segment
from torchspde.engines.cpu import sobol
from torchspde.engines.cpu.kernel import fft, sweeps
from torchspde.engines.cpu.kernel.records import Base, Job, PathRecord, Variant
from torchspde.engines.cpu.noise import key_table
from torchspde.engines.cpu.simd import threads
from torchspde.engines.cpu.simd.compiler import kernel, pack
from torchspde.engines.cpu.simd.values import VECTOR_BYTES
from torchspde.engines.cpu.translation import Shape, translate
from torchspde.engines.fused import Inputs
from torchspde.engines.step.description import Learnt, Step, transposed
from torchspde.model.domain import sizes
from torchspde.model.spde import SPDE
from torchspde.noise.sobol import Lead

_CHUNK_WORK = 2**25  # point-steps that make the cost of a call negligible
_TILE_POINTS = 128  # grid values times vectors of a tile that stays in the first-level cache
_TAPE_POINTS = 2048  # the same, times steps, of a tape that stays in the second
_WIDEST = 8


def _points(spde: SPDE, resolution: Resolution) -> int:
    (points,) = sizes(spde.padded(resolution.points))
    return points


def _values(spde: SPDE, step: Step, resolution: Resolution) -> int:
    """How many grid values the programs take, for one sample."""
    grids = sum(len(stage.inputs) for stage in step.stages)
    return _points(spde, resolution) * max(grids, step.components)


def _widest(values: int) -> int:
    """The most vectors of samples that a tile with so many grid values has."""
    return max(1, min(_WIDEST, _TILE_POINTS // values))


class CpuBackend:
    """Runs tiles of samples, one in each vector lane, on torch's threads."""

    name = "fused"

    def __init__(self, spde: SPDE) -> None:
        self.spde = spde

    def prepare(self, *_: object) -> None:
        """One kernel serves every grid."""

    def appetite(
        self, steps: Sequence[Step], resolutions: Sequence[Resolution], learnt: Learnt
    ) -> Appetite:
        spde, finest, count = self.spde, resolutions[0], torch.get_num_threads()
        values = _values(spde, steps[0], finest)
        least = count * _widest(values) * VECTOR_BYTES // spde.dtype.itemsize
        pairs = zip(steps, resolutions, strict=True)
        taped = sum(_values(spde, step, path) * path.steps for step, path in pairs) / finest.steps
        tape = finest.cells * spde.components + taped * (3 if learnt.all_rows else 1)
        best = max(least, _CHUNK_WORK // (values * finest.steps))
        return Appetite(least, best, 0, int(count * VECTOR_BYTES * tape))

    def advance(
        self, steps: Sequence[Step], segment: Segment, inputs: Inputs
    ) -> tuple[list[Tensor], bool]:
        launch = _Launch(self.spde, steps, segment, inputs, None)
        saved = [launch.result(record, record.save_count) for record in launch.records]
        return saved, not launch.run(1)[0]

    def pull_back(
        self,
        steps: Sequence[Step],
        segment: Segment,
        inputs: Inputs,
        learnt: Learnt,
        cotangents: Sequence[Tensor],
        learn_start: bool,
    ) -> Inputs:
        launch, ends = _Launch(self.spde, steps, segment, inputs, learnt), [0]
        for record, cotangent in zip(launch.records, cotangents, strict=True):
            record.cotangent = cotangent = cotangent.resolve_conj().resolve_neg()
            record.cotangent_sample_stride, record.cotangent_save_stride, *rest = cotangent.stride()
            record.cotangent_component_stride, record.cotangent_mode_stride = rest[0], rest[-1]
            record.conjugate_table = record.table.conj_physical()
            record.totals_offset = ends[-1]
            rows = record.learnt_rows * record.modes * launch.parts
            ends.append(
                ends[-1] + rows + learnt.profiles * 2 * record.pairs + len(learnt.parameters)
            )
        starts = [launch.result(r, 1)[:, 0] if learn_start else None for r in launch.records]
        totals = np.split(launch.run(ends[-1]), ends[1:-1])
        parameters = np.zeros(len(inputs.parameters))
        tables, profiles = [], []
        for step, record, own, given in zip(
            steps, launch.records, totals, inputs.profiles, strict=True
        ):
            first, points = record.learnt_rows * record.modes * launch.parts, 2 * record.pairs
            last = first + learnt.profiles * points
            tables.append(_by_table(own[:first], transposed(step, learnt).rows, record))
            profiles.append(_by_profile(own[first:last], given, launch.variant.walls))
            parameters[list(learnt.parameters)] += own[last:]
        return Inputs(torch.from_numpy(parameters).to(self.spde.dtype), tables, profiles, starts)


def _by_table(totals: np.ndarray, rows: list[int], record: PathRecord) -> Tensor:
    table = record.table.numpy()
    found = np.zeros_like(table)
    totals = totals.view(np.complex128) if record.table.is_complex() else totals
    found.reshape(-1, table.shape[-1])[rows, : record.modes] = totals.reshape(len(rows), -1)
    return torch.from_numpy(found)


def _by_profile(totals: np.ndarray, profiles: Tensor, walls: bool) -> Tensor | None:
    if not len(totals):
        return None
    found, points = np.zeros(profiles.shape), profiles.shape[1]
    found[: len(totals) // points, fft.order(points, walls)] = totals.reshape(-1, points)
    return torch.from_numpy(found).to(profiles.dtype)


@functools.lru_cache(maxsize=256)
def _scale(length: float, points: int, dtype: torch.dtype) -> Tensor:
    """The transform gives twice the sum over the grid."""
    return torch.tensor(length**0.5 / (2 * points), dtype=dtype, device="cpu")


class _Launch:
    """One run of the kernel over a segment; with a reverse sweep if anything is `learnt`."""

    def __init__(
        self,
        spde: SPDE,
        steps: Sequence[Step],
        segment: Segment,
        inputs: Inputs,
        learnt: Learnt | None,
    ) -> None:
        self.spde, self.segment, self.learnt = spde, segment, learnt
        finest, walls = segment.resolutions[0], not spde.domain.is_complex
        self.variant, self.parts = Variant(walls, walls or spde.dealias != 1), 1 if walls else 2
        samples, span = len(segment.samples), len(segment.span)
        values = _values(spde, steps[0], finest)
        self.lanes = VECTOR_BYTES // spde.dtype.itemsize
        vectors = -(-samples // self.lanes)
        self.threads = threads.thread_count(vectors, vectors * self.lanes * span * values)
        width = min(_widest(values), vectors // self.threads)
        self.width = width = (
            max(1, min(width, _TAPE_POINTS // (values * span))) if learnt else width
        )
        tiles = -(-vectors // width)
        self._used = self._work = 0
        self._translations: list[object] = []  # which the records point into
        self._reserve(8 * len(steps))  # the counters of saves
        paths = zip(steps, segment.resolutions, segment.saves, *inputs[1:], strict=True)
        self.records = [self._record(*path) for path in paths]
        radix = max(fft.largest_radix(2 * record.pairs) for record in self.records)
        spectrum = finest.cells * width * VECTOR_BYTES
        self.job = Job(
            paths=0,
            path_count=len(self.records),
            components=spde.components,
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
            parameters=inputs.parameters,
            work_offset=self._reserve(self._work),
            spare_offset=self._reserve(max(2 * radix * VECTOR_BYTES, 4 * spectrum * walls)),
            real_mode_offset=self._reserve(4 * spde.components * width * VECTOR_BYTES),
            noise_offset=self._reserve(spde.components * spectrum * (span + 3 if learnt else 4)),
        )
        if learnt:
            self.job.reverse, self.job.learnt_profiles = 1, learnt.profiles
            self.job.learnt_parameters = len(learnt.parameters)
        if segment.stream.sobol and (lead := segment.stream.sobol.lead(segment.stream)):
            self._add_lead(lead)

    def _add_lead(self, lead: Lead) -> None:
        """Let Sobol points drive some directions of the noise."""
        job, points = self.job, self.segment.resolutions[0].points
        self._generator = generator = sobol.Generator(lead, self.segment.samples)
        job.lead, job.lead_request = generator.function.address, generator.request
        vectors = sobol.padded_blocks(lead) * len(lead.rate) * self.width
        job.lead_offset = self._reserve(vectors * VECTOR_BYTES)
        job.lead_modes, job.lead_entries = sizes(lead.points)[0] // self.parts, lead.shape[-1]
        job.block_length, job.block_lag, job.turns = lead.length, lead.lag, lead.turns
        job.draws = int(lead.length > 1 or lead.points != points)
        job.first_draw = lead.block_start(job.first_step) // 4 * 4

    def _reserve(self, size: int) -> int:
        offset = self._used
        self._used += size + -size % (2 * VECTOR_BYTES)
        return offset

    def _record(
        self,
        step: Step,
        resolution: Resolution,
        saves: Sequence[int],
        table: Tensor,
        profiles: Tensor,
        state: Tensor,
    ) -> PathRecord:
        spde, finest = self.spde, self.segment.resolutions[0]
        modes, points = resolution.cells // self.parts, _points(spde, resolution)
        shape = Shape(modes, points, finest.cells // self.parts, self.width, self.parts, spde.dtype)
        adjoint = transposed(step, self.learnt) if self.learnt else None
        translation, stride = translate(step, adjoint, shape), finest.steps // resolution.steps
        self._translations.append(translation)
        self._work = max(self._work, translation.bytes[Base.WORK])
        tiled: Tensor | int = 0
        if len(profiles):
            ordered = profiles.detach().numpy()[:, fft.order(points, self.variant.walls)]
            spread = ordered.reshape(-1, 1, 2, 1).repeat(self.width, 1).repeat(self.lanes, 3)
            tiled = torch.from_numpy(spread)
        state = state.resolve_conj().resolve_neg()
        record = PathRecord(
            modes,
            points // 2,
            stride,
            *fft.plan(points, spde.dtype),
            scale=_scale(spde.domain.length, points, spde.dtype),
            instructions=translation.forward,
            table=table.detach().contiguous(),
            profiles=tiled,
            start=state,
            start_sample_stride=state.stride(0),
            start_component_stride=state.stride(1),
            start_mode_stride=state.stride(-1),
            saves=torch.from_numpy(np.array(saves, dtype=np.int64)),
            save_count=len(saves),
            own_offset=self._reserve(translation.bytes[Base.OWN]),
        )
        if adjoint:
            record.adjoint_instructions, record.learnt_rows = (
                translation.backward,
                len(adjoint.rows),
            )
            record.tape_length = translation.bytes[Base.TAPE]
            record.tape_offset = self._reserve(
                len(self.segment.span) // stride * record.tape_length
            )
        return record

    def result(self, record: PathRecord, saves: int) -> Tensor:
        """Make the record's result, and view it as `[samples, saves, component?, entries]`."""
        state = self.spde.state_shape(record.modes * self.parts)
        kind = f"{'f' if self.variant.walls else 'c'}{self.parts * self.spde.dtype.itemsize}"
        record.result = torch.from_numpy(np.empty((saves, *state, self.job.padded_samples), kind))
        return record.result.movedim(-1, 0)[: self.job.samples]

    def run(self, totals: int) -> np.ndarray:
        """Each thread gets zeroed scratch memory and its own totals. Returns their sum."""
        compiled = kernel(sweeps.solve, self.spde.dtype, self.variant)
        self.job.paths = pack(*self.records)
        job = pack(self.job)
        shares = np.zeros((self.threads, totals + 8))  # a spare cache line keeps threads apart

        def work(thread: int) -> None:
            scratch = np.zeros(self._used + 2 * VECTOR_BYTES, dtype=np.uint8)
            aligned = scratch.ctypes.data + -scratch.ctypes.data % (2 * VECTOR_BYTES)
            compiled(job, thread, aligned, shares[thread].ctypes.data)

        threads.run(work, self.threads)
        return shares.sum(0)[:totals]
