"""`torchspde check`: a device's noise, paths and gradients against the CPU's, and its speed."""

import importlib.metadata
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchspde import __version__
from torchspde.cli.config import Settings
from torchspde.cli.output import say
from torchspde.engines import normals as generate
from torchspde.engines.simulate import simulate_pair
from torchspde.model import equations
from torchspde.model.domain import Dirichlet, Neumann, Periodic
from torchspde.model.spde import SPDE
from torchspde.model.spectra import Diffusion, MaternNoise
from torchspde.multilevel.mlmc import MLMC
from torchspde.noise import device as device_noise
from torchspde.noise import reference, trials
from torchspde.noise.streams import Stream
from torchspde.schemes.base import Scheme
from torchspde.schemes.exponential import ExponentialEuler, Milstein

_CPU = torch.device("cpu")
#: The largest difference that rounding explains, as a share of the largest value.
_LIMITS = {torch.float32: 5e-5, torch.float64: 1e-11}
_TIMED_POINTS = (4, 16, 64, 256)
_TIMED_WORK = {"cpu": 2**22, "cuda": 2**27}

#: The results of a case, on a device, in a precision and by an engine.
Case = Callable[[torch.device, torch.dtype, str], list[Tensor]]


def _circle() -> Scheme:
    return ExponentialEuler(equations.trigonometric(learn=["amplitude", "gain"]))


def _walls() -> Scheme:
    domain, noise = Dirichlet(2.0, values=(0, 1)), MaternNoise(0.5, length=0.3)
    terms: dict[str, Any] = {"multiplier": torch.cos, "dealias": 2}
    return Milstein(SPDE(domain, Diffusion(0.1), lambda u: u - u**3, noise, **terms), tamed=True)


def _plane() -> Scheme:
    domain, noise = Periodic(1.0) * Neumann(2.0), MaternNoise(0.5, length=0.3)
    spde = SPDE(domain, Diffusion(0.1), noise=noise, drift=lambda u, t: -u * u.derivative(0) / 4)
    return ExponentialEuler(spde)


def _noise(device: torch.device, dtype: torch.dtype, engine: str) -> list[Tensor]:
    where, found = (range(2**32 - 20, 2**32 + 20), range(3, 14)), []
    for scheme, points in ((_circle(), 16), (_walls(), 7), (_plane(), (6, 5))):
        spde, stream = scheme.spde.to(device, dtype), Stream(1)
        if engine == "torch":
            drawn = reference.normals(stream.key, *where, spde.domain, points, dtype, device)
        elif device.type == "cpu":
            drawn = generate.normals(spde, stream, *where, points)
        else:  # the kernel itself, even if it is too slow to be taken
            drawn = device_noise.by_kernel(stream.key, *where, spde.domain, points, dtype, device)
        found.append(drawn)
    return found


@torch.no_grad()
def _paths(
    make: Callable[[], Scheme], device: torch.device, dtype: torch.dtype, engine: str
) -> list[Tensor]:
    pair = simulate_pair(make().to(device, dtype), (16, 16), (8, 8), 50, seed=1, engine=engine)
    _check_ran(engine, pair[0])
    return [path.coefficients for path in pair]


def _gradient(device: torch.device, dtype: torch.dtype, engine: str) -> list[Tensor]:
    mlmc = MLMC(_circle(), lambda u: u.norm() ** 2, engine=engine).to(device, dtype)
    estimate = mlmc(samples=[200, 100, 50], seed=1, progress=False)
    _check_ran(engine, estimate)
    mean = estimate.mean
    return [mean.detach(), torch.stack(torch.autograd.grad(mean, list(mlmc.parameters())))]


def _check_ran(engine: str, result: Any) -> None:
    if engine == "fused" and result.engine_reason:
        raise RuntimeError(result.engine_reason)


_BOTH, _SINGLE = (torch.float32, torch.float64), (torch.float32,)
_CASES: list[tuple[str, Case, tuple[torch.dtype, ...], tuple[str, ...]]] = [
    ("noise", _noise, _BOTH, ("torch", "fused")),
    ("paths on a circle", partial(_paths, _circle), _BOTH, ("torch", "fused")),
    ("paths between walls", partial(_paths, _walls), _SINGLE, ("torch", "fused")),
    ("paths in two dimensions", partial(_paths, _plane), _SINGLE, ("torch",)),
    ("estimate and gradient", _gradient, _SINGLE, ("torch", "fused")),
]


