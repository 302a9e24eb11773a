"""Rules that create and prune synapses."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import State, wiring
from ..synapses import GrowthRule

_DRAWS = 64  # Rounds of drawing for free pairs, after which those that are left are listed.


class HebbianGrowth(GrowthRule):
    r"""Joins units that are active together, and prunes weak synapses.

    Each side keeps a running mean of its output, :math:`\tau \dot{\bar r} = r - \bar r`; for spikes it
    is their rate in Hz. A pair whose means are both above ``threshold`` gets a synapse with probability
    :math:`1 - e^{-\lambda T}` in each period :math:`T`. A synapse with :math:`|w|` below
    ``prune_below`` goes.

    Args:
        rate: :math:`\lambda`, in Hz.
        weight: Of new synapses: a number, a ``[post, pre]`` matrix, or a distribution.
        threshold: The mean output, or rate in Hz, from which a unit is active.
        tau: Of the running means, in ms.
        prune_below: At 0, nothing is pruned.
        period: In ms. Each turn looks at every pair.
        **options: ``self_connections``, and other values for new synapses, such as ``delay``.
    """

    rate: Tensor
    threshold: Tensor
    tau: Tensor
    prune_below: Tensor

    def __init__(
        self,
        rate: float = 1.0,
        *,
        weight: Any,
        threshold: float = 0.5,
        tau: float = 100.0,
        prune_below: float = 0.0,
        period: float = 100.0,
        **options: Any,
    ) -> None:
        super().__init__(period=period, weight=weight, **options)
        self.add_constant("rate", rate, minimum=0)
        self.add_constant("threshold", threshold)
        self.add_constant("tau", tau, positive=True)
        self.add_constant("prune_below", prune_below, minimum=0)
        self.add_state("pre_activity", per="pre")
        self.add_state("post_activity", per="post")
        self._spiking = (False, False)

    def attached(self, projection: Any) -> None:
        pre, post = (view.layer for view in (wiring(projection).pre, wiring(projection).post))
        self._spiking = (
            getattr(pre, "sends", "") == "spikes",
            getattr(post, "sends", "") == "spikes",
        )

    def _follow(self, s: State, mean: Tensor, end: State, spiking: bool) -> Tensor:
        output = end.signal * (1000.0 / s.dt) if spiking else end.output
        return mean - torch.expm1(-s.dt / self.tau) * (output - mean)

    def step_post(self, s: State) -> None:
        s.post_activity = self._follow(s, s.post_activity, s.post, self._spiking[1])

    def step_pre(self, s: State) -> None:
        s.pre_activity = self._follow(s, s.pre_activity, s.pre, self._spiking[0])

    def creating(self, s: State) -> Tensor:
        together = (s.pre_activity > self.threshold) & (s.post_activity > self.threshold)
        seconds = s.steps(self.period).clamp(min=1) * s.dt / 1000.0
        return together * -torch.expm1(-self.rate * seconds)

    def pruning(self, s: State) -> Tensor:
        return s.weight.abs() < self.prune_below


class Turnover(GrowthRule):
    """Replaces the weakest synapses with as many between random pairs, so their number stays.

    The cost of a turn goes with the number of synapses, not of pairs.

    Args:
        share: The share of the synapses, those of least absolute weight, that goes in each period.
        weight: Of new synapses: a number, a ``[post, pre]`` matrix, or a distribution.
        period: In ms.
        **options: ``self_connections``, and other values for new synapses, such as ``delay``.
    """

    share: Tensor

    def __init__(
        self, share: float = 0.1, *, weight: Any, period: float = 100.0, **options: Any
    ) -> None:
        super().__init__(period=period, weight=weight, **options)
        self.add_constant("share", share, minimum=0, maximum=1)

    def after_step(self, projection: Any) -> None:
        count = round(float(self.share) * projection.size)
        if self.prunes:
            strength = wiring(projection).layout.weights().abs().cpu().numpy()
            # Ties go by chance, or the first senders would lose all of theirs.
            order = np.lexsort((self.uniform(wiring(projection).layout.keys()).numpy(), strength))
            projection.prune_synapses(np.isin(np.arange(len(order)), order[:count]))
        if self.creates:
            pre, post = np.divmod(self._free_pairs(projection, count), wiring(projection).post.size)
            projection.create_synapses(post, pre, **self._values)

    def _free_pairs(self, projection: Any, count: int) -> np.ndarray:
        pre, post = wiring(projection).pre, wiring(projection).post
        pairs, found = pre.size * post.size, np.empty(0, np.int64)
        for attempt in range(1, _DRAWS + 2):
            if len(found) >= count:
                break
            if attempt <= _DRAWS:
                keys = (self.uniform(np.arange(2 * count + 16), attempt).numpy() * pairs).astype(
                    np.int64
                )
            else:
                keys = self.uniform(np.arange(pairs), attempt).argsort().numpy()
            free = ~wiring(projection).layout.search(keys)[1]
            if pre.layer is post.layer is not None and not self.self_connections:
                senders, receivers = np.divmod(keys, post.size)
                free &= pre.numbers().numpy()[senders] != post.numbers().numpy()[receivers]
            found = np.concatenate([found, keys[free]])
            found = found[np.sort(np.unique(found, return_index=True)[1])]
        return found[:count]
