"""The Triton kernels against torch, path by path: on a GPU, or else in Triton's interpreter."""

import itertools
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchspde as ts
from torchspde.engines.base import Resolution, Settings
from torchspde.engines.cpu.kernel import pointwise
from torchspde.engines.gpu import engine as gpu
from torchspde.engines.gpu import source
from torchspde.engines.observers import Snapshots
from torchspde.engines.paths import Paths
from torchspde.engines.solver import Solver
from torchspde.noise import device as device_noise
from torchspde.noise import reference, trials
from torchspde.noise.streams import Stream

pytestmark = [
    # On Linux a missing Triton fails these tests, so that CI cannot skip them unnoticed.
    pytest.mark.skipif(sys.platform != "linux", reason="Triton is released for Linux only"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # NumPy's, in the interpreter
]

CPU = torch.device("cpu")
DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else CPU
ROUNDING = {torch.float32: 2e-5, torch.float64: 1e-12}
KEY = (0x9E3779B9, 0xFFFFFFFF)


@pytest.fixture(autouse=True)
def fresh_verdicts(monkeypatch):
    monkeypatch.setattr(trials, "DEVICES", (DEVICE.type,))
    monkeypatch.setattr(trials, "TIMED_VALUES", 64)
    monkeypatch.setattr(gpu, "_COMPARED_SAMPLES", 3)
    monkeypatch.setattr(gpu, "_verdicts", {})
    monkeypatch.delenv("TORCHSPDE_TRITON", raising=False)
    device_noise.objection.cache_clear()
    yield
    device_noise.objection.cache_clear()


@pytest.fixture(autouse=True)
def bounds(monkeypatch):
    """The interpreter would read and write past a tensor's end, which is fatal on a GPU."""
    if DEVICE != CPU:
        return
    from triton.runtime.interpreter import InterpreterBuilder

    spans = []

    def launch(kernel, programs, device, *given, launch=trials.launch, **named):
        tensors = [t for t in given if isinstance(t, torch.Tensor)]
        assert all(t.is_contiguous() and t.numel() for t in tensors)
        spans[:] = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors]
        launch(kernel, programs, device, *given, **named)
        spans.clear()

    def checked(access, mask_at):
        def check(builder, pointers, *rest):
            used = pointers.data[rest[mask_at].data]
            inside = (a <= used.min() and used.max() < b for a, b in spans)
            if spans and used.size and not any(inside):
                raise IndexError("out of bounds")
            return access(builder, pointers, *rest)

        return check

    monkeypatch.setattr(trials, "launch", launch)
    for name, mask_at in (("create_masked_load", 0), ("create_masked_store", 1)):
        access = checked(getattr(InterpreterBuilder, name), mask_at)
        monkeypatch.setattr(InterpreterBuilder, name, access)


@pytest.fixture
def untried(monkeypatch):
    """The kernel runs without its trial, which would only repeat the test."""
    monkeypatch.setattr(gpu.TritonEngine, "_trial", lambda *_: trials.Verdict())


def set_times(monkeypatch, kernel, plain):
    """A trial times the kernel and then torch. The noise's own trial is taken out of the way."""
    for waves in (False, True) if DEVICE != CPU else ():
        device_noise.objection(DEVICE, torch.float64, waves)
    times = itertools.cycle([kernel, plain])
    monkeypatch.setattr(trials, "seconds", lambda work, device: next(times))


def circle(reaction=lambda u: torch.sin(3 * u) - u**3 / 4, **options):
    """Nothing is special here: advection, a length other than 1, and a random start."""
    decay = ts.Diffusion(0.01, damping=0.3, velocity=0.7, learn=options.pop("learn", ()))
    start = ts.GaussianField(lambda x: torch.cos(torch.pi * x / 1.25), ts.MaternNoise(0.1))
    noise = ts.MaternNoise(0.5, length=0.2)
    return ts.SPDE(ts.Periodic(2.5), decay, reaction, noise, start, 0.3, **options)


def walls(domain, reaction=lambda u: u - u**3, **options):
    decay, noise = ts.Diffusion(0.05, damping=0.4), ts.MaternNoise(0.5, length=0.3)
    return ts.SPDE(domain, decay, reaction, noise, torch.sin, 0.3, **options)


def pair(scheme=None, engine="auto", points=4, **options):
    scheme = (scheme or ts.ExponentialEuler(circle())).to(DEVICE, torch.float64)
    return ts.simulate_pair(scheme, (points, 2), (2, 1), 3, seed=1, engine=engine, **options)[0]


def assert_close(found, expected, dtype=torch.float64):
    found, expected = (getattr(x, "coefficients", x).cpu() for x in (found, expected))
    torch.testing.assert_close(found, expected, rtol=0, atol=ROUNDING[dtype])


