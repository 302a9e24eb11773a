"""Makes ``a += b`` mean ``a = a + b`` in a user's equations, on tensors as it does on symbols."""

from __future__ import annotations

import dis
import functools
import operator
import sys
from types import CodeType, FrameType
from typing import Any

from torch.overrides import TorchFunctionMode

from .reading import is_users

_OPERATORS = {
    **{"+=": operator.add, "-=": operator.sub, "*=": operator.mul, "/=": operator.truediv},
    **{"//=": operator.floordiv, "%=": operator.mod, "**=": operator.pow, "&=": operator.and_},
    **{"|=": operator.or_, "^=": operator.xor, "<<=": operator.lshift, ">>=": operator.rshift},
}


@functools.lru_cache(maxsize=4096)
def _assignments(code: CodeType) -> dict[int, Any]:
    """The operator of each such assignment, by its place in the byte code."""
    lines = (line for line in dis.get_instructions(code) if line.opname == "BINARY_OP")
    return {line.offset: _OPERATORS[line.argrepr] for line in lines if line.argrepr in _OPERATORS}


class OutOfPlace(TorchFunctionMode):
    """Torch hears ``a += b`` as ``a.add_(b)``, so only the caller's byte code tells the two apart.

    A write that can have no other purpose stays one: a call of ``add_``, or ``+=`` on a slice. Symbols
    allow neither, so those have one meaning already.
    """

    def __init__(self) -> None:
        super().__init__()
        self.slices: list[Any] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name.endswith("_") and len(args) == 2 and not any(args[0] is x for x in self.slices):
            frame: FrameType | None = sys._getframe(1)
            while frame is not None and frame.f_globals.get("__name__", "").startswith("torch."):
                frame = frame.f_back
            if frame is not None and is_users(frame.f_globals.get("__name__")):
                if plain := _assignments(frame.f_code).get(frame.f_lasti):
                    return plain(*args)
        result = function(*args, **(kwargs or {}))
        if name == "__getitem__":
            self.slices.append(result)
        return result
