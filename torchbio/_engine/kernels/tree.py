"""The statements of the middle form.

A kernel says what is computed, and which iterations are independent. How they are spread over a
processor is left to each back end. What a kernel reads and writes follows from its tree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from ..graph.values import Apply, Buffer, Index, KthLargest, Load, Name, Value


@dataclass(frozen=True)
class Let:
    name: Name
    value: Value


@dataclass(frozen=True)
class Store:
    """``buffer[index] = value``. If it ``adds``, several iterations may add to one element."""

    buffer: Buffer
    index: Value
    value: Value
    adds: bool = False


@dataclass(frozen=True)
class Reduction:
    """A ``"sum"``, ``"max"`` or ``"min"``. Its name can be read after the loop that declares it."""

    name: Name
    how: str


@dataclass(frozen=True)
class Accumulate:
    """Take one more value into a reduction."""

    reduction: Reduction
    value: Value


@dataclass(frozen=True)
class If:
    condition: Value
    body: Body


@dataclass(frozen=True)
class Filter:
    """Picks the iterations of a loop that have work. ``body`` computes the condition, and no more."""

    body: Body
    condition: Value


@dataclass(frozen=True)
class Loop:
    """Runs its body for each value of a variable from ``start`` up to ``stop``.

    Attributes:
        axis: The axis of the space along which it goes.
        independent: Its iterations meet only in reductions and in stores that add, so they may run
            in any order or at once.
        length: The usual number of iterations, where the bounds are not known before a run.
    """

    axis: str
    variable: Name
    start: Value
    stop: Value
    body: Body
    independent: bool = True
    reductions: tuple[Reduction, ...] = ()
    only: Filter | None = None
    length: Value | None = None


Body = tuple[Let | Store | Accumulate | If | Loop, ...]


@dataclass(frozen=True, eq=False)
class Kernel:
    """The work of one method of equations.

    Attributes:
        nests: They run one after another, and pass values on only through buffers.
        preparation: Computes what depends on constants alone. It must run first in each run.
    """

    name: str
    nests: tuple[Body, ...]
    preparation: Kernel | None = None


def statements(body: Body) -> Iterator[Any]:
    """The statements of a body and of its conditions, but not those inside its loops."""
    for statement in body:
        yield from statements(statement.body) if isinstance(statement, If) else (statement,)


def loops_in(body: Body) -> list[Loop]:
    """All loops at any depth, apart from those of filters."""
    outer = [statement for statement in statements(body) if isinstance(statement, Loop)]
    return [each for loop in outer for each in (loop, *loops_in(loop.body))]


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Every statement and expression under the roots."""
    stack = list(roots)
    while stack:
        yield (node := stack.pop())
        match node:
            case Apply():
                stack += node.args
            case Let() | Accumulate():
                stack.append(node.value)
            case Load():
                stack.append(node.index)
            case Index():
                stack += (factor for term in node.terms for factor in term)
            case Store():
                stack += (node.index, node.value)
            case KthLargest():
                stack += (node.count, node.k)
            case If() | Filter():
                stack += (node.condition, *node.body)
            case Loop():
                stack += (node.start, node.stop, *node.body, *filter(None, [node.only]))


def reads(body: Body) -> set[Buffer]:
    return {node.buffer for node in nodes(body) if isinstance(node, Load | KthLargest)}


def writes(body: Body) -> set[Buffer]:
    return {node.buffer for node in nodes(body) if isinstance(node, Store)}


def adds_in(body: Body) -> bool:
    return any(isinstance(node, Store) and node.adds for node in nodes(body))


def with_buffers(node: Any, change: Callable[[Buffer], Buffer]) -> Any:
    """A body, statement or expression, with each of its buffers changed."""
    if isinstance(node, Buffer):
        return change(node)
    if isinstance(node, tuple):
        return tuple(with_buffers(each, change) for each in node)
    if not is_dataclass(node) or isinstance(node, type):
        return node
    return type(node)(*(with_buffers(getattr(node, f.name), change) for f in fields(node)))


def shareable(body: Body) -> list[Loop]:
    """The outer loops whose iterations can be dealt out to workers that never wait for each other.

    Around each of them, values are only computed, which every worker can do for itself.
    """
    work = [
        statement
        for statement in statements(body)
        if not isinstance(statement, Let) or isinstance(statement.value, KthLargest)
    ]
    if len(work) != 1 or not isinstance(loop := work[0], Loop):
        return []
    if not loop.independent or loop.reductions:
        return []
    # A filter that looks at a whole row of synapses must not meet another worker's writes to it.
    looks_ahead = loop.only and any(each.axis != "b" for each in loops_in(loop.only.body))
    return [loop] if looks_ahead else [loop, *shareable(loop.body)]


def uses_local(body: Body) -> bool:
    return any(buffer.memory.local for buffer in writes(body))


def follows_memory(loop: Loop) -> bool:
    """Whether a loop's iterations touch neighbours in memory, and could go in step with each other."""
    if loop.only or not loop.independent or loop.axis not in "uij":
        return False
    inner = [each for each in loops_in(loop.body) if each.axis in "ij"]
    # In a matrix, receivers are neighbours even where senders are the inner loop.
    in_matrix = loop.axis == "j" and not any(isinstance(each.start, Load) for each in inner)
    return not inner or (in_matrix and not any(uses_local(each.body) for each in inner))
