"""The kernels that record, and that halt a run."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..._core import HaltAtSpike, Sample, Units, declared
from ..graph.memory import Derived, Member
from ..graph.values import Memory, Size
from ..kernels.printing import indent
from .calls import Argument, Call, Shared
from .handwritten import lines_of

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


def _reading(
    source: Memory, units: Units | None, count: Callable[[], int]
) -> tuple[dict[str, Argument], str]:
    """Arguments, and the expression for element ``n`` of row ``b``."""
    arguments: dict[str, Argument] = {"source": source, "shared": Shared()}
    if units is None:
        sizes, value = {"rows": lambda: 1, "width": count}, "source[n]"
    else:
        sizes = {"rows": lambda: count() // units.size, "width": lambda: units.size}
        sizes.update(stride=lambda: units.layer.size, first=lambda: units.first)
        value = f"source[b * stride + {'first + n' if units.listed is None else 'units[n]'}]"
        if units.listed is not None:
            arguments["units"] = Derived("i64", lambda: units.listed)
    return arguments | {name: Size(name, get) for name, get in sizes.items()}, value


def sample(operation: Sample, computed: Memory | None) -> Call:
    source = computed or Member(operation.part, operation.own)
    units = None if operation.view is None else Units(operation.view)
    arguments, value = _reading(source, units, lambda: math.prod(operation.row_shape()))
    arguments["counters"] = Derived("i64", lambda: operation.counters)
    text = (_EVENTS if operation.events else _VALUES).format(value=value, kind=source.kind)
    full = ["if counters[1] >= counters[2]:", f"    shared[{HALT}] = 1"]
    return Call("sample", lines_of(text) + full, arguments, set())


def only_when_sampled(call: Call, operation: Sample) -> Call:
    counters = Derived("i64", lambda: operation.counters)
    body = ["if remainder(counters[3] + 1, counters[4]) == 0:", *indent(call.body)]
    return Call(call.name, body, {**call.arguments, "counters": counters}, call.writes)


def halt_at_spike(operation: HaltAtSpike) -> Call:
    units = Units(operation.view)
    (part, variable), geometry = units.find("signal"), declared(units.layer).geometry
    source = Member(part, variable.name)
    arguments, value = _reading(source, units, lambda: geometry.batch * units.size)
    stop = [f"shared[{HALT}] = 1", f"shared[{FINISHED}] = 1"]
    body = ["for n in simd(width):", *indent([f"if any({value} != 0):", *indent(stop)])]
    return Call("halt_at_spike", ["for b in range(rows):", *indent(body)], arguments, set())
