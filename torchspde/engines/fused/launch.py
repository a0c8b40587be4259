"""Laying out a segment's memory, and running the kernels on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspde.engines.base import Resolution, Segment
from torchspde.engines.fused.kernel import fft, forward, reverse
from torchspde.engines.fused.kernel.records import Job, PathRecord
from torchspde.noise.compiled import key_table
from torchspde.simd import threads
from torchspde.simd.compiler import kernel, pack
from torchspde.simd.values import VECTOR_BYTES

_TILE_POINTS = 128  # grid points times vectors of a tile that stays in the first-level cache
_TAPE_POINTS = 2048  # the same, times steps, of a tape that stays in the second
_WIDEST = 8


def widest(points: int) -> int:
    """The most vectors of samples that a tile of this grid has."""
    return max(1, min(_WIDEST, _TILE_POINTS // points))


def tape_bytes(resolutions: Sequence[Resolution], learn_decay: bool) -> int:
    """What a tile of one vector stores for each step of the finest path."""
    points, steps = resolutions[0]
    values = sum(n * j for n, j in resolutions) / steps
    return int(VECTOR_BYTES * (points + values * (3 if learn_decay else 1)))


@dataclass(frozen=True)
class Reaction:
    """The compiled reaction and its parameters; the addresses are 0 if there is none."""

    parameters: Tensor
    react: int = 0
    pull_back: int = 0


class Launch:
    """One run of a kernel over a segment."""

    def __init__(
        self,
        segment: Segment,
        tables: Sequence[Tensor],
        states: Sequence[Tensor],
        reaction: Reaction,
        length: float,
        taped: bool,
    ) -> None:
        self.segment, self.dtype = segment, reaction.parameters.dtype
        samples, steps = len(segment.samples), len(segment.span)
        points, lanes = segment.resolutions[0].points, VECTOR_BYTES // self.dtype.itemsize
        vectors = -(-samples // lanes)
        self.threads = threads.thread_count(vectors, vectors * lanes * steps * points)
        width = min(widest(points), vectors // self.threads)
        self.width = max(1, min(width, _TAPE_POINTS // (points * steps))) if taped else width
        tiles = -(-vectors // self.width)
        self._used = len(states)  # the counters at the start of the scratch
        size = points // 2 * self.width
        # The kernel's transforms are unnormalised, and its analysis gives twice the sum.
        self.scales = [length**0.5 / (2 * n) for n, _ in segment.resolutions]
        self.records = [
            self._record(path, tables[path], states[path]) for path in range(len(states))
        ]
        self.job = Job(
            paths=0,
            path_count=len(states),
            keys=key_table(segment.stream.key),
            first_sample=segment.samples.start,
            samples=samples,
            padded_samples=tiles * self.width * lanes,
            first_step=segment.span.start,
            stop_step=segment.span.stop,
            width=self.width,
            tiles=tiles,
            threads=self.threads,
            react=reaction.react,
            pull_back=reaction.pull_back,
            parameters=reaction.parameters,
            work_offset=self._reserve(size),
            spare_offset=self._reserve(max(fft.largest_radix(n) for n, _ in segment.resolutions)),
            noise_offset=self._reserve(2 * self.width + (steps + 1 if taped else 2) * size),
        )

    def _reserve(self, entries: int) -> int:
        self._used += entries
        return self._used - entries

    def _record(self, path: int, table: Tensor, state: Tensor) -> PathRecord:
        points, saves = self.segment.resolutions[path].points, self.segment.saves[path]
        source = table.detach().numpy()
        rows = np.zeros((points // 2, 4), dtype=source.dtype)
        rows[:, : len(source)] = source[:, :-1].T
        rows[:, 1] *= self.scales[path]
        state = state.resolve_conj().resolve_neg()
        return PathRecord(
            points // 2,
            self.segment.strides[path],
            torch.from_numpy(rows),
            *fft.plan(points, self.dtype),
            start=state,
            start_sample_stride=state.stride(0),
            start_mode_stride=state.stride(1),
            saves=torch.from_numpy(np.array(saves, dtype=np.int64)),
            save_count=len(saves),
            state_offset=self._reserve(points // 2 * self.width),
            result=0,
        )

    def _result(self, record: PathRecord, saves: int) -> Tensor:
        """Make the record's result, and view it as `[samples, saves, entries]`."""
        shape = (saves, record.modes + 1, self.job.padded_samples)
        record.result = torch.from_numpy(np.empty(shape, dtype=f"c{2 * self.dtype.itemsize}"))
        return record.result.permute(2, 0, 1)[: self.job.samples]

    def _run(self, emit: Any, outputs: np.ndarray) -> None:
        """Each thread gets zeroed scratch memory, and its own row of `outputs`."""
        compiled = kernel(emit, self.dtype)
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

    def pull_back(
        self, cotangents: Sequence[Tensor], learn_start: bool
    ) -> tuple[Tensor, list[Tensor], list[Tensor | None]]:
        """The gradients of the parameters, of each path's tables, and of its start if wanted."""
        job, count = self.job, len(self.job.parameters)
        learn_decay = self.segment.learn_decay
        job.learn_decay, job.parameter_count = int(learn_decay), count
        job.parameter_sums_offset = self._reserve(count)
        starts: list[Tensor | None] = []
        for record, cotangent in zip(self.records, cotangents, strict=True):
            size, steps = record.modes * self.width, len(self.segment.span) // record.stride
            record.cotangent = cotangent = cotangent.resolve_conj().resolve_neg()
            record.cotangent_sample_stride = cotangent.stride(0)
            record.cotangent_save_stride = cotangent.stride(1)
            record.cotangent_mode_stride = cotangent.stride(2)
            record.sums_offset = self._reserve(4 * size)
            record.tape_offset = self._reserve(steps * size * (3 if learn_decay else 1))
            record.totals_offset, count = count, count + 8 * record.modes
            starts.append(self._result(record, 1)[:, 0] if learn_start else None)
        shares = np.zeros((self.threads, count))
        self._run(reverse.pull_back, shares)
        totals, tables = shares.sum(0), []
        for record, scale in zip(self.records, self.scales, strict=True):
            rows = np.zeros((4, record.modes + 1), dtype=np.complex128)
            own = totals[record.totals_offset :][: 8 * record.modes]
            rows[:, :-1] = own.copy().view(np.complex128).reshape(-1, 4).T
            rows[1] *= scale
            tables.append(torch.from_numpy(rows[: 2 + record.stride]).to(self.dtype.to_complex()))
        return torch.from_numpy(totals[: job.parameter_count]).to(self.dtype), tables, starts
