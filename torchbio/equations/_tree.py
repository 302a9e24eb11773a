"""Expressions as trees."""

from __future__ import annotations

from typing import Any

from ._source import MAX_DEPTH, Span

# What a leaf reads, as (source, name, pooling). The source is "own", "pre", "post", "sum" (an
# input), "clock" (a step's number) or "dt". The pooling is "" or the likes of "mean".
Read = tuple[str, str, str]
# Before a target, the name under which a layer keeps its ``sum(target)`` for synapses to read.
KEPT_SUM = "_sum_"


class Node:
    """An operation on its arguments. Nodes are never changed, and trees may share them.

    Attributes:
        op: A sign, the name of a function, or a leaf: ``"number"``; as parsed, ``"name"``; once the
            name is understood, ``"read"``.
        value: A leaf's number, name or ``Read``; the name of a ``"call"``; the identity of a draw.
        reads: All that the leaves below it read.
        random: Whether it holds a draw.
    """

    __slots__ = ("args", "depth", "op", "random", "reads", "span", "value")

    def __init__(self, op: str, span: Span, *args: Node, value: Any = None) -> None:
        self.op, self.span, self.args, self.value = op, span, args, value
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        own = frozenset([value] if op == "read" else [])
        self.reads: frozenset[Read] = own.union(*(arg.reads for arg in args))
        self.random: bool = op == "draw" or any(arg.random for arg in args)

    def shallow(self) -> Node:
        """Itself, if it is within the limit that keeps recursion over trees safe."""
        if self.depth > MAX_DEPTH:
            raise self.span.error(
                f"more than {MAX_DEPTH} operations in a row. Split this into several equations."
            )
        return self

    def walk(self) -> list[Node]:
        """Every node once, each after its arguments."""
        order: dict[Node, None] = {}
        stack = [(self, False)]
        while stack:
            node, ready = stack.pop()
            if ready:
                order[node] = None
            elif node not in order:
                stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
        return list(order)

    def leaves(self) -> list[Node]:
        """The leaves that read something, from left to right."""
        return [node for node in self.walk() if node.op == "read"]


def own(name: str) -> Read:
    return ("own", name, "")


def number(value: float, span: Span) -> Node:
    return Node("number", span, value=value)


def read(what: Read, span: Span) -> Node:
    return Node("read", span, value=what)
