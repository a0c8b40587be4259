"""Running a kernel on as many threads as torch is set to use."""

import ctypes
import functools
import os
from array import array
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchspde.engines.cpu.simd.compiler import function, unpack
from torchspde.engines.cpu.simd.control import call, loop, when
from torchspde.engines.cpu.simd.memory import Array
from torchspde.engines.cpu.simd.values import I64, VECTOR_BYTES, Value, builder

_LEAST_WORK = 2**16  # point-steps below which waking a thread costs more than it saves
_LINE = 128  # bytes that keep the memory of two threads in different cache lines


def _torchs_team() -> Any:
    """The call that runs a function on torch's own OpenMP threads, if it can be found.

    After each torch operation they spin for milliseconds, on the cores that other threads need.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


_team = _torchs_team()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # Threads are only started when needed, so the limit just has to be out of the way.
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="torchspde")


def _forget_threads() -> None:
    """A forked child inherits no threads, and OpenMP would wait for them for ever."""
    global _team
    _team = None
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def thread_count(items: int, work: int) -> int:
    """How many threads should share `items` that are `work` point-steps in all."""
    return max(1, min(torch.get_num_threads(), items, work // _LEAST_WORK))


@dataclass
class _Shares:
    taken: Any  # counts up as threads take them
    count: Any
    kernel: Any
    job: Any
    scratch: Any
    scratch_bytes: Any
    totals: Any
    totals_bytes: Any


def _take_shares(kind: Any, request: Value) -> None:
    """What each thread runs. It is compiled, since threads in Python would queue for the GIL."""
    shares = unpack(_Shares, request)
    for _ in loop(shares.count):  # OpenMP may grant fewer threads than it is asked for
        share = Value(
            builder().atomic_rmw("add", Array(request, I64).address.ir, I64(1), "seq_cst")
        )
        with when(share < shares.count):
            scratch = shares.scratch + share * shares.scratch_bytes
            for at in loop(shares.scratch_bytes // VECTOR_BYTES):
                Array.of_vectors(scratch, kind)[at] = 0
            totals = shares.totals + share * shares.totals_bytes
            call(shares.kernel, shares.job, share, scratch, totals)


def run(kernel: Any, job: int, threads: int, scratch: int, totals: int) -> np.ndarray:
    """Call a compiled `kernel(job, thread, scratch, totals)` for each thread at once.

    Each gets so many bytes of aligned scratch memory, and so many float64 totals, all zero.
    Returns the sum of the threads' totals.
    """
    scratch, width = scratch + -scratch % _LINE, totals + _LINE // 8
    memory, sums = np.empty(threads * scratch + _LINE, np.uint8), np.zeros((threads, width))
    start = address(memory)
    shares = _Shares(
        0, threads, kernel.address, job, start + -start % _LINE, scratch, address(sums), 8 * width
    )
    words, member = array("q", vars(shares).values()), function(_take_shares, torch.float64)
    request = words.buffer_info()[0]
    if threads == 1:
        member.ctypes(request, 0, 0, 0, 0, 0)
        return sums[0, :totals]
    if _team is None:
        _run_on_pool(functools.partial(member.ctypes, request, 0, 0, 0, 0, 0), threads)
    else:  # the whole team, since OpenMP ends the threads that a smaller one leaves out
        _team(member.address, request, torch.get_num_threads(), 0)
    return sums.sum(0)[:totals]


def address(memory: np.ndarray) -> int:
    """Where a contiguous array begins."""
    return ctypes.addressof(ctypes.c_char.from_buffer(memory.data))


def _run_on_pool(member: Any, threads: int) -> None:
    others = [_pool().submit(member) for _ in range(1, threads)]
    try:
        member()
    finally:
        # Even on an interrupt: the kernels write to memory that the caller is about to free.
        while not all(other.done() for other in others):
            wait(others)
