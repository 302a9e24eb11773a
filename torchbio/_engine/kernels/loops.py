"""Arranges a graph in loops.

Each value is computed in the outermost loop along whose axes it varies, and in the first pass after
the reductions that it needs. A reduction that fits no loop of the nest goes to scratch memory first.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from ..graph.memory import Scratch
from ..graph.spaces import Domain, Space
from ..graph.symbols import Symbol, walk
from ..graph.tracing import Write
from ..graph.values import ZERO, Apply, Buffer, KthLargest, Name, Number, Value
from .tree import Accumulate, Body, Filter, If, Let, Loop, Reduction, Store

_CHEAP = 8  # A value of no more operations than this is computed again in a later pass, not kept.
# These differ from a simpler operation only in their gradient.
_PLAIN = {"max_with_bound": "max", "min_with_bound": "min"}


def _expression(symbol: Symbol, args: list[Value]) -> Value:
    if symbol.op == "load":
        return symbol.source[sum(args, ZERO)]
    if symbol.op in ("given", "detach", "through"):
        return args[0]
    return Apply(_PLAIN.get(symbol.op, symbol.op), tuple(args), symbol.kind)


@dataclass(eq=False)
class _Pass:
    """A loop while it is being built. ``before`` holds what is computed at each level."""

    parent: _Pass | None
    axis: str
    bound: Domain
    before: dict[int, list[Let]] = field(default_factory=lambda: defaultdict(list))
    children: dict[tuple[int, str], _Pass] = field(default_factory=dict)
    stores: list[Store | Accumulate] = field(default_factory=list)
    names: dict[Symbol, Value] = field(default_factory=dict)
    reductions: list[Reduction] = field(default_factory=list)
    scan: tuple[_Pass, Value] | None = None  # A first pass, whose condition picks the iterations.
    guard: tuple[int, Value] | None = None  # From this level on, run only if the condition holds.
    last: bool = False  # It leads to stores, so it follows the other loops of its level.

    def child(self, level: int, axis: str) -> _Pass:
        if (level, axis) not in self.children:
            self.children[level, axis] = _Pass(self, axis, self.bound | {axis})
        return self.children[level, axis]

    def outward(self) -> Iterator[_Pass]:
        loop: _Pass | None = self
        while loop is not None:
            yield loop
            loop = loop.parent


class LoopBuilder:
    """Makes the nests of a kernel.

    Args:
        writes: The stores to make.
        gates: Conditions without which the gated stores change nothing, so that loops can be skipped.
        ready: Values that were computed beforehand.
    """

    def __init__(
        self,
        space: Space,
        writes: list[Write],
        gates: list[Symbol],
        ready: dict[Symbol, Value] | None = None,
    ) -> None:
        self.space, self.gates, self.ready = space, gates, ready or {}
        self.numbers = itertools.count()
        self.early: list[_Pass] = []
        self.kept: dict[Symbol, Symbol] = {}
        gate_axes = {axis for gate in gates for axis in gate.domain} - {"b"}
        self.first = "j" if gate_axes == {"j"} else None
        groups, copies = self.sequence(self.group([replace(write) for write in writes]))
        roots = [self.nest(group) for group in (*groups, *self.group(copies))]
        self.nests = tuple(self.body(root) for root in (*self.early, *roots))

    def name(self, kind: str) -> Name:
        return Name(f"t{next(self.numbers)}", kind)

    def let(self, loop: _Pass, level: int, value: Value) -> Name:
        loop.before[level].append(let := Let(self.name(value.kind), value))
        return let.name

    def temporary(self, kind: str, count: Value, *, local: bool = False) -> Buffer:
        return Buffer(f"scratch{next(self.numbers)}", Scratch(object(), kind, count, local=local))

    def group(self, writes: list[Write]) -> list[list[Write]]:
        """Stores can share a nest if the axes of each are the first axes of the longest."""
        groups: list[list[Write]] = []
        for write in sorted(writes, key=lambda w: -len(w.domain)):
            axes = self.space.order(write.domain, self.first)
            for group in groups:
                if self.space.order(group[0].domain, self.first)[: len(axes)] == axes:
                    group.append(write)
                    break
            else:
                groups.append([write])
        return groups

    def sequence(self, groups: list[list[Write]]) -> tuple[list[list[Write]], list[Write]]:
        """Order nests so that none reads what an earlier one stored, or else store it later."""
        reads = {
            id(group): {s.source for s in walk([w.value for w in group]) if s.op == "load"}
            for group in groups
        }

        def early_stores(order: tuple[list[Write], ...]) -> list[Write]:
            return [
                write
                for position, group in enumerate(order)
                for write in group
                if any(write.buffer in reads[id(later)] for later in order[position + 1 :])
            ]

        order = min(itertools.permutations(groups), key=lambda o: len(early_stores(o)))
        copies = []
        for write in early_stores(order):
            kept = self.temporary(write.value.kind, self.space.count(write.domain))
            index = self.space.index(write.domain)
            load = self.load(kept, index, write.value, write.domain)
            copies.append(replace(write, value=load, gated=False))
            write.buffer, write.index, write.offset, write.gated = kept, index, None, False
        return list(order), copies

    def load(self, buffer: Buffer, index: Value, like: Symbol, domain: Domain) -> Symbol:
        return Symbol("load", (index,), like.kind, like.real, domain, buffer)

    def nest(self, writes: list[Write]) -> _Pass:
        """Stores come in the last pass over each axis, after every read of the old values."""
        axes = self.space.order(writes[0].domain, self.first)
        gate = self.gate_for(writes, axes)
        values = [w.value for w in writes] + ([] if gate is None else [gate])
        reductions = [symbol for symbol in walk(values) if symbol.op == "reduce"]
        path = [_Pass(None, "", frozenset())]
        for axis in axes:
            levels = [w.value.level for w in writes if axis in w.domain]
            for s in reductions:
                levels += [s.level - 1] if axis in s.source[1] or s.domain == path[-1].bound else []
            path.append(path[-1].child(max(*levels, 0 if gate is None else gate.level), axis))
            path[-1].last = True
        if gate is not None:
            self.skip(gate, path[len(gate.domain)])
        for write in sorted(writes, key=lambda w: -w.value.level):
            loop = path[len(write.domain)]
            value = self.emit(write.value, loop)
            index = write.index
            if write.offset is not None:
                index = self.emit(write.offset, loop) + index
            loop.stores.append(Store(write.buffer, index, value, write.adds))
        return path[0]

    def gate_for(self, writes: list[Write], axes: list[str]) -> Symbol | None:
        """A condition by which a whole inner loop can be skipped."""
        if not all(write.gated for write in writes):
            return None
        for gate in self.gates:
            depth = len(gate.domain)
            fits = gate.domain == set(axes[:depth]) and all(gate.domain <= w.domain for w in writes)
            if fits and depth < len(axes):
                return gate
        return None

    def skip(self, gate: Symbol, loop: _Pass) -> None:
        if loop.axis in ("i", "j") and loop.parent is not None:
            scan = _Pass(loop.parent, loop.axis, loop.bound)
            loop.scan = (scan, self.emit(gate, scan))
        else:
            loop.guard = (gate.level, self.emit(gate, loop))
        loop.names[gate] = Number(True, "bool")

    def emit(self, symbol: Symbol, loop: _Pass) -> Value:
        """The name of a value, computed in this loop or one around it."""
        if symbol.op == "number":
            return Number(symbol.args[0], symbol.kind)
        loop = [outer for outer in loop.outward() if symbol.domain <= outer.bound][-1]
        if symbol not in loop.names:
            loop.names[symbol] = self.reuse(symbol, loop) or self.compute(symbol, loop)
        return loop.names[symbol]

    def compute(self, symbol: Symbol, loop: _Pass) -> Value:
        if symbol.op == "reduce":
            if loop.bound == symbol.domain:
                return self.reduce(symbol, loop)
            return self.emit(self.keep(symbol), loop)
        if symbol in self.ready:
            return self.let(loop, 0, self.ready[symbol])
        # The deepest first, so that a later pass finds what an earlier one computed.
        names = {s: self.emit(s, loop) for s in sorted(symbol.inputs, key=lambda s: -s.level)}

        def operand(x: Symbol | Value | float) -> Value:
            if isinstance(x, Symbol):
                return names[x]
            return x if isinstance(x, Value) else Number(x, symbol.inputs[0].kind)

        return self.let(loop, symbol.level, _expression(symbol, [*map(operand, symbol.args)]))

    def reuse(self, symbol: Symbol, loop: _Pass) -> Value | None:
        """Take a costly value from an earlier pass over the same elements."""
        if loop.parent is None or loop.axis == "b" or loop not in loop.parent.children.values():
            return None
        for (_, axis), earlier in sorted(loop.parent.children.items()):
            if earlier is loop:
                break
            if axis == loop.axis and earlier.scan is None and symbol in earlier.names:
                work = [s for s in walk([symbol]) if axis in s.domain and s.op != "load"]
                if len(work) <= _CHEAP and all(s.op != "reduce" for s in work):
                    return None
                variable, start, *_ = self.space.span(axis, loop.parent.bound)
                kept = self.temporary(symbol.kind, self.space.extents[axis], local=True)
                place = variable if start == ZERO else Apply("sub", (variable, start))
                earlier.stores.append(Store(kept, place, earlier.names[symbol]))
                return self.let(loop, symbol.level, kept[place])
        return None

    def keep(self, symbol: Symbol) -> Symbol:
        """Compute a reduction in a nest of its own, and return the load of its result."""
        if symbol not in self.kept:
            kept = self.temporary(symbol.kind, self.space.count(symbol.domain))
            index = self.space.index(symbol.domain)
            # It may be skipped along with the whole kernel, but not for single senders.
            whole = any(not gate.domain for gate in self.gates)
            needed = whole and not any(symbol is s for s in walk(self.gates))
            self.early.append(self.nest([Write(kept, index, symbol.domain, symbol, gated=needed)]))
            self.kept[symbol] = self.load(kept, index, symbol, symbol.domain)
        return self.kept[symbol]

    def reduce(self, symbol: Symbol, loop: _Pass) -> Value:
        how, axes = symbol.source
        path = [loop]
        for axis in self.space.order(axes):
            path.append(path[-1].child(symbol.level - 1, axis))
        value = self.emit(symbol.args[0], path[-1])
        if how == "kth":
            index, count = self.space.element(axes)
            kept = self.temporary(symbol.kind, count, local=True)
            path[-1].stores.append(Store(kept, index, value))
            k = self.emit(symbol.args[1], loop)
            return self.let(loop, symbol.level, KthLargest(kept, count, k, symbol.kind))
        reduction = Reduction(self.name(symbol.kind), how)
        path[1].reductions.append(reduction)
        path[-1].stores.append(Accumulate(reduction, value))
        return reduction.name

    def body(self, loop: _Pass) -> Body:
        body: list[Let | Loop | Store | Accumulate] = []
        guard_level, condition = loop.guard or (0, None)
        children = sorted(loop.children.items(), key=lambda child: child[1].last)
        for level in sorted({*loop.before, *(level for level, _ in loop.children), guard_level}):
            body += loop.before[level]
            if level == guard_level:
                guarded = len(body)
            body += [self.finished(child, loop) for (at, _), child in children if at == level]
        body += loop.stores
        if condition is None:
            return tuple(body)
        return (*body[:guarded], If(condition, tuple(body[guarded:])))

    def finished(self, loop: _Pass, parent: _Pass) -> Loop:
        span = self.space.span(loop.axis, parent.bound)
        body = (*(Let(*each) for each in span.derived), *self.body(loop))
        only = loop.scan and Filter(self.body(loop.scan[0]), loop.scan[1])
        about = (span.independent, tuple(loop.reductions), only, span.length)
        return Loop(loop.axis, span.variable, span.start, span.stop, body, *about)
