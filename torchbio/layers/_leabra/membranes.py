"""The ways from a Leabra unit's conductances to its activation."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, Part, State, straight_through

_GOLDEN = (math.sqrt(5) - 1) / 2
_STEEPEST = 40.0  # The bound on AdEx's exponent. Any unit that reaches it fires in that step.


@dataclass
class Channels:
    """What drives a layer's units in one cycle.

    Attributes:
        s: The layer's state.
        dt: The step in ms, times the layer's ``integ``.
        ge: The excitatory conductance, with its gain.
        gi: The inhibitory conductance, with its gain.
        activation: The layer's activation function.
        outward: The adaptation current at a given potential, if there is any.
        perturb: Adds the layer's noise to a value, if it is meant for the place named.
    """

    s: State
    dt: Tensor
    ge: Tensor
    gi: Tensor
    activation: Callable[[Tensor], Tensor]
    outward: Callable[[Tensor], Tensor] | None
    perturb: Callable[[str, Tensor], Tensor]

    def current(self, v: Tensor) -> Tensor:
        """The net current at the potential ``v``."""
        s = self.s
        total = self.ge * (s.e_rev_e - v) + s.g_bar_l * (s.e_rev_l - v) + self.gi * (s.e_rev_i - v)
        return self.perturb("current", total if self.outward is None else total - self.outward(v))

    def excess(self, *, adapted: bool = True) -> Tensor:
        """How far the excitation is above that which would hold the unit at its threshold."""
        s, threshold = self.s, self.s.threshold
        opposing = self.gi * (s.e_rev_i - threshold) + s.g_bar_l * (s.e_rev_l - threshold)
        if adapted and self.outward is not None:
            opposing = opposing - self.outward(threshold)
        return self.ge - opposing / (threshold - s.e_rev_e)


class LeabraMembrane(Part):
    """Base of the parts that write a ``LeabraLayer``'s ``v_m``, ``act`` and ``act_lrn``.

    The layer's constants are read through the state, as in ``s.threshold``.

    Attributes:
        sends: As in ``Layer``. A layer that sends spikes sends its ``act``, not ``sent``.
        usual_ge_tau: The layer's ``ge_tau``, unless one is given.
    """

    sends = "changes"
    usual_ge_tau = 1.4

    @abstractmethod
    def integrate(self, s: State, channels: Channels) -> None:
        """Advance free units by one cycle."""

    def impose(self, s: State, act: Tensor, v_m: Tensor) -> None:
        """Hold the units at an activation. This may be called several times in a cycle."""
        s.act = s.act_lrn = act
        s.v_m = v_m

    def follow(self, s: State) -> None:
        """Advance held units by one cycle."""

    def rate(self, s: State) -> Tensor:
        """The graded activity, which inhibition sees and the phases keep."""
        return s.act

    def signal(self, s: State) -> Tensor:
        """What the receivers are to know of the activation."""
        moved = (s.act - s.sent).abs() > s.delta_threshold
        withdrawn = torch.where(s.sent > s.send_threshold, 0.0, s.sent)
        sent = torch.where(s.act > s.send_threshold, torch.where(moved, s.act, s.sent), withdrawn)
        return straight_through(sent, s.act)

    def decay(self, s: State, share: Tensor) -> None:
        """Go a share of the way back to rest, beyond ``act`` and ``v_m``, which the layer sees to."""


class SimpleMembrane(LeabraMembrane):
    """emer/leabra's rate code, with one potential that is never reset: see ``LeabraLayer``.

    ``act_lrn`` is spared both adaptation and the decay between trials.
    """

    def integrate(self, s: State, channels: Channels) -> None:
        rate = channels.dt / s.vm_tau
        s.v_m = (s.v_m + rate * channels.current(s.v_m)).clamp(s.vm_min, s.vm_max)
        silent = (s.act < s.silent_below) & (s.v_m <= s.threshold)
        below = s.v_m - s.threshold
        goal = channels.activation(torch.where(silent, below, channels.excess()))
        s.act = channels.perturb("act", torch.lerp(s.act, goal, rate))
        if channels.outward is not None:
            goal = channels.activation(torch.where(silent, below, channels.excess(adapted=False)))
        s.act_lrn = torch.lerp(s.act_lrn, goal, rate)


class LinearUnits(LeabraMembrane):
    r"""No membrane: the activation is :math:`\mathit{gain} \cdot \bar g_e g_e`, within a range.

    Inhibition, the leak and adaptation have no effect.

    Args:
        gain: The slope.
        low: The least activation.
        high: The greatest.
    """

    def __init__(self, gain: Constant = 1.0, *, low: Constant = 0.0, high: Constant = 20.0) -> None:
        super().__init__()
        self.add_constant("gain", gain)
        self.add_constant("low", low)
        self.add_constant("high", high)

    def integrate(self, s: State, channels: Channels) -> None:
        s.act = s.act_lrn = channels.perturb("act", s.gain * channels.ge).clamp(s.low, s.high)

    def signal(self, s: State) -> Tensor:
        return s.act  # The thresholds would hide small and negative values.


class DualMembrane(LeabraMembrane):
    r"""The rate code of Leabra 8: ``v_m`` spikes and resets, beside a ``v_m_eq`` that does not.

    With :math:`I(v)` the net current less the adaptation, and :math:`r = dt / \tau_{vm}`:

    .. math::
        v_m &\leftarrow v_m + r \, I(v_m + \tfrac r 2 I(v_m)) \\
        v_{eq} &\leftarrow v_{eq} + r \, I(v_{eq}) \\
        \mathit{act}_{lrn} &\leftarrow \mathit{act}_{lrn} + r \, (f(x) - \mathit{act}_{lrn}), \quad
            x = \begin{cases} v_{eq} - \theta & v_{eq} \le \theta \\
            \bar g_e g_e - g_e^\theta & \text{otherwise} \end{cases}

    ``act_lrn`` is the texts' ``act_nd``, and ``act`` is that times ``syn_tr``. The spikes drive
    adaptation and short-term plasticity. A hard-clamped unit spikes regularly.

    Args:
        exponential: Add AdEx's :math:`\bar g_l \Delta \exp((v_m - \theta) / \Delta)` to the current
            of ``v_m``. Without it, a unit spikes at :math:`\theta`.
        exp_slope: :math:`\Delta`.
        spike_threshold: The potential at which a unit with the exponential term spikes.
        vm_reset: The potential after a spike.
        refractory: For how long ``v_m`` then stands still, in ms.
        max_rate: The firing rate that stands for an activation of 1, in Hz.

    Attributes:
        v_m_eq: The equilibrium potential.
        spike: 1 in the cycle of a spike, else 0.
    """

    def __init__(
        self,
        *,
        exponential: bool = False,
        exp_slope: Constant = 0.02,
        spike_threshold: Constant = 1.2,
        vm_reset: Constant = 0.3,
        refractory: Constant = 3.0,
        max_rate: Constant = 100.0,
    ) -> None:
        super().__init__()
        self.exponential = exponential
        self.add_constant("exp_slope", exp_slope, positive=True)
        self.add_constant("spike_threshold", spike_threshold)
        self.add_constant("vm_reset", vm_reset)
        self.add_constant("refractory", refractory, minimum=0)
        self.add_constant("max_rate", max_rate, positive=True)
        self.add_constant("_vm_init", 0.4)  # The layer keeps this equal to its own.
        self._non_persistent_buffers_set.add("_vm_init")
        self.add_state("v_m_eq", "_vm_init")
        self.add_state("spike")
        self.add_state("_resting", dtype=torch.int32)
        self.add_state("_clock")

    def _advance(self, s: State, channels: Channels) -> None:
        rate = channels.dt / s.vm_tau

        def current(v: Tensor) -> Tensor:
            if not self.exponential:
                return channels.current(v)
            upswing = ((v - s.threshold) / s.exp_slope).clamp(max=_STEEPEST).exp()
            return channels.current(v) + s.g_bar_l * s.exp_slope * upswing

        half_way = (s.v_m + rate / 2 * current(s.v_m)).clamp(s.vm_min, s.vm_max)
        moved = (s.v_m + rate * current(half_way)).clamp(s.vm_min, s.vm_max)
        v_m = torch.where(s._resting > 0, s.v_m, moved)
        over = v_m - (s.spike_threshold if self.exponential else s.threshold)
        s.spike = straight_through((over > 0).to(over.dtype), torch.sigmoid(4 * over))
        s.v_m = torch.where(over > 0, s.vm_reset, v_m)
        s._resting = torch.where(over > 0, s.steps(s.refractory), (s._resting - 1).clamp(min=0))
        s.v_m_eq = (s.v_m_eq + rate * channels.current(s.v_m_eq)).clamp(s.vm_min, s.vm_max)

    def _publish(self, s: State) -> None:
        s.act = _depressed(s, s.act_lrn)

    def integrate(self, s: State, channels: Channels) -> None:
        self._advance(s, channels)
        below = s.v_m_eq - s.threshold
        goal = channels.activation(torch.where(below <= 0, below, channels.excess()))
        s.act_lrn = channels.perturb("act", s.act_lrn + channels.dt / s.vm_tau * (goal - s.act_lrn))
        self._publish(s)

    def impose(self, s: State, act: Tensor, v_m: Tensor) -> None:
        s.act_lrn = act
        s.v_m = s.v_m_eq = v_m
        self._publish(s)

    def follow(self, s: State) -> None:
        # Units with one activation are staggered, or their receivers would get volleys.
        before = s._clock + (s.index().to(s.act.dtype) + 0.5) * _GOLDEN % 1
        advance = s.act_lrn.clamp(min=0) * s.max_rate * s.dt / 1000
        s.spike = straight_through((before + advance).floor() - before.floor(), advance)
        s._clock = (s._clock + advance).detach() % 1
        self._publish(s)

    def decay(self, s: State, share: Tensor) -> None:
        s.v_m_eq = s.v_m_eq + share * (s.vm_init - s.v_m_eq)
        s.act_lrn = s.act_lrn + share * (s.act_init - s.act_lrn)
        s.spike = 0.0
        s._resting = torch.where(share >= 1, torch.zeros_like(s._resting), s._resting)
        s._clock = torch.where(share >= 1, 0.0, s._clock)


class SpikingMembrane(DualMembrane):
    """Leabra's discrete spiking mode: AdEx cells, whose ``act`` is ``spike`` times ``syn_tr``.

    Each spike counts as ``1000 / max_rate`` ms of full activity. Net-input scaling allows for that,
    and in that form it is averaged into ``act_lrn``, which inhibition and learning see, and ``act_m``
    and ``act_p`` keep.

    Args:
        rate_tau: Time constant of that average, in ms.
        exponential: As in ``DualMembrane``, but on by default.
        max_rate: As in ``DualMembrane``.
        **options: The others of ``DualMembrane``.
    """

    sends = "spikes"
    usual_ge_tau = 5.0

    def __init__(
        self,
        *,
        rate_tau: Constant = 20.0,
        exponential: bool = True,
        max_rate: Constant = 120.0,
        **options: Any,
    ) -> None:
        super().__init__(exponential=exponential, max_rate=max_rate, **options)
        self.add_constant("rate_tau", rate_tau, positive=True)

    def _set_constant(self, name: str, value: Any) -> None:
        if name == "max_rate" and torch.as_tensor(value, device="cpu").numel() != 1:
            raise ValueError(f"{self._label}: max_rate must be one number.")
        super()._set_constant(name, value)

    def _publish(self, s: State) -> None:
        s.act = _depressed(s, s.spike)

    def integrate(self, s: State, channels: Channels) -> None:
        self._advance(s, channels)
        now = s.spike * (1000 / (s.max_rate * s.dt))
        averaged = s.act_lrn + channels.dt / s.rate_tau * (now - s.act_lrn)
        s.act_lrn = channels.perturb("act", averaged)
        self._publish(s)

    def rate(self, s: State) -> Tensor:
        return _depressed(s, s.act_lrn)

    def signal(self, s: State) -> Tensor:
        return s.act

    def decay(self, s: State, share: Tensor) -> None:
        super().decay(s, share)
        s.act = 0.0


def _depressed(s: State, act: Tensor) -> Tensor:
    return act * s.syn_tr if "syn_tr" in s else act
