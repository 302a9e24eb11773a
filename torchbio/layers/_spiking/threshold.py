"""The neuron of the dynamic-synapse paper, and a layer that plays given spike trains."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import Constant, Shape, State, is_differentiated, optional_part, straight_through
from .base import Spikes
from .surrogates import ArctanSurrogate, Surrogate


class SpikeSource(Spikes):
    """Its spikes are its input, step by step. Without one it is silent.

    Its data for a ``Trainer`` is trains of 0 and 1: ``[rows, time, *shape]``.

    Args:
        shape: The units' arrangement.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    takes_trains = True

    def __init__(
        self, shape: Shape | None = None, *, role: str = "input", dt: float | None = None
    ) -> None:
        super().__init__(shape, role=role, targets=("exc", "inh"), dt=dt)
        self._declare_spikes()

    def step(self, s: State) -> None:
        self._fire(s, torch.zeros_like(s.spike) if s.ext is None else s.ext)

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        return target.sum(1) - response


class ThresholdNeuron(Spikes):
    r"""Fires where the sum of its synapses' potentials reaches a threshold (Yousefi, Dibazar and Berger).

    .. math:: v = \mathit{exc} - \mathit{inh}

    It has no membrane and no reset: a synapse from its own output to ``"inh"`` ends a burst.

    With the role ``"target"``, its input from outside is the train that it should fire, which a
    ``Trainer`` takes as ``[rows, time, *shape]``. That forces nothing. The neuron pairs its own spikes
    with it as they come, as ``analysis.match_spikes`` does. In other roles, that input adds to ``v``.

    Args:
        shape: The cells' arrangement.
        threshold: The potential from which it fires.
        refractory: The least time from one spike to the next, in ms, rounded to steps.
        window: How far apart a pair of spikes may be, in ms. Keep it below half of ``refractory``.
        exploration: :math:`\sigma`. While it learns, the neuron then fires with the probability
            :math:`p = \mathrm{sigmoid}((v - \mathit{threshold}) / \sigma)`.
        surrogate: The gradient of a spike, or True for the usual one. By default spike times are
            constants for autograd, as they are for the sensitivities.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network. 1 by default.

    Attributes:
        similarity: The pairs so far in this trial, over the length of the longer train.
        unpaired: The extra and missing spikes so far. It is the response to a trial: so without a
            target it counts all spikes, and with one the trial is wrong unless it is 0.
        modulation: What arrives at the target of that name, for a rule to read.
        surprise: With ``exploration``, the derivative by ``v`` of the log probability of what it did.
        opened: 1 for a spike in this step that has no partner yet, and -1 for such a target spike.
        closed: 1 where the last such spike has found its partner in this step, -1 for a target spike.
    """

    response = "unpaired"
    takes_trains = True

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        threshold: Constant = 2.5,
        refractory: Constant = 4.0,
        window: Constant = 1.0,
        exploration: Constant | None = None,
        surrogate: Surrogate | bool | None = None,
        role: str = "hidden",
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, role=role, targets=("exc", "inh", "modulation"), dt=dt)
        self._declare_spikes()
        self.add_constant("threshold", threshold)
        self.add_constant("refractory", refractory, minimum=0, maximum=1e6)
        self.add_constant("window", window, minimum=0, maximum=1e6)
        if exploration is not None:
            self.add_constant("exploration", exploration, positive=True)
            self.add_state("surprise")
        self.surrogate = optional_part(
            f"{self._label}: surrogate", surrogate, Surrogate, ArctanSurrogate
        )
        for name in ("v", "modulation", "unpaired", "opened", "closed", "_pairs", "_surplus"):
            self.add_state(name)
        self.add_state("similarity", 1.0)
        self.add_state("refractory_left", dtype=torch.int32)
        # The steps for which a spike can still find a partner; negative for a target spike.
        self.add_state("_waiting", dtype=torch.int32)

    def step(self, s: State) -> None:
        taught = self.role == "target" and s.ext is not None
        v = s.input("exc") - s.input("inh")
        s.v = v if taught or s.ext is None else v + s.ext
        s.modulation = s.input("modulation")
        free, distance = s.refractory_left <= 0, s.v - self.threshold
        if "exploration" in self._variables and s.learning:
            chance = torch.sigmoid(distance / self.exploration)
            fired = free & (s.uniform() < chance)
            s.surprise = torch.where(free, (fired.to(v.dtype) - chance) / self.exploration, 0.0)
        else:
            fired = free & (distance >= 0)
        waiting = torch.where(fired, s.steps(self.refractory), s.refractory_left)
        s.refractory_left = (waiting - 1).clamp(min=0)
        spike = fired.to(v.dtype)
        if self.surrogate is not None and is_differentiated(distance):
            spike = straight_through(spike, self.surrogate(distance) * free)
        self._fire(s, spike)
        self._pair(s, fired, s.ext != 0 if taught else torch.zeros_like(fired))  # type: ignore[arg-type]

    def _pair(self, s: State, fired: Tensor, wanted: Tensor) -> None:
        """A spike counts as unpaired at once and until its partner comes, so nothing is ever pending."""

        def difference(a: Tensor, b: Tensor) -> Tensor:
            return a.to(s.v.dtype) - b.to(s.v.dtype)

        ends_own, ends_target = wanted & (s._waiting > 0), fired & (s._waiting < 0)
        own, target = fired & ~ends_target, wanted & ~ends_own
        s.opened, s.closed = difference(own, target), difference(ends_own, ends_target)
        left = torch.where(s.closed != 0, 0, s._waiting - s._waiting.sign())
        s._waiting = torch.where(s.opened != 0, s.opened.int() * s.steps(self.window), left)
        s._pairs = s._pairs + s.closed.abs() + (own & target)
        s._surplus = s._surplus + difference(fired, wanted)
        s.unpaired = s.unpaired + s.opened.abs() - s.closed.abs()
        longer = s._pairs + (s.unpaired + s._surplus.abs()) / 2
        s.similarity = torch.where(longer > 0, s._pairs / longer.clamp(min=1), 1.0)

    def start_trial(self, s: State) -> None:
        super().start_trial(s)
        s.unpaired = s._pairs = s._surplus = s._waiting = 0.0
        s.similarity = 1.0

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        return response
