"""What a network asks of an engine: operations, in blocks that repeat.

Each operation here says how torch does it. The fused engine lowers the same ones to kernels.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


class RowCursor:
    """Rows that a run reads or writes one after another: ``[rows, batch, ...]``.

    Attributes:
        backwards: It starts at the last row.
        pieces: With gradients, the rows as separate tensors. What is stored is appended here.
    """

    def __init__(self, rows: Tensor | None = None, *, backwards: bool = False) -> None:
        self.rows: Any = rows
        self.position, self.backwards = 0, backwards
        self.pieces: list[Tensor] = []

    @staticmethod
    @contextmanager
    def mounting(rows: Mapping[RowCursor, Tensor]) -> Iterator[None]:
        """Give cursors other rows for a while."""
        before: list[Any] = [
            (cursor, cursor.rows, cursor.position, cursor.pieces) for cursor in rows
        ]
        for cursor, tensor in rows.items():
            cursor.mount(tensor)
        try:
            yield
        finally:
            for cursor, tensor, position, pieces in before:
                cursor.rows, cursor.position, cursor.pieces = tensor, position, pieces

    def ahead(self, count: int) -> Tensor:
        """Return the rows that so many further steps will read."""
        first = min(self.position, len(self.rows) - 1)
        whole = not first and count >= len(self.rows)
        return self.rows if whole else self.rows[first : first + count]

    def span(self) -> tuple[int, int, int]:
        """Return the first row's address, the elements from one row to the next, and the last position."""
        rows = self.rows
        assert rows.is_contiguous()
        last, size = rows.shape[0] - 1, rows.numel() // rows.shape[0]
        if self.backwards:
            return rows.data_ptr() + last * size * rows.element_size(), -size, last
        return rows.data_ptr(), size, last

    def mount(self, rows: Tensor | None) -> None:
        self.rows, self.position, self.pieces = rows, 0, []

    def current(self) -> Tensor:
        """Return the row at the position. Past the end, the last row stays."""
        rows = self.rows
        if len(rows) > 1 and rows.requires_grad:
            # Each index would get a gradient of all rows' size.
            rows = self.pieces = self.pieces or list(rows.unbind(0))
        row: Tensor = rows[min(self.position, len(rows) - 1)]
        return row


class Context:
    """What equations may know about the run, beside the state. Generated code is specific to it."""

    def __init__(
        self, learn: bool = True, phase: Any = None, driven: dict[str, RowCursor] | None = None
    ) -> None:
        self.learn = learn
        self.phase = phase
        self.driven = {} if driven is None else driven  # The layers with input from outside.


class StepValues:
    """The tensors that pass between operations on the torch engine."""

    def __init__(self, wants_grad: bool) -> None:
        self.wants_grad = wants_grad
        self.inputs: dict[tuple[str, str], Tensor] = {}
        # For a projection used alone: values that stand in for its layers' variables.
        self.given: dict[str, Tensor] = {}
        self.halted = False

    def deliver(self, layer: str, target: str, amount: Tensor) -> None:
        key = (layer, target)
        self.inputs[key] = self.inputs[key] + amount if key in self.inputs else amount


class Operation:
    """One item of a script. ``run`` carries it out on the torch engine."""

    def run(self, step_values: StepValues) -> None:
        raise NotImplementedError


class MethodCall(Operation):
    """Calls a method of equations for every unit, synapse, sender or receiver of a component."""

    def __init__(
        self, component: Any, method: str, context: Context, over: str = "unit", *args: Any
    ) -> None:
        self.component, self.method, self.args = component, method, args
        self.context, self.over = context, over
        self.cursor = context.driven.get(component._key) if over == "unit" else None

    @property
    def stream(self) -> int:
        """A number made from the method's name and args, which keeps its noise apart from others'."""
        stream = 0
        for letter in " ".join([self.method, *map(str, self.args)]):
            stream = (stream * 1_000_003 + ord(letter)) % (1 << 30)
        return stream

    def evaluate(self, step_values: StepValues) -> Any:
        """Return the method's result, without storing what it wrote."""
        return self.component._frame_type(self, step_values).evaluate()

    def run(self, step_values: StepValues) -> None:
        frame = self.component._frame_type(self, step_values)
        frame.evaluate()
        frame.commit()


class Learn(MethodCall):
    """A call that takes no part in gradients."""

    def run(self, step_values: StepValues) -> None:
        with torch.no_grad():
            super().run(step_values)


class Rederive(Learn):
    """Brings what a rule derives from the weights into line with outside writes to them.

    The fused engine leaves it out: it sees such writes when it is entered, and acts then.
    """


class Forget(MethodCall):
    """Drops the running sums of a projection. Only the fused engine keeps any, so torch skips it."""

    def run(self, step_values: StepValues) -> None:
        pass


@dataclass(eq=False)
class Advance(Operation):
    """Moves cursors on by one row."""

    cursors: list[RowCursor]

    def run(self, step_values: StepValues) -> None:
        for cursor in self.cursors:
            cursor.position += 1


@dataclass(eq=False)
class Store(Operation):
    """Copies a variable to a cursor's current row."""

    component: Any
    name: str
    cursor: RowCursor

    def run(self, step_values: StepValues) -> None:
        part, name = self.component._find("", self.name)
        if step_values.wants_grad:
            self.cursor.pieces.append(part._tensor(name)[None].clone())
        else:
            self.cursor.rows[self.cursor.position] = part._tensor(name)


@dataclass(eq=False)
class Block:
    operations: list[Operation]
    repeats: int = 1


@dataclass(eq=False)
class Script:
    """Blocks to run in order.

    Attributes:
        entry: Runs first whenever Python hands over, to take in what it may have changed.
        compiled: What an engine made of the script.
    """

    blocks: list[Block]
    entry: list[Operation] = field(default_factory=list)
    compiled: Any = field(default=None, repr=False)
