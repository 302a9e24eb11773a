"""XCAL, and the update of the weights that all of Leabra's rules share."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ..._core import Constant, State, Variable, as_tensor, declared, optional_part, wiring
from ..._support.errors import callers_level, check_choice
from .._base import Rule
from .._update import (
    ContrastEnhancement,
    LinearWeightBalance,
    Momentum,
    Normalisation,
    SoftBounds,
    SynapseNormalisation,
    WeightBalance,
)
from .fast_weights import FastSlowWeights, TwoWeights

_EMER = {"normalisation": Normalisation, "momentum": Momentum, "balance": WeightBalance}
_TEXTS = {"normalisation": SynapseNormalisation, "momentum": partial(Momentum, tau=20.0, gain=1.0)}
# The learning rate, quiet_below, whether normalised momentum is on, and the parts that True picks.
_PRESETS: dict[str, tuple[float, float, bool, dict[str, Any]]] = {
    "emer": (0.04, 0.01, True, _EMER),
    "8.0": (0.04, 0.0, False, {**_EMER, "balance": partial(LinearWeightBalance, 2.0)}),
    "8.2": (0.0004, 0.0, True, {**_TEXTS, "balance": LinearWeightBalance}),
}

_LINEAR = Variable("linear_weight", "learned", "synapse", False, minimum=0, maximum=1)


class LeabraRule(Rule):
    """A per-trial rule whose raw change, ``term``, goes through Leabra's update of the weights.

    The term is averaged over the batch. It is then normalised, smoothed by momentum, multiplied by
    the learning rate, balanced and bounded, and added to ``linear_weight``, whose contrast-enhanced
    form is the weight. Each of these parts is an instance, True for the usual one, or False for none.
    With ``fast_weights``, a ``FastSlowWeights`` or ``TransientWeights`` takes over the last step.

    A subclass writes ``term``, or else ``raw_change``.
    """

    lr: Tensor

    def __init__(
        self,
        lr: Constant,
        *,
        normalisation: Normalisation | bool | None,
        momentum: Momentum | bool | None,
        bounds: SoftBounds | bool | None,
        contrast: ContrastEnhancement | bool | None,
        balance: WeightBalance | bool | None,
        fast_weights: TwoWeights | bool | None = False,
    ) -> None:
        super().__init__()
        self.add_constant("lr", lr, minimum=0)
        self.add_state("linear_weight", learned=True)

        def part(name: str, given: Any, kind: Any) -> Any:
            return optional_part(f"{self._label}: {name}", given, kind, kind)

        self.normalisation = part("normalisation", normalisation, Normalisation)
        self.momentum = part("momentum", momentum, Momentum)
        self.bounds = part("bounds", bounds, SoftBounds)
        self.contrast = part("contrast", contrast, ContrastEnhancement)
        self.balance = part("balance", balance, WeightBalance)
        self.fast_weights = optional_part(
            f"{self._label}: fast_weights", fast_weights, TwoWeights, FastSlowWeights
        )

    def _set_state(self, name: str, value: Any) -> None:
        """The weight follows a linear weight that is set, or the next trial would derive that anew.

        With fast weights it is a variable of its own, which the next trial takes in.
        """
        projection = self._projection
        if name == "linear_weight" and projection is not None and self.fast_weights is None:
            _LINEAR.check(self._label, as_tensor(f"{self._label}: {name}", value))
            super()._set_state(name, value)
            linear = self._tensor(name).detach().clone()
            effective = self._effective(linear).detach()
            projection.set_weight(effective.reshape(projection.weight.shape))
            self._store(name, linear)
        else:
            super()._set_state(name, value)

    def term(self, s: State) -> Tensor:
        """The raw change that one row of the batch asks for."""
        raise NotImplementedError(f"{type(self).__name__} must define term or raw_change.")

    def raw_change(self, s: State) -> Tensor:
        """The raw change that the whole batch asks for."""
        return s.row_mean(self.term)

    def _bounded(self, change: Tensor, linear: Tensor) -> Tensor:
        return (linear + (change if self.bounds is None else self.bounds(change, linear))).clamp(
            0, 1
        )

    def _effective(self, linear: Tensor) -> Tensor:
        effective: Tensor = linear if self.contrast is None else self.contrast(linear)
        return effective

    def before_learning(self, s: State) -> None:
        if self.balance is not None:
            self.balance.count(s[self.balance])

    def learn(self, s: State) -> None:
        change = self._scale_and_smooth(s, self.raw_change(s))
        change = self._spare_lesioned(s, change)
        self._change_weights(s, change)

    def _scale_and_smooth(self, s: State, change: Tensor) -> Tensor:
        """Apply normalisation, momentum and the learning rate. The first two see the raw change."""
        rate = self.lr
        if self.normalisation is not None:
            rate = rate * self.normalisation.factor(s[self.normalisation], change)
        if self.momentum is not None:
            change = self.momentum.smooth(s[self.momentum], change)
        return rate * change

    def _spare_lesioned(self, s: State, change: Tensor) -> Tensor:
        """Keep a lesioned unit's weights as they are, which momentum would go on changing."""
        for end in (s.pre, s.post):
            if "intact" in end:
                change = torch.where(end.intact, change, 0.0)
        return change

    def _change_weights(self, s: State, change: Tensor) -> None:
        """Balance and bound a change, add it to the linear weight, and enhance the contrast."""
        moves = change != 0
        if self.balance is not None:
            change = self.balance.weigh(s[self.balance], change)
        if self.fast_weights is not None:
            self.fast_weights.update(s[self.fast_weights], change, self._bounded, self._effective)
            s.known_weight = s.weight
            return
        s.linear_weight = self._bounded(change, s.linear_weight)
        s.weight = torch.where(moves, self._effective(s.linear_weight), s.weight)

    def after_learning(self, s: State) -> None:
        if self.balance is not None:
            self.balance.update(s[self.balance])

    def on_write(self, s: State) -> None:
        linear = s.weight.clamp(0, 1) if self.contrast is None else self.contrast.inverse(s.weight)
        if self.fast_weights is not None:
            self.fast_weights.on_write(s[self.fast_weights], linear)
            return
        # Where the two agree to rounding, keep the linear weight: near 0 and 1 it knows more.
        tolerance = 8 * torch.finfo(s.weight.dtype).eps
        agree = (self._effective(s.linear_weight) - s.weight).abs() <= tolerance
        s.linear_weight = torch.where(agree, s.linear_weight, linear)


