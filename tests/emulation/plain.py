"""The emulated device as a generic one, which is neither the CPU nor CUDA."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from .counts import Counts
from .registration import activate
from .state import state


@dataclass(frozen=True)
class PlainDevice:
    device: torch.device
    counts: Counts


@contextlib.contextmanager
def plain_device(float64: bool = False) -> Iterator[PlainDevice]:
    """A device that holds real values and refuses to mix them with the CPU's. It needs no compiler.

    Args:
        float64: Whether the device has that type. Apple's MPS does not.
    """
    with activate(float64) as device:
        yield PlainDevice(device, state.counts)
