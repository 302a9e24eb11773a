from __future__ import annotations

import torch
from torch import Tensor

from .._core import Constant, State
from .._support.errors import check_count
from ._base import Rule


class FluctuationHebbian(Rule):
    r"""Learns from one reward at the end of a trial, and the fluctuations within it (Miconi, 2017).

    In each step, with :math:`\bar x` a short average of the receiver's potential:

    .. math:: e \leftarrow e + S\big(r_{pre}(t - dt) \, (x_{post}(t) - \bar x_{post})\big)

    :math:`S` is a power that keeps the sign. Above 1, it lets a sudden perturbation outweigh the slow
    relaxation that follows, which would otherwise cancel it. A pulse counts the same at any ``dt``.
    At the end of the trial the eligibility is spent:

    .. math:: \Delta w = \operatorname{clip}(\mathit{lr} \cdot \mathit{reward} \cdot e,
        \pm \mathit{max\_change})

    Args:
        lr: The learning rate.
        max_change: The most that a weight moves in one trial.
        tau: Time constant of :math:`\bar x`, in ms.
        power: That of :math:`S`, a whole number.

    Attributes:
        reward: What the trial earned beyond what was expected of it. A ``Trainer`` sets it. After
            ``net.run``, set it yourself and call the projection's ``learn()``.
        eligibility: :math:`e`.
    """

    reads_post = ("x",)
    lr: Tensor
    max_change: Tensor
    tau: Tensor

    def __init__(
        self,
        lr: Constant = 0.1,
        *,
        max_change: Constant = 3e-4,
        tau: Constant = 1 / 3,
        power: int = 3,
    ) -> None:
        super().__init__()
        check_count("FluctuationHebbian: power", power)
        self.add_constant("lr", lr, minimum=0)
        self.add_constant("max_change", max_change, minimum=0)
        self.add_constant("tau", tau, positive=True)
        self._power = power
        self.add_state("reward", per="projection")
        self.add_state("eligibility")
        # S of a product is the product of the S, so each side is raised once, not once per synapse.
        self.add_state("_input", per="arrival")
        self.add_state("_fluctuation", per="post")
        self.add_state("x_avg", per="post")

    def _supralinear(self, x: Tensor) -> Tensor:
        return x if self._power == 1 else x * x.abs() ** (self._power - 1)

    def step_pre(self, s: State) -> None:
        s._input = self._supralinear(s.arrived)

    def step_post(self, s: State) -> None:
        average = torch.where(s.step == 0, s.post.x, s.x_avg)
        s._fluctuation = self._supralinear(s.post.x - average)
        s.x_avg = torch.lerp(s.post.x, average, torch.exp(-s.dt / self.tau))

    def step(self, s: State) -> None:
        s.eligibility = s.eligibility + s._input * s._fluctuation

    def learn(self, s: State) -> None:
        change = self.lr * s.mean(s.reward * s.eligibility, "batch")
        s.weight = s.weight + torch.clamp(change, -self.max_change, self.max_change)
        s.eligibility = 0.0
