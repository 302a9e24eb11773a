"""Frees a dropped network's tensors at once, and not whenever Python next looks for cycles.

Parts and traces refer to each other in cycles, and Python's collector does not count tensors' bytes.
"""

from __future__ import annotations

import gc
import weakref
from typing import Any

from torch import Tensor, nn

_WORTH_A_SEARCH = 1 << 24  # A search of all objects takes about as long as drawing so many bytes.


def _bytes_of(part: nn.Module) -> int:
    tensors: list[Any] = [*part._parameters.values(), *part._buffers.values()]
    return sum(t.numel() * t.element_size() for t in tensors if type(t) in (Tensor, nn.Parameter))


def release(net: nn.Module) -> None:
    """Let go of a dropped network's attributes, and collect what nobody else holds."""
    held = [(weakref.ref(part), _bytes_of(part)) for part in net.modules() if part is not net]
    vars(net).clear()
    gc.collect(1)  # This looks only at young objects, which is quick.
    if sum(size for part, size in held if part() is not None) >= _WORTH_A_SEARCH:
        gc.collect()
