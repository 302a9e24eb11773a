"""Refuses to trace equations whose Python values would differ from one step to the next."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from ..._core import Reads
from .symbols import Symbol, walk
from .values import Unfusable

_RANDOM = "random numbers from a generator (use s.uniform() or s.normal())"


@functools.cache
def _is_random(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None) if name.isidentifier() else None
    overloads: list[str] = getattr(packet, "overloads", list)()
    return any(torch.Tag.nondeterministic_seeded in getattr(packet, o).tags for o in overloads)


class _Listener(TorchFunctionMode):
    """Refuses a draw, and any use of a part's real state. Either would be taken for a constant."""

    def __init__(self, reads: Reads) -> None:
        super().__init__()
        self.labels = {id(tensor): label for label, tensor in reads.strangers}

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if _is_random(getattr(function, "__name__", "")):
            raise Unfusable(_RANDOM)
        for x in args:
            if id(x) in self.labels:
                raise Unfusable(f"{self.labels[id(x)]} other than through its State")
        return function(*args, **(kwargs or {}))


def _gist(results: list[Any]) -> list[Hashable]:
    """Equal for two graphs that compute the same."""
    graph = walk([x for x in results if isinstance(x, Symbol)])
    places = {symbol: n for n, symbol in enumerate(graph)}

    def plain(x: Any) -> Hashable:
        return places[x] if isinstance(x, Symbol) else repr(x)

    nodes = [(s.op, s.kind, s.source, *map(plain, s.args)) for s in graph]
    return [*nodes, *map(plain, results)]


def check_repeats(reads: Reads, attempt: Callable[[], tuple[list[Any], Hashable]]) -> None:
    """Try a method twice, and raise unless it does the same each time. It leaves no mark on Python.

    Args:
        attempt: Traces it. It returns the results, and what it has assigned to attributes so far.
    """
    restore, draws, seen = reads.keep(), reads.draws(), []
    try:
        with _Listener(reads):
            for _ in range(2):
                results, assigned = attempt()
                seen.append((_gist(results), assigned, reads.values()))
        if reads.draws() != draws:
            raise Unfusable(_RANDOM)
        if reads.overlooks:
            raise Unfusable("a large list, dict or array (use add_constant with table=True)")
        # The first call may fill a cache, so only a change after that counts.
        if seen[0] != seen[1]:
            raise Unfusable("a Python value that changes from step to step (use add_state)")
    finally:
        restore()
