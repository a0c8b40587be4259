import gc
import os

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers share the cores, and torch's threads crawl when they have to compete for them.
    os.environ["OMP_NUM_THREADS"] = "1"


# Files with long tests, which would leave a core idle if they came last.
LONG = (
    "notebooks",
    "benchmarks",
    "ranks",
    "group_calls",
    "cli_resume",
    "paper",
    "cuda",
    "cuda_build",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in LONG)


def pytest_collection_finish():
    gc.freeze()  # full collections would otherwise walk all of torch again and again


@pytest.fixture(autouse=True)
def commands_see_no_gpu(request, monkeypatch):
    """They would mention an idle one, beside the lines that their tests expect."""
    if request.path.stem.startswith("test_cli"):
        monkeypatch.setattr("torch.cuda.is_available", lambda: False)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")  # for commands in other processes


@pytest.fixture
def replayed(monkeypatch):
    """No graph fits the memory budget, so every gradient comes from a replay."""
    monkeypatch.setattr("torchspde.engines.paths.Paths.graph_bytes", lambda *_: float("inf"))


@pytest.fixture(params=["kept", "replayed"])
def backward(request):
    """Both ways to a gradient."""
    if request.param == "replayed":
        request.getfixturevalue("replayed")
    return request.param


@pytest.fixture(params=["torch", "fused"])
def engine(request):
    return request.param
