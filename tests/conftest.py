import os

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers share the cores, and torch's threads crawl when they have to compete for them.
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(params=["torch", "fused"])
def engine(request):
    return request.param
