"""Registers the emulated device with torch, which cannot be undone within a process."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch.utils import backend_registration

from .counts import Counts
from .errors import Unavailable
from .state import DEVICE_TYPE, current, state
from .tensor import DeviceTensor, run


class _DeviceModule:
    """What torch expects to find as ``torch.emulated``."""

    def is_available(self) -> bool:
        return state.active

    def is_initialized(self) -> bool:
        return True

    def device_count(self) -> int:
        return int(state.active)

    def current_device(self) -> int:
        return 0

    def _is_in_bad_fork(self) -> bool:
        return False

    # The device draws its random numbers from the CPU's generator, and has no state of its own.
    def manual_seed_all(self, seed: int) -> None:
        pass

    def get_rng_state(self, device: object = None) -> torch.Tensor:
        return torch.zeros(0, dtype=torch.uint8, device="cpu")

    def set_rng_state(self, new_state: torch.Tensor, device: object = None) -> None:
        pass


def require_python_backends() -> None:
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        raise Unavailable(f"torch {torch.__version__} cannot register a device written in Python.")


def _copy_from(source: torch.Tensor, target: torch.Tensor, non_blocking: bool = False):
    return run(torch.ops.aten.copy_.default, (target, source, non_blocking), {})


@functools.cache
def _register() -> torch.library.Library:
    require_python_backends()
    if (taken := torch._C._get_privateuse1_backend_name()) != "privateuseone":
        raise Unavailable(f"torch's one slot for a custom device is taken by {taken!r}.")
    backend_registration._setup_privateuseone_for_python_backend(DEVICE_TYPE, _DeviceModule())
    DeviceTensor.home = torch.device(DEVICE_TYPE, 0)
    library = torch.library.Library("aten", "IMPL")
    aten = torch.ops.aten
    for factory in (aten.empty.memory_format, aten.empty_strided.default):
        library.impl(factory, lambda *a, op=factory, **k: run(op, a, k), "PrivateUse1")
    library.impl(aten._copy_from.default, _copy_from, "PrivateUse1")
    return library


@contextlib.contextmanager
def activate(float64: bool) -> Iterator[torch.device]:
    """Switches the device on, with fresh counts."""
    if state.active:
        raise RuntimeError("The emulated device is in use already. Leave the other context first.")
    _register()
    state.active, state.float64, state.counts = True, float64, Counts()
    try:
        # Autograd has no thread for a device that was registered after the first backward pass.
        with torch.autograd.set_multithreading_enabled(False):
            yield DeviceTensor.home
    finally:
        state.active, state.float64, state.counts = False, True, Counts()
        current.stream = 0
