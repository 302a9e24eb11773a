"""Turns calls of methods into kernels, and traces each method only once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, cast

from ..._core import MethodCall, Sample, declared
from ..graph.alarms import Alarm
from ..graph.memory import Scratch
from ..graph.symbols import Symbol, walk
from ..graph.tracing import Fed, Trace, Write
from ..graph.values import Memory, Unfusable
from .loops import LoopBuilder
from .preparing import prepared
from .tree import Kernel


@contextmanager
def naming(component: Any) -> Iterator[None]:
    """Turn whatever goes wrong in tracing into an ``Unfusable`` that names the layer or projection."""
    try:
        yield
    except Unfusable as error:
        raise Unfusable(f"{declared(component).label} uses {error}") from error
    except (TypeError, AttributeError, ValueError, NotImplementedError) as error:
        # If the code is simply wrong, the torch engine will say so in its own terms.
        raise Unfusable(f"{declared(component).label} cannot be traced: {error}") from error


def kernel_of(name: str, trace: Trace, writes: list[Write], gates: list[Symbol]) -> Kernel:
    preparation, ready = prepared(trace, writes)
    return Kernel(name, LoopBuilder(trace.space, writes, gates, ready).nests, preparation)


class Traced:
    """What one call of a method stores, and the kernel that does it."""

    def __init__(self, trace: Trace) -> None:
        self.name, self.trace = trace.call.method.strip("_"), trace
        with naming(trace.call.component):
            self.trace.evaluate()
            self.writes, self.gates = self.trace.writes()
        self.alarms = self.trace.alarms(self.writes)

    def reduced_axes(self) -> set[str]:
        graph = walk([write.value for write in self.writes])
        return {axis for symbol in graph if symbol.op == "reduce" for axis in symbol.source[1]}

    @cached_property
    def sinks(self) -> dict[str, Memory]:
        return self.trace.sinks(self.writes)

    @cached_property
    def kernel(self) -> Kernel:
        return kernel_of(self.name, self.trace, self.writes + self.alarms, self.gates)


class Lowering:
    """Keeps the traced methods of one structure of one network."""

    def __init__(self, fed: Fed, single: bool, kind: type[Trace] = Trace) -> None:
        self.fed, self.single, self.kind = fed, single, kind
        self.known: dict[Hashable, Traced] = {}
        self.alarms: list[Alarm] = []

    def trace(self, call: MethodCall, unfed: Fed = frozenset()) -> Traced:
        """Trace a call, as if no projection delivered to the ``unfed`` targets."""
        learn, phase = call.context.learn, call.context.phase
        key = (call.component, call.method, call.args, call.over, learn, call.cursor, unfed)
        known = self.known.get(key, self.known.get((key, phase)))
        if known is None:
            known = Traced(self.kind(call, self.fed - unfed, self.single))
            self.known[(key, phase) if known.trace.knows_phase else key] = known
            self.alarms += [cast(Alarm, write.buffer.memory) for write in known.alarms]
        return known

    def current(self, sample: Sample) -> tuple[Kernel, Scratch]:
        """For a variable that is stored only at spikes: what computes it, and where that leaves it."""
        assert sample.call is not None
        trace = Trace(sample.call, self.fed, single=False)
        value, space = trace.evaluate(), trace.space
        domain = space.domain(trace.over, declared(sample.part).variables[sample.own].batched)
        current = Scratch(sample, value.kind, space.count(domain))
        write = Write(space.buffer("current", current), space.index(domain), domain, value)
        return Kernel("current", LoopBuilder(space, [write], []).nests), current
