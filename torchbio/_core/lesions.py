"""Lesions. A layer or projection has the learned state ``intact`` only while it has any."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .component import Component
from .guard import guarded
from .state import State


class Lesionable(Component):
    """A component that can be lesioned, with one flag for each ``_intact_per``."""

    _intact_per: str
    _dead = False  # Nothing of it is intact.

    def _set_intact(self, intact: Any) -> None:
        if "intact" not in self._variables:
            self.add_state("intact", 1.0, per=self._intact_per, learned=True, dtype=torch.bool)
        self._set_state("intact", intact)

    def _set_state(self, name: str, value: Any) -> None:
        super()._set_state(name, value)
        if name == "intact":
            self._note_lesion()

    def _note_lesion(self) -> None:
        intact = self._buffers.get("intact")
        if intact is None or not intact.is_meta:
            self._dead = intact is not None and not bool(intact.any())
        self._changed()

    @guarded()
    def unlesion(self) -> None:
        """Undo every lesion. The weights are as they were."""
        self._remove_state("intact")
        self._note_lesion()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "intact" in state_dict:
            self._set_intact(True)
        elif "intact" in self._variables and any(key.startswith(prefix) for key in state_dict):
            self.unlesion()
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if "intact" in self._variables:
            self._note_lesion()


def is_dead(component: Lesionable | None) -> bool:
    """Tell whether there is a component, and the whole of it is lesioned."""
    return component is not None and component._dead


def living_mean(s: State, x: Tensor, over: str = "layer") -> Tensor:
    """Take the mean over the units that are not lesioned."""
    if "intact" not in s:
        return s.mean(x, over)
    return s.sum(torch.where(s.intact, x, 0.0), over) / s.sum(s.intact, over).clamp(min=1)
