"""The state of the one emulated device that a process has."""

import threading
from dataclasses import dataclass, field
from typing import Any

from .counts import Counts

DEVICE_TYPE = "emulated"


class _Current(threading.local):
    stream = 0


@dataclass
class _State:
    active: bool = False
    float64: bool = True
    gpu: Any = None  # This is the `EmulatedGpu`, while the device acts as one.
    counts: Counts = field(default_factory=Counts)


state = _State()
current = _Current()
