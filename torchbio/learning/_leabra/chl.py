"""The rules of Leabra before XCAL (O'Reilly and Munakata, 2000), which compare whole phases."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, State
from .xcal import LeabraRule

_PLAIN = dict(normalisation=False, momentum=False, bounds=False, contrast=True, balance=False)


class CPCA(LeabraRule):
    r"""Conditional principal components: Hebbian learning of :math:`P(x \mid y)`.

    .. math:: \Delta w = \mathit{lr} \cdot y \, (m x - w), \qquad
        m = 0.5 / (0.5 + \mathit{correction} \, (a - 0.5))

    :math:`x` and :math:`y` are the sender's and receiver's ``act_p``, :math:`w` is the linear weight,
    and :math:`a` the sending layer's expected activity. The rule bounds the weights by itself.

    Args:
        lr: The learning rate.
        correction: From 0 to 1: how far sparse senders' weights are raised, so that one that tells
            nothing of the receiver comes to 0.5.
        plus: The variable to read in place of ``act_p``.
        **parts: Those of ``LeabraRule``. Only ``contrast`` is on by default.
    """

    def __init__(
        self, lr: Constant = 0.01, *, correction: Constant = 0.4, plus: str = "act_p", **parts: Any
    ) -> None:
        super().__init__(lr, **{**_PLAIN, **parts})
        self.add_constant("correction", correction, minimum=0, maximum=1)
        self._plus = plus
        self.reads_pre = self.reads_post = (plus,)

    def _hebbian(self, s: State, post: Tensor) -> Tensor:
        expected = s.pre.act_p_avg_eff if "act_p_avg_eff" in s.pre else 0.5
        ceiling = 0.5 / (0.5 + s.correction * (expected - 0.5)).clamp(min=0.001)
        together = s.mean_product(post, s.pre[self._plus])
        return ceiling * together - s.mean(post, "batch") * s.linear_weight

    def raw_change(self, s: State) -> Tensor:
        return self._hebbian(s, s.post[self._plus])


class TraceHebb(CPCA):
    r"""``CPCA`` with a trace of the receiver, which binds inputs that follow each other (Földiák, 1991).

    In place of :math:`y` it takes :math:`(1 - \mathit{share}) \, y + \mathit{share} \cdot \mathit{trace}`.
    After that, ``trace`` moves toward :math:`y`. Keep the trials in order with ``shuffle=False``.

    Args:
        lr: The learning rate.
        share: That of the trace.
        tau: Its time constant, in learning trials.
        **options: Those of ``CPCA``.
    """

    def __init__(
        self, lr: Constant = 0.01, *, share: Constant = 0.5, tau: Constant = 5.0, **options: Any
    ) -> None:
        super().__init__(lr, **options)
        self.add_constant("share", share, minimum=0, maximum=1)
        self.add_constant("tau", tau, minimum=1)
        self.add_state("trace", per="post")

    def raw_change(self, s: State) -> Tensor:
        post = s.post[self._plus]
        return self._hebbian(s, post + s.share * (s.trace - post))

    def learn(self, s: State) -> None:
        super().learn(s)
        s.trace = s.trace + (s.post[self._plus] - s.trace) / s.tau


class CHL(CPCA):
    r"""Contrastive Hebbian learning, with a share of ``CPCA``.

    .. math::
        e &= x^+ y^+ - x^- y^- \\
        \Delta w &= \mathit{lr} \, [(1 - \mathit{hebb}) \, e \cdot (1 - w \text{ if } e > 0
            \text{ else } w) + \mathit{hebb} \cdot y^+ (m x^+ - w)]

    Args:
        lr: The learning rate.
        hebb: The share of Hebbian learning.
        minus: The variable to read for the minus phase.
        **options: Those of ``CPCA``.
    """

    def __init__(
        self, lr: Constant = 0.04, *, hebb: Constant = 0.001, minus: str = "act_m", **options: Any
    ) -> None:
        super().__init__(lr, **options)
        self.add_constant("hebb", hebb, minimum=0, maximum=1)
        self._minus = minus
        self.reads_pre = self.reads_post = (self._plus, minus)

    def raw_change(self, s: State) -> Tensor:
        plus, minus = (s.mean_product(s.post[n], s.pre[n]) for n in (self._plus, self._minus))
        error = plus - minus
        error = error * torch.where(error > 0, 1 - s.linear_weight, s.linear_weight)
        return (1 - s.hebb) * error + s.hebb * super().raw_change(s)
