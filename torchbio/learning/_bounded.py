"""What the Hebbian and STDP families share: a learning rate, limits on the weight, and a reward."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from .._core import Constant, State, declared, optional_part
from ._base import Rule
from ._update import SoftBounds


class BoundedRule(Rule):
    """A rule whose changes keep the weight from ``w_min`` to ``w_max``.

    The weight is clipped after each change. With ``bounds=SoftBounds()``, a rise is also scaled by
    the share of the range that lies above the weight, and a fall by the share below.
    """

    lr: Tensor
    w_min: Tensor
    w_max: Tensor

    def __init__(
        self, lr: Constant, *, w_min: Constant, w_max: Constant, bounds: SoftBounds | bool | None
    ) -> None:
        super().__init__()
        self.bounds = optional_part(f"{self._label}: bounds", bounds, SoftBounds, SoftBounds)
        self.add_constant("lr", lr)
        self.add_constant("w_min", w_min)
        self.add_constant("w_max", w_max)

    def _needs_range(self) -> str | None:
        """Why the limits must be finite, if they must."""
        return None if self.bounds is None else "soft bounds scale changes by the distance to them"

    def _check_constants(self) -> None:
        low, high = (self._home(n).get(n) for n in ("w_min", "w_max"))
        if low is None or high is None or low.is_meta or high.is_meta:
            return
        reason = self._needs_range()
        if reason and not (low.isfinite().all() and high.isfinite().all()):
            raise ValueError(f"{self._label}: w_min and w_max must be finite, because {reason}.")
        if low.shape != high.shape and low.dim() and high.dim():
            return  # They are compared once the projection has given them one shape.
        if (low >= high).any():
            raise ValueError(
                f"{self._label}: w_min ({float(low.max()):g}) must be below w_max "
                f"({float(high.min()):g})."
            )

    def attached(self, projection: Any) -> None:
        weight, present = projection.weight.detach(), projection._buffers.get("mask")
        if weight.is_meta:
            return
        weight = weight.reshape(declared(projection).geometry.views["synapse"])
        outside = (weight < self.w_min) | (weight > self.w_max)
        if (outside if present is None else outside & present).any():
            warnings.warn(
                f"{self._label}: some weights lie outside w_min={float(self.w_min.min()):g} to "
                f"w_max={float(self.w_max.max()):g}, and will be clipped when they first change.",
                stacklevel=2,
            )

    def change(self, s: State, amount: Tensor) -> None:
        """Move the weight by ``lr`` times an amount that is already the mean over the batch."""
        amount = self.lr * amount
        if self.bounds is not None:
            place = (s.weight - self.w_min) / (self.w_max - self.w_min)
            amount = self.bounds(amount, place.clamp(0, 1))
        s.weight = torch.clamp(s.weight + amount, self.w_min, self.w_max)


class Modulated(Rule):
    """A rule with a third factor: its own ``reward``, or a variable of the receiving layer."""

    baseline: Tensor

    def _add_modulation(self, modulator: str | None, baseline: Constant | None) -> None:
        if modulator is not None and not isinstance(modulator, str):
            raise TypeError(
                f"{self._label}: modulator names a variable of the receiving layer, not {modulator!r}."
            )
        if baseline is not None:
            self.add_constant("baseline", baseline)
        self._modulator = modulator
        if modulator is None:
            self.add_state("reward", per="projection")
        else:
            self.reads_post = (modulator,)

    def third_factor(self, s: State) -> Tensor:
        level: Tensor = s.reward if self._modulator is None else s.post[self._modulator]
        return level - self.baseline if "baseline" in self._variables else level
