"""Dropout that keeps one mask for a whole sequence."""

from __future__ import annotations

import torch

from .._core import Constant, Shape, State
from ._base import Layer


class SequenceDropout(Layer):
    """Zeroes the same inputs in every step of a sequence, and scales the others by ``1 / (1 - p)``.

    Each row draws its own mask in its first step after a reset. In ``eval()`` mode the input passes
    unchanged. Like any layer's noise, the masks follow the seed that torch had when it was made.

    Args:
        p: The chance that an input is dropped.
        shape: The inputs' arrangement. By default, that of the first input.
    """

    output = signal = response = "r"

    def __init__(self, p: Constant = 0.5, shape: Shape | None = None) -> None:
        super().__init__(shape)
        self.add_constant("p", p, minimum=0, maximum=1)
        self.add_state("r")
        self.add_state("_draw")  # This is 0, which noise never is, until a row has drawn.

    def step(self, s: State) -> None:
        x = s.input("exc") if s.ext is None else s.ext + s.input("exc")
        if self.training:
            s._draw = torch.where(s._draw > 0, s._draw, s.uniform())
            x = x * torch.where(s._draw > self.p, 1 / (1 - self.p).clamp(min=1e-7), 0.0)
        s.r = x
