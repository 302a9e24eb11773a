"""Follows the tensors that growth rules replace within a run."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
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


class Follower:
    """Keeps bound programs up to date. A full ``bind`` would cost more than many a step."""

    def __init__(self, programs: tuple[Program, ...], resolved: dict[Hashable, Any]) -> None:
        known: dict[Hashable, _Bound] = {}
        for argument, packed, position in (slot for p in programs for slot in p.slots):
            key = key_of(argument)
            if key not in known:
                known[key] = _Bound(argument, resolved[key], as_word(resolved[key]))
            known[key].slots.append((packed, position))
        self.members = [b for b in known.values() if isinstance(b.argument, Member)]
        self.others = [
            b for b in known.values() if isinstance(b.argument, Size | Derived | Scratch)
        ]

    def follow(self, workspace: CpuWorkspace) -> None:
        """Look up again what may have changed."""
        moved = [b for b in self.members if b.argument.home[b.argument.name].data_ptr() != b.word]
        with torch.inference_mode(False):
            for bound in moved + self.others:
                found = workspace.resolve(bound.argument)
                if found is not bound.found and (type(found) is not int or found != bound.word):
                    bound.found, bound.word = found, as_word(found)
                    for packed, position in bound.slots:
                        packed[position] = bound.word
