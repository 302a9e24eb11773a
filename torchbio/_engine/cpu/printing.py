"""Prints the middle form in the CPU's kernel language, and chooses lanes and threads for its loops."""

from __future__ import annotations

import math

from ..graph.memory import CurrentRow, Scratch
from ..graph.values import Apply, Buffer, KthLargest, Value
from ..kernels.printing import Printer, indent
from ..kernels.tree import (
    Accumulate,
    Kernel,
    Loop,
    Reduction,
    adds_in,
    follows_memory,
    shareable,
)
from .calls import Call

_LIMITS = {"i32": 2**31 - 1, "i64": 2**63 - 1}


def shared_loop(kernel: Kernel) -> Loop | None:
    """The loop whose iterations threads take apart, if there is one."""
    if len(kernel.nests) != 1:
        return None
    loops: dict[str, Loop] = {}
    for loop in shareable(kernel.nests[0]):
        if loop.axis == "j":
            break
        loops[loop.axis] = loop
    if "i" in loops and adds_in(loops["i"].body):
        del loops["i"]  # Two senders may add to the same receiver.
    return next((loops[axis] for axis in "uib" if axis in loops), None)


class CpuPrinter(Printer):
    """
    Args:
        shared: The loop that threads take apart.
    """

    def __init__(self, shared: Loop | None = None) -> None:
        super().__init__()
        self.shared, self.in_lanes = shared, False
        self.wide: set[Reduction] = set()  # Those that have one accumulator for each lane.

    def kernel(self, kernel: Kernel) -> list[str]:
        return [line for nest in kernel.nests for line in self.body(nest)]

    def call(self, name: str, body: list[str]) -> Call:
        """A kernel of these lines, whose arguments are all that was printed so far."""
        arguments = {n: x.memory if isinstance(x, Buffer) else x for n, x in self.used.items()}
        rows = [(n, x.kind) for n, x in arguments.items() if isinstance(x, CurrentRow)]
        opening = [f"{n}row = {kind}_at({n}[0])" for n, kind in rows]
        return Call(name, opening + body, {**arguments}, set(self.written))

    def start_of(self, buffer: Buffer) -> str:
        name, memory = self.use(buffer), buffer.memory
        if isinstance(memory, Scratch) and memory.local:
            return f"({name} + thread * {self.operand(memory.count)})"
        return name + "row" if isinstance(memory, CurrentRow) else name

    def element(self, buffer: Buffer, index: Value) -> str:
        return f"{self.start_of(buffer)}[{self.value(index)}]"

    def kth_largest(self, value: KthLargest) -> str:
        count, k = self.value(value.count), self.value(value.k)
        return f"kth_largest({self.start_of(value.buffer)}, {count}, {k})"

    def apply(self, value: Apply) -> str:
        if value.op in ("neg", "not"):
            return f"({'-' if value.op == 'neg' else 'not '}{self.operand(value.args[0])})"
        return super().apply(value)

    def accumulate(self, step: Accumulate) -> list[str]:
        total, how, value = (
            step.reduction.name.name + "_",
            step.reduction.how,
            self.value(step.value),
        )
        if self.in_lanes:
            self.wide.add(step.reduction)
        return [f"{total} += {value}" if how == "sum" else f"{total} = {how}({total}, {value})"]

    def loop(self, loop: Loop) -> list[str]:
        outside = self.in_lanes
        vector = not outside and follows_memory(loop)
        start, stop = self.value(loop.start), self.value(loop.stop)
        if loop is self.shared and (vector or loop.only):
            start, stop = f"share({stop}, thread, threads)", f"share({stop}, thread + 1, threads)"
        elif loop is self.shared:
            start, stop = f"{stop} * thread / threads", f"{stop} * (thread + 1) / threads"
        bounds = stop if start == "0" else f"{start}, {stop}"
        self.in_lanes = outside or vector
        if loop.only:
            lines = self.filtered(loop, start, bounds)
        else:
            head = f"for {loop.variable.name} in {'simd' if vector else 'range'}({bounds})"
            lines = self.block(head, loop.body)
        self.in_lanes = outside
        for each in loop.reductions:
            name, kind, wide = each.name.name, each.name.kind, each in self.wide
            limit = _LIMITS.get(kind, math.inf)
            first = f"{kind}({dict(sum=0, max=-limit - 1, min=limit)[each.how]})"
            last = f"{each.how}_lanes({name}_)" if wide and not outside else f"{name}_"
            lines = [
                f"{name}_ = {f'lanes({first})' if wide else first}",
                *lines,
                f"{name} = {last}",
            ]
        return lines

    def filtered(self, loop: Loop, start: str, bounds: str) -> list[str]:
        """A vector loop lists the iterations that have work, and a second loop runs them."""
        assert loop.only is not None
        variable, found = loop.variable.name, f"found{len(self.used)}"
        # Threads may be in different rows.
        listed = Scratch(object(), "i32", loop.stop, local=True)
        events = self.start_of(Buffer(f"events{len(self.used)}", listed))
        outside, self.in_lanes = self.in_lanes, True
        search = self.body(loop.only.body)
        search.append(f"for event in each({self.value(loop.only.condition)}, {variable}):")
        self.in_lanes = outside
        return [
            f"{found} = i64({start})",
            f"for {variable} in simd({bounds}):",
            *indent(search + indent([f"{events}[{found}] = event", f"{found} += 1"])),
            f"for event in range({start}, {found}):",
            *indent([f"{variable} = i64({events}[event])", *self.body(loop.body)]),
        ]