class XCAL(LeabraRule):
    r"""Leabra's rule: error-driven and BCM learning from one check-mark function.

    .. math::
        e &= \mathit{error} \cdot f(x_s y_s, x_m y_m) + \mathit{bcm} \cdot \lambda \, f(x_s y_s, y_l) \\
        f(x, \theta) &= \begin{cases} 0 & x < d_{thr} \\ x - \theta & x > d_{rev} \theta \\
            -x (1 - d_{rev}) / d_{rev} & \text{otherwise} \end{cases}

    :math:`x` is the sender and :math:`y` the receiver; the subscripts stand for ``avg_s_lrn``,
    ``avg_m`` and ``avg_l``, and :math:`\lambda` is the receiver's ``avg_l_lrn``. The defaults are
    those of emer/leabra. ``LeabraRule`` says how :math:`e` becomes a change of the weight.

    Args:
        lr: The learning rate: by default 0.04, but 0.0004 for ``"8.2"``, whose normalised momentum
            makes steps about 100 times as large.
        preset: ``"emer"``, ``"8.0"`` or ``"8.2"``, as in the layers: picks ``lr``, ``quiet_below``,
            ``normalisation`` and ``momentum``, and the parts that True stands for.
        error: The share of error-driven learning. 0 leaves pure self-organising.
        bcm: The share of the BCM term.
        adaptive_bcm: False leaves :math:`\lambda` out, so that ``bcm`` is a fixed share.
        d_thr: The co-activity below which nothing changes.
        d_rev: Where depression is strongest, as a share of the threshold.
        quiet_below: A sender whose ``avg_s`` and ``avg_m`` are below this in every row is skipped,
            unless there are fast weights. 0.01 by default, and 0 in the presets of Leabra 8.
        normalisation: A ``Normalisation``, True or False.
        momentum: A ``Momentum``, True or False.
        bounds: ``SoftBounds``, True or False. Without, the linear weight is only clipped to 0 and 1.
        contrast: A ``ContrastEnhancement``, True or False.
        balance: A ``WeightBalance``, True or False.
        fast_weights: ``FastSlowWeights()``, which True stands for, or ``TransientWeights()``.
    """

    reads_pre = ("avg_s", "avg_m", "avg_s_lrn")
    reads_post = ("avg_m", "avg_s_lrn", "avg_l", "avg_l_lrn")
    error: Tensor
    bcm: Tensor
    d_thr: Tensor
    d_rev: Tensor
    quiet_below: Tensor

    def __init__(
        self,
        lr: Constant | None = None,
        *,
        preset: str = "emer",
        error: Constant = 1.0,
        bcm: Constant = 1.0,
        adaptive_bcm: bool = True,
        d_thr: Constant = 0.0001,
        d_rev: Constant = 0.1,
        quiet_below: Constant | None = None,
        normalisation: Normalisation | bool | Literal["preset"] | None = "preset",
        momentum: Momentum | bool | Literal["preset"] | None = "preset",
        bounds: SoftBounds | bool | None = True,
        contrast: ContrastEnhancement | bool | None = True,
        balance: WeightBalance | bool | None = False,
        fast_weights: TwoWeights | bool | None = False,
    ) -> None:
        check_choice("XCAL: preset", preset, tuple(_PRESETS))
        usual_lr, quiet, smoothed, usual = _PRESETS[preset]

        def part(name: str, given: Any) -> Any:
            given = smoothed if isinstance(given, str) and given == "preset" else given
            return usual[name]() if given is True else given

        super().__init__(
            usual_lr if lr is None else lr,
            normalisation=part("normalisation", normalisation),
            momentum=part("momentum", momentum),
            bounds=bounds,
            contrast=contrast,
            balance=part("balance", balance),
            fast_weights=fast_weights,
        )
        self._preset = preset
        self.add_constant("error", error)
        self.add_constant("bcm", bcm)
        self.add_constant("d_thr", d_thr)
        self.add_constant("d_rev", d_rev, positive=True, maximum=1)
        self.add_constant("quiet_below", quiet if quiet_below is None else quiet_below)
        self.adaptive_bcm = adaptive_bcm

    @property
    def preset(self) -> str:
        return self._preset

    def check_mark(self, x: Tensor, threshold: Tensor) -> Tensor:
        """The function :math:`f`."""
        change = torch.where(x > self.d_rev * threshold, x - threshold, x * (1 - 1 / self.d_rev))
        return torch.where(x < self.d_thr, 0.0, change)

    def term(self, s: State) -> Tensor:
        x, y = s.pre, s.post
        short, medium = x.avg_s_lrn * y.avg_s_lrn, x.avg_m * y.avg_m
        error_driven = self.check_mark(short, medium)  # The outcome, against the expectation.
        hebbian = self.check_mark(short, y.avg_l)  # The outcome, against the long-term activity.
        bcm = self.bcm * y.avg_l_lrn if self.adaptive_bcm else self.bcm
        return self.error * error_driven + bcm * hebbian

    def learn(self, s: State) -> None:
        if self.fast_weights is None:  # They must go on settling while the sender is quiet.
            s.only_where((s.pre.avg_s >= self.quiet_below) | (s.pre.avg_m >= self.quiet_below))
        super().learn(s)

    def attached(self, projection: Any) -> None:
        for layer in (wiring(projection).post.layer, wiring(projection).pre.layer):
            preset = getattr(layer, "preset", self.preset)
            if preset != self.preset:
                warnings.warn(
                    f"{declared(projection).label}: the rule has preset={self.preset!r}, but "
                    f"{declared(layer).label} has preset={preset!r}. Give layers and rules the same one.",
                    UserWarning,
                    stacklevel=callers_level(),
                )
                return
