"""A kernel in the CPU's language, with its arguments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from ..._core import RowCursor
from ..graph.memory import CurrentRow, Workspace
from ..graph.values import Memory, Size
from ..kernels.printing import indent


class CpuWorkspace(Workspace):
    def __init__(self) -> None:
        super().__init__(torch.device("cpu"))
        self.headers: dict[RowCursor, np.ndarray] = {}
        # Barrier counters and the request to halt, on cache lines of their own.
        self.shared = np.zeros(32, np.int64)
        self.words = self.shared.data  # Through this, one of them is set several times faster.

    def header(self, cursor: RowCursor) -> np.ndarray:
        """A cursor as kernels see it: address of the current row, row bytes, position, last row."""
        return self.headers.setdefault(cursor, np.zeros(4, np.int64))

    def resolve(self, argument: Argument) -> torch.Tensor | np.ndarray | int:
        if isinstance(argument, CurrentRow):
            return self.header(argument.cursor)
        return argument.get() if isinstance(argument, Size) else argument.resolve(self)


class Shared(Memory):
    """The words through which threads meet, and through which a kernel asks the run to halt."""

    def resolve(self, workspace: CpuWorkspace) -> np.ndarray:
        return workspace.shared


class Table(Memory):
    """The addresses or values of other arguments."""

    def __init__(self, entries: Iterable[Argument]) -> None:
        self.entries = list(entries)


Argument = Memory | Size


def flatten(arguments: Iterable[Argument]) -> Iterator[Argument]:
    for argument in arguments:
        yield from flatten(argument.entries) if isinstance(argument, Table) else (argument,)


def key_of(argument: Argument) -> Hashable:
    """Equal for arguments that need to be looked up only once."""
    return getattr(argument, "key", None) or id(argument)


def _annotation(argument: Argument) -> str:
    if isinstance(argument, Size):
        return "i64"
    return f"Array[{'i64' if isinstance(argument, CurrentRow) else argument.kind}]"


@dataclass(eq=False)
class Call:
    """
    Attributes:
        writes: The names of the arguments that it writes. For a table, that means its entries.
        split: None if one thread runs it. Otherwise all do, each on its share, and two calls with
            equal ``split`` give each element that both touch to the same thread.
        on_entry: What must run before it whenever Python hands over.
    """

    name: str
    body: list[str]
    arguments: dict[str, Argument]
    writes: set[str]
    split: Hashable = None
    on_entry: list[Call] = field(default_factory=list)

    @cached_property
    def source(self) -> str:
        parameters = [f"{name}: {_annotation(a)}," for name, a in self.arguments.items()]
        return "\n".join([f"def {self.name}(", *indent(parameters), "):", *indent(self.body), ""])

    def touched(self) -> set[Hashable]:
        return {a.key for a in flatten(self.arguments.values()) if isinstance(a, Memory)} - {None}

    def written(self) -> list[Argument]:
        return list(flatten(a for name, a in self.arguments.items() if name in self.writes))

    def redirected(self, moved: dict[Hashable, Memory]) -> Call:
        """The same kernel on other memory."""
        if self.touched().isdisjoint(moved):
            return self
        arguments = {name: moved.get(key_of(a), a) for name, a in self.arguments.items()}
        return replace(self, arguments=arguments)
