"""Rules that learn, once per trial, from errors in the prediction of reward."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Constant, State
from ._base import Rule
from ._leabra.xcal import LeabraRule
from ._update import SoftBounds


class RescorlaWagner(Rule):
    r"""The delta rule of Rescorla and Wagner (1972), into a ``RewardPrediction``.

    .. math:: \Delta w = \mathit{lr} \cdot \mathit{error} \cdot x

    :math:`x` is the sender's output at the end of the trial. The weights have no bounds.

    Args:
        lr: The learning rate.
        fall: Multiplies negative errors. Below 1, an expectation is lost more slowly than gained.
    """

    reads_post = ("error",)

    def __init__(self, lr: Constant = 0.05, *, fall: Constant = 1.0) -> None:
        super().__init__()
        self.add_constant("lr", lr, minimum=0)
        self.add_constant("fall", fall, minimum=0)

    def learn(self, s: State) -> None:
        rises = s.mean_product(s.post.error.clamp(min=0), s.pre.output)
        falls = s.mean_product(s.post.error.clamp(max=0), s.pre.output)
        s.weight = s.weight + s.lr * (rises + s.fall * falls)


class TemporalDifference(Rule):
    r"""TD(:math:`\lambda`) of Sutton (1988), into a ``RewardPrediction``: errors teach earlier inputs.

    .. math::
        \Delta w_t = \mathit{lr} \cdot \mathit{error}_t \cdot e_{t-1}, \qquad
        e_t = x_t + \mathit{persistence} \cdot e_{t-1}

    :math:`x` is the sender's output at the end of a trial. The weights have no bounds.

    Args:
        lr: The learning rate.
        persistence: :math:`\lambda` times the discount. At 0, only the trial before learns.

    Attributes:
        eligibility: :math:`e`, for each sender. It follows the learning trials.
    """

    reads_post = ("error",)

    def __init__(self, lr: Constant = 0.5, *, persistence: Constant = 0.0) -> None:
        super().__init__()
        if torch.as_tensor(persistence, device="cpu").numel() != 1:
            raise ValueError(f"{self._label}: persistence must be one number.")
        self.add_constant("lr", lr, minimum=0)
        self.add_constant("persistence", persistence, minimum=0, maximum=1)
        self.add_state("eligibility", per="pre")

    def learn(self, s: State) -> None:
        s.weight = s.weight + s.lr * s.mean_product(s.post.error, s.eligibility)

    def after_learning(self, s: State) -> None:
        s.eligibility = s.pre.output + s.persistence * s.eligibility


class DopamineHebb(LeabraRule):
    r"""Three-factor learning into a ``ModulatedLayer``, with weights from 0 to 1.

    .. math:: \Delta w = \mathit{lr} \cdot \mathit{da} \cdot x \, y

    :math:`x` and :math:`y` are the sender's and the receiver's outputs at the end of the trial.

    Args:
        lr: The learning rate.
        bounds: ``SoftBounds``, True or False. Without, the weight is only clipped.
    """

    reads_post: tuple[str, ...] = ("da",)

    def __init__(self, lr: Constant = 0.04, *, bounds: SoftBounds | bool | None = True) -> None:
        super().__init__(
            lr, normalisation=False, momentum=False, bounds=bounds, contrast=False, balance=False
        )

    def term(self, s: State) -> Tensor:
        return s.post.da * s.pre.output * s.post.output


class GatingTrace(DopamineHebb):
    r"""PBWM's rule into a ``MatrixLayer``: a gating decision leaves a trace for later dopamine.

    In each trial, with :math:`x` the sender's output and :math:`y` the receiver's ``act_m``:

    .. math::
        n &= 2 y (1 - y) \, x \cdot \begin{cases} 1 & \text{if the stripe's gate opened} \\
            -\mathit{not\_gated} & \text{otherwise} \end{cases} \\
        \mathit{trace} &\leftarrow n + (1 - \min(\mathit{replace} \cdot |n|, 1)) \cdot \mathit{trace} \\
        \Delta w &= \mathit{lr} \cdot \mathit{da} \cdot \mathit{trace}

    So a burst makes the decision more likely, and a dip less. This is emer/leabra's
    ``MatrixTracePrjn``. Each row of a batch has its own trace for every synapse.

    Args:
        lr: The learning rate.
        not_gated: The weight of a decision to keep the gate shut.
        replace: How far a new trace displaces the old one.
        spend: The share of the trace that is lost after a trial with any dopamine.
        bounds: ``SoftBounds``, True or False. Without, the weight is only clipped.
    """

    reads_post = ("da", "gate", "act_m")

    def __init__(
        self,
        lr: Constant = 0.04,
        *,
        not_gated: Constant = 0.7,
        replace: Constant = 1.0,
        spend: Constant = 0.0,
        bounds: SoftBounds | bool | None = True,
    ) -> None:
        super().__init__(lr, bounds=bounds)
        self.add_constant("not_gated", not_gated, minimum=0)
        self.add_constant("replace", replace, minimum=0)
        self.add_constant("spend", spend, minimum=0, maximum=1)
        self.add_state("trace")

    def before_learning(self, s: State) -> None:
        y = s.post.act_m
        new = 2 * y * (1 - y) * s.pre.output * torch.where(s.post.gate > 0, 1.0, -s.not_gated)
        s.trace = new + (1 - (s.replace * new.abs()).clamp(max=1)) * s.trace

    def term(self, s: State) -> Tensor:
        return s.post.da * s.trace

    def after_learning(self, s: State) -> None:
        s.trace = torch.where(s.post.da != 0, (1 - s.spend) * s.trace, s.trace)
