from __future__ import annotations

import torch
from torch import Tensor

from .._core import Constant, State, living_mean
from ._base import Inhibition


class FFFB(Inhibition):
    r"""Feedforward and feedback inhibition (O'Reilly et al., *Computational Cognitive Neuroscience*).

    .. math::
        \mathit{ffi} &= \mathit{ff} \, [\overline{g_e} + m (\max g_e - \overline{g_e}) - \mathit{ff}_0]^+ \\
        \tau_{fb} \, \dot{\mathit{fbi}} &= \mathit{fb} \, \overline{\mathit{act}} - \mathit{fbi} \\
        g_i &= \mathit{gi} \, (\mathit{ffi} + \mathit{fbi})

    Conductances are in Leabra's normalised units. In a pool, each constant may be given per pool.

    Args:
        gi: Overall gain, and the first thing to tune: raise it for sparser activity.
        ff: Gain of the feedforward term, which anticipates a rise of the input.
        fb: Gain of the feedback term, which holds the activity in check.
        fb_tau: Time constant of the feedback term, in ms. Raise it if the layer oscillates.
        ff0: Mean excitation below which there is no feedforward inhibition.
        max_vs_avg: The share :math:`m` by which the largest excitation stands in for the mean. Use
            0.5 to 1 for layers in which one unit is to win.
    """

    gi: Tensor
    ff: Tensor
    fb: Tensor
    fb_tau: Tensor
    ff0: Tensor
    max_vs_avg: Tensor

    def __init__(
        self,
        gi: Constant = 1.8,
        *,
        ff: Constant = 1.0,
        fb: Constant = 1.0,
        fb_tau: Constant = 1.4,
        ff0: Constant = 0.1,
        max_vs_avg: Constant = 0.0,
    ) -> None:
        super().__init__()
        self.add_constant("gi", gi, minimum=0)
        self.add_constant("ff", ff, minimum=0)
        self.add_constant("fb", fb, minimum=0)
        self.add_constant("fb_tau", fb_tau, positive=True)
        self.add_constant("ff0", ff0)
        self.add_constant("max_vs_avg", max_vs_avg)
        self.add_state("fbi")
        self.add_state("mean_act")

    def conductance(self, s: State, ge: Tensor) -> Tensor:
        mean = living_mean(s, ge, self.group)
        drive = torch.lerp(mean, s.max(ge, self.group), self.max_vs_avg)
        ffi = self.ff * (drive - self.ff0).clamp(min=0)
        s.fbi = torch.lerp(s.fbi, self.fb * s.mean_act, s.dt / self.fb_tau)
        return self.gi * (ffi + s.fbi)

    def observe(self, s: State, act: Tensor) -> None:
        s.mean_act = living_mean(s, act, self.group)

    def decay(self, s: State, share: Tensor) -> None:
        keep = 1 - s.mean(share, self.group)
        s.fbi = keep * s.fbi
        s.mean_act = keep * s.mean_act
