import gc
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_finish():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores Ctrl-C.
    gc.freeze()  # Or every collection of garbage goes through all the libraries that were imported.


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the torch engine runs, e.g. cuda")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(params=["torch", "fused"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def samples():
    """The folder of real emergent files, which are not ours to ship."""
    folder = os.environ.get("TORCHBIO_SAMPLES")
    if not folder:
        pytest.skip("TORCHBIO_SAMPLES is not set")
    return Path(folder, "emergent") if Path(folder, "emergent").is_dir() else Path(folder)


@pytest.fixture(autouse=True)
def _repeatable():
    torch.manual_seed(0)
    torch.set_num_threads(1)
