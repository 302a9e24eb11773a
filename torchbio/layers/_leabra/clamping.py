"""How a pattern from outside acts on a Leabra layer."""

from __future__ import annotations

from torch import Tensor

from ..._core import Constant, Part, straight_through


class Clamp(Part):
    """Base of the two ways to clamp."""

    def excitation(self, ext: Tensor) -> Tensor | None:
        """What the pattern adds to the net input, if anything."""
        return None

    def activation(self, ext: Tensor) -> Tensor | None:
        """The activation that the pattern imposes, if any."""
        return None


class HardClamp(Clamp):
    """The pattern is the activation, within a range.

    Gradients pass as if there were no range.

    Args:
        low: The least activation.
        high: The greatest. A free unit never reaches 1, and would go on learning toward it.
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Constant = 0.0, high: Constant = 0.95) -> None:
        super().__init__()
        self.add_constant("low", low)
        self.add_constant("high", high)

    def activation(self, ext: Tensor) -> Tensor:
        return straight_through(ext.clamp(self.low, self.high), ext)

    def forward(self, ext: Tensor) -> Tensor:
        return self.activation(ext)


class SoftClamp(Clamp):
    """The pattern is extra excitation, which competes with the rest of the net input.

    Args:
        gain: Excitatory conductance per unit of the pattern.
    """

    gain: Tensor

    def __init__(self, gain: Constant = 0.2) -> None:
        super().__init__()
        self.add_constant("gain", gain)

    def excitation(self, ext: Tensor) -> Tensor:
        return self.gain * ext

    def forward(self, ext: Tensor) -> Tensor:
        return self.excitation(ext)
