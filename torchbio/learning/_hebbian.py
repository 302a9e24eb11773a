"""Rules for rates, which change the weights in every step."""

from __future__ import annotations

import math
from abc import abstractmethod

import torch
from torch import Tensor

from .._core import Constant, State, frame_of, wiring
from ._bounded import BoundedRule, Modulated
from ._update import SoftBounds


class RateRule(BoundedRule):
    r"""A rule :math:`\dot w = \mathit{lr} \cdot \mathit{term}`, advanced by forward Euler.

    It sees the rates that the step has just computed. Through a delay, it sees the senders' rates
    that are next to arrive.

    Args:
        lr: The learning rate, per ms.
        w_min: The least weight.
        w_max: The greatest weight.
        bounds: ``SoftBounds()`` slows the weight as it nears those. By default it is only clipped.
    """

    def __init__(
        self,
        lr: Constant = 0.01,
        *,
        w_min: Constant = -math.inf,
        w_max: Constant = math.inf,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, bounds=bounds)
        self._averages: dict[str, str] = {}

    @abstractmethod
    def term(self, s: State, pre: Tensor, post: Tensor) -> Tensor:
        """The raw change per ms, as a mean over the batch: see ``State.mean_product``."""

    def add_average(self, name: str, per: str, tau: str, *reads: str) -> None:
        """Declare learned state that follows ``averaged`` with the time constant named ``tau``.

        It is kept per ``"arrival"`` or ``"post"``, unless ``tau`` or one of the other constants that
        it ``reads`` differs between synapses. It moves before the weight does.
        """
        self.add_shared_state(name, per=per, reads=(tau, *reads), learned=True)
        self._averages[name] = tau

    def averaged(self, s: State, name: str) -> Tensor:
        """What the average of this name follows. By default, the rate on its side."""
        return s.post.output if self._declared_per[name] == "post" else self._pre_rate(s)

    def _pre_rate(self, s: State) -> Tensor:
        rate: Tensor = wiring(frame_of(s).component).delay_line.due(s)
        return rate

    def _kept_per(self, per: str) -> list[str]:
        return [name for name in self._averages if self._variables[name].per == per]

    def _advance_averages(self, s: State, per: str) -> None:
        for name in self._kept_per(per):
            share = -torch.expm1(-s.dt / s[self._averages[name]])
            s[name] = s[name] + s.mean(share * (self.averaged(s, name) - s[name]), "batch")

    def step_pre(self, s: State) -> None:
        self._advance_averages(s, "pre")

    def step_post(self, s: State) -> None:
        self._advance_averages(s, "post")

    def step(self, s: State) -> None:
        self._advance_averages(s, "synapse")
        self.change(s, s.dt * self.term(s, self._pre_rate(s), s.post.output))

    def _defines(self, method: str) -> bool:
        if method in ("step_pre", "step_post"):
            if getattr(type(self), method) is getattr(RateRule, method):
                return bool(self._kept_per(method.removeprefix("step_")))
        return super()._defines(method)


class Hebb(RateRule):
    r"""Hebb's rule (1949). With positive rates, only ``w_max`` stops the weights from growing.

    .. math:: \dot w = \mathit{lr} \; r_{pre} \, r_{post}

    The arguments are those of ``RateRule``.
    """

    def term(self, s: State, pre: Tensor, post: Tensor) -> Tensor:
        return s.mean_product(post, pre)


class Oja(RateRule):
    r"""Oja's rule (1982): a linear unit's weights become its input's first principal component.

    .. math:: \dot w = \mathit{lr} \, (r_{pre} \, r_{post} - \alpha \, r_{post}^2 \, w)

    Args:
        lr: The learning rate, per ms.
        alpha: The squares of a receiver's weights come to add up to ``1 / alpha``.
        w_min: The least weight. ``w_max`` and ``bounds`` are as in ``RateRule`` too.
    """

    alpha: Tensor

    def __init__(
        self,
        lr: Constant = 0.01,
        *,
        alpha: Constant = 1.0,
        w_min: Constant = -math.inf,
        w_max: Constant = math.inf,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, bounds=bounds)
        self.add_constant("alpha", alpha, minimum=0)

    def term(self, s: State, pre: Tensor, post: Tensor) -> Tensor:
        return s.mean_product(post, pre) - self.alpha * s.mean(post**2, "batch") * s.weight


class BCM(RateRule):
    r"""The rule of Bienenstock, Cooper and Munro (1982), whose threshold is the mean rate squared.

    .. math::
        \tau \dot{\bar r} &= r_{post} - \bar r, \qquad \theta = \bar r^2 / r_0 \\
        \dot w &= \mathit{lr} \, (r_{pre} \, r_{post} \, (r_{post} - \theta) - \mathit{decay} \; w)

    Args:
        lr: The learning rate, per ms.
        tau: Time constant of ``post_mean``, :math:`\bar r`, in ms. Keep it short beside the learning.
        r_0: The rate at which a steady response settles.
        decay: Forgetting.
        w_min: The least weight. ``w_max`` and ``bounds`` are as in ``RateRule`` too.
    """

    r_0: Tensor
    decay: Tensor

    def __init__(
        self,
        lr: Constant = 0.01,
        *,
        tau: Constant = 50.0,
        r_0: Constant = 1.0,
        decay: Constant = 0.0,
        w_min: Constant = -math.inf,
        w_max: Constant = math.inf,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, bounds=bounds)
        self.add_constant("tau", tau, positive=True)
        self.add_constant("r_0", r_0, positive=True)
        self.add_constant("decay", decay, minimum=0)
        self.add_average("post_mean", "post", "tau")

    def term(self, s: State, pre: Tensor, post: Tensor) -> Tensor:
        theta = s.post_mean**2 / self.r_0
        hebbian = s.mean_product(post**2, pre) - theta * s.mean_product(post, pre)
        return hebbian - self.decay * s.weight


