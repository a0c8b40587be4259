"""Whether a Triton kernel may run: it must first agree with torch on the user's own device."""

import importlib
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchspde.errors import is_out_of_memory

Job = TypeVar("Job")

#: The kinds of device that kernels are launched on.
DEVICES = ("cuda",)
#: The most numbers in a batch that is timed: enough to fill a large GPU.
TIMED_VALUES = 2**22
FAILED = "failed to compile or to run"
_TIMED_ROUNDS = 3
# The libraries allocate outside torch's pool, and have their own words for failing to.
_NO_MEMORY = ("out of memory", "_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")


class Verdict(NamedTuple):
    """Why a kernel must not run, if so. Only a `final` verdict holds for later calls too."""

    objection: str | None = None
    final: bool = True


def obstacle(device: torch.device) -> str | None:
    """Why no Triton kernel can run on a device, or None."""
    if device.type not in DEVICES:
        return f"the Triton kernels need a CUDA device, and the model is on {device}"
    if os.environ.get("TORCHSPDE_TRITON") == "0":
        return "TORCHSPDE_TRITON=0 turns the Triton kernels off"
    try:
        importlib.import_module("triton")
    except ModuleNotFoundError:
        return "Triton is not installed"
    except Exception as error:
        return f"Triton cannot be imported: {summary(error)}"
    return None


def launch(kernel: Any, programs: int, device: torch.device, *arguments: Any, **named: Any) -> None:
    """Queue a kernel. Triton would take the current GPU, whichever holds the tensors."""
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(programs,)](*arguments, **named)


def summary(error: BaseException) -> str:
    """An error in one line. A compiler's message quotes the source first."""
    while error.__cause__ is not None:
        error = error.__cause__
    last = str(error).strip().rpartition("\n")[2].strip()
    return f"{type(error).__name__}: {last[:200]}".removesuffix(": ")


def seconds(work: Callable[[], Any], device: torch.device) -> float:
    """The least time of a few runs, after one that is not counted."""
    times = []
    for _ in range(1 + _TIMED_ROUNDS):
        _wait(device)
        began = time.perf_counter()
        work()
        _wait(device)
        times.append(time.perf_counter() - began)
    return min(times[1:])


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(device)


def difference(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The largest error, as a share of the largest expected value. NaN counts as infinite."""
    pairs = zip(found, expected, strict=True)
    errors = torch.stack([(a - b).abs().max() for a, b in pairs]).max().item()
    size = torch.stack([b.abs().max() for b in expected]).max().item()
    share = 0.0 if errors == 0 else errors / size if size else math.inf
    return math.inf if math.isnan(share) else share


def trial(
    name: str,
    kernel: Callable[[Job], Sequence[Tensor]],
    plain: Callable[[Job], Sequence[Tensor]],
    roundings: float,
    compared: Job,
    timed: Job | None,
    nudged: Job | None = None,
) -> Verdict:
    """Compare a kernel with its torch version. Nothing that goes wrong in it is raised.

    Args:
        kernel, plain: each gives its results for a job.
        roundings: the difference that is allowed, in units of the precision.
        compared, timed: the job for each part of the trial; None leaves the timing out.
        nudged: `compared` but for rounding, which shows whether a difference is the kernel's fault.
    """
    try:
        expected = plain(compared)
        if not all(part.isfinite().all() for part in expected):
            return Verdict(f"{name} could not be checked, since a path diverged", final=False)
        device, precision = expected[0].device, torch.finfo(expected[0].dtype).eps
        if (share := difference(kernel(compared), expected)) > roundings * precision:
            if nudged is not None and share <= 16 * difference(plain(nudged), expected):
                return Verdict(f"{name} could not be checked on such sensitive paths", final=False)
            return Verdict(f"{name} differs from torch on {device}, by {share:.1e} of the values")
        if timed is not None:
            ratio = seconds(lambda: kernel(timed), device) / seconds(lambda: plain(timed), device)
            if ratio >= 1:
                return Verdict(f"{name} takes {ratio:.2f} times as long as torch on {device}")
    except Exception as error:
        if is_out_of_memory(error):
            return Verdict(f"there was too little free memory to check {name}", final=False)
        return Verdict(f"{name} {FAILED} ({summary(error)})")
    return Verdict()
