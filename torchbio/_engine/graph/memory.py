"""The arrays that kernels work on.

Each is a description, which a back end resolves to a tensor before a run. So a tensor may be replaced
or change its size, and nothing is compiled again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import Part, RowCursor, declared, steppable
from .values import DTYPES, KINDS, Memory, Size, Unfusable, Value, measure


class Workspace:
    """The memory that the engine owns on one device. A checkpoint needs none of it.

    Attributes:
        workers: How many copies of a local array are needed.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.workers = device, 1
        self.arrays: dict[Hashable, Tensor] = {}

    def array(self, key: Hashable, size: int, kind: str) -> Tensor:
        """An array of at least this size. A new one holds zeros."""
        known = self.arrays.get(key)
        if known is None or len(known) < size or known.dtype != DTYPES[kind]:
            known = self.arrays[key] = torch.zeros(size, dtype=DTYPES[kind], device=self.device)
        return known


class Member(Memory):
    """A buffer or parameter of a module."""

    strides: tuple[Any, Any] = (None, None)  # The latest shape, and how a tensor of it lies.

    def __init__(self, module: nn.Module, name: str) -> None:
        self.module, self.name, self.key = module, name, (id(module), name)
        self.home: dict[str, Any] = (
            module._parameters if name in module._parameters else module._buffers
        )
        self.owner = declared(module) if isinstance(module, Part) else None
        self.variable = None if self.owner is None else self.owner.variables.get(name)
        dtype = self.tensor().dtype
        if dtype not in KINDS:
            raise Unfusable(f"{name}, of type {dtype}")
        self.kind = KINDS[dtype]

    def tensor(self) -> Tensor:
        return self.home[self.name]

    @property
    def count(self) -> Size:
        return Size("count", lambda: self.tensor().numel())

    @property
    def label(self) -> str:
        return f"{self.owner.label if self.owner else type(self.module).__name__}.{self.name}"

    @property
    def is_constant(self) -> bool:
        return self.variable is None or self.variable.kind == "constant"

    @property
    def is_carried(self) -> bool:
        return self.variable is not None and self.variable.kind == "carried"

    @property
    def is_parameter(self) -> bool:
        return self.home is self.module._parameters

    def can_replace(self, old: Tensor) -> bool:
        """Tell whether nothing but an address differs from when an older tensor stood in its place."""
        new = self.tensor()
        is_index = self.owner is not None and self.variable is None
        alike = new.shape == old.shape and new.stride() == old.stride() and new.dtype is old.dtype
        return alike and not is_index and new.device == old.device

    def shaped(self, flat: Tensor) -> Tensor:
        """View an array whose last dimension holds the elements of such a tensor as they lie in memory."""
        shape, lead = self.tensor().shape, flat.shape[:-1]
        if not (self.owner and self.variable and self.variable.per == "synapse" and len(shape) > 1):
            return flat.view(lead + shape)
        if self.strides[0] != shape:
            laid = self.owner.geometry.lay_out(torch.empty(shape, device="meta"), "synapse")
            self.strides = shape, laid.stride()
        return flat.as_strided(lead + shape, flat.stride()[:-1] + self.strides[1])

    def flat(self, values: Tensor) -> Tensor:
        """Undo ``shaped`` for one tensor."""
        flat = values.new_empty(values.numel())
        self.shaped(flat).copy_(values)
        return flat

    def check(self, device: torch.device) -> None:
        """Kernels check no bounds, so a tensor that was swapped from outside must still fit."""
        tensor = self.tensor()
        if tensor.device != device or tensor.dtype != DTYPES[self.kind]:
            raise Unfusable(f"{self.label}, which is {tensor.dtype} on {tensor.device}")
        if self.owner and self.variable:
            geometry = self.owner.geometry
            wanted = geometry.shape_of(self.owner.variables[self.name], geometry.batch)
            if tensor.numel() != math.prod(wanted):
                raise ValueError(f"{self.label} has shape {tuple(tensor.shape)}, not {wanted}.")

    def resolve(self, workspace: Workspace) -> Tensor:
        self.check(workspace.device)
        tensor = self.tensor()
        if self.owner and self.variable and tensor.dim() > 1:
            laid = self.owner.geometry.lay_out(tensor.detach(), self.variable.per)
        else:
            laid = tensor.detach().contiguous()
        if laid.stride() != tensor.stride():
            tensor.data = laid
        return laid


class Scratch(Memory):
    """An array in the workspace.

    Args:
        local: It serves one iteration of the loops around its uses. Iterations that run at the same
            time each need their own.
    """

    def __init__(self, key: Hashable, kind: str, count: Value, *, local: bool = False) -> None:
        self.key, self.kind, self.count, self.local = key, kind, count, local

    def resolve(self, workspace: Workspace) -> Tensor:
        copies = workspace.workers if self.local else 1
        return workspace.array(self.key, max(measure(self.count), 1) * copies, self.kind)


class Inbox(Scratch):
    """An array that kernels add to in any order, read, and empty. They store nothing else in it."""

    @classmethod
    def of(cls, layer: Any, target: str) -> Inbox:
        """Where projections add up what they deliver to one target. The layer's step empties it."""
        own = steppable(layer)
        geometry = own.geometry
        count = Size("delivered", lambda: geometry.batch * layer.size)
        return cls((id(layer), ":input", target), KINDS[own.model.dtype], count)


class Derived(Memory):
    """An array that its owner keeps and that no equation writes, such as an index."""

    def __init__(self, kind: str, get: Callable[[], Any]) -> None:
        self.kind, self.get = kind, get

    def resolve(self, workspace: Workspace) -> Tensor:
        return self.get()


class CurrentRow(Memory):
    """The row at which a cursor stands. It moves on within a run."""

    def __init__(self, cursor: RowCursor, kind: str) -> None:
        self.key = self.cursor = cursor
        self.kind = kind


class Given(Memory):
    """An array that is passed in at each call."""

    def __init__(self, kind: str) -> None:
        self.kind, self.key = kind, object()
