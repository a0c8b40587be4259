"""Running a kernel on as many threads as torch is set to use."""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch

_LEAST_WORK = 2**16  # point-steps below which waking a thread costs more than it saves
_Member = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _torchs_team() -> Any:
    """The call that runs a function on torch's own OpenMP threads, if it can be found.

    After each torch operation they spin for milliseconds, on the cores that other threads need.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (_Member, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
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


def run(job: Callable[[int], None], threads: int) -> None:
    """Call `job(thread)` for each thread at once, and return when all have."""
    if threads == 1:
        job(0)
    elif _team is None:
        _run_on_pool(job, threads)
    else:
        _run_on_team(job, threads)


def _run_on_team(job: Callable[[int], None], threads: int) -> None:
    shares = iter(range(threads))
    errors: list[BaseException] = []

    def member(_: int) -> None:
        try:
            for share in shares:  # OpenMP may grant fewer threads than it is asked for
                job(share)
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)

    # The whole team, since OpenMP ends the threads that a smaller one leaves out.
    _team(_Member(member), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    for share in shares:  # left over if an interrupt came just as a member started
        job(share)


def _run_on_pool(job: Callable[[int], None], threads: int) -> None:
    others = [_pool().submit(job, thread) for thread in range(1, threads)]
    try:
        job(0)
    finally:
        # Even on an interrupt: the kernels write to memory that the caller is about to free.
        while not all(other.done() for other in others):
            wait(others)
    for other in others:
        other.result()
