"""Rules that depend on the times of spikes."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from .._core import Constant, State
from ._bounded import Modulated
from ._traces import SpikeTraces
from ._update import SoftBounds


class STDP(SpikeTraces):
    r"""Spike-timing-dependent plasticity, over all pairs of spikes (Song, Miller and Abbott, 2000).

    Each spike adds 1 to the trace on its side: ``pre_trace``, :math:`x`, which decays with
    :math:`\tau_+`, or ``post_trace``, :math:`y`, with :math:`\tau_-`.

    .. math::
        \text{a spike arrives:} \quad \Delta w &= -\mathit{lr} \, a_- \, w_{max} \, y \\
        \text{the receiver spikes:} \quad \Delta w &= +\mathit{lr} \, a_+ \, w_{max} \, x

    A spike transmits the weight from before its own change. Spikes that both sides emit in the same
    step count as post before pre. Where ``-w_min`` exceeds ``w_max``, it scales the changes instead.

    Args:
        lr: Multiplies all changes.
        a_plus: The rise for a spike just before the receiver's, as a share of ``w_max``.
        a_minus: The fall for a spike just after it.
        tau_plus: The window for rises, in ms.
        tau_minus: The window for falls, in ms.
        w_min: The least weight.
        w_max: The greatest weight.
        bounds: None for additive STDP, which only clips. ``SoftBounds()`` makes it multiplicative:
            rises shrink towards ``w_max`` and falls towards ``w_min``.
    """

    a_plus: Tensor
    a_minus: Tensor
    w_max: Tensor
    _traces: ClassVar[dict[str, tuple[str, str]]] = {
        "pre_trace": ("arrival", "tau_plus"),
        "post_trace": ("post", "tau_minus"),
    }

    def __init__(
        self,
        lr: Constant = 1.0,
        *,
        a_plus: Constant = 0.01,
        a_minus: Constant = 0.0105,
        tau_plus: Constant = 20.0,
        tau_minus: Constant = 20.0,
        w_min: Constant = 0.0,
        w_max: Constant = 1.0,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, bounds=bounds)
        self.add_constant("a_plus", a_plus)
        self.add_constant("a_minus", a_minus)
        self.add_constant("tau_plus", tau_plus, positive=True)
        self.add_constant("tau_minus", tau_minus, positive=True)
        self._declare_traces()

    def depression(self, s: State) -> Tensor:
        """The fall at the spikes that arrive. The sender's traces do not hold them yet."""
        return self.a_minus * self.product(s, s.post_trace, s.arrived)

    def potentiation(self, s: State) -> Tensor:
        """The rise at the receivers' spikes. Their traces hold them already."""
        return self.a_plus * self.product(s, s.post.signal, s.pre_trace)

    def product(self, s: State, post: Tensor, pre: Tensor) -> Tensor:
        return s.mean_product(post, pre)

    def pair(self, s: State, share: Tensor) -> None:
        """Act on the change that spikes ask for, as a share of the largest weight."""
        self.change(s, share * torch.maximum(self.w_max, -self.w_min))

    def on_pre(self, s: State) -> None:
        self.pair(s, -self.depression(s))
        self._count_arrivals(s)

    def on_post(self, s: State) -> None:
        self._count_spikes(s)
        self.pair(s, self.potentiation(s))

    def _needs_range(self) -> str:
        return "the amplitudes are shares of the largest weight"


