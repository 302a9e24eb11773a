"""Makes ``a += b`` mean ``a = a + b`` in a user's equations, on tensors as it does on symbols."""

from __future__ import annotations

import dis
import functools
import operator
import sys
from types import CodeType, FrameType
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode

from .part import Part
from .reading import Reads, is_users

_OPERATORS = {
    **{"+=": operator.add, "-=": operator.sub, "*=": operator.mul, "/=": operator.truediv},
    **{"//=": operator.floordiv, "%=": operator.mod, "**=": operator.pow, "&=": operator.and_},
    **{"|=": operator.or_, "^=": operator.xor, "<<=": operator.lshift, ">>=": operator.rshift},
}
_METHODS = {
    **{
        "add_": "+=",
        "sub_": "-=",
        "mul_": "*=",
        "div_": "/=",
        "floor_divide_": "//=",
        "pow_": "**=",
    },
    **{"remainder_": "%=", "__iand__": "&=", "__ior__": "|=", "__ixor__": "^="},
}


def modes_for(component: Part) -> tuple[type[TorchFunctionMode] | None, ...]:
    """The mode in which to run a component's equations as they stand, and under ``torch.compile``."""
    modules: list[nn.Module] = list(component.modules())
    reads = Reads(modules)
    if not reads.augments:
        return None, None
    # Torch's own modules write to their buffers in place.
    keeps = any(not isinstance(module, Part) and module._buffers for module in modules)
    return OutOfPlace, None if keeps or reads.names & _METHODS.keys() else _ByName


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
        frame = _users_frame() if name.endswith("_") else None
        if frame is not None and len(args) == 2 and not any(args[0] is x for x in self.slices):
            if plain := _assignments(frame.f_code).get(frame.f_lasti):
                return plain(*args)
        result = function(*args, **(kwargs or {}))
        if frame is not None and name == "__getitem__":
            self.slices.append(result)
        return result


class _ByName(TorchFunctionMode):
    """The compiler shows no byte code. But in code that never names ``add_``, that can only be ``+=``."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        sign = _METHODS.get(function.__name__)
        return function(*args, **(kwargs or {})) if sign is None else _OPERATORS[sign](*args)


def _users_frame() -> FrameType | None:
    """The frame that has called torch, if it is a user's."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torch."):
        frame = frame.f_back
    return frame if frame is not None and is_users(frame.f_globals.get("__name__")) else None
