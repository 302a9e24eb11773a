"""Functions from a unit's drive to its rate."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Constant, Part

_REACH = 4.75
_NODES = tuple(zip(*(a.tolist() for a in np.polynomial.legendre.leggauss(16)), strict=True))


class NoisyXX1(Part):
    r"""The function :math:`\gamma x / (\gamma x + 1)`, with its corner at 0 rounded as if by noise.

    This is emer/leabra's piecewise stand-in for a convolution with a Gaussian: a sigmoid below 0, a
    straight line up to 0.01, and from there the function itself, with a slightly lower gain up to
    ten times the noise.

    Args:
        gain: :math:`\gamma`. Use 20 to 40 for more graded activity.
        noise: The width of the corner, in the units of :math:`x`.
    """

    gain: Tensor
    noise: Tensor

    def __init__(self, gain: Constant = 100.0, *, noise: Constant = 0.005) -> None:
        super().__init__()
        self.add_constant("gain", gain, positive=True)
        self.add_constant("noise", noise, positive=True)

    def _saturating(self, x: Tensor | float) -> Tensor:
        z = self.gain * x * (1 - 0.1 * (1 - x / (10 * self.noise)).clamp(min=0))
        return z / (z + 1)

    def forward(self, x: Tensor) -> Tensor:
        height = 0.33 * (self.gain * self.noise) ** 0.8
        u = x * (-3 / self.noise)
        below = torch.where(u > 50, 0.0, height * torch.sigmoid(-u))
        line = height / 2 + x * ((self._saturating(0.01) - height / 2) / 0.01)
        above = torch.where(x < 0.01, line, self._saturating(x.clamp(min=0)))
        return torch.where(x < 0, below, above)


class ConvolvedXX1(Part):
    r"""The function :math:`\gamma x / (\gamma x + 1)` of :math:`x > 0`, convolved with a Gaussian.

    This is NXX1 as Leabra 8 defines it. The integral is taken by Gauss-Legendre quadrature and not
    from a table, so the constants can differ by unit and be trained.

    Args:
        gain: :math:`\gamma`.
        noise: The Gaussian's standard deviation, in the units of :math:`x`.
    """

    gain: Tensor
    noise: Tensor

    def __init__(self, gain: Constant = 100.0, *, noise: Constant = 0.005) -> None:
        super().__init__()
        self.add_constant("gain", gain, positive=True)
        self.add_constant("noise", noise, positive=True)

    def forward(self, x: Tensor) -> Tensor:
        # In standard deviations from x, the integral runs from the corner, or -_REACH, to _REACH.
        start = (-x / self.noise).clamp(-_REACH, _REACH)
        half = (_REACH - start) / 2
        total: Any = 0.0
        for node, weight in _NODES:
            z = start + half * (1 + node)
            y = (self.gain * (x + self.noise * z)).clamp(min=0)
            total = total + weight * (-0.5 * z * z).exp() * y / (y + 1)
        return total * half / math.sqrt(2 * math.pi)
