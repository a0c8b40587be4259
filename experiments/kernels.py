"""Compile the Triton kernels for GPUs that are not here, and report registers and spills.

    python -m experiments.kernels [--quick] [--json]

The engine itself asks for each launch, with CPU tensors. Triton is told that the current device
is an A100 (sm_80) or an H100 (sm_90), and stops after compiling.
"""

import argparse
import io
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from typing import Any
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)  # Triton reads it on import

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchspde as ts
from torchspde.engines.base import Resolution, Segment
from torchspde.engines.gpu.launch import Launcher
from torchspde.engines.step.terms import Terms
from torchspde.noise import trials, triton_kernel
from torchspde.noise.streams import Stream

ARCHITECTURES = (80, 90)


class Absent:
    """As much of Triton's driver as compiling needs."""

    def __init__(self, architecture: int) -> None:
        self.architecture = architecture

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.architecture, 32)

    def get_current_device(self) -> int:
        return self.architecture  # kernels are kept by device

    def get_current_stream(self, device: int) -> int:
        return 0


def resources(run: Callable[[], Any], architecture: int) -> dict[str, Any]:
    """What NVIDIA's assembler says of the kernel that `run` launches, for a thread or a block."""
    kernels = []

    def compile_only(kernel: Any, programs: int, device: Any, *given: Any, **named: Any) -> None:
        kernels.append(kernel.warmup(*given, grid=(programs,), **named))

    triton.runtime.driver.set_active(Absent(architecture))
    with mock.patch.object(trials, "launch", compile_only), redirect_stdout(io.StringIO()) as log:
        run()
    (kernel,), said = kernels, log.getvalue()
    assert f"for 'sm_{architecture}" in said and kernel.asm["cubin"], said
    return {
        "registers": int(re.findall(r"Used (\d+) registers", said)[0]),
        "spilled": sum(map(int, re.findall(r"(\d+) bytes spill stores", said))),
        "shared": kernel.metadata.shared,
        "tf32": "tf32" in kernel.asm["ptx"],
        "float32": bool(re.search(r"[ x]f32\b", kernel.asm["ttir"])),
    }


def noise(domain: Any, dtype: torch.dtype) -> None:
    triton_kernel.normals((1, 2), range(3), range(4), domain, 8, dtype, torch.device("cpu"))


def path(scheme: ts.Scheme, points: int, dtype: torch.dtype) -> None:
    spde = scheme.to(dtype).spde
    segment = Segment([Resolution(points, 4)], Stream(0), range(3), range(4), [[4]], False)
    state = torch.zeros(3, *spde.state_shape(points), dtype=spde.state_dtype)
    Launcher(Terms(scheme)).advance(segment, [scheme.tables(spde.modes(points), 4)], [state])


def every_operation(u: torch.Tensor) -> torch.Tensor:
    smooth = u.sin() / u.cos() + u.exp().log() * u.expm1() - u.abs().sqrt().log1p() + u.tanh()
    either = ((u < 0) & ~(u == 1)) | (u <= -2)
    return torch.where(either, -smooth, u.sigmoid().maximum(u).minimum(u.detach() ** 2.5))


def every_term() -> ts.Scheme:
    """Walls with values, padding, taming, Milstein's correction, and all that a program can do."""
    walls = ts.Dirichlet(2.0, values=(0, 1))
    spde = ts.SPDE(walls, ts.Diffusion(1), every_operation, 1, multiplier=torch.sin, dealias=1.5)
    return ts.Milstein(spde, tamed=True)


def cases(quick: bool) -> Iterator[tuple[str, int | None, torch.dtype, Callable[[Any], None]]]:
    paper = ts.ExponentialEuler(ts.equations.trigonometric())
    single, double = torch.float32, torch.float64
    if quick:
        yield "noise, periodic", None, single, partial(noise, ts.Periodic())
        yield "noise, walls", None, double, partial(noise, ts.Dirichlet())
        yield "trigonometric", 16, double, partial(path, paper, 16)
        yield "every term", 8, single, partial(path, every_term(), 8)
        return
    system = ts.ExponentialEuler(
        ts.SPDE(ts.Neumann(), 1, lambda u, v: (u - u**3 - v, u), 1, components=2)
    )
    for dtype in (single, double):
        yield "noise, periodic", None, dtype, partial(noise, ts.Periodic())
        yield "noise, walls", None, dtype, partial(noise, ts.Dirichlet())
        for points in (4, 8, 16, 32, 64):
            yield "trigonometric", points, dtype, partial(path, paper, points)
        for points in (16, 64):
            yield "two components, walls", points, dtype, partial(path, system, points)
        for points in (8, 32):
            yield "every term", points, dtype, partial(path, every_term(), points)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only the cases that the tests take")
    parser.add_argument("--json", action="store_true", help="a line of JSON for each case")
    arguments = parser.parse_args()
    if not arguments.json:
        print(f"Triton {triton.__version__}: registers / spilled bytes / KiB of shared memory\n")
        print("| kernel | points | precision | sm_80 | sm_90 |\n" + "| --- " * 5 + "|")
    for name, points, dtype, run in cases(arguments.quick):
        found = {f"sm_{n}": resources(partial(run, dtype), n) for n in ARCHITECTURES}
        row = {"kernel": name, "points": points, "precision": str(dtype).removeprefix("torch.")}
        cells = [
            f"{r['registers']} / {r['spilled']} / {r['shared'] / 1024:.0f}" for r in found.values()
        ]
        line = " | ".join(
            ["", *(str(value or "any") for value in row.values()), *cells, ""]
        ).strip()
        print(json.dumps(row | found) if arguments.json else line, flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # a kernel that is cached has no log
        os.environ.update(TRITON_CACHE_DIR=cache, TRITON_DUMP_PTXAS_LOG="1")
        main()
