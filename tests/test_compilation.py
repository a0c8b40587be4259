"""Compiling in a new process: the disk cache, a read-only installation, and other processors."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import torchspde

DRAW = """
import torch, torchspde as ts
from torchspde.engines.cpu import noise as compiled
from torchspde.noise import reference
where = (1, 2), range(20), range(4), ts.Periodic(), 6, torch.float32
found, expected = compiled.normals(*where), reference.normals(*where, torch.device("cpu"))
assert (found - expected).abs().max() < 1e-5
print(compiled.__file__)
"""


def run(code, folder, **environment):
    inherited = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=inherited | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_later_process_reuses_the_cache_and_survives_its_damage(tmp_path):
    settings = {"NUMBA_CACHE_DIR": tmp_path / "cache", "NUMBA_DEBUG_CACHE": 1}
    assert "data saved" in run(DRAW, tmp_path, **settings)
    second = run(DRAW, tmp_path, **settings)
    assert "data loaded" in second
    assert "data saved" not in second
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert "data loaded" not in run(DRAW, tmp_path, **settings)


def test_an_installation_with_nowhere_to_write_still_works(tmp_path):
    package = tmp_path / "torchspde"
    source = Path(torchspde.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the folders would go stop even root, whom permissions do not.
    blocked = tmp_path / "home"
    for path in (package / "engines/cpu/simd" / "__pycache__", blocked):
        path.touch()
    assert str(package) in run(DRAW, tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert not list(tmp_path.rglob("*.nbi"))


OTHER_WIDTH = """
from torchspde.engines.cpu.simd import values
values.VECTOR_BYTES = 96 - values.VECTOR_BYTES
import torch, torchspde as ts
scheme = ts.ExponentialEuler(ts.equations.trigonometric(learn=["gain", "amplitude"]))
found = []
for engine in ("fused", "torch"):
    mlmc = ts.MLMC(scheme, levels=[(4, 4), (12, 8), (34, 16)], engine=engine)
    mean = mlmc(samples=[3001, 70, 5], seed=0).mean
    gradients = torch.autograd.grad(mean.norm(), list(scheme.parameters()))
    found.append([mean.coefficients, *gradients])
torch.testing.assert_close(*found, rtol=1e-4, atol=1e-6)
print(values.lanes_of(values.F32))
"""


def test_the_kernels_are_right_at_the_vector_width_that_this_processor_lacks(tmp_path):
    from torchspde.engines.cpu.simd.values import VECTOR_BYTES

    assert int(run(OTHER_WIDTH, tmp_path)) == {32: 16, 64: 8}[VECTOR_BYTES]
