import pytest

from tests.emulation import emulated_gpu
from tests.emulation.rig import skip_unless_available
from torchbio._engine import trust
from torchbio._engine.cuda import backend


@pytest.fixture
def gpu():
    """An emulated GPU that has passed its self-test, and on which every access is checked."""
    skip_unless_available()
    with emulated_gpu() as session:
        trust.require(session.device)
        session.counts.reset()
        yield session


@pytest.fixture(params=["rows", "waves"])
def plan(request, gpu, monkeypatch):
    """Small networks run whole phases in a launch. With "waves", they run as large ones do."""
    if request.param == "waves":
        monkeypatch.setattr(backend, "_SMALL_UNITS", 0)
    return request.param