@pytest.mark.parametrize("dtype", ROUNDING)
@pytest.mark.parametrize(
    "where",
    [
        (range(70), range(3, 8), ts.Periodic(), 6),
        (range(2**32 - 5, 2**32 + 12, 3), range(1), ts.Periodic(), 30),
        (range(2**40 - 3, 2**40), range(2**32 - 3, 2**32), ts.Periodic(), 2),
        (range(3, 20), range(1, 6), ts.Dirichlet(), 5),
        (range(2), range(4), ts.Periodic() * ts.Neumann() * ts.Periodic(), (4, 3, 6)),
    ],
)
def test_the_kernel_draws_the_normals_of_the_cpu(where, dtype):
    expected = reference.normals(KEY, *where, torch.float64, CPU)
    found = device_noise.by_kernel(KEY, *where, dtype, DEVICE).to(CPU, expected.dtype)
    torch.testing.assert_close(found, expected, rtol=0, atol=16 * torch.finfo(dtype).eps)


def system(*u):
    return u[0] - u[0] ** 3 - u[1], 0.3 * u[0]


PATHS = {
    "two points": (lambda: ts.Milstein(circle()), (2, 2), (2, 1)),
    "the largest grid": (lambda: ts.ExponentialEuler(circle()), (64, 2), (32, 2)),
    "no power of two": (lambda: ts.DriftExponentialEuler(circle(), True), (26, 6), (12, 3)),
    "no reaction": (lambda: ts.ExponentialEuler(circle(None)), (8, 3), (4, 3)),
    "a linear reaction": (lambda: ts.ExponentialEuler(circle(lambda u: -u / 3)), (8, 2), (4, 1)),
    "undefined at zero": (lambda: ts.Milstein(circle(lambda u: (u * u).log())), (6, 1), (6, 1)),
    "a multiplier alone": (
        lambda: ts.Milstein(circle(None, multiplier=torch.cos, dealias=1.5)),
        (8, 2),
        (4, 1),
    ),
    "cosines, an odd grid": (lambda: ts.ExponentialEuler(walls(ts.Neumann(2))), (7, 6), (3, 3)),
    "sines, a linear reaction": (
        lambda: ts.ExponentialEuler(walls(ts.Dirichlet(2), lambda u: u / 2)),
        (5, 2),
        (2, 1),
    ),
    "walls with values": (
        lambda: ts.Milstein(
            walls(ts.Dirichlet(2, values=(1, -0.5)), multiplier=torch.sin, dealias=2), True
        ),
        (18, 4),
        (5, 2),
    ),
    "a system on a circle": (
        lambda: ts.ExponentialEuler(
            circle(system, components=2, multiplier=lambda u, v: (v.cos(), 0.5)), True
        ),
        (6, 2),
        (4, 1),
    ),
    "a system between walls": (
        lambda: ts.Milstein(walls(ts.Dirichlet(0.7), system, components=2)),
        (4, 2),
        (3, 1),
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, torch.float64) for name in PATHS]
    + [(name, torch.float32) for name in ("the largest grid", "walls with values")],
)
def test_coupled_paths_agree_with_the_torch_engine_on_the_cpu(name, dtype, untried):
    make, fine, coarse = PATHS[name]
    times = [0, 0.1, 0.3] if coarse[1] == 3 else None
    found, expected = (
        ts.simulate_pair(make().to(device, dtype), fine, coarse, 19, 3, times, engine=engine)
        for device, engine in ((DEVICE, "fused"), (CPU, "torch"))
    )
    assert (found[0].engine, found[0].engine_reason) == ("triton", None)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, dtype)


def observed(engine, resolutions, samples, **settings):
    scheme = ts.ExponentialEuler(circle()).to(DEVICE, torch.float64)
    solver = Solver(scheme, Snapshots(), Settings(engine, **settings))
    resolutions = [Resolution(*given) for given in resolutions]
    return Paths(solver, resolutions, Stream(5), "Paths").observe(samples), solver


def test_four_coupled_paths_agree_on_spaced_samples(untried):
    where = [(8, 2), (4, 2), (8, 1), (4, 1)], range(2**32 - 9, 2**32 + 20, 4)
    for ours, theirs in zip(
        observed("fused", *where)[0], observed("torch", *where)[0], strict=True
    ):
        assert_close(ours, theirs)


class Reaction(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.7))

    def forward(self, u):
        return self.gain.exp() * u.sin()


