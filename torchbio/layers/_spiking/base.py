"""The bases of all that spikes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import (
    Constant,
    Shape,
    State,
    is_differentiated,
    optional_part,
    overrides,
    straight_through,
)
from .._base import Layer
from .._cell import Cell
from .._intrinsic import AdaptiveThreshold
from .._shapes import Impulse, InputShape, Instantaneous
from .surrogates import ArctanSurrogate, Surrogate


class Spikes(Layer):
    """A layer whose output is ``spike``, and whose answer to a trial is ``spike_count``."""

    output, signal, response, sends = "spike", "spike", "spike_count", "spikes"

    def _declare_spikes(self) -> None:
        self.add_state("spike")
        self.add_state("spike_count")

    def _fire(self, s: State, spike: Tensor) -> None:
        s.spike = spike
        if s.phase is not None and not s.phase.targets:
            s.spike_count = s.spike_count + s.spike

    def start_trial(self, s: State) -> None:
        s.spike_count = 0.0

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        """Counts are measured against the highest in their row."""
        highest = response.amax(tuple(range(-len(self.shape), 0)), keepdim=True)
        return target - response / highest.clamp(min=1.0)


class SpikingLayer(Spikes, Cell):
    """Cells that integrate and fire.

    A subclass declares its state and writes ``derivatives``, ``spike_condition`` and ``on_spike``.
    Called by itself, or given ``inputs`` in a run, the layer takes a current.

    Args:
        shape: The cells' arrangement.
        inputs: An ``InputShape`` for each target. By default, spikes at ``"exc"`` and ``"inh"`` are
            an ``Impulse`` and ``"current"`` is ``Instantaneous``. Projections from rates go to
            ``"current"`` by default, and others to the first target.
        method: ``"explicit"``, ``"implicit"``, ``"exponential"``, ``"midpoint"`` or ``"rk4"``, or a
            mapping from variable to method.
        i_offset: A constant current.
        noise: The strength of a white noise current: the standard deviation of its mean over 1 ms.
        refractory: The time after a spike in which there is no other, in ms, rounded to steps.
        hold: The variables that stand still in that time. By default, the potential.
        intrinsic: An ``AdaptiveThreshold``.
        surrogate: The gradient of a spike. By default an ``ArctanSurrogate``.
        detach_reset: False lets gradients flow from the reset back into the spike that caused it.
        teaching_rate: In a phase that shows targets, a target layer fires regularly at this many Hz
            times its target, and at no other time.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network.

    Attributes:
        spike: 1 in a step in which the cell fires, and 0 otherwise.
        spike_count: The spikes of this trial, in the phases without targets.
        potential: The name of the variable that conductances and the refractory period act on.
        surrogate_width: The width of the default surrogate, in units of the potential.
    """

    surrogate_width: float = 1.0
    _switches = ("noise", "refractory")

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        inputs: Mapping[str, InputShape] | None = None,
        method: str | Mapping[str, str] = "explicit",
        i_offset: Constant = 0.0,
        noise: Constant = 0.0,
        refractory: Constant = 0.0,
        hold: str | Sequence[str] | None = None,
        intrinsic: AdaptiveThreshold | bool | None = None,
        surrogate: Surrogate | None = None,
        detach_reset: bool = True,
        teaching_rate: Constant = 100.0,
        role: str = "hidden",
        dt: float | None = None,
    ) -> None:
        super().__init__(
            shape,
            inputs=self.default_inputs() if inputs is None else inputs,
            method=method,
            i_offset=i_offset,
            noise=noise,
            intrinsic=intrinsic,
            role=role,
            dt=dt,
        )
        self._declare_spikes()
        self.add_constant("refractory", refractory, minimum=0, maximum=1e6)
        self.add_constant("teaching_rate", teaching_rate, minimum=0)
        self.hold = (self.potential,) if hold is None else hold
        self.detach_reset = detach_reset
        self.surrogate = optional_part(
            f"{self._label}: surrogate",
            surrogate or True,
            Surrogate,
            lambda: ArctanSurrogate(self.surrogate_width),
        )

    def default_inputs(self) -> dict[str, InputShape]:
        """The inputs of a layer that is given none."""
        return {"exc": Impulse(), "inh": Impulse(), "current": Instantaneous()}

    @abstractmethod
    def spike_condition(self, s: State) -> Tensor:
        """The distance above threshold: the cell fires where it is greater than 0."""

    def on_spike(self, s: State) -> dict[str, Tensor]:
        """The new values of variables after a spike.

        A cell without this method fires only in the step in which it crosses the threshold.
        """
        return {}

    def _note_setting(self, name: str) -> None:
        super()._note_setting(name)
        if name == "refractory" and "refractory_left" not in self._variables and self._is_on(name):
            self.add_state("refractory_left", dtype=torch.int32)

    def _distance(self, s: State) -> Tensor:
        distance = self.spike_condition(s)
        return distance if self.intrinsic is None else distance - s[self.intrinsic].theta

    def step(self, s: State) -> None:
        free = s.refractory_left <= 0 if "refractory_left" in self._variables else None
        ready = self._ready_to_fire(s, free)
        self._integrate_inputs(s, free)
        spike, fired, resets = self._detect_spikes(s, ready)
        self._apply_reset(s, spike, resets)
        self._count_refractory_steps(s, fired)
        self._fire(s, spike)
        if self.intrinsic is not None:
            self.intrinsic.update(s[self.intrinsic], spike - self.intrinsic.target * s.dt / 1000.0)

    def _ready_to_fire(self, s: State, free: Tensor | None) -> Tensor | None:
        """Tell which cells may fire, or None if all may. Without a reset, they must start below."""
        if overrides(self, SpikingLayer, "on_spike"):
            return free
        below = self._distance(s) <= 0
        return below if free is None else below & free

    def _integrate_inputs(self, s: State, free: Tensor | None) -> None:
        """Advance the equations. The variables in ``hold`` move only in the cells that are free."""
        held = (self.hold,) if isinstance(self.hold, str) else self.hold
        moving = {} if free is None else dict.fromkeys(held, free)
        self._advance(s, None if self._is_taught(s) else s.ext, moving)

    def _detect_spikes(self, s: State, ready: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the spikes as numbers with a surrogate gradient, as booleans, and whom to reset."""
        distance = self._distance(s)
        crossed = distance > 0 if ready is None else (distance > 0) & ready
        if self._is_taught(s):
            # A taught cell's own spikes are silent, but reset it: its potential must not run away.
            fired = self._on_cue(s)
            return fired.to(distance.dtype), fired, fired | crossed
        spike = crossed.to(distance.dtype)
        if is_differentiated(distance):
            smooth = self.surrogate(distance)
            spike = straight_through(spike, smooth if ready is None else smooth * ready)
        return spike, crossed, crossed

    def _apply_reset(self, s: State, spike: Tensor, resets: Tensor) -> None:
        for name, value in self.on_spike(s).items():
            after = torch.where(resets, value, s[name])
            if not self.detach_reset and is_differentiated(spike):
                after = straight_through(after, s[name] + spike * (value - s[name]))
            s[name] = after

    def _count_refractory_steps(self, s: State, fired: Tensor) -> None:
        if "refractory_left" in self._variables:
            waiting = (s.refractory_left - 1).clamp(min=0)
            s.refractory_left = torch.where(fired, s.steps(self.refractory), waiting)

    def _on_cue(self, s: State) -> Tensor:
        rate = self.teaching_rate * s.ext
        period = s.steps((1000.0 / rate.clamp(min=0.01)).clamp(min=s.dt))
        return (rate > 0.01) & ((s.step + 1) % period == 0)

    def projection_defaults(self, sender: Layer | None) -> dict[str, Any]:
        rates = sender is not None and sender.sends != "spikes"
        return {"target": "current"} if rates and "current" in self.targets else {}
