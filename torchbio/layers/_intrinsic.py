from __future__ import annotations

import torch
from torch import Tensor

from .._core import Constant, Part, State


class AdaptiveThreshold(Part):
    r"""Intrinsic plasticity: activity raises a cell's threshold by :math:`\theta`.

    .. math:: \dot \theta = \text{increment} \, (a - \text{target}) - \theta / \tau

    The activity :math:`a` is the spike train, or a rate cell's ``r``. With a decay and no target,
    this is the threshold of Diehl and Cook (2015). With a target and ``tau=math.inf``, each cell
    settles at the target.

    Args:
        increment: The rise for each spike, or for each ms at ``r = 1``, in units of the potential.
        tau: Time constant of the decay, in ms.
        target: The activity at which the threshold does not rise: in Hz, or a value of ``r``.

    Attributes:
        theta: Learned state: it follows the mean of the batch, and stands still unless learning.
    """

    def __init__(
        self, increment: Constant = 0.05, *, tau: Constant = 10_000.0, target: Constant = 0.0
    ) -> None:
        super().__init__()
        self.add_constant("increment", increment)
        self.add_constant("tau", tau, positive=True)
        self.add_constant("target", target)
        self.add_state("theta", learned=True)

    def update(self, s: State, excess: Tensor) -> None:
        """``excess`` is the integral of the activity above its target over this step."""
        if s.learning and self.training:
            decay = s.theta * torch.expm1(-s.dt / self.tau)
            s.theta = s.theta + (self.increment * excess.detach() + decay)
