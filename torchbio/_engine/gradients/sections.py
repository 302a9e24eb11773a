"""A block of a script, with what takes each of its operations backward."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

from torch import Tensor

from ... import _core as core
from ..._core import Advance, Context, MethodCall, Operation, RowCursor, steppable
from ..graph.memory import CurrentRow, Member
from ..graph.tracing import Write
from ..graph.values import Buffer
from ..kernels.lowering import Lowering
from ..kernels.operations import RunKernel, over_elements
from ..kernels.tree import Kernel, Store
from .ledger import Ledger, Saved
from .reversal import Reversal
from .tracing import GradientTrace


class Output:
    """A variable that a run hands out for each repeat, to a ``Store``'s cursor or to a recorder."""

    def __init__(
        self, operation: core.Store | core.Sample, lowering: Lowering, ledger: Ledger
    ) -> None:
        component, name = steppable(operation.component), operation.name
        part, variable = component.find(name)
        self.operation, self.member = operation, Member(part, variable.name)
        self.saved = Saved(self.member.kind, self.member.count)
        self.cursor = self.saved.forward.cursor
        over = "unit" if "unit" in component.geometry.shapes else "synapse"
        computed = component.reading(name)
        call = computed or MethodCall(component.part, "output", Context(), over)
        trace = GradientTrace(call, lowering.fed, lowering.single)
        value: Any = trace.evaluate() if computed else trace.read("", name)
        space, domain = trace.space, trace.space.domain(str(variable.per), variable.batched)
        write = Write(space.buffer("row", self.saved.forward), space.index(domain), domain, value)
        self.reversal = Reversal(None, trace, [write], [], ledger)

    def now(self) -> Tensor:
        """Return the present row, as the torch engine has it."""
        sample = self.operation if isinstance(self.operation, core.Sample) else None
        return self.member.flat(self.member.tensor() if sample is None else sample.whole())

    def hand_out(self, rows: Tensor) -> None:
        if isinstance(self.operation, core.Sample):
            self.operation.keep_graph(self.member.shaped(rows))
        else:
            self.operation.cursor.pieces.append(self.member.shaped(rows))


class Section:
    """The operations of one or several blocks that are alike.

    Attributes:
        repeats: How often all those blocks run in one pass over the script.
        outputs: Those that it fills.
        saved: What else it saves.
    """

    def __init__(
        self, steps: list[tuple[Operation, Reversal | Output | None]], ledger: Ledger
    ) -> None:
        self.steps, self.ledger, self.repeats = steps, ledger, 0
        self.reversals = [
            x.reversal if isinstance(x, Output) else x for _, x in steps if x is not None
        ]
        self.outputs: list[Output] = []
        self.saved: list[Saved] = []
        self.forward: list[Operation] = []
        self.copies: dict[Hashable, Saved | CurrentRow] = {}  # Where a tensor's present value is.

    def choose_saves(self) -> None:
        """Fill ``forward``. The ledger must know what is active."""
        for operation, step in self.steps:
            if isinstance(step, Output):
                # A recorder gets its values as ever, and from here only their gradients.
                records = isinstance(operation, core.Sample)
                self.forward += [operation] * records
                if not records or step.cursor in self.ledger.active:
                    self.outputs.append(step)
                    self.add(step.reversal)
            elif step is None:
                self.forward.append(operation)
            else:
                self.add(step)
        own = [each.forward.cursor for each in (*(o.saved for o in self.outputs), *self.saved)]
        self.forward += [Advance(own)] if own else []

    def add(self, reversal: Reversal) -> None:
        reversal.choose_saves(self.whole)
        self.forward += reversal.forward()
        self.saved += reversal.saved
        for write in reversal.writes:
            self.copies.pop(write.buffer.memory.key, None)
            source = write.value.source.memory if write.value.op == "load" else None
            if isinstance(source, CurrentRow) and write.offset is None:
                self.copies[write.buffer.memory.key] = source

    def whole(self, member: Member) -> CurrentRow:
        """Save a tensor as it is now, unless it is saved already or is just the input."""
        if member.key not in self.copies:
            saved = self.copies[member.key] = Saved(member.kind, member.count)
            row, source = Buffer("row_", saved.forward), Buffer("source_", member)
            nest = over_elements(member, lambda n: (Store(row, n, source[n]),))
            self.forward.append(RunKernel(Kernel("save", (nest,))))
            self.saved.append(saved)
        copy = self.copies[member.key]
        return (copy if isinstance(copy, Saved) else self.ledger.input(copy)).backward

    def backward(self, live: Collection[Hashable]) -> list[Operation]:
        ledger = self.ledger
        operations = [o for reversal in reversed(self.reversals) for o in reversal.backward(live)]
        moved = [cursor for o in self.forward if isinstance(o, Advance) for cursor in o.cursors]
        cursors: list[RowCursor] = [saved.backward.cursor for saved in self.saved]
        cursors += [ledger.row(cursor) for cursor in moved if cursor in live]
        cursors += [ledger.inputs[c].backward.cursor for c in moved if c in ledger.inputs]
        return [*operations, Advance(cursors)] if operations and cursors else operations