def test_gradients_over_several_segments_agree(untried):
    def results(device, engine):
        scheme = ts.ExponentialEuler(circle(Reaction(), learn="velocity")).to(device, torch.float64)
        quantity = ts.TimeAverage(lambda u: u.at(0.4) ** 2)
        mlmc = ts.MLMC(scheme, quantity, [(4, 6)], engine=engine, memory_budget=2**16)
        estimate = mlmc(samples=[2], seed=0)
        assert estimate.engine == {"fused": "triton"}.get(engine, engine)
        return [estimate.mean, *torch.autograd.grad(estimate.mean, list(scheme.parameters()))]

    for ours, theirs in zip(results(DEVICE, "fused"), results(CPU, "torch"), strict=True):
        assert theirs.abs() > 1e-4
        assert_close(ours.detach(), theirs.detach())


def test_a_number_that_changes_before_the_backward_pass_is_an_error(untried):
    rate = [1.0]
    u = pair(ts.ExponentialEuler(circle(lambda u: rate[0] * u.sin(), learn="velocity")), "fused")
    rate[0] = 2.0
    with pytest.raises(ts.ReplayError, match="has changed"):
        u.norm().sum().backward()


def test_a_diverged_path_is_named_although_it_shares_a_row_of_the_kernel(untried):
    def message(device, engine):
        spde = ts.SPDE(ts.Periodic(), 1, lambda u: (u + 2).sqrt(), 2).to(device, torch.float64)
        with pytest.raises(ts.DivergenceError) as caught:
            ts.simulate(ts.ExponentialEuler(spde), 4, 4, 16, seed=0, engine=engine)
        return str(caught.value)

    assert message(DEVICE, "fused") == message(CPU, "torch")
    assert "sample 0 " not in message(CPU, "torch")


def every_operation(u):
    smooth = u.sin() / (2 + u.cos()) + u.expm1() - u.abs().sqrt().log1p() + (u * u + 1).log()
    either = ((u < 0) & ~(u == 1)) | (u <= 0.5)
    kinks = u.sigmoid().maximum(u).minimum(u.detach().abs() ** 2.5)
    return torch.where(either, -smooth, kinks) + u.tanh() * (-u).exp()


def test_every_operation_of_a_program_agrees(untried):
    assert {*source._OPERATIONS} == {*pointwise._OPERATIONS, "sin", "cos"}
    scheme = ts.ExponentialEuler(circle(every_operation))
    assert {*source._OPERATIONS} <= {node.name for node in gpu.Terms(scheme).program.nodes}
    assert_close(pair(scheme, "fused", 16), pair(scheme, "torch", 16))


@pytest.mark.parametrize("dtype", ROUNDING)
def test_elementary_functions_keep_their_digits_and_their_special_values(dtype):
    import triton
    from triton_functions import apply

    sizes = torch.logspace(-20, 1.8, 27, dtype=dtype)
    special = torch.tensor([0, 1, -1, 0.4, -0.6, 1e30, -1e30, math.inf, -math.inf, math.nan])
    x = torch.cat([sizes, -sizes, special.to(dtype)]).to(DEVICE)
    assert len(x) == triton.next_power_of_2(len(x))
    for exponent in (0.0, 3.0, -2.0, 0.7):
        found = x.new_empty(5, len(x))
        apply[(1,)](x, torch.full_like(x, exponent), found, len(x))
        expected = [x.log1p(), x.expm1(), x.tanh(), x.sigmoid(), x ** torch.full_like(x, exponent)]
        for ours, theirs, roundings in zip(found, expected, (4, 64, 8, 64, 256), strict=True):
            limit, tiny = roundings * torch.finfo(dtype).eps, torch.finfo(dtype).tiny
            torch.testing.assert_close(ours, theirs, rtol=limit, atol=tiny, equal_nan=True)


def test_auto_takes_a_kernel_that_is_equal_and_faster_and_tries_it_once(monkeypatch):
    set_times(monkeypatch, kernel=1, plain=2)
    u = pair()
    assert (u.engine, u.engine_reason) == ("triton", None)
    assert_close(u, pair(engine="torch"))
    monkeypatch.setattr(trials, "trial", None)
    assert pair(ts.Milstein(circle(lambda u: torch.sin(2 * u) - u**3 / 5))).engine == "triton"


def test_a_slower_kernel_runs_only_if_it_is_asked_for(monkeypatch):
    set_times(monkeypatch, kernel=3, plain=2)
    u = pair()
    assert u.engine == "torch" and "takes 1.50 times as long as torch" in u.engine_reason
    assert pair(engine="fused").engine == "triton"


def assert_falls_back(reason):
    u = pair()
    assert u.engine == "torch" and reason in u.engine_reason
    assert torch.equal(u.coefficients, pair(engine="torch").coefficients)
    with pytest.raises(ValueError, match=f"cannot run this: .*{reason}"):
        pair(engine="fused")


