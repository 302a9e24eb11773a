"""The turns of growth rules, for which generated code returns to Python within a run."""

from __future__ import annotations

from typing import Any

import torch

from .._core import Component, Operation, Restructure, Steppable, StepValues, steppable, wiring


def _layout(component: Steppable) -> list[Any]:
    """What kernels take for granted."""
    return [(part, v.name, v.per, v.batched, v.dtype) for part, v in component.members()]


class Turns:
    """Gives the rules their turns, and tells how far a run may go until the next.

    Args:
        blocks: The operations of each block that a back end runs.
    """

    def __init__(
        self, blocks: list[list[Operation]], components: list[Component], wants_grad: bool = False
    ) -> None:
        self.wants_grad = wants_grad
        self.turns = [
            [(wiring(o.projection), o.method) for o in block if isinstance(o, Restructure)]
            for block in blocks
        ]
        self.components = [steppable(component) for component in components]
        self.geometries = [component.geometry for component in self.components]
        self.layouts = [_layout(component) for component in self.components if self]

    def __bool__(self) -> bool:
        return any(self.turns)

    def reach(self, block: int, left: int) -> int:
        """How many of the repeats that are left of a block may run before the next turn."""
        return min([left, *(projection.steps_left() for projection, _ in self.turns[block])])

    def take(self, block: int, method: str) -> bool:
        """Let the rules act whose turn it is, and tell whether any did."""
        due = [projection for projection, name in self.turns[block] if name == method]
        before = [geometry.revision for geometry in self.geometries]
        with torch.set_grad_enabled(self.wants_grad):
            acted = [
                projection.take_turn(method, StepValues(self.wants_grad)) for projection in due
            ]
        for component, revision, layout in zip(self.components, before, self.layouts, strict=True):
            if component.geometry.revision != revision and _layout(component) != layout:
                raise RuntimeError(
                    f"A growth rule changed how {component.label} keeps its variables, such as one "
                    "number for one per synapse. The fused engine cannot follow that within a run."
                )
        return any(acted)
