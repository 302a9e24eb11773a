"""The averages of a Leabra layer's activity, on which learning and net-input scaling rest."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, Part, State, call_alone, is_traced, living_mean


class RunningAverages(Part):
    r"""Three averages in cascade, updated in every cycle.

    ``avg_ss`` follows the activation, ``avg_s`` follows ``avg_ss``, and ``avg_m`` follows ``avg_s``,
    each by :math:`\tau \dot y = x - y`. At the end of a trial ``avg_s`` stands for the outcome and
    ``avg_m`` for the expectation. Rules read ``avg_s_lrn``, a mixture of the two.

    Args:
        ss_tau: Time constant of the super-short average, in ms. It smooths spikes.
        s_tau: That of the short average.
        m_tau: That of the medium average.
        m_in_s: The share of ``avg_m`` in ``avg_s_lrn``. Without it, a unit that falls silent in the
            plus phase would not lose weight.
        avg_init: The value at which all start.
    """

    ss_tau: Tensor
    s_tau: Tensor
    m_tau: Tensor
    m_in_s: Tensor

    def __init__(
        self,
        *,
        ss_tau: Constant = 2.0,
        s_tau: Constant = 2.0,
        m_tau: Constant = 10.0,
        m_in_s: Constant = 0.1,
        avg_init: Constant = 0.15,
    ) -> None:
        super().__init__()
        self.add_constant("ss_tau", ss_tau, positive=True)
        self.add_constant("s_tau", s_tau, positive=True)
        self.add_constant("m_tau", m_tau, positive=True)
        self.add_constant("m_in_s", m_in_s, minimum=0, maximum=1)
        self.add_constant("avg_init", avg_init)
        for name in ("avg_ss", "avg_s", "avg_m", "avg_s_lrn"):
            self.add_state(name, "avg_init")

    def update(self, s: State, act: Tensor, dt: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Advance by one step, or by ``dt``, and return ``avg_s`` and ``avg_m``."""
        dt = s.dt if dt is None else dt
        s.avg_ss = torch.lerp(s.avg_ss, act, dt / self.ss_tau)
        s.avg_s = torch.lerp(s.avg_s, s.avg_ss, dt / self.s_tau)
        s.avg_m = torch.lerp(s.avg_m, s.avg_s, dt / self.m_tau)
        s.avg_s_lrn = torch.lerp(s.avg_s, s.avg_m, self.m_in_s)
        return s.avg_s, s.avg_m

    def forward(self, act: Tensor) -> tuple[Tensor, Tensor]:
        """One step outside any layer: from ``[batch, *shape]`` to ``avg_s`` and ``avg_m``."""
        short, medium = call_alone(self, "averages", "update", act)
        return short.clone(), medium.clone()


class LongTermAverage(Part):
    r"""The floating threshold ``avg_l`` of the BCM term, and that term's share ``avg_l_lrn``.

    Once per learning trial, with ``avg_m`` averaged over the batch:

    .. math::
        \mathit{avg}_l &\leftarrow \max(\mathit{avg}_l + (\mathit{gain} \cdot \mathit{avg}_m
            - \mathit{avg}_l) / \tau, \mathit{floor}) \\
        \mathit{avg}_{l,lrn} &= \frac{\mathit{lrn}_{max} - \mathit{lrn}_{min}}
            {\mathit{gain} - \mathit{floor}} (\mathit{avg}_l - \mathit{floor}) \cdot \mathit{mod}

    ``mod`` is ``1 - cos_diff_avg``, so that self-organising stays in proportion to the layer's
    errors. It is 0 in a target layer, and before the first trial has ended.

    Args:
        gain: Raise it to press harder on units that are active too often.
        floor: The least ``avg_l``.
        tau: Time constant, in trials.
        lrn_min: With ``lrn_max``, sets how steeply the share grows with ``avg_l``.
        lrn_max: About the share of a unit that is always active.
        error_modulation: False leaves ``mod`` out.
        mod_min: The least ``mod`` of a layer that is no target.
        avg_l_init: The first ``avg_l``.

    Attributes:
        lags: A trial is taken in when the next learning trial opens, not before its own learning.
        centres_cosine: ``cos_diff`` is taken after removing the means.
    """

    lags = centres_cosine = True
    gain: Tensor
    floor: Tensor
    tau: Tensor
    lrn_min: Tensor
    lrn_max: Tensor
    mod_min: Tensor

    def __init__(
        self,
        *,
        gain: Constant = 2.5,
        floor: Constant = 0.2,
        tau: Constant = 10.0,
        lrn_min: Constant = 0.0001,
        lrn_max: Constant = 0.5,
        error_modulation: bool = True,
        mod_min: Constant = 0.01,
        avg_l_init: Constant = 0.4,
    ) -> None:
        super().__init__()
        self.add_constant("gain", gain, positive=True)
        self.add_constant("floor", floor)
        self.add_constant("tau", tau, positive=True)
        self.add_constant("lrn_min", lrn_min)
        self.add_constant("lrn_max", lrn_max)
        self.add_constant("mod_min", mod_min)
        self.add_constant("avg_l_init", avg_l_init)
        self.error_modulation = error_modulation
        self.add_state("avg_l", "avg_l_init", learned=True)
        self.add_state("avg_l_lrn", learned=True)
        self.add_state("error_mod", per="layer", learned=True)

    def goal(self, s: State, avg_m: Tensor) -> Tensor:
        """What ``avg_l`` moves toward."""
        return self.gain * s.mean(avg_m, "batch")

    def share(self, avg_l: Tensor) -> Tensor:
        """``avg_l_lrn``, before ``mod``."""
        return (self.lrn_max - self.lrn_min) / (self.gain - self.floor) * (avg_l - self.floor)

    def update(self, s: State, avg_m: Tensor) -> Tensor:
        """Take one trial in, and return ``avg_l``."""
        s.avg_l = torch.maximum(s.avg_l + (self.goal(s, avg_m) - s.avg_l) / self.tau, self.floor)
        share = self.share(s.avg_l)
        s.avg_l_lrn = share * s.error_mod if self.error_modulation else share
        return s.avg_l

    def note_error(self, s: State, cos_diff_avg: Tensor, is_target: bool) -> None:
        s.error_mod = 0.0 if is_target else torch.maximum(1 - cos_diff_avg, self.mod_min)

    def forward(self, avg_m: Tensor) -> Tensor:
        """One trial outside any layer: from ``[batch, *shape]`` to ``avg_l``."""
        avg_l: Tensor = call_alone(self, "long_term", "update", avg_m)
        return avg_l.clone()


