"""The leaky integrate-and-fire cell whose threshold rises with each spike."""

from __future__ import annotations

from typing import Any, Literal, NoReturn

import torch
from torch import Tensor

from ..._core import Constant, Shape, State
from .lif import LIF


class AdaptiveLIF(LIF):
    r"""``LIF`` with an adaptive threshold (Bellec et al., 2020, Nature Communications 11:3625).

    .. math::
        a_t = e^{-\Delta t / \tau_a} a_{t-1} + z_{t-1}, \qquad
        z_t = H(v_t - \text{threshold} - \beta a_t)

    Each row of the batch carries its own ``a``, and gradients pass through it, so it is a memory
    that outlasts the potential. As in the paper, a spike lowers ``v`` by the base threshold. That
    happens at once, as in ``LIF``; the authors subtract it after the next step's decay.

    Args:
        shape: The cells' arrangement.
        beta: The rise of the threshold for each spike. With 0, a cell is a plain ``LIF``.
        tau_a: The time constant with which that rise decays, in ms.
        reset: As in ``LIF``.
        **options: Those of ``LIF``. Its ``threshold`` is the base.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        beta: Constant = 0.1,
        tau_a: Constant = 200.0,
        reset: Constant | Literal["subtract"] | None = "subtract",
        **options: Any,
    ) -> None:
        super().__init__(shape, reset=reset, **options)
        self.add_constant("beta", beta)
        self.add_constant("tau_a", tau_a, positive=True)
        self.add_state("a")

    def step(self, s: State) -> None:
        s.a = torch.exp(-s.dt / self.tau_a) * s.a + s.spike
        super().step(s)

    def spike_condition(self, s: State) -> Tensor:
        return s.v - (self.threshold + self.beta * s.a)

    @staticmethod
    def biophysical(*_: Any, **__: Any) -> NoReturn:
        """Refuse, because the inherited method would return a cell that does not adapt."""
        raise TypeError("AdaptiveLIF has no biophysical form. In pF and nS, AdEx adapts.")