def run(settings: Settings) -> int:
    device = _device(settings["device"])
    obstacle = None if device.type == "cpu" else trials.obstacle(device)
    engines = ["torch"] if obstacle else ["torch", "fused"]
    say(f"torchspde {__version__}, torch {torch.__version__}, {_triton()}")
    say(f"device: {_described(device)}")
    if obstacle:
        say(f"Only the torch engine is checked: {obstacle}.")
    say("\nThe largest difference from the torch engine in float64 on the CPU:")
    failures = 0
    for name, dtype, engine, outcome, found in _comparisons(device, engines):
        precision = str(dtype).removeprefix("torch.")
        say(f"  {name:<25}{precision:<9}{engine:<7}{outcome:<8}{found}")
        failures += outcome == "FAILED"
    say("\nNanoseconds for a grid point and step, in coupled pairs of equations.trigonometric:")
    say(f"  {'points':>6}{'torch':>10}{'fused':>10}  auto takes")
    for points in _TIMED_POINTS:
        say(f"  {points:>6}{_speeds(device, points)}")
    if device.type != "cpu" and not obstacle:
        reason = device_noise.objection(device, torch.float32, True)
        source = f"torch ({reason})" if reason else "the Triton kernel"
        say(f"The torch engine's normals come from {source}.")
    say(f"\n{failures} of the checks FAILED." if failures else "\nAll checks passed.")
    return 1 if failures else 0


def _device(name: str | None) -> torch.device:
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device("cuda" if name == "gpu" else name)
    except RuntimeError:
        raise ValueError(f"device must be cpu, cuda or such as cuda:1, not {name!r}.") from None
    try:
        probe = torch.ones(1, dtype=torch.float64, device=device)
        probe.item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"The device {name} cannot be used ({trials.summary(error)}). It needs a build of "
            "torch for it, a driver, and float64. Try --device cpu."
        ) from None
    return probe.device


def _triton() -> str:
    try:
        return f"Triton {importlib.metadata.version('triton')}"
    except importlib.metadata.PackageNotFoundError:
        return "no package named triton"


def _described(device: torch.device) -> str:
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        return (
            f"{device}, {gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        )
    if device.type != "cpu":
        return str(device)
    unseen = "" if torch.cuda.is_available() else "; torch sees no CUDA device"
    return f"cpu, threads: {torch.get_num_threads()}{unseen}"


def _comparisons(
    device: torch.device, engines: list[str]
) -> Iterator[tuple[str, torch.dtype, str, str, str]]:
    """Each case's name, precision and engine, its outcome, and the difference or error."""
    for name, case, precisions, able in _CASES:
        expected = case(_CPU, torch.float64, "torch")
        for dtype, engine in ((d, e) for d in precisions for e in able if e in engines):
            if (device, dtype, engine) == (_CPU, torch.float64, "torch"):
                continue
            try:
                pairs = zip(case(device, dtype, engine), expected, strict=True)
                share = max(trials.difference([a.cpu()], [b]) for a, b in pairs)
            except Exception as error:  # whatever it is, the other checks are still of use
                # An old Triton cannot compile every kernel, and the torch engine then stands in.
                harmless = engine == "fused" and trials.FAILED in str(error) and dtype != _SINGLE[0]
                yield name, dtype, engine, "unused" if harmless else "FAILED", trials.summary(error)
            else:
                yield (
                    name,
                    dtype,
                    engine,
                    "ok" if share <= _LIMITS[dtype] else "FAILED",
                    f"{share:.1e}",
                )


@torch.no_grad()
def _speeds(device: torch.device, points: int) -> str:
    scheme, half = _circle().to(device), (points // 2, points // 2)
    samples = max(1, _TIMED_WORK.get(device.type, _TIMED_WORK["cpu"]) // points**2)
    solve = partial(simulate_pair, scheme, (points, points), half, seed=1)
    cells = []
    for engine in ("torch", "fused"):
        try:
            seconds = trials.seconds(partial(solve, samples, engine=engine), device)
            cells.append(f"{1e9 * seconds / (samples * points**2):.3g}")
        except (ValueError, RuntimeError, MemoryError):  # the last column says why
            cells.append("-")
    try:
        path, _ = solve(1)
        taken = f"{path.engine}{f' ({path.engine_reason})' if path.engine_reason else ''}"
    except (RuntimeError, MemoryError) as error:
        taken = trials.summary(error)
    return f"{cells[0]:>10}{cells[1]:>10}  {taken}"
