"""Tells in microseconds that getting components ready to step would find nothing to do."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter, is_
from typing import Any

import torch
from torch import Tensor, nn

from .component import Component
from .modes import is_plain_call, write_count

_FLAGS = attrgetter(
    "revision", "batch", "running", "in_graph", "share", "lends", "lent", "traced", "displaced"
)
_REQUIRES_GRAD = attrgetter("requires_grad")
# A larger constant is followed by its count of writes, and not by its values.
_MOST_BYTES = 1 << 14


class Unchanged:
    """Remembers components that have just taken a step without gradients, on the CPU.

    It looks at their revisions, at which tensors they have and where those lie, and at the few values
    that decide how they are run. With ``no_grad``, the call never wants gradients.
    """

    def __init__(
        self, components: Sequence[Component], modules: Sequence[nn.Module], *, no_grad: bool
    ) -> None:
        self.geometries = [component._geometry for component in components]
        upkeeps = [component._upkeep() for component in components]
        self.homes = [
            home.values() for m in modules for home in (m._parameters, m._buffers) if home
        ]
        self.entries: list[Any] = list(chain.from_iterable(self.homes))
        # Users cannot name the private ones, so only what moves all tensors changes those in place.
        named = (
            pair for m in modules for home in (m._parameters, m._buffers) for pair in home.items()
        )
        self.tensors = [tensor for name, tensor in named if tensor is not None and name[0] != "_"]
        self.floats = [
            tensor for tensor in self.tensors if tensor.is_floating_point() and not no_grad
        ]
        self.matrices = [
            each._tensor("weight") for each in components if "synapse" in each._geometry.shapes
        ]
        inspected = [part._tensor(name) for upkeep in upkeeps for part, name in upkeep.inspected]
        self.large = [tensor for tensor in inspected if tensor.nbytes > _MOST_BYTES]
        for each in (c for c in components if getattr(c._geometry, "sparse", None) is not None):
            indices = [x for name, x in each._buffers.items() if name[0] != "_" and x is not None]
            self.large += [x for x in indices if x.dtype in (torch.int32, torch.int64)]
        small = (tensor for tensor in inspected if 0 < tensor.nbytes <= _MOST_BYTES)
        self.values = [tensor.detach().numpy().data for tensor in small]
        self.seen = self.look()
        steady = all(flags[2] and not any(flags[3:]) for flags in self.seen[0])
        self.can_hold = steady and not any(upkeep.deriving for upkeep in upkeeps)

    def look(self) -> tuple[list[Any], ...]:
        return (
            list(map(_FLAGS, self.geometries)),
            list(map(Tensor.data_ptr, self.tensors)),
            list(map(Tensor.stride, self.matrices)),
            list(map(memoryview.tobytes, self.values)),
            list(map(write_count, self.large)),
        )

    def holds(self) -> bool:
        return (
            is_plain_call()
            and all(map(is_, chain.from_iterable(self.homes), self.entries))
            and self.look() == self.seen
            and not (torch.is_grad_enabled() and any(map(_REQUIRES_GRAD, self.floats)))
        )