class TripletSTDP(STDP):
    r"""The triplet rule of Pfister and Gerstner (2006), in which the rate of pairing counts too.

    Beside the traces of ``STDP``, it has ``pre_slow``, :math:`x_2`, and ``post_slow``, :math:`y_2`,
    which are read just before the spike adds to them.

    .. math::
        \text{a spike arrives:} \quad \Delta w &= -\mathit{lr} \, w_{max} \, y \, (a_- + a_{3-} x_2) \\
        \text{the receiver spikes:} \quad \Delta w &= +\mathit{lr} \, w_{max} \, x \, (a_+ + a_{3+} y_2)

    The defaults are the paper's full all-to-all fit to visual cortex.

    Args:
        a3_plus: The further rise for each recent spike of the receiver.
        a3_minus: The further fall for each recent spike of the sender.
        tau_x: Time constant of ``pre_slow``, in ms.
        tau_y: Time constant of ``post_slow``, in ms. The other arguments are those of ``STDP``.
    """

    a3_plus: Tensor
    a3_minus: Tensor
    _traces: ClassVar[dict[str, tuple[str, str]]] = {
        **STDP._traces,
        "pre_slow": ("arrival", "tau_x"),
        "post_slow": ("post", "tau_y"),
    }

    def __init__(
        self,
        lr: Constant = 1.0,
        *,
        a_plus: Constant = 5e-10,
        a_minus: Constant = 7e-3,
        a3_plus: Constant = 6.2e-3,
        a3_minus: Constant = 2.3e-4,
        tau_plus: Constant = 16.8,
        tau_minus: Constant = 33.7,
        tau_x: Constant = 101.0,
        tau_y: Constant = 125.0,
        w_min: Constant = 0.0,
        w_max: Constant = 1.0,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(
            lr,
            a_plus=a_plus,
            a_minus=a_minus,
            tau_plus=tau_plus,
            tau_minus=tau_minus,
            w_min=w_min,
            w_max=w_max,
            bounds=bounds,
        )
        self.add_constant("a3_plus", a3_plus)
        self.add_constant("a3_minus", a3_minus)
        self.add_constant("tau_x", tau_x, positive=True)
        self.add_constant("tau_y", tau_y, positive=True)

    def depression(self, s: State) -> Tensor:
        triplets = self.product(s, s.post_trace, s.arrived * s.pre_slow)
        return super().depression(s) + self.a3_minus * triplets

    def potentiation(self, s: State) -> Tensor:
        spike = s.post.signal
        triplets = self.product(s, spike * (s.post_slow - spike), s.pre_trace)
        return super().potentiation(s) + self.a3_plus * triplets


class RewardSTDP(STDP, Modulated):
    r"""Reward-modulated STDP (Izhikevich, 2007): pairs leave a mark, and a reward makes it last.

    What ``STDP`` would add to the weight is added to ``eligibility``, :math:`c`.

    .. math:: \tau_c \, \dot c = -c, \qquad \dot w = \mathit{lr} \, (R - \mathit{baseline}) \, c

    Each row of a batch has its own reward, and so its own eligibility for every synapse. While the
    reward is at its baseline, synapses are only touched at spikes.

    Args:
        lr: The learning rate, per ms and unit of reward.
        tau_eligibility: :math:`\tau_c`, in ms.
        modulator: The variable of the receiving layer that holds :math:`R`. By default it is the
            rule's own ``reward``, which ``Trainer.step(reward=)`` or ``projection.reward = ...`` sets.
        baseline: The reward at which nothing is learned. The other arguments are those of ``STDP``.
    """

    tau_eligibility: Tensor

    def __init__(
        self,
        lr: Constant = 0.01,
        *,
        tau_eligibility: Constant = 1000.0,
        modulator: str | None = None,
        baseline: Constant = 0.0,
        a_plus: Constant = 0.01,
        a_minus: Constant = 0.0105,
        tau_plus: Constant = 20.0,
        tau_minus: Constant = 20.0,
        w_min: Constant = 0.0,
        w_max: Constant = 1.0,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(
            lr,
            a_plus=a_plus,
            a_minus=a_minus,
            tau_plus=tau_plus,
            tau_minus=tau_minus,
            w_min=w_min,
            w_max=w_max,
            bounds=bounds,
        )
        self._add_modulation(modulator, baseline)
        self.add_constant("tau_eligibility", tau_eligibility, positive=True)
        self.add_state("eligibility")

    def product(self, s: State, post: Tensor, pre: Tensor) -> Tensor:
        return post * pre

    def pair(self, s: State, share: Tensor) -> None:
        s.eligibility = s.eligibility + share * torch.maximum(self.w_max, -self.w_min)

    def relax(self, s: State, elapsed: Tensor) -> None:
        super().relax(s, elapsed)
        s.eligibility = s.eligibility * torch.exp(-elapsed / self.tau_eligibility)

    def step(self, s: State) -> None:
        reward, tau = self.third_factor(s), self.tau_eligibility
        s.only_where(reward != 0)
        self._catch_up(s, 0)
        within_step = -tau * torch.expm1(-s.dt / tau)  # The integral of the decay over this step.
        self.change(s, s.mean(reward * s.eligibility * within_step, "batch"))