class LongTermAverage82(LongTermAverage):
    """The form of Leabra 8.2, with the arguments of ``LongTermAverage``.

    ``lrn_min`` is added to the share, ``mod`` rests on the plain cosine, and a trial is taken in
    before its own learning.
    """

    lags = centres_cosine = False

    def share(self, avg_l: Tensor) -> Tensor:
        return self.lrn_min + super().share(avg_l)


class LongTermAverage80(LongTermAverage82):
    """The form of Leabra 8.0: ``avg_l`` moves toward ``gain`` or ``floor``, the text's max and min.

    Args:
        active_above: The ``avg_m`` above which it rises.
        **options: Those of ``LongTermAverage``, here with a ``gain`` of 1.5, a ``floor`` of 0.1, and
            shares from 0.005 to 0.05.
    """

    active_above: Tensor

    def __init__(self, *, active_above: Constant = 0.2, **options: Any) -> None:
        super().__init__(
            **{"gain": 1.5, "floor": 0.1, "lrn_min": 0.005, "lrn_max": 0.05, **options}
        )
        self.add_constant("active_above", active_above)

    def goal(self, s: State, avg_m: Tensor) -> Tensor:
        return s.mean(torch.where(avg_m > self.active_above, self.gain, self.floor), "batch")


class ExpectedActivity(Part):
    """The share of a layer that is usually active, by which its input to others is divided.

    ``act_p_avg`` follows the mean plus-phase activation of each learning trial, and
    ``act_p_avg_eff`` is what net-input scaling reads. ``act_m_avg`` follows the minus phase, which
    shows how active the layer is when left to itself; weight files hold both.

    Args:
        initial: The first estimate. Set it where the activity is far from 15%.
        tau: Time constant, in trials.
        adjust: Multiplies the estimate.
        fixed: Keep to ``initial``, for a layer whose activity varies widely.
        use_first: Move half-way to the first trial's activity.
    """

    initial: Tensor
    tau: Tensor
    adjust: Tensor
    act_p_avg: Tensor

    def __init__(
        self,
        initial: Constant = 0.15,
        *,
        tau: Constant = 100.0,
        adjust: Constant = 1.0,
        fixed: bool = False,
        use_first: bool = True,
    ) -> None:
        super().__init__()
        self.add_constant("initial", initial, positive=True)
        self.add_constant("tau", tau, positive=True)
        self.add_constant("adjust", adjust, positive=True)
        self.fixed, self.use_first = fixed, use_first
        self.add_constant("_first_eff", self._effective_at_first())
        self._non_persistent_buffers_set.add("_first_eff")
        self.add_state("act_m_avg", "initial", per="layer", learned=True)
        self.add_state("act_p_avg", "initial", per="layer", learned=True)
        self.add_state("act_p_avg_eff", "_first_eff", per="layer", learned=True)

    def _effective_at_first(self) -> Tensor:
        return self._precise("initial") * (1 if self.fixed else self._precise("adjust"))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("initial", "adjust", "fixed") and self._sealed and not is_traced():
            self._first_eff = self._effective_at_first().detach()

    def _follow(self, s: State, average: Tensor, act: Tensor) -> Tensor:
        seen = s.mean(living_mean(s, act), "batch")
        tau = torch.where(average == self.initial, 2.0, self.tau) if self.use_first else self.tau
        return torch.where(seen >= 0.0001, average + (seen - average) / tau, average)

    def assume(self, act_m_avg: float, act_p_avg: float) -> None:
        """Take averages from elsewhere, such as a weight file, with effect from the next trial or run."""
        self._set_state("act_m_avg", act_m_avg)
        self._set_state("act_p_avg", act_p_avg)
        effective = self.initial if self.fixed else self.adjust * self.act_p_avg
        self._set_state("act_p_avg_eff", effective)

    def note_minus(self, s: State, act_m: Tensor) -> None:
        s.act_m_avg = self._follow(s, s.act_m_avg, act_m)

    def update(self, s: State, act_p: Tensor) -> Tensor:
        """Take one trial in, and return ``act_p_avg_eff``."""
        s.act_p_avg = self._follow(s, s.act_p_avg, act_p)
        s.act_p_avg_eff = self.initial if self.fixed else self.adjust * s.act_p_avg
        return s.act_p_avg_eff

    def forward(self, act_p: Tensor) -> Tensor:
        """One trial outside any layer: from ``[batch, *shape]`` to ``act_p_avg_eff``."""
        expected: Tensor = call_alone(self, "expected", "update", act_p)
        return expected.reshape(()).clone()
