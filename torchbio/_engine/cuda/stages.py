"""The pieces of work that a launch is made of, and the order that they must keep."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from ..graph.values import Buffer, Memory, Size, measure
from ..kernels import tree
from ..kernels.tree import Body, Loop, Store
from .printing import CudaPrinter, Flag, dealt_loops, takes_lanes

Sizes = Mapping[str, Any]  # Those that take the place of the modules' own.

_WARP_UP_TO = 128  # A team of one warp takes loops of at most this length, unless teams abound.
_MANY_TEAMS = 256


def _length(loop: Loop, sizes: Sizes) -> int:
    return max(measure(loop.length or loop.stop, sizes), 1)


def _iterations(body: Body, sizes: Sizes) -> int:
    loops = (each for each in tree.statements(body) if isinstance(each, Loop))
    return 1 + sum(_length(loop, sizes) * _iterations(loop.body, sizes) for loop in loops)


class Work:
    """Something that reads, writes and adds to arrays, which are known here by their keys."""

    reads: set[Hashable]
    writes: set[Hashable]
    adds: set[Hashable]
    stored: Sequence[Memory] = ()

    def iterations(self, sizes: Sizes) -> int:
        """How often its innermost statements run, if no loop is skipped."""
        return 0

    def keeps_to_rows(self) -> bool:
        """Whether no row of the batch needs or changes anything of another."""
        return False


class Stage(Work):
    """One nest of a kernel.

    Args:
        timed: It runs within a stretch of steps, and not before or after one.
    """

    def __init__(self, name: str, nest: Body, *, timed: bool = True) -> None:
        self.name, self.nest, self.timed = name, nest, timed
        self.dealt = dealt_loops(nest)
        stores = [node for node in tree.nodes(nest) if isinstance(node, Store)]
        self.stored = [store.buffer.memory for store in stores]
        self.reads = {buffer.memory.key for buffer in tree.reads(nest)} - {None}
        self.writes = {store.buffer.memory.key for store in stores if not store.adds} - {None}
        self.adds = {store.buffer.memory.key for store in stores if store.adds}
        self.functions: dict[bool, tuple[str, list[Buffer | Size]]] = {}

    def keeps_to_rows(self) -> bool:
        flags = any(isinstance(memory, Flag) for memory in self.stored)
        return bool(self.dealt) and self.dealt[0].axis == "b" and not flags

    def function(self, whole_block: bool) -> tuple[str, list[Buffer | Size]]:
        """The text of its function's body, and what each word of its arguments stands for."""
        if whole_block not in self.functions:
            lines, words = CudaPrinter(
                self.nest, whole_block=whole_block, timed=self.timed
            ).function()
            self.functions[whole_block] = "".join(f"    {line}\n" for line in lines), words
        return self.functions[whole_block]

    @cached_property
    def own_lane_loops(self) -> list[Loop]:
        """The loops that the lanes of one team must get through by themselves."""
        if self.dealt and takes_lanes(self.dealt[-1]):
            return []
        inside = self.dealt[-1].body if self.dealt else self.nest
        return [loop for loop in tree.loops_in(inside) if takes_lanes(loop)]

    def teams(self, sizes: Sizes, rows: int) -> tuple[int, bool]:
        """How many teams it can keep busy in each of some parts of the batch, and whether blocks."""
        counts = []
        for loop in self.dealt:
            length = _length(loop, sizes) // (rows if loop.axis == "b" else 1)
            grouped = takes_lanes(loop) or (loop.only is not None and loop is not self.dealt[-1])
            counts.append(-(-length // 32) if grouped else length)
        teams = math.prod(counts)
        longest = max((_length(loop, sizes) for loop in self.own_lane_loops), default=0)
        filtered = any(loop.only for loop in self.dealt)
        return teams, longest > _WARP_UP_TO and teams < _MANY_TEAMS and not filtered

    def iterations(self, sizes: Sizes) -> int:
        return _iterations(self.nest, sizes)


class TorchWork(Work):
    """A call of torch between two launches. Its function takes the result first."""

    def __init__(self, function: Callable[..., Any], result: Memory, *inputs: Memory) -> None:
        self.function: Callable[..., Tensor] = function
        self.arrays = (result, *inputs)
        self.reads, self.writes, self.adds = {x.key for x in inputs}, {result.key}, set()


@dataclass
class Task:
    """Work at one place of a script.

    Attributes:
        before: How far each counter has moved by then, in the first pass.
        per_repeat: How far each moves in one repeat of the task's block.
    """

    work: Any
    before: Mapping[Hashable, int] = field(default_factory=dict)
    per_repeat: Mapping[Hashable, int] = field(default_factory=dict)


def in_waves(tasks: list[Task]) -> list[list[Task]]:
    """Group tasks so that each needs only those of earlier groups. Additions may come in any order."""
    waves: list[list[Task]] = []
    free: dict[tuple[str, Hashable], int] = {}  # The first wave after the last such access.
    for task in tasks:
        work = task.work
        accesses = [(how, key) for how in ("reads", "writes", "adds") for key in getattr(work, how)]
        waits = (
            free.get((other, key), 0)
            for how, key in accesses
            for other in ("reads", "writes", "adds")
            if other != how or how == "writes"
        )
        wave = max(waits, default=0)
        for access in accesses:
            free[access] = max(free.get(access, 0), wave + 1)
        if wave == len(waves):
            waves.append([])
        waves[wave].append(task)
    return waves
