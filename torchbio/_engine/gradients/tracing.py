"""Traces equations as they run when gradients are wanted."""

from __future__ import annotations

from typing import Any

from ..._core import MethodCall, Part, Variable
from ..graph.memory import Member
from ..graph.spaces import Domain
from ..graph.symbols import Symbol
from ..graph.tracing import Fed, Trace
from ..graph.values import Buffer, Value


class GradientTrace(Trace):
    """All that could have a gradient says that it requires one, so equations add their surrogates.

    Attributes:
        gathered: The buffers of which one element may be read in several iterations.
    """

    keeps_silent_senders = True

    def __init__(self, call: MethodCall, fed: Fed, single: bool) -> None:
        super().__init__(call, fed, single)
        self.gathered: set[Buffer] = set()

    def element(self, buffer: Buffer, index: Value, domain: Domain, *offset: Symbol) -> Any:
        symbol, memory = super().element(buffer, index, domain, *offset), buffer.memory
        steady = isinstance(memory, Member) and not memory.is_carried
        symbol.requires_grad = symbol.kind[0] == "f" and (
            memory.tensor().requires_grad if steady else True  # type: ignore[attr-defined]
        )
        return symbol

    def load_entry(self, part: Part, variable: Variable, entry: Any) -> Any:
        self.gathered.add(self.place(part, variable)[0])
        return super().load_entry(part, variable, entry)

    def end_buffer(self, end: str, part: Part, variable: Variable) -> Buffer:
        self.gathered.add(buffer := super().end_buffer(end, part, variable))
        return buffer
