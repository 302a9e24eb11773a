"""Turns a script's operations into kernel calls."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from .._sampling import HaltAtSpike, MakeRoom, Sample
from .._script import (
    Advance,
    Context,
    Operation,
    Rederive,
    Restructure,
    Stage,
    Store,
    Tick,
    Transmit,
)
from . import _kernels, _watching
from ._arguments import Argument, Call, Scratch
from ._arrivals import ArrivalSpace, list_arrivals
from ._loops import Nests
from ._preparing import prepared
from ._spaces import SynapseSpace
from ._symbols import Unfusable, walk
from ._tracing import Fed, Trace, Write, input_of


@contextmanager
def naming(host: Any) -> Iterator[None]:
    try:
        yield
    except Unfusable as error:
        raise Unfusable(f"{host._label} uses {error}") from error
    except (TypeError, AttributeError, ValueError, NotImplementedError) as error:
        # If the code is simply wrong, the torch engine will say so in its own terms.
        raise Unfusable(f"{host._label} cannot be traced: {error}") from error


def _can_go_by_arrivals(trace: Trace, writes: list[Write]) -> bool:
    """Whether spikes have a delay per synapse, and each synapse is dealt with by itself."""
    host: Any = trace.stage.host
    if (
        trace.hint is None
        or type(trace.space) is not SynapseSpace
        or host._pre.layer.sends != "spikes"
    ):
        return False
    reductions = [s.source[1] for s in walk([write.value for write in writes]) if s.op == "reduce"]
    alone = all(w.gated and w.domain >= {"i", "j"} for w in writes) and set(reductions) <= {
        frozenset("b")
    }
    return alone and not host._variables["delay"].batched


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
                return [_watching.halt_at_spike(operation)]
            case Rederive() | MakeRoom() | Restructure():
                return []
            case Stage():
                with naming(operation.host):
                    return self.stage(operation)
            case Transmit():
                if operation.projection not in self.known:
                    with naming(operation.projection):
                        self.known[operation.projection] = _kernels.transmit(operation.projection)
                return self.known[operation.projection]
            case Tick():
                return [_kernels.tick(operation)]
            case Advance():
                return [_kernels.advance(operation)]
            case Store():
                return [_kernels.store(operation)]
        raise Unfusable(f"the operation {type(operation).__name__}")

    def block(self, operations: list[Operation]) -> list[Call]:
        """Where a layer only adds an input to a variable, projections add to that variable at once."""
        calls: list[Call] = []
        for operation in operations:
            lowered = self.lower(operation)
            if isinstance(operation, Stage) and lowered and self.sinks.get(lowered[0]):
                sinks = {
                    target: sink
                    for target, sink in self.sinks[lowered[0]].items()
                    if not any(call.touches(sink.key) for call in calls)
                }
                moved = {input_of(operation.host, t).key: sink for t, sink in sinks.items()}
                calls = [call.redirected(moved) for call in calls]
                lowered = self.stage(operation, frozenset((operation.host._key, t) for t in sinks))
            calls += lowered
        return calls

    def stage(self, stage: Stage, absorbed: Fed = frozenset()) -> list[Call]:
        context = stage.context
        key = (
            stage.host,
            stage.method,
            stage.args,
            stage.over,
            context.learn,
            stage.tape,
            absorbed,
        )
        known = self.known.get(key, self.known.get((key, context.phase)))
        if known is None:
            trace = Trace(stage, self.fed - absorbed, self.single)
            trace.call()
            known = self.known[(key, context.phase) if trace.knows_phase else key] = self.generate(
                trace
            )
        return known

    def generate(self, trace: Trace) -> list[Call]:
        stage = trace.stage
        writes, gates = trace.writes()
        if not writes:
            return []
        sinks = trace.sinks(writes)
        written = {write.array for write in writes}
        if _can_go_by_arrivals(trace, writes):
            assert isinstance(trace.space, SynapseSpace)
            lines = Nests(ArrivalSpace(trace.space), writes, [], shares=False).lines()
            call = Call(stage.method.strip("_"), lines, trace.space.arguments, written)
            return [list_arrivals(stage.host), call]
        first, ready = prepared(trace, writes)
        nests = Nests(trace.space, writes, gates, ready=ready)
        body = trace.preamble + nests.lines()
        split: Hashable = None
        if nests.split_axis == "u" and "p" not in trace.space.domains["unit"]:
            split = (id(stage.host), 0, stage.host.size)
        elif nests.split_axis is not None:
            split = object()
        call = Call(
            stage.method.strip("_"), body, trace.space.arguments, written, split, on_entry=first
        )
        self.sinks[call] = sinks
        return [call]

    def sample(self, operation: Sample) -> list[Call]:
        if operation.stage is None:
            return [_watching.sample(operation, None)]
        trace = Trace(operation.stage, self.fed, single=False)
        value, space = trace.call(), trace.space
        domain = space.domain(trace.over, operation.part._variables[operation.own].batched)
        current = Scratch(operation, value.kind, space.measure(space.count(domain)))
        write = Write(space.array("current", current), space.index(domain), domain, value)
        call = Call("current", Nests(space, [write], []).lines(), space.arguments, {write.array})
        return [_watching.only_when_sampled(call, operation), _watching.sample(operation, current)]

    def on_entry(self, projection: Any) -> list[Call]:
        """See whether the weights were written from outside, and if so redo what depends on them."""
        stage = Stage(projection, "_after_write", Context(), "synapse")
        return [_kernels.fingerprint(projection), *self.lower(stage)]
