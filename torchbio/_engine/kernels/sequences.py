"""The kernels that take a lone layer one step through a sequence, forward and backward."""

from __future__ import annotations

from typing import Any, cast

from ..._core import Context, MethodCall, Part, Variable, step_operations
from ..graph.adjoints import gradients, least_to_save, substituted, walk_all
from ..graph.alarms import Alarm
from ..graph.memory import Given, Member
from ..graph.spaces import Domain
from ..graph.symbols import Symbol
from ..graph.tracing import Trace, Write
from ..graph.values import Buffer, Name, Unfusable, Value
from .loops import LoopBuilder
from .tree import Kernel

STEP = Name("t")


class _StepTrace(Trace):
    """A step whose input is entry ``t`` of the sequence ``x``."""

    def __init__(
        self, call: MethodCall, route: str, differentiable: bool, rows_apart: bool
    ) -> None:
        super().__init__(call, frozenset(), single=False)
        self.route, self.differentiable, self.rows_apart = route, differentiable, rows_apart
        self.by_row: set[str] = set()
        self.x = self.entry("x", self.kind, self.space.domain("unit", True))
        self.x.requires_grad = differentiable

    def at(self, domain: Domain) -> Value:
        return STEP * self.space.count(domain) + self.space.index(domain)

    def entry(self, name: str, kind: str, domain: Domain) -> Any:
        """This step's element of an array that has one entry for each step."""
        return self.element(Buffer(name, Given(kind)), self.at(domain), domain)

    def element(self, buffer: Buffer, index: Value, domain: Domain, *offset: Symbol) -> Any:
        symbol, member = super().element(buffer, index, domain, *offset), buffer.memory
        if self.differentiable and isinstance(member, Member) and symbol.kind[0] == "f":
            symbol.requires_grad = is_carried(buffer) or member.tensor().requires_grad
            if symbol.requires_grad and offset:
                raise Unfusable(f"the gradient of s.take from {member.name}")
            if (
                symbol.requires_grad
                and self.rows_apart
                and member.is_constant
                and "b" not in domain
            ):
                symbol.domain |= {"b"}  # As if each row had a constant of its own.
                self.by_row.add(buffer.name)
        return symbol

    def load(self, part: Part, variable: Variable) -> Any:
        value = super().load(part, variable)
        return value + self.given(STEP) if variable.name == "_tick" else value

    def external(self) -> Any:
        return self.x if self.route == "ext" else None

    def input(self, target: str) -> Any:
        return self.x if target == self.route else super().input(target)

    def receives(self, target: str) -> bool:
        return target == self.route or self.own.receives(target) or super().receives(target)


def is_carried(buffer: Buffer) -> bool:
    return isinstance(buffer.memory, Member) and buffer.memory.is_carried


class SequenceKernels:
    """The kernels for one structure of one layer.

    The forward one reads the sequence ``x`` and writes ``y``. The backward one reads ``dy``, writes
    ``dx``, and keeps the gradient of each differentiable buffer under its name with ``gradient`` added.

    Attributes:
        members: The tensors that the step reads or writes, by their names in the kernels.
        changed: The buffers that it writes.
        differentiable: The names of those that get a gradient.
        by_row: With ``rows_apart``, the constants whose gradient has an entry for each row.
        saved: What the forward kernel saves in each step, with the number of elements.
    """

    def __init__(self, layer: Any, route: str, differentiable: bool, rows_apart: bool) -> None:
        calls = [o for o in step_operations([layer], Context()) if isinstance(o, MethodCall)]
        self.trace = trace = _StepTrace(calls[0], route, differentiable, rows_apart)
        self.by_row = trace.by_row
        for call in calls:
            trace.call, trace.draws = call, 0
            trace.evaluate()
        output: Any = trace.read("", layer.output)
        writes, _ = trace.writes()
        if trace.puts:
            raise Unfusable("s.put in a sequence")
        self.changed = [write.buffer for write in writes]
        buffers = trace.space.buffers.values()
        self.members = {b.name: b.memory for b in buffers if isinstance(b.memory, Member)}
        self.differentiable: list[str] = []
        self.saved: list[tuple[Buffer, Value]] = []
        full = trace.space.domain("unit", True)
        stores = [Write(Buffer("y", Given(trace.kind)), trace.at(full), full, output)]
        if differentiable:
            stores += self.derive(writes, output)
        self.alarm: Alarm | None = None
        for write in trace.alarms([*writes, *stores]):  # It is saved last, anew in each step.
            self.alarm, buffer = cast(Alarm, write.buffer.memory), Buffer("alarm", Given("bool"))
            self.saved.append((buffer, trace.space.count(write.domain)))
            stores.append(Write(buffer, trace.at(write.domain), write.domain, write.value.args[1]))
        self.forward = Kernel("forward", LoopBuilder(trace.space, [*writes, *stores], []).nests)

    def derive(self, writes: list[Write], output: Symbol) -> list[Write]:
        """Make the backward kernel, and return the stores that it needs from the forward one."""
        trace, space = self.trace, self.trace.space
        full = space.domain("unit", True)
        values = [output, *(write.value for write in writes)]
        graph = walk_all(values)
        loads = {s.source: s for s in graph if s.op == "load"}

        def running(buffer: Buffer, domain: Domain) -> Any:
            self.differentiable.append(buffer.name)
            gradient = Buffer(buffer.name + "gradient", Given(buffer.memory.kind))
            return trace.element(gradient, space.index(domain), domain)

        carried = [w for w in writes if w.value.kind[0] == "f" and is_carried(w.buffer)]
        after = [running(write.buffer, write.domain) for write in carried]
        seeds = [(output, trace.entry("dy", trace.kind, full), full)]
        seeds += [(w.value, g, w.domain) for w, g in zip(carried, after, strict=True)]
        found = gradients(seeds, {s for s in loads.values() if s.requires_grad})
        zero = trace.constant(0.0)
        dx = Buffer("dx", Given(trace.kind))
        back = [Write(dx, trace.at(full), full, found.get(trace.x, zero))]
        for write, gradient in zip(carried, after, strict=True):
            before = found.get(loads.get(write.buffer, zero), zero)
            back.append(Write(gradient.source, write.index, write.domain, before))
        for load, gradient in found.items():
            if load is not trace.x and load.source not in self.changed:
                total = running(load.source, load.domain)
                back.append(Write(total.source, total.args[0], load.domain, total + gradient))
        changing = {s for buffer, s in loads.items() if s is trace.x or buffer in self.changed}
        cut = least_to_save([write.value for write in back], changing, set(graph))
        kept = {s: trace.entry(f"saved{n}", s.kind, s.domain) for n, s in enumerate(cut)}
        self.saved = [(k.source, space.count(s.domain)) for s, k in kept.items()]
        for write, value in zip(back, substituted([w.value for w in back], kept), strict=True):
            write.value = value
        self.backward = Kernel("backward", LoopBuilder(space, back, []).nests)
        return [Write(k.source, trace.at(s.domain), s.domain, s) for s, k in kept.items()]