@pytest.mark.parametrize(
    ("sine", "reason"),
    [
        ("tl.sin({0}) * 1.000001", "differs from torch"),
        ("tl.log(-1 - tl.abs({0}))", "differs from torch"),
        ("tl.no_such_function({0})", "failed to compile or to run"),
    ],
)
def test_a_faulty_kernel_leaves_the_work_to_torch_and_the_result_says_why(
    sine, reason, monkeypatch
):
    monkeypatch.setitem(source._OPERATIONS, "sin", sine)
    monkeypatch.setattr(source, "kernel", source.kernel.__wrapped__)
    assert_falls_back(reason)


@pytest.mark.skipif(DEVICE != CPU, reason="it would end the process")
def test_these_tests_see_a_read_past_the_end_of_a_tensor(monkeypatch):
    monkeypatch.setattr(
        source, "_LANES", source._LANES.replace("samples.to(tl.int64) - 1", "samples")
    )
    monkeypatch.setattr(source, "kernel", source.kernel.__wrapped__)
    assert "out of bounds" in pair().engine_reason


def test_paths_that_magnify_rounding_are_not_held_against_the_kernel():
    u = pair(ts.ExponentialEuler(circle(lambda u: torch.sin(1e7 * u))), "fused")
    assert u.engine == "torch" and "sensitive paths" in u.engine_reason and not gpu._verdicts


def test_without_triton_the_torch_engine_runs(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_falls_back("Triton is not installed")
    where = (KEY, range(2), range(2), ts.Periodic(), 4, torch.float32, DEVICE)
    assert torch.equal(device_noise.normals(*where), reference.normals(*where))


def test_the_kernels_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("TORCHSPDE_TRITON", "0")
    assert_falls_back("TORCHSPDE_TRITON=0")


def test_a_trial_that_runs_out_of_memory_is_held_again_in_the_next_call(monkeypatch):
    def full(*_):
        raise torch.cuda.OutOfMemoryError("out of memory")

    set_times(monkeypatch, kernel=1, plain=2)
    with monkeypatch.context() as patch:
        patch.setattr(trials, "seconds", full)
        assert "too little free memory" in pair().engine_reason
    assert pair().engine == "triton"


def test_sobol_points_go_to_the_torch_engine():
    mlmc = ts.MLMC(ts.ExponentialEuler(circle()), levels=[(4, 1)], sampling="sobol").to(DEVICE)
    estimate = mlmc(samples=[32], seed=0)
    assert estimate.engine == "torch" and "Sobol" in estimate.engine_reason


def test_large_grids_go_to_the_torch_engine(untried):
    u = pair(points=66)
    assert u.engine == "torch" and "up to 64 points" in u.engine_reason
    with pytest.raises(ValueError, match="up to 64 points"):
        ts.simulate(ts.ExponentialEuler(circle()).to(DEVICE), 66, 1, engine="fused")
    mlmc = ts.MLMC(ts.ExponentialEuler(circle()).to(DEVICE), levels=[(4, 1), (66, 1)])
    estimate = mlmc(samples=[2, 2], seed=0)
    assert estimate.engine == "triton"
    assert estimate.engine_reason.startswith("the torch engine ran some paths: the Triton kernel")


def test_a_reaction_that_cannot_be_traced_goes_to_the_torch_engine():
    u = pair(ts.ExponentialEuler(circle(torch.erf)))
    assert (u.engine, u.engine_reason) == ("torch", "the reaction uses erf")


def test_the_noise_kernel_is_taken_only_if_it_is_equal_and_faster(monkeypatch):
    def objection(kernel, plain):
        times = iter([kernel, plain])
        monkeypatch.setattr(trials, "seconds", lambda work, device: next(times))
        device_noise.objection.cache_clear()
        return device_noise.objection(DEVICE, torch.float32, False)

    where = (KEY, range(9), range(4), ts.Neumann(), 4, torch.float32, DEVICE)
    assert objection(1, 2) is None
    assert torch.equal(device_noise.normals(*where), device_noise.by_kernel(*where))
    assert "times as long" in objection(2, 1)
    monkeypatch.setattr(device_noise, "by_kernel", lambda *given: -reference.normals(*given))
    assert "differs from torch" in objection(1, 2)
    assert torch.equal(device_noise.normals(*where), reference.normals(*where))


def test_the_kernels_compile_for_sm_80_and_sm_90(capfd):
    done = subprocess.run(
        [sys.executable, "-m", "experiments.kernels", "--quick", "--json"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    with capfd.disabled():  # so that CI's log has the registers and spills
        print(f"\n{done.stdout}", file=sys.stderr)
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(rows) == 4
    for row, name in itertools.product(rows, ("sm_80", "sm_90")):
        assert row[name]["registers"] > 0 and not row[name]["tf32"]
        # The interpreter keeps a Python number exact where the compiler might round it.
        assert row[name]["float32"] == (row["precision"] == "float32")
        assert row[name]["shared"] <= 48 * 1024  # what any GPU gives a block
        assert row[name]["spilled"] == 0 or row["precision"] == "float64"
