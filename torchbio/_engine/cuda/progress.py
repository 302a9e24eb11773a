"""The values of a kernel that change as a run goes on.

No kernel moves a clock or a cursor. Each follows from where the run stands, which is an argument of
the launch. So the rows of a batch need not wait for each other, and a tick takes no launch.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from ..._core import Advance, Operation, Sample, Tick
from ..graph.memory import CurrentRow
from ..graph.values import Apply, Memory, Name, Size, Value

PASS, REPEAT = Name("team.pass"), Name("team.repeat")
CLOCK = "clock"  # The counter of steps. The other counters are cursors and samples.


@dataclass(frozen=True)
class Late(Size):
    """A number that is looked up at the start of each stretch of a run, and not when it is bound.

    Attributes:
        key: Equal for two that are the same number.
        counter: The number is this counter's, so it must be taken back to the start of the run.
    """

    key: Hashable
    counter: Hashable = None


@dataclass(frozen=True)
class Coefficient(Size):
    """How a counter moves: before a task in the first pass, in each pass, or in each repeat."""

    counter: Hashable
    which: int


class Moving(Memory):
    """An array whose address is known only when a run starts, and which may move on within it."""

    def __init__(self, key: Hashable, kind: str, address: Value, offset: Value) -> None:
        self.key, self.kind, self.address, self.offset = key, kind, address, offset


def counted_by(operation: Operation) -> list[Hashable]:
    """The counters that an operation moves on by one."""
    if isinstance(operation, Advance):
        return [*operation.cursors]
    return [CLOCK] if isinstance(operation, Tick) else [operation] * isinstance(operation, Sample)


def counter(name: str, key: Hashable, now: Callable[[], int]) -> Value:
    """The value of a counter in a kernel. ``now`` gives its value on the host."""
    names = (f"{name}{which}" for which in ("before", "per_pass", "per_repeat"))
    before, per_pass, per_repeat = (Coefficient(n, int, key, at) for at, n in enumerate(names))
    return Late(f"{name}start", now, key, key) + before + per_pass * PASS + per_repeat * REPEAT


def current_row(name: str, memory: CurrentRow) -> Moving:
    """Past the end, the last row stays."""
    cursor = memory.cursor

    def late(what: str, get: Callable[[], int]) -> Late:
        return Late(name + what, get, (cursor, what))

    position = counter(name, cursor, lambda: cursor.position)
    row = Apply("min", (position, late("last", lambda: cursor.span()[2])))
    size = late("size", lambda: cursor.span()[1])
    return Moving(cursor, memory.kind, late("address", lambda: cursor.span()[0]), row * size)
