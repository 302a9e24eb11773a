"""The equations of the developing network: its nodes, synapses, learning and growth."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import State
from ..layers import Layer
from ..learning import Rule
from ..synapses import GrowthRule, SynapseModel
from ._developing_settings import Settings
from ._developing_space import ROUNDS, Grid, first_of_each, rank_in_group

# Streams of random numbers. Each round of drawing places takes one from PLACES on.
PRIMING, COUNTS, STRENGTHS, SIGNS, PLACES = range(5)


class Nodes(Layer):
    """Binary nodes. Input from outside sets ``x`` where it is positive, as a sensor would.

    Attributes:
        x: The value, with what sensors wrote.
        fired: What the node itself did in the last cycle.
        previous: ``x`` before that cycle.
        reserve: What fatigue has left of the node's effect, from 0 to 1.
        wait: The cycles for which it cannot fire yet.
    """

    output = response = "x"
    signal = "sent"
    threshold: Tensor
    fatigue: Tensor
    recovery: Tensor
    interval: Tensor

    def __init__(self, shape: tuple[int, ...], settings: Settings, interval: Any) -> None:
        super().__init__(shape)
        self.add_constant("threshold", settings.threshold)
        self.add_constant("fatigue", settings.fatigue, minimum=0)
        self.add_constant("recovery", settings.recovery, minimum=0)
        self.add_constant("interval", interval, minimum=1)
        for name in ("x", "fired", "previous", "sent", "wait"):
            self.add_state(name)
        self.add_state("reserve", 1.0)

    def emit(self, s: State) -> None:
        s.previous = s.x
        s.sent = s.reserve * s.x

    def step(self, s: State) -> None:
        fires = (s.input("exc") >= self.threshold) & (s.wait <= 0)
        s.wait = torch.where(fires, self.interval - 1, (s.wait - 1).clamp(min=0))
        s.reserve = (s.reserve - self.fatigue * s.x + self.recovery).clamp(0, 1)
        s.fired = fires
        s.x = s.fired if s.ext is None else torch.where(s.ext > 0, 1.0, s.fired)

    def _silenced(self) -> tuple[str, ...]:
        return "x", "sent", "fired", "previous"


class Signed(SynapseModel):
    """The weight is a strength, and ``sign`` is 1 or -1."""

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sign", 1.0, learned=True)

    def transmit(self, s: State) -> None:
        s.only_where(s.arrived != 0)
        s.send(s.sign * s.weight * s.arrived)


class Coactivity(Rule):
    """Strengthens a synapse whose receiver fires after its sender, and weakens all others."""

    lr: Tensor
    w_max: Tensor

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.adapts = True
        self.add_constant("lr", settings.lr, minimum=0)
        self.add_constant("w_max", settings.w_max)
        self._functions = {}
        for name in ("growth", "loss", "decay"):
            amount = getattr(settings, name)
            if callable(amount):
                self._functions[name] = amount
            else:
                self.add_constant(name, amount)

    def _amount(self, s: State, name: str) -> Tensor:
        return self._functions[name](s) if name in self._functions else getattr(self, name)

    def _change(self, s: State) -> Tensor:
        before, after = s.pre.previous, s.post.fired
        both, neither = before * after, (1 - before) * (1 - after)
        growth, loss, decay = (self._amount(s, name) for name in ("growth", "loss", "decay"))
        return both * growth - (1 - both - neither) * loss - neither * decay

    def step(self, s: State) -> None:
        if self.adapts:
            s.weight = torch.minimum(s.weight + self.lr * s.row_mean(self._change), self.w_max)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


class Axons(GrowthRule):
    """Before a cycle, active nodes reach for active ones around their axon's centre. After it, weak
    synapses go. In a batch, a pair is active if it is in any row.

    Attributes:
        centre: ``[axes, nodes]``.
        node_sign: Each node's sign, which counts where signs belong to nodes.
    """

    w_min: Tensor
    centre: Tensor
    node_sign: Tensor

    def __init__(self, grid: Grid, settings: Settings) -> None:
        super().__init__()
        self._grid, self._settings = grid, settings
        self.add_constant("w_min", settings.w_min)
        self.add_state("centre", per="pre", learned=True, depth=len(grid.shape))
        self.add_state("node_sign", 1.0, per="pre", learned=True)

    def after_step(self, projection: Any) -> None:
        if not self.prunes:
            return
        weak = _array(projection.weight) < _array(self.w_min)
        if not self._settings.pruning_moves_centres:
            projection.prune_synapses(weak)
            return
        pre = _array(projection.indices()[1])
        projection.prune_synapses(weak)
        # An axon that has lost all of its synapses stays where it was.
        if len(moving := np.intersect1d(pre[weak], pre[~weak])):
            self._move(projection, moving)

    def before_step(self, projection: Any) -> None:
        if not self.creates:
            return
        settings, size = self._settings, self._grid.size
        active = _array(projection.sender.x).reshape(-1, size) != 0
        start = _array(projection.row_start)
        used = start[1:] - start[:-1]
        growers = (active.any(0) & (used < settings.slots)).nonzero()[0]
        if not len(growers):
            return
        post, pre, keys = self._candidates(growers)
        taken = ((active.take(pre, 1) & active.take(post, 1)).any(0) & (pre != post)).nonzero()[0]
        taken = taken[~projection.has_synapses(post[taken], pre[taken]).numpy()]
        taken = taken[first_of_each(pre[taken] * size + post[taken])]
        taken = taken[rank_in_group(pre[taken]) < settings.slots - used[pre[taken]]]
        if not len(taken):
            return
        post, pre, keys = post[taken], pre[taken], keys[taken]
        low, high = settings.new_strength
        if settings.signs == "node":
            sign = _array(self.node_sign)[pre]
        else:
            sign = np.where(self.uniform(keys, SIGNS).numpy() < settings.excitatory, 1.0, -1.0)
        strength = low + (high - low) * self.uniform(keys, STRENGTHS).numpy()
        projection.create_synapses(post, pre, strength, sign=sign)
        if settings.moving_centres:
            self._move(projection, pre[rank_in_group(pre) == 0])

    def _candidates(self, growers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Receivers, senders, and a key that is each one's own, whichever other nodes grow."""
        grid, (least, most) = self._grid, self._settings.candidates
        counts = least + (self.uniform(growers, COUNTS).numpy() * (most - least + 1)).astype(int)
        pre = np.repeat(growers, counts)
        keys = np.arange(len(pre)) + np.repeat(growers * most - counts.cumsum() + counts, counts)
        axes, centres = np.arange(len(grid.shape))[:, None], _array(self.centre)
        post, waiting = pre.copy(), np.arange(len(pre))
        for attempt in range(ROUNDS):
            if not len(waiting):
                break
            uniform = self.uniform(keys[waiting] * len(axes) + axes, PLACES + attempt).numpy()
            around = centres.take(pre[waiting], 1)
            post[waiting] = grid.nodes(grid.draw(around, self._settings.synapse_spread, uniform))
            waiting = waiting[post[waiting] == pre[waiting]]
        return post, pre, keys

    def _move(self, projection: Any, nodes: np.ndarray) -> None:
        """Put these nodes' centres at the mean place of their targets."""
        start = _array(projection.row_start)
        counts = start[nodes + 1] - start[nodes]
        first = counts.cumsum() - counts
        synapses = np.arange(counts.sum()) + np.repeat(start[nodes] - first, counts)
        places = self._grid.places(_array(projection.receiver_of)[synapses])
        means = torch.from_numpy(np.add.reduceat(places, first, 1) / counts)
        self.centre[:, torch.from_numpy(nodes)] = means.to(self.centre)
