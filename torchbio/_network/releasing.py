"""Frees a dropped network's tensors at once, and not whenever Python next looks for cycles.

Parts and traces refer to each other in cycles, and Python's collector does not count tensors' bytes.
"""

from __future__ import annotations

import gc
import weakref
from typing import Any

from torch import Tensor, nn

from .._core import steppable
from .driver import Driver

_WORTH_A_SEARCH = 1 << 24  # A search of all objects takes about as long as drawing so many bytes.


def _bytes_of(part: nn.Module) -> int:
    tensors: list[Any] = [*part._parameters.values(), *part._buffers.values()]
    return sum(t.numel() * t.element_size() for t in tensors if type(t) in (Tensor, nn.Parameter))


def release(net: Any) -> None:
    """Let go of a dropped network's attributes, and collect what nobody else holds."""
    held = [(weakref.ref(part), _bytes_of(part)) for part in net.modules() if part is not net]
    members, guard, owner = Driver(net).components, net._guard, weakref.ref(net.projections)
    vars(net).clear()
    # A shallow copy of the network may still have the members, and a thread may be using one.
    if owner() is None and guard.lock.acquire(False):
        try:
            while members:
                steppable(members.pop()).outlive_network()
        finally:
            guard.lock.release()
    members.clear()
    gc.collect(1)  # This looks only at young objects, which is quick.
    if sum(size for part, size in held if part() is not None) >= _WORTH_A_SEARCH:
        gc.collect()
