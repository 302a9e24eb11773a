"""The stages that record, that halt a run, and that end one."""

from __future__ import annotations

import math
from collections.abc import Callable

from ... import _core as core
from ..._core import Component, HaltAtSpike, Sample, Units, steppable
from ..graph.memory import CurrentRow, Derived, Member
from ..graph.spaces import ROW, UNIT
from ..graph.values import ONE, ZERO, Apply, Buffer, Memory, Number, Size, Value
from ..kernels.lowering import Lowering
from ..kernels.tree import Body, If, Loop, Store
from .printing import Flag
from .progress import PASS, REPEAT, Late, Moving, counter
from .stages import Stage

FAILED, HALTED = Flag(0), Flag(1)


def _for_each(
    member: Member,
    act: Callable[[Value, Value], Store | If],
    units: Units | None = None,
    source: Memory | None = None,
) -> Body:
    """Go through a variable, or some units of it. ``act`` takes an element's number and value."""
    assert member.owner and member.variable
    geometry, batched = member.owner.geometry, member.variable.batched
    rows = Size("batch", lambda: geometry.batch if batched else 1)
    stride = Size("stride", lambda: member.tensor().numel() // rows.get())
    width, unit = stride, UNIT + ZERO
    if units is not None:
        width, unit = Size("width", lambda: units.size), Size("first", lambda: units.first) + UNIT
        if units.listed is not None:
            unit = Buffer("units_", Derived("i64", lambda: units.listed))[UNIT] + ZERO
    row = ROW if batched else ZERO
    value = Buffer("source_", source or member)[row * stride + unit]
    loop = Loop("u", UNIT, ZERO, width, (act(row * width + UNIT, value),))
    return (Loop("b", ROW, ZERO, rows, (loop,)) if batched else loop,)


def _member(component: Component, name: str) -> Member:
    part, variable = steppable(component).find(name)
    return Member(part, variable.name)


def _nonzero(value: Value) -> Value:
    return Apply("ne", (value, Number(0, value.kind)), "bool")


def store(operation: core.Store) -> Stage:
    member = _member(operation.component, operation.name)
    row = Buffer("row_", CurrentRow(operation.cursor, member.kind))
    return Stage("store", _for_each(member, lambda n, value: Store(row, n, value)))


def period_of(operation: Sample) -> int:
    """The steps from one row of a sample's buffer to the next. Spikes have a row in every step."""
    return 1 if operation.events else int(operation.counters[4])


def sample(operation: Sample, lowering: Lowering) -> list[Stage]:
    member, every = Member(operation.part, operation.own), period_of(operation)

    def late(name: str, get: Callable[[], int]) -> Late:
        return Late(name, get, (operation, name))

    period, size = (
        Size("period", lambda: every),
        late("size", lambda: math.prod(operation.row_shape())),
    )
    seen = counter("seen_", operation, lambda: operation.steps) + ONE
    due = Apply("eq", (Apply("remainder", (seen, period)), Number(0)), "bool")
    skipped = late("skipped", lambda: operation.steps // every - int(operation.counters[1]) + 1)
    row = Apply("sub", (Apply("div", (seen, period)), skipped))
    address = late("address", lambda: operation.buffer.data_ptr())
    kind = "bool" if operation.events else member.kind
    rows = Buffer("row_", Moving(operation, kind, address, row * size))

    def keep(n: Value, value: Value) -> Store:
        return Store(rows, n, _nonzero(value) if operation.events else value)

    nests: list[Body] = []
    source = None
    if operation.call is not None:
        kernel, source = lowering.current(operation)
        nests += kernel.nests
    nests.append(
        _for_each(member, keep, None if operation.view is None else Units(operation.view), source)
    )
    return [Stage("sample", (If(due, nest),) if every > 1 else nest) for nest in nests]


def halt_at_spike(operation: HaltAtSpike) -> Stage:
    units, halt = Units(operation.view), Store(Buffer("halted_", HALTED), ZERO, PASS + ONE)
    part, variable = units.find("signal")
    nest = _for_each(Member(part, variable.name), lambda _, x: If(_nonzero(x), (halt,)), units)
    return Stage("halt_at_spike", nest)


def check_finite(member: Member) -> Stage:
    count, value = Size("count", lambda: member.tensor().numel()), Buffer("source_", member)[UNIT]
    finite = Apply("lt", (Apply("abs", (value,), value.kind), Number(math.inf, value.kind)), "bool")
    fail = If(Apply("not", (finite,), "bool"), (Store(Buffer("failed_", FAILED), ZERO, Number(1)),))
    return Stage("check_finite", (Loop("u", UNIT, ZERO, count, (fail,)),), timed=False)


def move_clock(component: Component) -> Stage:
    """Add the steps of a stretch to a clock. Their number comes in place of the repeat."""
    clock = Buffer("tick_", Member(component, "_tick"))
    return Stage("move_clock", (Store(clock, ZERO, clock[ZERO] + REPEAT),), timed=False)
