from __future__ import annotations

import torch
from torch import Tensor

from ..._core import Constant, State
from .._parts import SynapseModel

_INSTANT = 1e-9  # In ms. It stands for a time constant of 0.


class TsodyksMarkram(SynapseModel):
    r"""Short-term depression and facilitation (Markram, Wang and Tsodyks, 1998).

    .. math:: \tau_{rec} \, \dot x = 1 - x, \qquad \tau_{facil} \, \dot u = U - u

    A spike transmits :math:`w u x`. Then the resources ``x`` fall to :math:`x (1 - u)`, and their use
    ``u`` rises by :math:`U (1 - u)`. Both are advanced exactly, from one spike to the next.

    Args:
        U: The share of the resources that a spike uses after a long rest.
        tau_rec: Recovery from depression, in ms. At 0 there is no depression.
        tau_facil: Decay of facilitation, in ms. At 0 there is no facilitation.
    """

    U: Tensor
    tau_rec: Tensor
    tau_facil: Tensor

    def __init__(
        self, *, U: Constant = 0.5, tau_rec: Constant = 100.0, tau_facil: Constant = 0.0
    ) -> None:
        super().__init__()
        self.add_constant("U", U, minimum=0, maximum=1)
        self.add_constant("tau_rec", tau_rec, minimum=0)
        self.add_constant("tau_facil", tau_facil, minimum=0)
        constants = ("U", "tau_rec", "tau_facil")
        self.add_shared_state("x", 1.0, per="arrival", reads=(*constants, "u"))
        self.add_shared_state("u", "U", per="arrival", reads=(*constants, "x"))

    def relax(self, s: State, elapsed: Tensor) -> None:
        s.x = 1 + (s.x - 1) * torch.exp(-elapsed / self.tau_rec.clamp(min=_INSTANT))
        s.u = self.U + (s.u - self.U) * torch.exp(-elapsed / self.tau_facil.clamp(min=_INSTANT))

    def efficacy(self, s: State) -> Tensor:
        used = s.u * s.x
        s.x = s.x - used
        s.u = s.u + self.U * (1 - s.u)
        return used
