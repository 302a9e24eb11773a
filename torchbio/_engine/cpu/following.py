"""Follows the tensors that are replaced: by growth rules, and with gradients in every run."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..graph.memory import Derived, Member, Scratch
from ..graph.values import Size
from .calls import CpuWorkspace, key_of
from .program import Program, as_word


@dataclass(eq=False)
class _Bound:
    """An argument, what it was found to be, and the places in which kernels get it."""

    argument: Any
    found: Any
    word: int
    slots: list[tuple[np.ndarray, int]] = field(default_factory=list)

    def put(self, found: Any) -> None:
        self.found, self.word = found, as_word(found)
        for packed, position in self.slots:
            packed[position] = self.word


class Follower:
    """Keeps bound programs up to date. A full ``bind`` would cost more than many a step.

    Args:
        resolved: What each argument was found to be. It is held until something takes its place.
    """

    def __init__(self, programs: tuple[Program, ...], resolved: dict[Hashable, Any]) -> None:
        self.programs, self.resolved = programs, resolved

    @cached_property
    def bound(self) -> tuple[list[_Bound], list[_Bound]]:
        """The modules' tensors, and the arguments that may depend on their shapes."""
        known: dict[Hashable, _Bound] = {}
        for argument, packed, position in (slot for p in self.programs for slot in p.slots):
            key = key_of(argument)
            if key not in known:
                known[key] = _Bound(argument, found := self.resolved.pop(key), as_word(found))
            known[key].slots.append((packed, position))
        members = [b for b in known.values() if isinstance(b.argument, Member)]
        return members, [
            b for b in known.values() if isinstance(b.argument, Size | Derived | Scratch)
        ]

    def follow(self, workspace: CpuWorkspace, *, rewired: bool) -> bool:
        """Look up again what may have changed, and tell whether that was more than some addresses."""
        members, others = self.bound
        tensors = [bound.argument.home[bound.argument.name] for bound in members]
        moved = [
            bound
            for bound, tensor in zip(members, tensors, strict=True)
            if tensor.data_ptr() != bound.word or tensor.stride() != bound.found.stride()
        ]
        if not rewired and all(bound.argument.can_replace(bound.found) for bound in moved):
            for bound in moved:
                bound.put(bound.argument.tensor().detach())
            return False
        with torch.inference_mode(False):
            for bound in moved + others:
                found = workspace.resolve(bound.argument)
                if found is not bound.found and (type(found) is not int or found != bound.word):
                    bound.put(found)
        return True
