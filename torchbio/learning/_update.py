"""The steps from a rule's raw change to Leabra's new weight. Each is a part that can be swapped."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Constant, Part, State


class Normalisation(Part):
    r"""Divides changes by their recent largest size, which a sender's synapses share.

    .. math::
        n = \max((1 - 1/\tau) \, \mathit{norm}, |e|), \qquad f = \mathit{gain} / \max(n, \mathit{floor})

    ``norm`` then becomes the largest :math:`n` among the sender's synapses.

    Args:
        tau: How long a large change is remembered, in trials.
        floor: The least divisor.
        gain: Makes up for the larger steps, so that the usual learning rate still fits.
    """

    _per = "pre"
    tau: Tensor
    floor: Tensor
    gain: Tensor

    def __init__(
        self, *, tau: Constant = 1000.0, floor: Constant = 0.001, gain: Constant = 0.15
    ) -> None:
        super().__init__()
        self.add_constant("tau", tau, minimum=1)
        self.add_constant("floor", floor, positive=True)
        self.add_constant("gain", gain)
        self.add_state("norm", per=self._per, learned=True)

    def factor(self, s: State, change: Tensor) -> Tensor:
        norm = torch.maximum(change.abs(), (1 - 1 / self.tau) * s.norm)
        s.norm = self._kept(s, norm)
        return torch.where(norm == 0, 1.0, self.gain / torch.maximum(norm, self.floor))

    def _kept(self, s: State, norm: Tensor) -> Tensor:
        return s.max(norm, "receivers").clamp(min=0)


class SynapseNormalisation(Normalisation):
    """The form of Leabra 8.2: each synapse keeps its own ``norm``, the text's ``dwavg``.

    The arguments are those of ``Normalisation``, but the gain is 1.
    """

    _per = "synapse"

    def __init__(
        self, *, tau: Constant = 1000.0, floor: Constant = 0.001, gain: Constant = 1.0
    ) -> None:
        super().__init__(tau=tau, floor=floor, gain=gain)

    def _kept(self, s: State, norm: Tensor) -> Tensor:
        return norm


class Momentum(Part):
    r"""Adds changes up over trials: :math:`m \leftarrow (1 - 1/\tau) \, m + e`.

    Args:
        tau: Time constant, in trials.
        gain: Multiplies :math:`m`. At :math:`1/\tau`, a steady change keeps its size.
    """

    tau: Tensor
    gain: Tensor

    def __init__(self, *, tau: Constant = 10.0, gain: Constant = 0.1) -> None:
        super().__init__()
        self.add_constant("tau", tau, minimum=1)
        self.add_constant("gain", gain)
        self.add_state("moment", learned=True)

    def smooth(self, s: State, change: Tensor) -> Tensor:
        s.moment = (1 - 1 / self.tau) * s.moment + change
        return self.gain * s.moment


class SoftBounds(Part):
    """Slows a linear weight as it nears 0 or 1: rises scale with ``1 - w``, and falls with ``w``."""

    def forward(self, change: Tensor, weight: Tensor) -> Tensor:
        return change * torch.where(change > 0, 1 - weight, weight)


class ContrastEnhancement(Part):
    r"""The sigmoid from the linear weight, which learns, to the effective one, which transmits.

    .. math:: w = \frac{1}{1 + (\mathit{offset} \, (1 - w_{lin}) / w_{lin})^\mathit{gain}}

    Args:
        gain: Steepness. At 1, with an offset of 1, the two weights are the same.
        offset: Above 1, a weight must grow further before it counts.
    """

    gain: Tensor
    offset: Tensor
    _shapes_weights = ("gain", "offset")  # A write to these calls for the rule's `on_write`.

    def __init__(self, gain: Constant = 6.0, *, offset: Constant = 1.0) -> None:
        super().__init__()
        self.add_constant("gain", gain, positive=True)
        self.add_constant("offset", offset, positive=True)

    def forward(self, linear: Tensor) -> Tensor:
        linear = linear.clamp(0, 1)
        return 1 / (1 + (self.offset * (1 - linear) / linear) ** self.gain)

    def inverse(self, weight: Tensor) -> Tensor:
        weight = weight.clamp(0, 1)
        return 1 / (1 + ((1 - weight) / weight) ** (1 / self.gain) / self.offset)


class WeightBalance(Part):
    r"""Favours falls in receivers whose weights are high, and rises in those whose weights are low.

    Let :math:`b` be the mean of a receiver's weights that are at least ``counts_from``. Rises are
    multiplied by ``rise`` and falls by ``2 - rise``, where

    .. math::
        \mathit{rise} = \begin{cases}
            2 - 1 / (1 + \mathit{low\_gain} \, (\mathit{low} - \max(b, \mathit{counts\_from})))
                & b < \mathit{low} \\
            1 / (1 + \mathit{high\_gain} \, (b - \mathit{high})) & b > \mathit{high}
        \end{cases}

    and 1 in between. It keeps a few units from taking over a large network.

    Args:
        counts_from: Weaker weights are left out of the mean.
        low: The mean below which rises are favoured.
        low_gain: How strongly.
        high: The mean above which falls are favoured.
        high_gain: How strongly.
        every: Learning trials between updates of ``rise``.
        into_targets: Balance projections into target layers too.
    """

    counts_from: Tensor
    low: Tensor
    low_gain: Tensor
    high: Tensor
    high_gain: Tensor
    every: Tensor

    def __init__(
        self,
        *,
        counts_from: Constant = 0.25,
        low: Constant = 0.4,
        low_gain: Constant = 6.0,
        high: Constant = 0.4,
        high_gain: Constant = 4.0,
        every: int = 10,
        into_targets: bool = False,
    ) -> None:
        super().__init__()
        self.add_constant("counts_from", counts_from)
        self.add_constant("low", low)
        self.add_constant("low_gain", low_gain, minimum=0)
        self.add_constant("high", high)
        self.add_constant("high_gain", high_gain, minimum=0)
        self.add_constant("every", every, minimum=1)
        self.into_targets = into_targets
        self.add_state("rise", 1.0, per="post", learned=True)
        self.add_state("trials", per="projection", learned=True, dtype=torch.int64)

    def weigh(self, s: State, change: Tensor) -> Tensor:
        return change * torch.where(change > 0, s.rise, 2 - s.rise)

    def count(self, s: State) -> None:
        s.trials = s.trials + 1

    def update(self, s: State) -> None:
        if s.post.role == "target" and not self.into_targets:
            return
        s.only_where(s.trials % self.every.long() == 0)
        counts = s.weight >= self.counts_from
        mean = s.sum(s.weight * counts, "senders") / s.sum(counts, "senders").clamp(min=1)
        s.rise = self._rise(mean)

    def _rise(self, mean: Tensor) -> Tensor:
        raised = 2 - 1 / (1 + self.low_gain * (self.low - torch.maximum(mean, self.counts_from)))
        lowered = 1 / (1 + self.high_gain * (mean - self.high).clamp(min=0))
        return torch.where(mean < self.low, raised, lowered)


class LinearWeightBalance(WeightBalance):
    """The form of Leabra 8: ``rise`` falls linearly as the mean of all weights leaves a band.

    It stays within 0 and 2, so that no change is reversed.

    Args:
        gain: The slope on either side.
        low: The lower end of the band.
        high: The upper end.
        every: Learning trials between updates of ``rise``.
        into_targets: Balance projections into target layers too.
    """

    def __init__(
        self,
        gain: Constant = 4.0,
        *,
        low: Constant = 0.2,
        high: Constant = 0.4,
        every: int = 1,
        into_targets: bool = True,
    ) -> None:
        super().__init__(
            counts_from=0.0,
            low=low,
            low_gain=gain,
            high=high,
            high_gain=gain,
            every=every,
            into_targets=into_targets,
        )

    def _rise(self, mean: Tensor) -> Tensor:
        above, below = (mean - self.high).clamp(min=0), (self.low - mean).clamp(min=0)
        return (1 - self.high_gain * above + self.low_gain * below).clamp(0, 2)
