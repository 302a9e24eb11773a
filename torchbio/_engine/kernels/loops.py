"""Arranges a graph in loops.

Each value is computed in the outermost loop along whose axes it varies, and in the first pass after
the reductions that it needs. A reduction that fits no loop of the nest goes to scratch memory first.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from ..graph.arguments import Scratch, indent
from ..graph.spaces import Domain, Space
from ..graph.symbols import Symbol, walk
from ..graph.tracing import Write

_CHEAP = 8  # A value of no more operations than this is computed again in a later pass, not kept.
_START = {"sum": "0", "max": "-inf", "min": "inf"}
_INTEGER_START = {"sum": "0", "max": "-2147483647", "min": "2147483647"}


@dataclass(eq=False)
class _Loop:
    parent: _Loop | None
    axis: str
    bound: Domain
    before: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    children: dict[tuple[int, str], _Loop] = field(default_factory=dict)
    stores: list[str] = field(default_factory=list)
    names: dict[Symbol, str] = field(default_factory=dict)
    # Accumulators, as (level, name, how, kind, the innermost loop that adds to them).
    sums: list[tuple[int, str, str, str, _Loop]] = field(default_factory=list)
    scan: tuple[_Loop, str] | None = None  # A first pass, whose condition picks the iterations.
    guard: tuple[int, str] | None = None  # From this level on, run only if the condition holds.
    vector: bool = False
    split: bool = False
    last: bool = False  # It leads to stores, so it follows the other loops of its level.

    def child(self, level: int, axis: str) -> _Loop:
        if (level, axis) not in self.children:
            self.children[level, axis] = _Loop(self, axis, self.bound | {axis})
        return self.children[level, axis]

    def outward(self) -> Iterator[_Loop]:
        loop: _Loop | None = self
        while loop is not None:
            yield loop
            loop = loop.parent

    def descendants(self) -> Iterator[_Loop]:
        for child in self.children.values():
            yield child
            yield from child.descendants()


class LoopBuilder:
    """The body of a kernel that makes the given stores. ``ready`` says where to find some values."""

    def __init__(
        self,
        space: Space,
        writes: list[Write],
        gates: list[Symbol],
        *,
        shares: bool = True,
        ready: dict[Symbol, str] | None = None,
    ) -> None:
        self.space, self.gates, self.ready = space, gates, ready or {}
        self.numbers = itertools.count()
        self.early: list[_Loop] = []
        self.kept: dict[Symbol, Symbol] = {}
        self.scratch: set[str] = set()
        gate_axes = {axis for gate in gates for axis in gate.domain} - {"b"}
        self.first = "j" if gate_axes == {"j"} else None
        groups, copies = self.sequence(self.group(writes))
        self.roots = [self.nest(group) for group in (*groups, *self.group(copies))]
        self.split_axis = self.choose_split(writes) if shares else None

    def name(self, prefix: str = "t") -> str:
        return f"{prefix}{next(self.numbers)}"

    def temporary(self, kind: str, count: str, *, each_thread: bool = False) -> str:
        name = self.name("scratch")
        size = self.space.measure(count)
        self.space.arguments[name] = Scratch(object(), kind, size, each_thread=each_thread)
        self.scratch.add(name)
        return name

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
                if any(write.array in reads[id(later)] for later in order[position + 1 :])
            ]

        order = min(itertools.permutations(groups), key=lambda o: len(early_stores(o)))
        copies = []
        for write in early_stores(order):
            kept = self.temporary(write.value.kind, self.space.count(write.domain))
            index = self.space.index(write.domain)
            load = self.load(kept, index, write.value, write.domain)
            copies.append(replace(write, value=load, gated=False))
            write.array, write.index, write.offset, write.gated = kept, index, None, False
        return list(order), copies

    def load(self, array: str, index: str, like: Symbol, domain: Domain) -> Symbol:
        return Symbol("load", f"{array}[{index}]", (), like.kind, like.real, domain, array)

    def nest(self, writes: list[Write]) -> _Loop:
        """Stores come in the last pass over each axis, after every read of the old values."""
        axes = self.space.order(writes[0].domain, self.first)
        gate = self.gate_for(writes, axes)
        values = [w.value for w in writes] + ([] if gate is None else [gate])
        reductions = [symbol for symbol in walk(values) if symbol.op == "reduce"]
        path = [_Loop(None, "", frozenset())]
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
                index = f"{self.emit(write.offset, loop)} + {index}"
            loop.stores.append(f"{write.array}[{index}] {'+=' if write.adds else '='} {value}")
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

    def skip(self, gate: Symbol, loop: _Loop) -> None:
        if loop.axis in ("i", "j") and loop.parent is not None:
            scan = _Loop(loop.parent, loop.axis, loop.bound)
            loop.scan = (scan, self.emit(gate, scan))
        else:
            loop.guard = (gate.level, self.emit(gate, loop))
        loop.names[gate] = "True"

    def emit(self, symbol: object, loop: _Loop) -> str:
        """The name of a value, computed in this loop or one around it."""
        if not isinstance(symbol, Symbol):
            return repr(symbol)
        if symbol.op == "number":
            return symbol.code.format(*map(repr, symbol.args))
        loop = [outer for outer in loop.outward() if symbol.domain <= outer.bound][-1]
        if symbol not in loop.names:
            loop.names[symbol] = self.reuse(symbol, loop) or self.compute(symbol, loop)
        return loop.names[symbol]

    def compute(self, symbol: Symbol, loop: _Loop) -> str:
        if symbol.op == "reduce":
            if loop.bound == symbol.domain:
                return self.reduce(symbol, loop)
            return self.emit(self.keep(symbol), loop)
        if symbol in self.ready:
            loop.before[0].append(f"{(name := self.name())} = {self.ready[symbol]}")
            return name
        # The deepest first, so that a later pass finds what an earlier one computed.
        for argument in sorted(symbol.inputs, key=lambda s: -s.level):
            self.emit(argument, loop)
        name = self.name()
        code = symbol.code.format(*(self.emit(a, loop) for a in symbol.args))
        loop.before[symbol.level].append(f"{name} = {code}")
        return name

    def reuse(self, symbol: Symbol, loop: _Loop) -> str | None:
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
                extent = self.space.extents[axis]
                variable, start, _, _ = self.space.loop(axis, loop.parent.bound)
                kept = self.temporary(symbol.kind, extent, each_thread=True)
                element = f"{kept}[thread * {extent} - {start} + {variable}]"
                earlier.stores.append(f"{element} = {earlier.names[symbol]}")
                name = self.name()
                loop.before[symbol.level].append(f"{name} = {element}")
                return name
        return None

    def keep(self, symbol: Symbol) -> Symbol:
        if symbol not in self.kept:
            kept = self.temporary(symbol.kind, self.space.count(symbol.domain))
            index = self.space.index(symbol.domain)
            # It may be skipped along with the whole kernel, but not for single senders.
            whole = any(not gate.domain for gate in self.gates)
            needed = whole and not any(symbol is s for s in walk(self.gates))
            self.early.append(self.nest([Write(kept, index, symbol.domain, symbol, gated=needed)]))
            self.kept[symbol] = self.load(kept, index, symbol, symbol.domain)
        return self.kept[symbol]

    def reduce(self, symbol: Symbol, loop: _Loop) -> str:
        how, axes = symbol.source
        level, inner = symbol.level - 1, loop
        for axis in self.space.order(axes):
            inner = inner.child(level, axis)
        value, name = self.emit(symbol.args[0], inner), self.name()
        if how == "kth":
            index, count = self.space.element(axes)
            kept = f"({self.temporary(symbol.kind, count, each_thread=True)} + thread * {count})"
            inner.stores.append(f"{kept}[{index}] = {value}")
            rank = self.emit(symbol.args[1], loop)
            loop.before[symbol.level].append(f"{name} = kth_largest({kept}, {count}, {rank})")
            return name
        update = f"+= {value}" if how == "sum" else f"= {how}({name}_, {value})"
        inner.stores.append(f"{name}_ {update}")
        loop.sums.append((level, name, how, symbol.kind, inner))
        return name

    def choose_split(self, writes: list[Write]) -> str | None:
        """An axis whose elements threads can take apart without meeting."""
        if self.early or len(self.roots) != 1:
            return None
        loops = list(self.roots[0].descendants())
        for axis in ("u", "i", "b"):
            over = [loop for loop in loops if loop.axis == axis]
            if len(over) != 1 or not all(axis in w.domain for w in writes):
                continue
            around = list(over[0].outward())[1:]
            meets = any(w.adds for w in writes) and axis != "b"
            if not meets and not any(loop.sums or loop.axis == "j" for loop in around):
                if all(len(loop.children) == 1 for loop in around) and not any(
                    "kth_largest" in line for o in around for ls in o.before.values() for line in ls
                ):
                    over[0].split = True
                    return axis
        return None

    def lines(self) -> list[str]:
        lines = []
        for root in (*self.early, *self.roots):
            self.mark_vectors(root)
            lines += self.body(root)
        return lines

    def mark_vectors(self, loop: _Loop) -> None:
        inside = any(outer.vector for outer in loop.outward())
        for child in loop.children.values():
            inner = {descendant.axis for descendant in child.descendants()}
            wanted = child.scan is None and self.space.vectorises(child.axis, loop.bound, inner)
            child.vector = wanted and not inside
            self.mark_vectors(child)
            if child.scan is not None:
                child.scan[0].vector = True

    def body(self, loop: _Loop) -> list[str]:
        lines: list[str] = []
        guarded_from = None
        levels = {*loop.before, *(level for level, _ in loop.children)}
        for level in sorted(levels | ({loop.guard[0]} if loop.guard else set())):
            lines += loop.before[level]
            if loop.guard is not None and loop.guard[0] == level:
                guarded_from = len(lines)
            sums = [entry for entry in loop.sums if entry[0] == level]
            for _, name, how, kind, inner in sums:
                start = f"{kind}({(_START if kind[0] == 'f' else _INTEGER_START)[how]})"
                wide = any(outer.vector for outer in inner.outward())
                lines.append(f"{name}_ = {f'lanes({start})' if wide else start}")
            for (child_level, _), child in sorted(loop.children.items(), key=lambda c: c[1].last):
                lines += self.render(child) if child_level == level else []
            for _, name, how, _, inner in sums:
                across = any(o.vector for o in inner.outward() if not o.bound <= loop.bound)
                lines.append(f"{name} = {how}_lanes({name}_)" if across else f"{name} = {name}_")
        lines += loop.stores
        if loop.guard is not None:
            return [*lines[:guarded_from], f"if {loop.guard[1]}:", *indent(lines[guarded_from:])]
        return lines

    def render(self, loop: _Loop) -> list[str]:
        assert loop.parent is not None
        variable, start, stop, opening = self.space.loop(loop.axis, loop.parent.bound)
        if loop.split and (loop.vector or loop.scan):
            start, stop = f"share({stop}, thread, threads)", f"share({stop}, thread + 1, threads)"
        elif loop.split:
            start, stop = f"{stop} * thread / threads", f"{stop} * (thread + 1) / threads"
        bounds = stop if start == "0" else f"{start}, {stop}"
        body = indent(opening + self.body(loop))
        if loop.scan is None:
            return [f"for {variable} in {'simd' if loop.vector else 'range'}({bounds}):", *body]
        scan, condition = loop.scan
        events, found = self.temporary("i32", self.space.extents[loop.axis]), self.name("found")
        note = [f"{events}[{found}] = event", f"{found} += 1"]
        search = [*self.body(scan), f"for event in each({condition}, {variable}):", *indent(note)]
        return [
            f"{found} = i64({start})",
            f"for {variable} in simd({bounds}):",
            *indent(search),
            f"for event in range({start}, {found}):",
            f"    {variable} = i64({events}[event])",
            *body,
        ]
