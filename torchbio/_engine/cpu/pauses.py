"""Returning to Python within a native run, where growth rules have their turns."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..._core import Component, Restructure, StepValues, wiring
from ..graph.arguments import Argument, Derived, Member, Scratch, Size, Workspace
from .program import Program, as_word


@dataclass(eq=False)
class _Bound:
    """An argument, what it was found to be, and the places in which kernels get it."""

    argument: Any
    found: Any
    word: int
    slots: list[tuple[np.ndarray, int]] = field(default_factory=list)


def _layout(component: Component) -> list[Any]:
    """What kernels take for granted."""
    return [(part, v.name, v.per, v.batched, v.dtype) for part, v in component._members()]


class Pauses:
    """
    Args:
        turns: For each block of a program, those that it holds.
    """

    def __init__(self, turns: list[list[Restructure]], components: list[Component]) -> None:
        self.turns, self.components = turns, components
        self.layouts = [_layout(component) for component in components]
        self.geometries = [component._geometry for component in components]
        self.members: list[_Bound] = []
        self.others: list[_Bound] = []

    def reach(self, program: Program) -> int:
        """The repeats that may run before the next turn."""
        block, repeat = int(program.progress[1]), int(program.progress[2])
        steps = [wiring(turn.projection).steps_left() for turn in self.turns[block]]
        if len(self.turns) > 1:
            steps.append(int(program.blocks[block, 2]) - repeat)
        return min(steps)

    def take_turns(self, block: int, method: str) -> bool:
        """Whether any rule had one."""
        turns = [turn for turn in self.turns[block] if turn.method == method]
        before = [geometry.revision for geometry in self.geometries]
        with torch.no_grad():
            acted = [wiring(turn.projection).take_turn(method, StepValues(False)) for turn in turns]
        for component, revision, layout in zip(self.components, before, self.layouts, strict=True):
            if component._geometry.revision != revision and _layout(component) != layout:
                raise RuntimeError(
                    f"A growth rule changed how {component._label} keeps its variables, such as one number "
                    "for one per synapse. The fused engine cannot follow that within a run."
                )
        return any(acted)

    def watch(self, programs: tuple[Program, ...], resolved: dict[Hashable, Any]) -> None:
        """Take over from a full ``bind``."""
        known: dict[Hashable, _Bound] = {}
        argument: Argument
        for argument, packed, position in (slot for p in programs for slot in p.slots):
            key = argument if argument.key is None else argument.key
            if key not in known:
                known[key] = _Bound(argument, resolved[key], as_word(resolved[key]))
            known[key].slots.append((packed, position))
        self.members = [b for b in known.values() if isinstance(b.argument, Member)]
        self.others = [
            b for b in known.values() if isinstance(b.argument, Size | Derived | Scratch)
        ]

    def follow(self, workspace: Workspace) -> None:
        """Look up again what may have changed. A full ``bind`` would cost more than many a step."""
        moved = [b for b in self.members if b.argument.home[b.argument.name].data_ptr() != b.word]
        with torch.inference_mode(False):
            for bound in moved + self.others:
                found = bound.argument.resolve(workspace)
                if found is not bound.found and (type(found) is not int or found != bound.word):
                    bound.found, bound.word = found, as_word(found)
                    for packed, position in bound.slots:
                        packed[position] = bound.word
