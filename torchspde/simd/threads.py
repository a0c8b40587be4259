"""Running a kernel on as many threads as torch is set to use."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import torch

_LEAST_WORK = 2**16  # point-steps below which waking a thread costs more than it saves


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # Threads are only started when needed, so the limit just has to be out of the way.
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="torchspde")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


def thread_count(items: int, work: int) -> int:
    """How many threads should share `items` that are `work` point-steps in all."""
    return max(1, min(torch.get_num_threads(), items, work // _LEAST_WORK))


def run(job: Callable[[int], None], threads: int) -> None:
    """Call `job(thread)` on each thread at once, and return when all have."""
    others = [_pool().submit(job, thread) for thread in range(1, threads)]
    try:
        job(0)
    finally:
        # Even on an interrupt: the kernels write to memory that the caller is about to free.
        while not all(other.done() for other in others):
            wait(others)
    for other in others:
        other.result()
