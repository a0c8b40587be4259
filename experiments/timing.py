"""What the benchmarks share: interleaved timing, peak memory, and the table of results."""

import json
import multiprocessing
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

RESULTS = Path(__file__).parent / "results"


def _wait_for_gpu():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def seconds(fn):
    """The time of `fn`, with all that it leaves a GPU to do and nothing that was left before."""
    _wait_for_gpu()
    start = time.perf_counter()
    fn()
    _wait_for_gpu()
    return time.perf_counter() - start


def race(contenders, rounds):
    """Each contender's best time. They take turns, so a slow spell of the machine hits all."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, fn in contenders.items():
            time.sleep(0.02)  # lets the last contender's worker threads stop spinning
            best[name] = min(best[name], seconds(fn))
    return best


def best_setting(fn, settings):
    """The setting at which `fn` runs fastest."""
    times = race({setting: lambda setting=setting: fn(setting) for setting in settings}, 2)
    return min(times, key=times.get)


def best_chunk(fn, sizes):
    """The size at which `fn` runs fastest, once warm. Sizes that do not fit a GPU are left out.

    The search goes down from the largest, and ends where launches take over: from there on each
    trial would take longer than the last.
    """
    times = {}
    for size in sorted(sizes, reverse=True):
        try:
            fn(size)
            times[size] = min(seconds(lambda size=size: fn(size)) for _ in range(2))
        except torch.OutOfMemoryError:
            if size == min(sizes):
                raise
            continue
        if times[size] > 1.5 * min(times.values()):
            break
    return min(times, key=times.get)


def memory_growth(fn):
    """How far the resident memory rises while `fn` runs, in MB. Linux only."""

    def read(name):
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(name)) / 1024

    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = read("VmRSS")
    fn()
    return read("VmHWM") - before


def in_new_process(fn, *arguments):
    """`fn(*arguments)`, where no earlier work has loaded, compiled or allocated anything."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *arguments).result()


def machine():
    return {
        "processor": platform.machine(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
    }


def report(name, rows):
    """Print rows of results, and save them with what they were measured on."""
    for row in rows:
        shown = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
        print(", ".join(shown), flush=True)
    rows = [
        {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}
        for row in rows
    ]
    RESULTS.mkdir(exist_ok=True)
    text = json.dumps({"machine": machine(), "rows": rows}, indent=1)
    (RESULTS / f"benchmark_{name}.json").write_text(text + "\n")
