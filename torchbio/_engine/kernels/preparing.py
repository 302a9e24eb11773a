"""Works out what a layer's step derives from its constants alone, once for each run.

In a small layer, those divisions and powers would cost as much as the units do.
"""

from __future__ import annotations

from ..graph.memory import Member, Scratch
from ..graph.symbols import Symbol, walk
from ..graph.tracing import Trace, Write
from ..graph.values import Number, Value
from .loops import LoopBuilder
from .tree import Kernel

_SLOW = {"div", "power", "exp", "expm1", "log", "sqrt"}
_WORTH_A_KERNEL = 6  # Slow operations.


def _of_constants(graph: list[Symbol]) -> set[Symbol]:
    found: set[Symbol] = set()
    for symbol in graph:
        if symbol.op == "load":
            member = symbol.source.memory
            steady = isinstance(member, Member) and member.is_constant
        else:
            steady = symbol.op != "reduce"
        if steady and not symbol.domain and found.issuperset(symbol.inputs):
            found.add(symbol)
    return found


def prepared(trace: Trace, writes: list[Write]) -> tuple[Kernel | None, dict[Symbol, Value]]:
    """The kernel to run first, if one pays, and where it leaves each value."""
    # A rule may change a projection's constants within a run.
    if trace.call.over != "unit" or trace.call.method != "_step":
        return None, {}
    graph = walk([write.value for write in writes])
    steady = _of_constants(graph)
    if sum(symbol.op in _SLOW for symbol in steady) < _WORTH_A_KERNEL:
        return None, {}
    used = (x for symbol in graph if symbol not in steady for x in symbol.inputs if x in steady)
    values = [x for x in dict.fromkeys(used) if x.inputs and x.kind == trace.kind]
    if not values:
        return None, {}
    buffer = trace.space.buffer("prepared", Scratch(object(), trace.kind, Number(len(values))))
    stores = [Write(buffer, Number(n), frozenset(), value) for n, value in enumerate(values)]
    kernel = Kernel("prepare", LoopBuilder(trace.space, stores, []).nests)
    return kernel, {store.value: buffer[store.index] for store in stores}
