"""Smooth steps, whose slopes stand in for that of a spike in the backward pass."""

from __future__ import annotations

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..._core import Constant, Part


class Surrogate(Part):
    """The gradient of a spike, as a function of :math:`x`, the distance above threshold in widths.

    Every built-in shape has a slope of ``1 / width`` at the threshold.

    Args:
        width: In the units of the cell's potential.
    """

    def __init__(self, width: Constant = 1.0) -> None:
        super().__init__()
        self.add_constant("width", width, positive=True)

    @abstractmethod
    def smooth_step(self, x: Tensor) -> Tensor:
        """A function whose derivative is the surrogate gradient."""

    def forward(self, distance: Tensor) -> Tensor:
        return self.smooth_step(distance / self.width)


class ArctanSurrogate(Surrogate):
    r"""The gradient is :math:`1 / (1 + (\pi x)^2)` (Fang et al., 2021)."""

    def smooth_step(self, x: Tensor) -> Tensor:
        return torch.atan(math.pi * x) / math.pi


class SigmoidSurrogate(Surrogate):
    r"""The gradient is :math:`4 \sigma(4x) (1 - \sigma(4x))`."""

    def smooth_step(self, x: Tensor) -> Tensor:
        return torch.sigmoid(4.0 * x)


class FastSigmoidSurrogate(Surrogate):
    """The gradient is :math:`1 / (1 + 2|x|)^2`, the shape of SuperSpike (Zenke and Ganguli, 2018)."""

    def smooth_step(self, x: Tensor) -> Tensor:
        return x / (1.0 + 2.0 * x.abs())


class TriangleSurrogate(Surrogate):
    r"""The gradient is :math:`\max(0, 1 - |x|)` (Bellec et al., 2018)."""

    def smooth_step(self, x: Tensor) -> Tensor:
        x = x.clamp(-1.0, 1.0)
        return x - 0.5 * x * x.abs()


class BoxSurrogate(Surrogate):
    """The gradient is 1 where :math:`|x| < 1/2`, and 0 elsewhere."""

    def smooth_step(self, x: Tensor) -> Tensor:
        return x.clamp(-0.5, 0.5)
