"""Derives from one operation's trace what it must save, and the kernels that take it backward."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from typing import Any

from ..._core import Learn, Operation
from ..graph.adjoints import gradients, least_to_save, needed_by, substituted, walk_all
from ..graph.memory import CurrentRow, Inbox, Member
from ..graph.spaces import Domain
from ..graph.symbols import Symbol, walk
from ..graph.tracing import Write
from ..graph.values import Buffer, Memory, Value
from ..kernels.lowering import kernel_of, naming
from ..kernels.operations import RunKernel
from .ledger import Ledger, Saved
from .tracing import GradientTrace

Keys = Collection[Hashable]


def _roots(writes: list[Write]) -> list[Symbol]:
    return [w.value for w in writes] + [w.offset for w in writes if w.offset is not None]


class Reversal:
    """
    Args:
        operation: It does what the trace does. Without one, a kernel is made for that too.

    Attributes:
        flows: For each tensor that it passes a gradient to, those from which the gradient can come.
        saved: What its forward kernel saves.
        steady: The tensors that its backward kernels read and the script does not change.
    """

    def __init__(
        self,
        operation: Operation | None,
        trace: GradientTrace,
        writes: list[Write],
        gates: list[Symbol],
        ledger: Ledger,
    ) -> None:
        self.operation, self.trace, self.space = operation, trace, trace.space
        self.writes, self.gates, self.ledger = writes, gates, ledger
        self.name = trace.call.method.strip("_")
        self.touched = [b.memory for b in self.space.buffers.values()]
        self.graph = walk_all(_roots(writes))
        self.loads = [symbol for symbol in self.graph if symbol.op == "load"]
        self.flows = [
            (w.buffer.memory.key, {load.source.memory.key for load in needed_by(w.value)})
            for w in writes
            if self.passes_on(w)
        ]
        self.saved: list[Saved] = []
        self.saves: list[Write] = []
        self.steady: list[Member] = []
        self.replacements: dict[Symbol, Symbol] = {}

    def passes_on(self, write: Write) -> bool:
        """Rules and learned state take no part in gradients."""
        memory = write.buffer.memory
        carried = not isinstance(memory, Member) or memory.is_carried
        return carried and write.value.kind[0] == "f" and not isinstance(self.operation, Learn)

    def load(
        self, buffer: Buffer, index: Value, domain: Domain, offset: Symbol | None = None
    ) -> Any:
        args = (index,) if offset is None else (offset, index)
        return self.trace.symbol("load", args, buffer.memory.kind, domain=domain, source=buffer)

    def gradient_of(self, buffer: Buffer) -> Buffer:
        return self.space.buffer("d_" + buffer.name, self.ledger.gradient(buffer.memory))

    def inbox_of(self, buffer: Buffer) -> Buffer:
        assert isinstance(buffer.memory, Member)
        return self.space.buffer("gathered_" + buffer.name, self.ledger.inbox(buffer.memory))

    def derive(self, live: Keys) -> list[list[Write]]:
        """List the stores of each backward kernel, for the gradients of the ``live`` tensors."""
        seeds, first, zero = [], [], self.trace.constant(0.0)
        stores: dict[Buffer, Write] = {}
        for write in (w for w in self.writes if w.buffer.memory.key in live):
            memory, domain = (
                write.buffer.memory,
                write.domain - {"i"} if write.adds else write.domain,
            )
            homes = [self.gradient_of(write.buffer)]
            homes += [self.inbox_of(write.buffer)] if memory.key in self.ledger.gathered else []
            seed = sum_of([self.load(home, write.index, domain, write.offset) for home in homes])
            # What was overwritten gets no gradient from later. A parameter's adds up over the run.
            ended = not write.adds and (isinstance(memory, Inbox) or _is_buffer(memory))
            cleared = [replace(write, buffer=home, value=zero) for home in homes if ended]
            if write.offset is not None:  # The same entry may be added to, so it is cleared before.
                kept = self.space.scratch("entry_" + write.buffer.name, seed.kind, domain)
                first += [Write(kept, write.index, domain, seed), *cleared]
                seed = self.load(kept, write.index, domain)
            else:
                stores.update((each.buffer, each) for each in cleared)
            seeds += [(write.value, seed, write.domain)] if self.passes_on(write) else []
        wanted = {load for load in self.loads if load.source.memory.key in live}
        additions = []
        for load, gradient in gradients(seeds, wanted).items():
            *offset, index = load.args
            if load.source in self.trace.gathered:
                inbox = self.inbox_of(load.source)
                additions.append(Write(inbox, index, load.domain, gradient, True, *offset))
                continue
            home = self.gradient_of(load.source)
            earlier: Any = (
                stores[home].value if home in stores else self.load(home, index, load.domain)
            )
            total = gradient if earlier is zero else earlier + gradient
            stores[home] = Write(home, index, load.domain, total)
        return [first, [*stores.values(), *additions]]

    def choose_saves(self, whole: Callable[[Member], CurrentRow]) -> None:
        """Decide what to save. ``whole`` has a tensor saved as it is before this operation."""
        with naming(self.trace.call.component):
            roots = _roots([w for writes in self.derive(self.ledger.active) for w in writes])
        changing = {
            load
            for load in self.loads
            if load.source.memory.key in self.ledger.changing
            or not isinstance(load.source.memory, Member)
        }
        # A projection may read an element many times, and several projections read the same layer.
        in_whole = {
            s for s in changing if self.trace.over != "unit" and s.source in self.trace.gathered
        }
        cut = least_to_save(roots, changing - in_whole, set(self.graph))
        for number, symbol in enumerate(cut):
            index, domain = self.space.index(symbol.domain), symbol.domain
            if symbol.op == "load" and isinstance(symbol.source.memory, CurrentRow):
                saved = self.ledger.input(symbol.source.memory)
            else:
                self.saved.append(saved := Saved(symbol.kind, self.space.count(domain)))
                row = self.space.buffer(f"saving{number}", saved.forward)
                self.saves.append(Write(row, index, domain, symbol, gated=False))
            row = self.space.buffer(f"saved{number}", saved.backward)
            self.replacements[symbol] = self.load(row, index, domain)
        read = walk(roots, lambda s: [] if s in self.replacements else s.inputs)
        left = set(self.loads) - set(self.replacements)
        for load in (symbol for symbol in read if symbol in left):
            if load in in_whole:
                row = self.space.buffer("old_" + load.source.name, whole(load.source.memory))
                *offset, index = load.args
                entry = substituted(offset, self.replacements)
                self.replacements[load] = self.load(row, index, load.domain, *entry)
            else:
                self.steady.append(load.source.memory)

    def forward(self) -> list[Operation]:
        if self.operation is not None and not self.saves:
            return [self.operation]
        return [RunKernel(kernel_of(self.name, self.trace, self.writes + self.saves, self.gates))]

    def backward(self, live: Keys) -> list[Operation]:
        return [self.run(writes) for writes in self.derive(live) if writes]

    def run(self, writes: list[Write]) -> Operation:
        """Make a backward kernel, which reads what was saved in place of what has changed."""
        new = dict(zip(roots := _roots(writes), substituted(roots, self.replacements), strict=True))
        writes = [
            replace(w, value=new[w.value], offset=None if w.offset is None else new[w.offset])
            for w in writes
        ]
        return RunKernel(kernel_of(self.name + "_backward", self.trace, writes, []))


def sum_of(terms: list[Any]) -> Any:
    return sum(terms[1:], terms[0])


def _is_buffer(memory: Memory) -> bool:
    return isinstance(memory, Member) and not memory.is_parameter
