"""The arguments of a kernel. Each is looked up anew when tensors move, so nothing is recompiled."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._core import Geometry, Part, RowCursor, Variable
from .symbols import DTYPES, KINDS, Unfusable


class Workspace:
    """The memory that the engine owns. Nothing in it outlasts a step."""

    def __init__(self) -> None:
        self.arrays: dict[Hashable, Tensor] = {}
        self.headers: dict[RowCursor, np.ndarray] = {}
        # Barrier counters and the request to halt, on cache lines of their own.
        self.shared = np.zeros(32, np.int64)
        self.threads = 1

    def array(self, key: Hashable, size: int, kind: str) -> Tensor:
        known = self.arrays.get(key)
        if known is None or len(known) < size or known.dtype != DTYPES[kind]:
            known = self.arrays[key] = torch.zeros(size, dtype=DTYPES[kind], device="cpu")
        return known

    def header(self, cursor: RowCursor) -> np.ndarray:
        """A cursor as kernels see it: address of the current row, row bytes, position, last row."""
        if cursor not in self.headers:
            self.headers[cursor] = np.zeros(4, np.int64)
        return self.headers[cursor]


class Argument:
    kind = "i64"  # Of the elements, for an array.
    is_array = True
    key: Hashable = None  # Equal for arguments that are the same memory.

    def resolve(self, workspace: Workspace) -> Tensor | np.ndarray | int:
        raise NotImplementedError


class Member(Argument):
    """A buffer or parameter of a module."""

    def __init__(self, module: nn.Module, name: str) -> None:
        self.module, self.name = module, name
        self.home: dict[str, Any] = (
            module._parameters if name in module._parameters else module._buffers
        )
        self.key = (id(module), name)
        dtype = self.tensor().dtype
        if dtype not in KINDS:
            raise Unfusable(f"{name}, of type {dtype}")
        self.kind = KINDS[dtype]

    def tensor(self) -> Tensor:
        return self.home[self.name]

    @property
    def label(self) -> str:
        owner = self.module._label if isinstance(self.module, Part) else type(self.module).__name__
        return f"{owner}.{self.name}"

    @property
    def variable(self) -> Variable | None:
        return self.module._variables.get(self.name) if isinstance(self.module, Part) else None

    @property
    def is_constant(self) -> bool:
        return self.variable is None or self.variable.kind == "constant"

    def check(self) -> None:
        """Kernels check no bounds, so a tensor that was swapped behind our back must fit."""
        tensor, variable = self.tensor(), self.variable
        if not tensor.is_cpu or tensor.dtype != DTYPES[self.kind]:
            raise Unfusable(f"{self.label}, which is {tensor.dtype} on {tensor.device}")
        if variable is not None:
            wanted = self.geometry.shape_of(variable, self.geometry.batch)
            if tensor.numel() != math.prod(wanted):
                raise ValueError(f"{self.label} has shape {tuple(tensor.shape)}, not {wanted}.")

    @property
    def geometry(self) -> Geometry:
        return vars(self.module)["_geometry"]

    def resolve(self, workspace: Workspace) -> Tensor:
        self.check()
        tensor, variable = self.tensor(), self.variable
        if variable is None or tensor.dim() < 2:
            laid = tensor.detach().contiguous()
        else:
            laid = self.geometry.lay_out(tensor.detach(), variable.per)
        if laid.data_ptr() != tensor.data_ptr():
            tensor.data = laid
        return laid


class Scratch(Argument):
    def __init__(
        self, key: Hashable, kind: str, size: Callable[[], int], *, each_thread: bool = False
    ):
        self.key, self.kind, self.size, self.each_thread = key, kind, size, each_thread

    def resolve(self, workspace: Workspace) -> Tensor:
        copies = workspace.threads if self.each_thread else 1
        return workspace.array(self.key, max(self.size(), 1) * copies, self.kind)


class Derived(Argument):
    """An array that its owner keeps and that no kernel writes, such as an index."""

    def __init__(self, kind: str, get: Callable[[], Any]) -> None:
        self.kind, self.get = kind, get

    def resolve(self, workspace: Workspace) -> Tensor:
        return self.get()


class Header(Argument):
    def __init__(self, cursor: RowCursor) -> None:
        self.key = self.cursor = cursor

    def resolve(self, workspace: Workspace) -> np.ndarray:
        return workspace.header(self.cursor)


class Shared(Argument):
    def resolve(self, workspace: Workspace) -> np.ndarray:
        return workspace.shared


class Size(Argument):
    is_array = False

    def __init__(self, get: Callable[[], int]) -> None:
        self.get = get

    def resolve(self, workspace: Workspace) -> int:
        return self.get()


class Table(Argument):
    """The addresses or values of other arguments."""

    def __init__(self, entries: list[Argument]) -> None:
        self.entries = entries


@dataclass(eq=False)
class Call:
    """A kernel with its arguments.

    Attributes:
        writes: The names of the arguments that it writes.
        split: None if one thread runs it. Otherwise all do, each on its share, and two calls with
            equal ``split`` give each element that both touch to the same thread.
    """

    name: str
    body: list[str]
    arguments: dict[str, Argument]
    writes: set[str]
    split: Hashable = None
    also_touches: list[Argument] = field(default_factory=list)  # Writes these, through a table.

    on_entry: list[Call] = field(default_factory=list)  # To run whenever Python hands over.

    def __post_init__(self) -> None:
        used = set(re.findall(r"\w+", " ".join(self.body)))
        self.arguments = {name: a for name, a in self.arguments.items() if name in used}

    @cached_property
    def source(self) -> str:
        parameters = [
            f"    {name}: {f'Array[{a.kind}]' if a.is_array else 'i64'},"
            for name, a in self.arguments.items()
        ]
        return "\n".join([f"def {self.name}(", *parameters, "):", *indent(self.body), ""])

    def touches(self, key: Hashable) -> bool:
        return any(argument.key == key for argument in self.arguments.values())

    def redirected(self, moved: dict[Hashable, Argument]) -> Call:
        """The same kernel on other memory."""
        if not any(self.touches(key) for key in moved):
            return self
        return replace(self, arguments={n: moved.get(a.key, a) for n, a in self.arguments.items()})

    def written(self) -> list[Argument]:
        return [a for name, a in self.arguments.items() if name in self.writes] + self.also_touches


def indent(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines] or ["    pass"]
