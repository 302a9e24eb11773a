"""Two time scales in one synapse."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core import Constant, Part, State

Contrast = Callable[[Tensor], Tensor]


class TwoWeights(Part):
    """Base of the parts that keep a ``slow_weight`` beside a rule's ``linear_weight``, the fast one.

    A weight that is written from outside becomes both.
    """

    def __init__(self) -> None:
        super().__init__()
        self.add_state("slow_weight", learned=True)
        # The weight is no function of the other two, so only a copy can show an outside write.
        self.add_state("known_weight", -1.0, learned=True)

    @abstractmethod
    def update(
        self, s: State, change: Tensor, bounded: Callable[..., Tensor], contrast: Contrast
    ) -> None:
        """Write both weights and ``weight``. ``bounded(change, linear)`` is a new linear weight."""

    def on_write(self, s: State, linear: Tensor) -> None:
        same = (s.known_weight - s.weight).abs() <= 8 * torch.finfo(s.weight.dtype).eps
        s.linear_weight = torch.where(same, s.linear_weight, linear)
        s.slow_weight = torch.where(same, s.slow_weight, linear)
        s.known_weight = s.weight


class FastSlowWeights(TwoWeights):
    r"""The fast and slow weights of Leabra 8. The fast one learns as usual, and then

    .. math::
        w &\leftarrow w + (\mathrm{SIG}(p \, w_{slow} + (1 - p) \, w_{fast}) - w) / \tau_w \\
        w_{slow} &\leftarrow w_{slow} + (w_{fast} - w_{slow}) / \tau_{slow}

    Args:
        slow_share: :math:`p`.
        slow_tau: :math:`\tau_{slow}`, in trials.
        weight_tau: :math:`\tau_w`, in trials.
    """

    def __init__(
        self, *, slow_share: Constant = 0.8, slow_tau: Constant = 100.0, weight_tau: Constant = 1.0
    ) -> None:
        super().__init__()
        self.add_constant("slow_share", slow_share, minimum=0, maximum=1)
        self.add_constant("slow_tau", slow_tau, minimum=1)
        self.add_constant("weight_tau", weight_tau, minimum=1)

    def update(
        self, s: State, change: Tensor, bounded: Callable[..., Tensor], contrast: Contrast
    ) -> None:
        fast = s.linear_weight = bounded(change, s.linear_weight)
        goal = contrast(fast + s.slow_share * (s.slow_weight - fast))
        s.weight = s.weight + (goal - s.weight) / s.weight_tau
        s.slow_weight = s.slow_weight + (fast - s.slow_weight) / s.slow_tau


class TransientWeights(TwoWeights):
    """A quick change that fades, on top of the lasting one.

    The slow weight learns as the rule would by itself. The fast weight, which transmits, first falls
    back toward it, and then takes the same change and ``boost`` times as much again.

    Args:
        boost: The transient learning rate, as a multiple of the rule's.
        fading: The share of the transient that is lost in a learning trial.
    """

    def __init__(self, boost: Constant = 5.0, *, fading: Constant = 0.1) -> None:
        super().__init__()
        self.add_constant("boost", boost, minimum=0)
        self.add_constant("fading", fading, minimum=0, maximum=1)

    def update(
        self, s: State, change: Tensor, bounded: Callable[..., Tensor], contrast: Contrast
    ) -> None:
        faded = s.linear_weight + s.fading * (s.slow_weight - s.linear_weight)
        s.linear_weight = bounded((1 + s.boost) * change, faded)
        s.slow_weight = bounded(change, s.slow_weight)
        s.weight = contrast(s.linear_weight)
