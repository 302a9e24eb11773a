"""Works out what a layer's step derives from its constants alone, once for each run.

In a small layer, those divisions and powers would cost as much as the units do.
"""

from __future__ import annotations

from ..graph.arguments import Call, Member, Scratch
from ..graph.symbols import Symbol, walk
from ..graph.tracing import Trace, Write
from .loops import LoopBuilder

_SLOW = {"div", "power", "exp", "expm1", "log", "sqrt"}
_WORTH_A_KERNEL = 6  # Slow operations.


def _of_constants(trace: Trace, graph: list[Symbol]) -> set[Symbol]:
    found: set[Symbol] = set()
    for symbol in graph:
        if symbol.op == "load":
            member = trace.space.arguments.get(symbol.source)
            steady = isinstance(member, Member) and member.is_constant
        else:
            steady = symbol.op != "reduce"
        if steady and not symbol.domain and found.issuperset(symbol.inputs):
            found.add(symbol)
    return found


def prepared(trace: Trace, writes: list[Write]) -> tuple[list[Call], dict[Symbol, str]]:
    """The kernel to run first, if one pays, and where it leaves each value."""
    # A rule may change a projection's constants within a run.
    if trace.call.over != "unit" or trace.call.method != "_step":
        return [], {}
    graph = walk([write.value for write in writes])
    steady = _of_constants(trace, graph)
    if sum(symbol.op in _SLOW for symbol in steady) < _WORTH_A_KERNEL:
        return [], {}
    used = (x for symbol in graph if symbol not in steady for x in symbol.inputs if x in steady)
    values = [x for x in dict.fromkeys(used) if x.inputs and x.kind == trace.kind]
    array = trace.space.array("prepared", Scratch(object(), trace.kind, lambda: len(values)))
    stores = [Write(array, str(n), frozenset(), value) for n, value in enumerate(values)]
    call = Call(
        "prepare", LoopBuilder(trace.space, stores, []).lines(), trace.space.arguments, {array}
    )
    return [call], {store.value: f"{array}[{store.index}]" for store in stores}
