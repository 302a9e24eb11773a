"""The memory of a backward pass: what the forward pass saves for it, and where gradients add up."""

from __future__ import annotations

from collections.abc import Hashable

import torch
from torch import Tensor, nn

from ..._core import RowCursor
from ..graph.memory import CurrentRow, Inbox, Member, Scratch
from ..graph.values import DTYPES, ZERO, Memory, Value


class Saved:
    """An array with a row of ``count`` elements for each repeat of a block. It is read backward."""

    def __init__(self, kind: str, count: Value, forward: RowCursor | None = None) -> None:
        self.kind, self.count = kind, count
        self.forward = CurrentRow(forward or RowCursor(), kind)
        self.backward = CurrentRow(RowCursor(backwards=True), kind)


class _Array(Member):
    """A tensor of a ledger. Unlike those of other plain modules, it changes within a run."""

    is_constant = False


class Ledger:
    """Tensors are known here by their memories' keys.

    A tensor's gradient is the sum of two arrays. Kernels that go through its elements one by one keep
    the first. Those that gather its elements add to the second, an inbox, in any order.

    Attributes:
        active: What depends on something that requires a gradient.
        changing: What the script writes.
        gathered: What has an inbox.
        arrays: Holds the arrays that are new in each backward pass.
        rows: For each cursor over inputs or outputs, the cursor over their gradients.
        inputs: For each cursor over inputs that the backward pass reads, how it does so.
    """

    def __init__(self) -> None:
        self.active: set[Hashable] = set()
        self.changing: set[Hashable] = set()
        self.gathered: set[Hashable] = set()
        self.arrays = nn.Module()
        self.known: dict[Hashable, Member] = {}
        self.rows: dict[RowCursor, RowCursor] = {}
        self.inputs: dict[RowCursor, Saved] = {}

    def array(self, purpose: str, member: Member) -> Member:
        """Return a flat array that is as large as a tensor."""
        key = (purpose, member.key)
        if key not in self.known:
            name = f"_{purpose}{len(self.known)}"  # With the underscore, it may hold an infinity.
            self.arrays.register_buffer(name, torch.empty(0, dtype=DTYPES[member.kind]))
            self.known[key] = _Array(self.arrays, name)
        return self.known[key]

    def renew(self, purpose: str, member: Member, values: Tensor | None = None) -> Tensor:
        """Make such an array anew, from values or else of zeros."""
        array, like = self.array(purpose, member), member.tensor()
        flat = like.new_zeros(like.numel()) if values is None else values.reshape(-1)
        array.home[array.name] = flat
        return flat

    def row(self, cursor: RowCursor) -> RowCursor:
        return self.rows.setdefault(cursor, RowCursor(backwards=True))

    def gradient(self, memory: Memory) -> Memory:
        if isinstance(memory, CurrentRow):
            return CurrentRow(self.row(memory.cursor), memory.kind)
        if isinstance(memory, Member):
            return self.array("gradient", memory)
        assert isinstance(memory, Scratch)
        return Scratch(("gradient", memory.key), memory.kind, memory.count)

    def inbox(self, member: Member) -> Inbox:
        return Inbox(("gathered", member.key), member.kind, member.count)

    def input(self, row: CurrentRow) -> Saved:
        return self.inputs.setdefault(row.cursor, Saved(row.kind, ZERO, row.cursor))
