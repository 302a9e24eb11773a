"""The kernels that record, and that halt a run."""

from __future__ import annotations

import math
from typing import Any

from ..._core import HaltAtSpike, Sample, View
from ..graph.arguments import Argument, Call, Derived, Member, Shared, Size, indent

# Places in the workspace's shared words: the request to halt, and whether that ends the run.
HALT, FINISHED = 16, 18

_EVENTS = """
events = i64_at(counters[0])
used = counters[1]
for b in range(rows):
    for n in simd(width):
        for unit in each({value} != 0, n):
            events[2 * used] = counters[3]
            events[2 * used + 1] = b * width + unit
            used += 1
counters[1] = used
counters[3] += 1
"""

_VALUES = """
counters[3] += 1
if remainder(counters[3], counters[4]) == 0:
    sample = {kind}_at(counters[0]) + counters[1] * rows * width
    for b in range(rows):
        for n in simd(width):
            sample[b * width + n] = {value}
    counters[1] += 1
"""


def _reading(source: Argument, view: View | None, count: Any) -> tuple[dict[str, Argument], str]:
    """Arguments, and the expression for element ``n`` of row ``b``."""
    if view is None:
        return {"source": source, "rows": Size(lambda: 1), "width": Size(count)}, "source[n]"
    arguments = {
        "source": source,
        "rows": Size(lambda: count() // view.size),
        "width": Size(lambda: view.size),
        "stride": Size(lambda: view.layer.size),
        "first": Size(lambda: view._first),
        "units": Derived("i64", lambda: view._units),
    }
    return arguments, f"source[b * stride + {'first + n' if view._units is None else 'units[n]'}]"


def sample(operation: Sample, computed: Argument | None) -> Call:
    source = computed or Member(operation.part, operation.own)
    arguments, value = _reading(source, operation.view, lambda: math.prod(operation.row_shape()))
    arguments.update(counters=Derived("i64", lambda: operation.counters), shared=Shared())
    text = (_EVENTS if operation.events else _VALUES).format(value=value, kind=source.kind)
    full = ["if counters[1] >= counters[2]:", f"    shared[{HALT}] = 1"]
    return Call("sample", text.strip().splitlines() + full, arguments, set())


def only_when_sampled(call: Call, operation: Sample) -> Call:
    counters = Derived("i64", lambda: operation.counters)
    body = ["if remainder(counters[3] + 1, counters[4]) == 0:", *indent(call.body)]
    return Call(call.name, body, {**call.arguments, "counters": counters}, call.writes)


def halt_at_spike(operation: HaltAtSpike) -> Call:
    view = operation.view
    source = Member(*view.layer._find("", view.layer.signal))
    arguments, value = _reading(source, view, lambda: view.layer._geometry.batch * view.size)
    stop = [f"shared[{HALT}] = 1", f"shared[{FINISHED}] = 1"]
    body = ["for n in simd(width):", *indent([f"if any({value} != 0):", *indent(stop)])]
    arguments["shared"] = Shared()
    return Call("halt_at_spike", ["for b in range(rows):", *indent(body)], arguments, set())
