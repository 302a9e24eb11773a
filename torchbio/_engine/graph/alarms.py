"""Torch raises on a division of whole numbers by zero. A kernel cannot, so it leaves a note."""

from __future__ import annotations

import functools
import operator
from typing import Any

from torch import Tensor

from .memory import Scratch, Workspace
from .operations import WHOLE_DIVISIONS
from .symbols import Symbol, apply, walk
from .values import Value


def zero_divisors(values: list[Symbol]) -> Any:
    """Where a user's division on the way to these values is by zero, or None if none can be."""
    divisions = (
        s for s in walk(values) if s.op in WHOLE_DIVISIONS and s.kind[0] == "i" and s.author
    )
    tests = [apply("eq", s.args[1], 0) for s in divisions if isinstance(s.args[1], Symbol)]
    return functools.reduce(operator.or_, tests) if tests else None


class Alarm(Scratch):
    """Flags that a kernel raises, and that are looked at after the run."""

    def __init__(self, label: str, count: Value) -> None:
        super().__init__(object(), "bool", count)
        self.label = label
        self.flags: Tensor | None = None

    def find(self, workspace: Workspace) -> None:
        self.flags = workspace.arrays.get(self.key)

    def check(self, flags: Tensor | None = None) -> None:
        """Raise if a flag is up, among these or among those that were found. It waits for the device."""
        flags = self.flags if flags is None else flags
        if flags is not None and bool(flags.any()):
            flags.zero_()
            raise RuntimeError(
                f"{self.label}: a whole number was divided by zero (ZeroDivisionError), so the state "
                "is no longer valid. Keep the divisor from 0, then call reset_state."
            )
