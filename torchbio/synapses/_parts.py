"""The contracts of what a projection holds: a model of its synapses, and a learning rule."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import Context, Geometry, MethodCall, Part, State, StepValues, declared, overrides


class SynapticPart(Part):
    """Equations that live in a projection. Override the methods that you need.

    State is per ``"synapse"`` unless declared per ``"pre"``, ``"post"`` or ``"projection"``. State
    per ``"arrival"`` follows the spikes as they arrive: it is kept per sender where all synapses
    have one delay, and per synapse otherwise.

    Attributes:
        reads_pre: The variables that the sending layer must have.
        reads_post: Those that the receiving layer must have.
    """

    reads_pre: tuple[str, ...] = ()
    reads_post: tuple[str, ...] = ()
    _is_template = False  # It only describes a part: each projection gets its `_unbound_copy`.

    def __init__(self) -> None:
        super().__init__()
        self._declared_per: dict[str, str | None] = {}
        self._reads: dict[str, tuple[str, ...]] = {}

    def add_state(
        self, name: str, init: float | str = 0.0, *, per: str | None = None, **options: Any
    ) -> None:
        self._declared_per[name] = per
        super().add_state(name, init, per=per, **options)

    def add_shared_state(
        self,
        name: str,
        init: float | str = 0.0,
        *,
        per: str,
        reads: tuple[str, ...],
        learned: bool = False,
    ) -> None:
        """Declare state that the synapses of a sender or receiver share for as long as they can.

        It is kept per synapse from the moment at which it is set per synapse, or one of the
        variables that its equation ``reads`` is.
        """
        self._reads[name] = reads
        self.add_state(name, init, per=per, learned=learned)

    def attached(self, projection: Any) -> None:
        """Called once, with the finished projection. Refuse it here; do not keep it."""

    def on_pre(self, s: State) -> None:
        """For each synapse at which a spike arrives, before the cells advance."""

    def step_pre(self, s: State) -> None:
        """In each step after the cells, for each sender: the place for state per ``"arrival"``."""

    def step_post(self, s: State) -> None:
        """Then for each receiver."""

    def step(self, s: State) -> None:
        """Then for each synapse."""

    def on_post(self, s: State) -> None:
        """Last in a step, for each synapse whose receiver has spiked."""

    def relax(self, s: State, elapsed: Tensor) -> None:
        """Advance state exactly over ``elapsed`` ms without spikes.

        It is called before ``on_pre``, ``efficacy`` and ``on_post``, and for reading a variable, so
        such state costs nothing between spikes.
        """

    def start_trial(self, s: State) -> None:
        """For each synapse, after the layers' own ``start_trial``."""

    def start_phase(self, s: State) -> None:
        """For each synapse, after the layers' own ``start_phase``."""

    def end_phase(self, s: State) -> None:
        """For each synapse, after the layers' own ``end_phase``."""

    def end_trial(self, s: State) -> None:
        """For each synapse, after the layers' own ``end_trial``."""

    def _defines(self, method: str) -> bool:
        """Whether there is anything to run. A part made from data overrides this."""
        bases = (base for base in (SynapseModel, RuleContract) if isinstance(self, base))
        return any(hasattr(base, method) and overrides(self, base, method) for base in bases)

    def _check_constants(self) -> None:
        """Refuse constants that do not go together."""

    def _check_step(self, dt: float) -> None:
        """Refuse a step that is too long for the constants."""

    @property
    def _projection(self) -> Any:
        return getattr(self._geometry, "projection", None)

    def _model(self) -> Tensor:
        # A part may have no floating-point tensor of its own yet.
        return super()._model() if self._projection is None else self._projection._wiring.model

    def _is_per_sender(self) -> bool:
        """Whether nothing in it differs between the synapses of one sender."""
        assert self._geometry is not None
        variables = (v for part in self._parts() for v in declared(part).variables.values())
        pers = {v.per for v in variables if v.name != "_relaxed_at"}
        return self._geometry.aliases["arrival"] == "pre" and pers <= {"projection", "pre"}

    def _bind(self, geometry: Geometry, path: str, model: Tensor) -> None:
        # This may be the copy of a part from a projection that kept its state in another way.
        self._variables.pop("_relaxed_at", None)
        self._buffers.pop("_relaxed_at", None)
        for name, per in self._declared_per.items():
            if name in self._variables:
                self._variables[name] = replace(self._variables[name], per=per)
                self._buffers[name] = None
        self._binding = True
        try:
            super()._bind(geometry, path, model)
        finally:
            self._binding = False
        self._check_constants()
        self._fit_state()

    def _allocate(self, name: str, model: Tensor | None = None) -> None:
        if self._must_widen(name):
            self._variables[name] = replace(self._variables[name], per="synapse")
        super()._allocate(name, model)

    def _first_value(self, name: str, *, precise: bool = False) -> Tensor | float:
        assert self._geometry is not None
        variable, shape = self._variables[name], self._geometry.shapes.get("synapse", ())
        if variable.per == "synapse" and len(shape) > 2 and isinstance(variable.init, str):
            # A constant is a matrix, where the state has the shape of a kernel.
            value = self._precise(variable.init) if precise else self._tensor(variable.init)
            return value.reshape(shape) if value.numel() > 1 else value
        return super()._first_value(name, precise=precise)

    def _must_widen(self, name: str) -> bool:
        pers = [self._variables[read].per for read in self._reads.get(name, ())]
        return self._variables[name].per != "synapse" and "synapse" in pers

    def _set_constant(self, name: str, value: Any) -> None:
        if self.__dict__.get("_binding"):
            super()._set_constant(name, value)
            return
        before = self._home(name)[name]
        if before is not None and not isinstance(before, torch.nn.Parameter):
            before = self._precise(name).clone()
        self._settle()
        super()._set_constant(name, value)
        try:
            self._check_constants()
        except ValueError:
            if before is not None:
                super()._set_constant(name, before)
            raise
        if self._geometry is not None and before is not None:
            self._fit_state()
            for state in self._state_names() if not self._geometry.running else ():
                variable = self._variables[state]
                if variable.kind == "carried" and variable.init == name:
                    self._initialise(state)

    def _set_state(self, name: str, value: Any) -> None:
        projection = self._projection
        if projection is not None and not isinstance(value, torch.nn.Parameter):
            self._settle()
            if name in self._reads and projection._layout.tells_apart(value, self._tensor(name)):
                self._widen(name)
            if self._variables[name].per == "synapse":
                value = projection._per_synapse(name, value)
            elif self._variables[name].per == "projection" and self._variables[name].batched:
                value = projection._layout.for_each_row(name, value)
        super()._set_state(name, value)

    def _restore(self, name: str, value: Tensor) -> None:
        self._widen_for(name, value)
        super()._restore(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._reads if self._projection is not None else ():
            if prefix + name in state_dict:
                self._widen_for(name, state_dict[prefix + name])
        self._binding = True  # Constants that must go together are only consistent at the end.
        try:
            super()._load_from_state_dict(state_dict, prefix, *rest)
        finally:
            self._binding = False
        if self._projection is not None:
            self._fit_state()

    def _widen_for(self, name: str, saved: Tensor) -> None:
        assert self._geometry is not None
        variable = self._variables[name]
        shape = tuple(saved.shape[int(variable.batched) :])
        if name in self._reads and saved.shape != self._tensor(name).shape:
            if shape == self._geometry.shapes["synapse"]:
                self._widen(name)

    def _widen(self, name: str) -> None:
        """Keep shared state per synapse from now on."""
        if self._variables[name].per != "synapse":
            self._settle()
            self._spread(name)
            self._fit_state()

    def _spread(self, name: str) -> None:
        wiring, per = self._projection._wiring, self._variables[name].per
        declared(self).adopt(name, wiring.for_each_synapse(self._tensor(name), per), per="synapse")

    def _fit_state(self) -> None:
        """Widen the shared state that needs it, and keep the time of each last ``relax``."""
        variables = self._variables
        while name := next(filter(self._must_widen, self._reads), None):
            self._spread(name)
        per = "pre" if self._defines("efficacy") and self._is_per_sender() else "synapse"
        if "_relaxed_at" in variables:
            if per == "synapse" and variables["_relaxed_at"].per != per:
                self._spread("_relaxed_at")
        elif self._defines("relax"):
            self.add_state("_relaxed_at", per=per, dtype=torch.int32)
            self._tensor("_relaxed_at").copy_(self._projection._wiring.clock)

    def _is_event_driven(self, name: str) -> bool:
        variable, clock = self._variables[name], self._variables.get("_relaxed_at")
        return clock is not None and (variable.kind, variable.per) == ("carried", clock.per)

    def _settle(self) -> None:
        """Store event-driven state as it is now, before it or its constants are set."""
        if self._geometry is not None and self._geometry.running:
            if self._buffers.get("_relaxed_at") is not None:
                over = str(self._variables["_relaxed_at"].per)
                call = MethodCall(self._projection, "_relax", Context(), over, self._path)
                call.run(StepValues(self._geometry.in_graph))

    def __getattr__(self, name: str) -> Any:
        # State that is only updated at spikes is shown as it is now.
        if name[0] != "_" and name in self.__dict__.get("_declared_per", ()):
            if self._is_event_driven(name) and self._geometry.running:  # type: ignore[union-attr]
                call = self._projection._wiring.reading(self._path + name)
                return call.evaluate(StepValues(False)).reshape(self._tensor(name).shape).clone()
        return super().__getattr__(name)

    def _catch_up(self, s: State, ahead: int) -> None:
        if "_relaxed_at" in self._variables:
            # Differences of 32-bit step counts stay right when the count itself wraps around.
            now = (s.step + ahead).to(torch.int32)
            self.relax(s, (now - s._relaxed_at) * s.dt)
            s._relaxed_at = now


class SynapseModel(SynapticPart):
    """What synapses transmit.

    They send ``weight * arrived``, times ``efficacy`` if that is overridden, or else ``weight *
    response``. If ``on_pre``, ``transmit`` or ``deliver`` is overridden, they send only what those
    pass to ``s.send``.

    Attributes:
        other_targets: The targets that it sends to beside the projection's own.
    """

    other_targets: tuple[str, ...] = ()

    def projection_defaults(self) -> dict[str, Any]:
        """Overrides the receiving layer's: any of ``weight``, ``scaling``, ``target`` and ``mirror``."""
        return {}

    @property
    def _learns(self) -> bool:
        """Whether it changes the weights, as a rule would."""
        return False

    @property
    def _sends_itself(self) -> bool:
        """False if the weights are sent as usual, first, although it has ``on_pre``."""
        return True

    def _follow_delays(self) -> None:
        """The projection's delays or step have been set."""

    def release(self, s: State, signal: Tensor) -> Tensor:
        """First in each step, for each sender: what it puts on its way, before any delay."""
        return signal

    def efficacy(self, s: State) -> Tensor:
        """At each spike that arrives: the factor on the weight. It may write state too.

        While no constant or state differs between a sender's synapses, it runs once for all of them.
        """
        return torch.ones_like(s.arrived)

    def response(self, s: State) -> Tensor:
        """In every step, spike or none: what passes through the weight in place of ``s.arrived``.

        Like ``efficacy``, it runs once for all the synapses of a sender while it can.
        """
        return s.arrived

    def transmit(self, s: State) -> None:
        """In each step before the cells advance, for each synapse."""

    def deliver(self, s: State) -> None:
        """Then for each receiver."""


class RuleContract(SynapticPart):
    """The methods that a projection calls on its rule. They run only while it learns."""

    def before_learning(self, s: State) -> None:
        """At the end of a learning trial, for each synapse."""

    def learn(self, s: State) -> None:
        """Then this: the place to change ``s.weight`` once per trial."""

    def after_learning(self, s: State) -> None:
        """Then this, which sees the new weights of all synapses."""

    def on_write(self, s: State) -> None:
        """Bring state that is derived from the weights into line with them.

        It runs after the weights or the rule's constants were written from outside, and at other
        times too, so it must change nothing where nothing was written.
        """
