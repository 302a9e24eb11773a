"""Turns a script's operations into kernel calls."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from ..._core import (
    Advance,
    Context,
    HaltAtSpike,
    MakeRoom,
    MethodCall,
    Operation,
    Rederive,
    Restructure,
    Sample,
    Store,
    Tick,
    Transmit,
)
from ..cpu import handwritten, watching
from ..cpu.arrivals import ArrivalSpace, list_arrivals
from ..graph.arguments import Argument, Call, Scratch
from ..graph.spaces import SynapseSpace
from ..graph.symbols import Unfusable, walk
from ..graph.tracing import Fed, Trace, Write, input_of
from .loops import LoopBuilder
from .preparing import prepared


@contextmanager
def naming(component: Any) -> Iterator[None]:
    try:
        yield
    except Unfusable as error:
        raise Unfusable(f"{component._label} uses {error}") from error
    except (TypeError, AttributeError, ValueError, NotImplementedError) as error:
        # If the code is simply wrong, the torch engine will say so in its own terms.
        raise Unfusable(f"{component._label} cannot be traced: {error}") from error


def _can_go_by_arrivals(trace: Trace, writes: list[Write]) -> bool:
    """Whether spikes have a delay per synapse, and each synapse is dealt with by itself."""
    component: Any = trace.call.component
    if (
        trace.hint is None
        or type(trace.space) is not SynapseSpace
        or component._pre.layer.sends != "spikes"
    ):
        return False
    reductions = [s.source[1] for s in walk([write.value for write in writes]) if s.op == "reduce"]
    alone = all(w.gated and w.domain >= {"i", "j"} for w in writes) and set(reductions) <= {
        frozenset("b")
    }
    return alone and not component._variables["delay"].batched


class Lowering:
    """Keeps the kernels of one structure of one network, so that each method is traced once."""

    def __init__(self, fed: Fed, single: bool) -> None:
        self.fed, self.single = fed, single
        self.known: dict[Hashable, list[Call]] = {}
        self.sinks: dict[Call, dict[str, Argument]] = {}

    def lower(self, operation: Operation) -> list[Call]:
        match operation:
            case Sample():
                return self.sample(operation)
            case HaltAtSpike():
                return [watching.halt_at_spike(operation)]
            case Rederive() | MakeRoom() | Restructure():
                return []
            case MethodCall():
                with naming(operation.component):
                    return self.stage(operation)
            case Transmit():
                if operation.projection not in self.known:
                    with naming(operation.projection):
                        self.known[operation.projection] = handwritten.transmit(
                            operation.projection
                        )
                return self.known[operation.projection]
            case Tick():
                return [handwritten.tick(operation)]
            case Advance():
                return [handwritten.advance(operation)]
            case Store():
                return [handwritten.store(operation)]
        raise Unfusable(f"the operation {type(operation).__name__}")

    def block(self, operations: list[Operation]) -> list[Call]:
        """Where a layer only adds an input to a variable, projections add to that variable at once."""
        calls: list[Call] = []
        for operation in operations:
            lowered = self.lower(operation)
            if isinstance(operation, MethodCall) and lowered and self.sinks.get(lowered[0]):
                sinks = {
                    target: sink
                    for target, sink in self.sinks[lowered[0]].items()
                    if not any(call.touches(sink.key) for call in calls)
                }
                moved = {input_of(operation.component, t).key: sink for t, sink in sinks.items()}
                calls = [call.redirected(moved) for call in calls]
                lowered = self.stage(
                    operation, frozenset((operation.component._key, t) for t in sinks)
                )
            calls += lowered
        return calls

    def stage(self, stage: MethodCall, absorbed: Fed = frozenset()) -> list[Call]:
        context = stage.context
        key = (
            stage.component,
            stage.method,
            stage.args,
            stage.over,
            context.learn,
            stage.cursor,
            absorbed,
        )
        known = self.known.get(key, self.known.get((key, context.phase)))
        if known is None:
            trace = Trace(stage, self.fed - absorbed, self.single)
            trace.evaluate()
            known = self.known[(key, context.phase) if trace.knows_phase else key] = self.generate(
                trace
            )
        return known

    def generate(self, trace: Trace) -> list[Call]:
        stage = trace.call
        writes, gates = trace.writes()
        if not writes:
            return []
        sinks = trace.sinks(writes)
        written = {write.array for write in writes}
        if _can_go_by_arrivals(trace, writes):
            assert isinstance(trace.space, SynapseSpace)
            lines = LoopBuilder(ArrivalSpace(trace.space), writes, [], shares=False).lines()
            call = Call(stage.method.strip("_"), lines, trace.space.arguments, written)
            return [list_arrivals(stage.component), call]
        first, ready = prepared(trace, writes)
        nests = LoopBuilder(trace.space, writes, gates, ready=ready)
        body = trace.preamble + nests.lines()
        split: Hashable = None
        if nests.split_axis == "u" and "p" not in trace.space.domains["unit"]:
            split = (id(stage.component), 0, stage.component.size)
        elif nests.split_axis is not None:
            split = object()
        call = Call(
            stage.method.strip("_"), body, trace.space.arguments, written, split, on_entry=first
        )
        self.sinks[call] = sinks
        return [call]

    def sample(self, operation: Sample) -> list[Call]:
        if operation.call is None:
            return [watching.sample(operation, None)]
        trace = Trace(operation.call, self.fed, single=False)
        value, space = trace.evaluate(), trace.space
        domain = space.domain(trace.over, operation.part._variables[operation.own].batched)
        current = Scratch(operation, value.kind, space.measure(space.count(domain)))
        write = Write(space.array("current", current), space.index(domain), domain, value)
        call = Call(
            "current", LoopBuilder(space, [write], []).lines(), space.arguments, {write.array}
        )
        return [watching.only_when_sampled(call, operation), watching.sample(operation, current)]

    def on_entry(self, projection: Any) -> list[Call]:
        """See whether the weights were written from outside, and if so redo what depends on them."""
        stage = MethodCall(projection, "_after_write", Context(), "synapse")
        return [handwritten.fingerprint(projection), *self.lower(stage)]
