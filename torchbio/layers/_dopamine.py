"""Predictions of reward, and the dopamine cells that signal their errors.

One trial is one time step of the animal's world. Connections between these layers default to a
weight of 1, and each takes a cycle, so phases should last five cycles or more.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import Constant, Shape, State
from ._base import Layer


class _Signal(Layer):
    """A layer without dynamics, whose answer to a trial is its last rate."""

    output = signal = response = "r"

    def __init__(self, shape: Shape, targets: Sequence[str], dt: float | None) -> None:
        super().__init__(shape, targets=targets, dt=dt)
        self.add_state("r")


def _gate(s: State) -> Tensor | float:
    return s.input("gate") if s.receives("gate") else 1.0


def _outcome_is_known(s: State) -> bool:
    return s.phase is None or bool(s.phase.targets)


class RewardPrediction(_Signal):
    r"""Linear units that predict reward, and keep the ``error`` that their synapses learn from.

    With the inputs named after their targets:

    .. math::
        r &= \operatorname{clip}(\mathit{exc}, \mathit{low}, \mathit{high}) \\
        \mathit{error} &= \mathit{gate} \cdot (\mathit{da} + \mathit{teacher} - r)

    ``teacher - r`` counts only if a projection goes to ``"teacher"``, and ``gate`` is 1 unless one
    goes to ``"gate"``. An error that would push a clipped unit further out of its range is 0.

    Args:
        shape: The units' arrangement.
        low: The least prediction.
        high: The greatest. Below the usual reward, it keeps a little dopamine coming.
        dt: The step in ms, for use outside a network.
    """

    def __init__(
        self,
        shape: Shape = 1,
        *,
        low: Constant = -math.inf,
        high: Constant = math.inf,
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, ("exc", "da", "teacher", "gate"), dt)
        self.add_constant("low", low)
        self.add_constant("high", high)
        self.add_state("error")
        if (torch.as_tensor(low, device="cpu") > torch.as_tensor(high, device="cpu")).any():
            raise ValueError(f"{self._label}: low ({low}) must not be above high ({high}).")

    def step(self, s: State) -> None:
        drive, error = s.input("exc"), s.input("da")
        s.r = drive.clamp(s.low, s.high)
        if s.receives("teacher"):
            error = error + s.input("teacher") - s.r
        s.error = torch.where((drive - s.r) * error > 0, 0.0, _gate(s) * error)

    def _route(self, x: Tensor) -> str:
        return "exc"


class ResponseReward(_Signal):
    """Judges a layer's answer inside the network, so that no hook need hand out the reward.

    Give it that layer's shape, and two one-to-one projections from it: ``Relay("act_m")`` to
    ``"answer"``, and a plain one to ``"truth"``. In a phase that shows targets, every unit is
    ``right`` if the most active unit of the answer is on (above 0.5) in the truth, and ``wrong`` if
    it is not, or ties with one that is not. In other phases it is 0.

    Args:
        shape: That of the layer to judge.
        right: The reward for a right answer.
        wrong: That for a wrong one.
        dt: The step in ms, for use outside a network.
    """

    def __init__(
        self, shape: Shape, *, right: Constant = 1.0, wrong: Constant = 0.0, dt: float | None = None
    ) -> None:
        super().__init__(shape, ("answer", "truth"), dt)
        self.add_constant("right", right)
        self.add_constant("wrong", wrong)

    def step(self, s: State) -> None:
        answer = s.input("answer")
        strays = s.sum((answer >= s.max(answer)) & (s.input("truth") <= 0.5))
        s.r = torch.where(strays > 0, s.wrong, s.right) if _outcome_is_known(s) else 0.0


class Dopamine(_Signal):
    """Base of the dopamine cells. A subclass writes ``prediction_error``.

    ``r`` is the rate less its tonic level: positive in a burst, negative in a dip. It is 0 in a
    phase that shows no targets. The reward is the sum of what arrives at ``"reward"`` and what a
    ``Trainer`` hands out.

    Args:
        shape: The cells' arrangement.
        targets: Those beside ``"reward"``.
        burst_gain: Multiplies bursts. Lower it for Parkinson's disease.
        dip_gain: Multiplies dips. Lower it for L-dopa. With both at 0, dopamine is blocked.
        dt: The step in ms, for use outside a network.
    """

    def __init__(
        self,
        shape: Shape = 1,
        *,
        targets: Sequence[str] = (),
        burst_gain: Constant = 1.0,
        dip_gain: Constant = 1.0,
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, ("reward", *targets), dt)
        self.add_constant("burst_gain", burst_gain, minimum=0)
        self.add_constant("dip_gain", dip_gain, minimum=0)
        self.add_state("reward", per="layer")

    @abstractmethod
    def prediction_error(self, s: State, reward: Tensor) -> Tensor:
        """By how much things are better than expected."""

    def step(self, s: State) -> None:
        error = self.prediction_error(s, s.reward + s.input("reward"))
        gain = torch.where(error > 0, s.burst_gain, s.dip_gain)
        s.r = gain * error if _outcome_is_known(s) else 0.0

    def _route(self, x: Tensor) -> str:
        return "reward"


class RescorlaWagnerDopamine(Dopamine):
    r"""The error of a prediction of this trial's reward (Rescorla and Wagner, 1972).

    .. math:: \delta = \mathit{gate} \cdot (\mathit{reward} - \mathit{value})

    ``"gate"`` marks the trials that have an outcome. Without a projection to it, all have one.

    Args:
        shape: The cells' arrangement.
        **options: ``burst_gain``, ``dip_gain`` and ``dt``, as in ``Dopamine``.
    """

    def __init__(self, shape: Shape = 1, **options: Any) -> None:
        super().__init__(shape, targets=("value", "gate"), **options)

    def prediction_error(self, s: State, reward: Tensor) -> Tensor:
        return _gate(s) * (reward - s.input("value"))


class TDDopamine(Dopamine):
    r"""The temporal-difference error (Sutton, 1988; Montague, Dayan and Sejnowski, 1996).

    .. math:: \delta_t = \mathit{reward}_t + \gamma V_t - V_{t-1}

    :math:`V` arrives at ``"value"``, and :math:`t` counts trials.

    Args:
        shape: The cells' arrangement.
        discount: :math:`\gamma`, what a reward is worth one trial earlier.
        **options: ``burst_gain``, ``dip_gain`` and ``dt``, as in ``Dopamine``.

    Attributes:
        value: :math:`V_t`.
        prior: :math:`V_{t-1}`.
    """

    carries_context = True

    def __init__(self, shape: Shape = 1, *, discount: Constant = 0.9, **options: Any) -> None:
        super().__init__(shape, targets=("value",), **options)
        self.add_constant("discount", discount, minimum=0, maximum=1)
        self.add_state("value")
        self.add_state("prior")

    def prediction_error(self, s: State, reward: Tensor) -> Tensor:
        s.value = s.input("value")
        return reward + s.discount * s.value - s.prior

    def end_trial(self, s: State) -> None:
        s.prior = s.value


class PVLVDopamine(Dopamine):
    r"""Dopamine from primary and learned values (Hazy, Frank and O'Reilly, 2010).

    With the inputs named after their targets, and :math:`t` counting trials:

    .. math::
        \mathit{pv} &= \mathit{reward} - \mathit{pvi} \\
        \mathit{lv} &= \mathit{lve} - \mathit{lvi} + \mathit{novelty} \cdot [\mathit{nv} - \theta_{nv}]^+ \\
        \delta_t &= \begin{cases} \mathit{pv}_t - \mathit{pv}_{t-1} & \text{if due} \\
            \mathit{lv}_t - \mathit{lv}_{t-1} & \text{otherwise} \end{cases}

    A reward is ``due`` if one is present, or if ``pvr`` is above its threshold. After such a trial,
    both earlier values count as 0. Values run from -1 to 1, where C++ emergent's run from 0 to 1.

    Args:
        shape: The cells' arrangement.
        pvr_threshold: The ``pvr`` above which a reward is expected now.
        novelty: The gain of the novelty value.
        nv_threshold: :math:`\theta_{nv}`, the novelty below which a stimulus is familiar.
        **options: ``burst_gain``, ``dip_gain`` and ``dt``, as in ``Dopamine``.

    Attributes:
        received: The reward, PVe, for a ``Relay`` to teach the predictions with.
        present: 1 if there is a reward or punishment, else 0.
        due: The PV filter: 1 if there is one or one is expected, else 0.
    """

    carries_context = True

    def __init__(
        self,
        shape: Shape = 1,
        *,
        pvr_threshold: Constant = 0.4,
        novelty: Constant = 1.0,
        nv_threshold: Constant = 0.1,
        **options: Any,
    ) -> None:
        super().__init__(shape, targets=("pvi", "pvr", "lve", "lvi", "nv"), **options)
        self.add_constant("pvr_threshold", pvr_threshold)
        self.add_constant("novelty", novelty, minimum=0)
        self.add_constant("nv_threshold", nv_threshold)
        for name in ("received", "present", "due", "pv", "lv", "pv_prior", "lv_prior"):
            self.add_state(name)

    def prediction_error(self, s: State, reward: Tensor) -> Tensor:
        s.received, s.present = reward, reward != 0
        s.due = (reward != 0) | (s.input("pvr") > s.pvr_threshold)
        s.pv = reward - s.input("pvi")
        novel = (s.input("nv") - s.nv_threshold).clamp(min=0)
        s.lv = s.input("lve") - s.input("lvi") + s.novelty * novel
        return torch.where(s.due > 0, s.pv - s.pv_prior, s.lv - s.lv_prior)

    def end_trial(self, s: State) -> None:
        s.pv_prior = (1 - s.due) * s.pv
        s.lv_prior = (1 - s.due) * s.lv
