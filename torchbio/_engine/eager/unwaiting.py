"""Keeps the torch engine from asking a device, step after step, what the host can do without."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import Component, Operation, Restructure, StepValues, declared, steppable, wiring
from ..control import check_finite


class Calendar:
    """Counts a run's steps on the host, and knows up to which step each growth rule has no turn."""

    def __init__(self) -> None:
        self.step = 0
        self.due: dict[tuple[Component, str], int] = {}


class Turn(Operation):
    """A ``Restructure`` that reads the clock only when its turn may have come."""

    def __init__(self, operation: Restructure, calendar: Calendar) -> None:
        self.key, self.calendar = (operation.projection, operation.method), calendar

    def run(self, step_values: StepValues) -> None:
        calendar, projection = self.calendar, wiring(self.key[0])
        if calendar.step < calendar.due.get(self.key, 0) or projection.model.is_meta:
            return
        if projection.take_turn(self.key[1], step_values):
            calendar.due.clear()  # The rule may have changed any period.
        else:
            calendar.due[self.key] = calendar.step + projection.steps_left()


class FiniteWatch:
    """Notes on the device whether the state is finite, since a reset may come before the host asks."""

    def __init__(self, components: list[Component]) -> None:
        self.components = components
        self.zero: Tensor | None = None  # It turns to NaN with the state.

    def note(self) -> None:
        sums = [
            (declared(part).tensor(variable.name).detach() * 0).sum()
            for component in self.components
            for part, variable in steppable(component).members()
            if variable.kind != "constant" and variable.dtype is None and variable.name[0] != "_"
        ]
        sums += [] if self.zero is None else [self.zero]
        self.zero = torch.stack(sums).sum() if sums else None

    def verify(self) -> None:
        zero, self.zero = self.zero, None
        if zero is not None and not zero.is_meta and bool(zero != 0):
            check_finite(self.components)
            raise FloatingPointError(
                "The state was not finite in an earlier trial. Use a smaller dt or smaller weights."
            )