class IBCM(RateRule):
    r"""The BCM rule of Intrator and Cooper (1992), whose threshold is the mean squared rate.

    .. math::
        \tau \dot\theta &= r_{post}^2 - \theta \\
        \dot w &= \mathit{lr} \; r_{pre} \, r_{post} \, (r_{post} - \theta)

    Args:
        lr: The learning rate, per ms.
        tau: Time constant of ``theta``, in ms. Keep it short beside the learning.
        w_min: The least weight. ``w_max`` and ``bounds`` are as in ``RateRule`` too.
    """

    def __init__(
        self,
        lr: Constant = 0.01,
        *,
        tau: Constant = 50.0,
        w_min: Constant = -math.inf,
        w_max: Constant = math.inf,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, bounds=bounds)
        self.add_constant("tau", tau, positive=True)
        self.add_average("theta", "post", "tau")

    def averaged(self, s: State, name: str) -> Tensor:
        return s.post.output**2

    def term(self, s: State, pre: Tensor, post: Tensor) -> Tensor:
        return s.mean_product(post * (post - s.theta), pre)


class Covariance(RateRule):
    r"""The covariance rule (Sejnowski, 1977), with the threshold on the receiver's side.

    .. math::
        \tau \dot{\bar r} &= r_{post} - \bar r \\
        \dot w &= \mathit{lr} \; r_{pre} \, (r_{post} - \bar r)

    Args:
        lr: The learning rate, per ms.
        tau: Time constant of ``post_mean``, :math:`\bar r`, in ms.
        w_min: The least weight. ``w_max`` and ``bounds`` are as in ``RateRule`` too.
    """

    def __init__(
        self,
        lr: Constant = 0.01,
        *,
        tau: Constant = 100.0,
        w_min: Constant = -math.inf,
        w_max: Constant = math.inf,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, bounds=bounds)
        self.add_constant("tau", tau, positive=True)
        self.add_average("post_mean", "post", "tau")

    def term(self, s: State, pre: Tensor, post: Tensor) -> Tensor:
        return s.mean_product(post - s.post_mean, pre)


class DopamineCovariance(RateRule, Modulated):
    r"""The dopamine-modulated covariance rule of Vitay and Hamker (2010).

    .. math::
        y &= (r_{post} - \bar r_{post})^+ \\
        \dot w &= \mathit{lr} \, ((\mathit{DA} - \mathit{baseline}) \, y \, (r_{pre} - \bar r_{pre})
            - (\alpha + \mathit{excess}) \, y^2 \, w) \\
        \tau_\alpha \, \dot{\mathit{excess}} &= \mathit{alpha\_gain} \, (r_{post} - r_{max})^+
            - \mathit{excess}

    Args:
        lr: The learning rate, per ms.
        modulator: The variable of the receiving layer that holds DA. By default DA is the rule's own
            ``reward``, which ``Trainer.step(reward=)`` or ``projection.reward = ...`` sets.
        baseline: The level of DA at which nothing is learned.
        tau: Time constant in ms of ``pre_mean`` and ``post_mean``, the :math:`\bar r`. By default they
            are not means over time, but over the senders and over the receivers in this step.
        alpha: The fixed strength of the normalisation.
        alpha_gain: How much stronger it gets in a receiver whose rate is above ``r_max``.
        r_max: That rate.
        tau_alpha: Time constant of that ``excess``, in ms.
        w_min: The least weight. ``w_max`` and ``bounds`` are as in ``RateRule`` too.
    """

    alpha: Tensor
    alpha_gain: Tensor
    r_max: Tensor

    def __init__(
        self,
        lr: Constant = 0.01,
        *,
        modulator: str | None = None,
        baseline: Constant = 0.0,
        tau: Constant | None = None,
        alpha: Constant = 1.0,
        alpha_gain: Constant = 0.0,
        r_max: Constant = 1.0,
        tau_alpha: Constant = 20.0,
        w_min: Constant = -math.inf,
        w_max: Constant = math.inf,
        bounds: SoftBounds | bool | None = None,
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, bounds=bounds)
        self._add_modulation(modulator, baseline)
        self.add_constant("alpha", alpha, minimum=0)
        self.add_constant("alpha_gain", alpha_gain, minimum=0)
        self.add_constant("r_max", r_max)
        self.add_constant("tau_alpha", tau_alpha, positive=True)
        self.add_average("excess", "post", "tau_alpha", "alpha_gain", "r_max")
        if tau is None:
            self.add_state("pre_mean", per="projection")
            self.add_state("post_mean", per="projection")
        else:
            self.add_constant("tau", tau, positive=True)
            self.add_average("pre_mean", "arrival", "tau")
            self.add_average("post_mean", "post", "tau")

    def averaged(self, s: State, name: str) -> Tensor:
        if name == "excess":
            return self.alpha_gain * (s.post.output - self.r_max).clamp(min=0)
        return super().averaged(s, name)

    def step_pre(self, s: State) -> None:
        super().step_pre(s)
        if "tau" not in self._variables:
            s.pre_mean = s.mean(
                self._pre_rate(s), "layer" if frame_of(s).over == "pre" else "synapses"
            )

    def step_post(self, s: State) -> None:
        super().step_post(s)
        if "tau" not in self._variables:
            s.post_mean = s.mean(s.post.output, "layer")

    def term(self, s: State, pre: Tensor, post: Tensor) -> Tensor:
        above = (post - s.post_mean).clamp(min=0)
        hebbian = s.mean_product(self.third_factor(s) * above, pre - s.pre_mean)
        return hebbian - (self.alpha + s.excess) * s.mean(above**2, "batch") * s.weight
