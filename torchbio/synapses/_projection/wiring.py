"""What a projection does at each point of a step and of a trial."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from ..._core import (
    Context,
    Forget,
    Learn,
    MethodCall,
    Operation,
    Part,
    Rederive,
    Restructure,
    StepValues,
    Transmit,
    Units,
    Wiring,
    declared,
    detach_state,
    steppable,
)
from ..._numerics.random import derive_seed
from ..._numerics.steps import whole_steps
from .._parts import SynapticPart
from .equations import Equations
from .first_weights import restart_weights

_SENDING = ("on_pre", "transmit", "deliver")
_WEIGHED = ("efficacy", "response")
_AFTER_CELLS = ("step_pre", "step_post", "step", "on_post")
_IN_TRIAL = ("start_trial", "start_phase", "end_phase", "end_trial")
_LEARNING = ("before_learning", "learn", "after_learning")
_MAY_MOVE_WEIGHTS = (*_SENDING, *_WEIGHED, *_AFTER_CELLS, "start_phase", "end_phase")

# Each step writes the first two before it reads them. The others only show the fused engine whether
# the weights were written, and without them it assumes so.
_REBUILDABLE = ("_signal", "_arrived", "_fingerprint", "_written")


class ProjectionWiring(Wiring):
    """Schedules the equations of a projection's synapse model, rule, growth rule and scaling."""

    @property
    def layout(self) -> Any:
        return self.part._layout

    @property
    def delay_line(self) -> Any:
        return self.part._delay_line

    @property
    def windows(self) -> Any:
        return self.part._windows

    @property
    def targets(self) -> tuple[str, ...]:
        """All the inputs of the receiving layer that it delivers to."""
        return (self.part.target, *getattr(self.part.synapse, "other_targets", ()))

    def end(self, side: str) -> Units:
        return Units(self.part._pre if side == "pre" else self.part._post)

    def equations(self, method: str) -> Callable[..., Any]:
        return getattr(Equations(self.part), method.removeprefix("_"))

    def operations(self, point: str, context: Context) -> list[Operation]:
        if point == "transmit":
            return self._transmitting(context)
        if point == "learn" or point in _IN_TRIAL:
            methods = _AFTER_CELLS if point == "learn" else (point,)
            return self.calls(("synapse", "rule", "growth"), methods, context)
        if point in ("before_step", "after_step"):
            acts = self._is_active("growth", context) and self.part.growth._acts(point)
            return [Restructure(self.part, point)] if acts else []
        if point == "learn_from_trial":
            calls = self.calls(("rule",), _LEARNING, context)
            derives = calls and self.part.rule._defines("on_write")
            return (
                [Rederive(self.part, "_derive", context, "synapse"), *calls] if derives else calls
            )
        if point == "forget" and "_seen" in self.variables:
            return [Forget(self.part, "_forget", Context(), "synapse")]
        return []

    def _is_active(self, name: str, context: Context) -> bool:
        """Tell whether a part is there and may run. Rules run only while the projection learns."""
        part = getattr(self.part, name)
        if part is None or self.part.lesioned:
            return False
        return name == "synapse" or (context.learn and self.part.training and part.training)

    def calls(
        self, names: tuple[str, ...], methods: tuple[str, ...], context: Context
    ) -> list[Operation]:
        """List the calls of some methods, each in turn for those of the named parts that have it."""
        active = [name for name in names if self._is_active(name, context)]
        calls: list[Operation] = []
        for method in methods:
            for name in active:
                if getattr(self.part, name)._defines(method):
                    kind = MethodCall if name == "synapse" else Learn
                    calls.append(
                        kind(self.part, "_" + name, context, self._over(name, method), method)
                    )
        return calls

    def _over(self, name: str, method: str) -> str:
        if method == "step_pre":  # For growth, senders without a synapse count too.
            return "pre" if name == "growth" else self.geometry.aliases["arrival"]
        return "post" if method in ("step_post", "deliver") else "synapse"

    def launching(self, context: Context) -> list[Operation]:
        kept = "_signal" in self.variables
        return [MethodCall(self.part, "_launch", context, "pre")] if kept else []

    def _transmitting(self, context: Context) -> list[Operation]:
        projection, synapse = self.part, self.part.synapse
        if projection.lesioned:
            delayed = "_queue" in self.variables
            return [MethodCall(projection, "_drain", context, "pre")] if delayed else []
        operations, own = self.launching(context), self.calls(("synapse",), _SENDING, context)
        if not own or not synapse._sends_itself:
            varies = synapse is not None and any(map(synapse._defines, _WEIGHED))
            if self.delay_line.differs or (varies and not synapse._is_per_sender()):
                operations.append(MethodCall(projection, "_send", context, "synapse", varies))
            else:
                operations += (
                    [MethodCall(projection, "_modulate", context, "pre")] if varies else []
                )
                operations.append(Transmit(projection))
        return [*operations, *own, *self.calls(("rule", "growth"), ("on_pre",), context)]

    def scaling(self, context: Context, *, observe: bool = True) -> list[Operation]:
        """List the call that updates the net-input scale. ``observe`` reads the senders' activity too."""
        scaled = self.part.scaling is not None
        return [MethodCall(self.part, "_scale", context, "synapse", observe)] if scaled else []

    def rescale(self, step_values: StepValues | None = None, *, observe: bool = True) -> None:
        """Update the net-input scale now, by default without gradients."""
        step_values = step_values or StepValues(False)
        if self.geometry.in_graph and not step_values.wants_grad:
            detach_state(self.part)
        for call in self.scaling(Context(), observe=observe):
            with torch.set_grad_enabled(step_values.wants_grad):
                call.run(step_values)

    def share_input(self) -> None:
        """Have the scales of all projections into the layer follow this new one, once they are needed."""
        layer = self.part._post.layer
        for peer in (p for p in self.part._peers if p._post.layer is layer):
            if (scaling := peer._modules.get("scaling")) is None:
                continue
            if peer._geometry.running:
                peer._wiring.rescale()
            else:
                vars(scaling)["_stale"] = True

    def siblings(self, name: str) -> list[Any]:
        place = (self.part._post.layer, self.part.target)
        peers = self.part._peers or [self.part]
        working = (p for p in peers if p is self.part or not p.lesioned)
        return [
            p for p in working if (p._post.layer, p.target) == place and name in p._wiring.names
        ]

    def transmit(self, step_values: StepValues) -> None:
        layout, scaling = self.layout, self.part.scaling
        if "_signal" in self.variables:
            signal = self.tensor("_signal")
        elif "pre.signal" in step_values.given:
            signal = step_values.given["pre.signal"]
        else:
            signal = self.pre.read("signal")
        weight = layout.weight_for_graph() if step_values.wants_grad else self.tensor("weight")
        totals = layout.weigh(signal, weight)
        totals = totals if scaling is None else totals * scaling.scale
        self.deliver(step_values, self.part.target, totals)

    @property
    def destination(self) -> str:
        """The name under which the receiving layer looks for its input."""
        layer = self.part._post.layer
        return "" if layer is None else steppable(layer).name

    def deliver(self, step_values: StepValues, target: str, totals: Tensor) -> None:
        step_values.deliver(self.destination, target, self.post.embed(totals))

    def take_part(self, name: str) -> None:
        """Introduce a new rule, synapse model or growth rule, and add the state that it calls for."""
        projection, sender = self.part, self.part._pre.layer
        part = getattr(projection, name)
        if part is not None:
            if name == "growth":
                projection._rewirer.expect(part._values)
            part.attached(projection)
            # By the time of the later methods, the senders show their next signal.
            if any(map(part._defines, ("release", *_WEIGHED, *_AFTER_CELLS))):
                self.delay_line.keep("_signal")
            if any(map(part._defines, _WEIGHED)):
                self.delay_line.keep("_arrived")
        # Where few rates change in a step, the fused engine sends only the changes. `_seen` holds
        # what it has sent, and `_sums` what the receivers have got.
        changes = sender is not None and sender.sends == "changes"
        if changes and "_seen" not in self.variables:
            projection.add_state("_seen", per="pre")
            projection.add_state("_sums", per="post")
        derives = part is not None and part._defines("on_write")
        if (changes or derives) and "_fingerprint" not in self.variables:
            projection.add_state("_fingerprint", per="projection", batched=False, dtype=torch.int64)
            projection.add_state("_written", per="projection", batched=False, dtype=torch.bool)
        if name == "rule":
            self.rederive()
        elif getattr(projection._modules.get("rule"), "_trains_synapse", False):
            projection.rule.attached(projection)

    def reseed(self, seed: int) -> None:
        super().reseed(derive_seed(seed, "noise"))
        self.part._draw_seed = seed

    def start_afresh(self) -> None:
        super().start_afresh()
        restart_weights(self.part)
        self.rederive()

    def outlive_network(self) -> None:
        projection, geometry = self.part, vars(self.geometry)
        if projection.scaling is None or len(self.siblings("rel")) < 2:
            projection._peers = []
        # State that is only stored at spikes cannot be read without the projection.
        if "_relaxed_at" not in self.names:
            geometry["weakly"] = weakref.ref(geometry.pop("projection"))
        projection._listed[:] = -1, []
        super().outlive_network()

    def rebuildable(self) -> Collection[str]:
        # A ring outlasts the delays that it was made for, and then nothing reads it.
        unread = () if self.delay_line.needed_depth() else ("_queue", "_in_flight")
        return (*_REBUILDABLE, *unread)

    def steps_left(self) -> int:
        # The count runs on through resets, so a period may be longer than a trial.
        length = self._period()
        return length - int(self.tensor("_tick")) % length

    def _period(self) -> int:
        return max(whole_steps(float(self.part.growth.period.detach()), self.part.dt), 1)

    def take_turn(self, method: str, step_values: StepValues) -> bool:
        projection, tick = self.part, self.tensor("_tick")
        if tick.is_meta or int(tick) % self._period():
            return False
        projection.__dict__["_growing"] = step_values
        try:
            getattr(projection.growth, method)(projection)
        finally:
            projection.__dict__["_growing"] = None
            self.drop_sums()  # The rule may have written weights, too.
        return True

    def keeps_sums(self) -> bool:
        parts = [part for part in (self.part.rule, self.part.synapse) if part is not None]
        steady = not any(part._defines(method) for part in parts for method in _MAY_MOVE_WEIGHTS)
        return steady and "_seen" in self.variables

    def drop_sums(self) -> None:
        for name in ("_seen", "_sums") if "_seen" in self.variables else ():
            self.tensor(name).detach().zero_()

    def watched(self) -> list[tuple[Part, str]]:
        projection = self.part
        names = [n for n in ("mask", "row_start", "receiver_of") if n in projection._buffers]
        watched = [(projection, name) for name in ("weight", *names)]
        for part in declared(projection.rule).parts() if projection.rule is not None else ():
            watched += [(part, name) for name in getattr(part, "_shapes_weights", ())]
        return watched

    def after_write(self) -> MethodCall:
        return MethodCall(self.part, "_after_write", Context(), "synapse")

    def rederive(self) -> None:
        """Let the rule bring what it derives from the weights into line with them, now."""
        rule = self.part._modules.get("rule")
        if rule is not None and rule._defines("on_write"):
            call = Rederive(self.part, "_derive", Context(), "synapse")
            call.run(StepValues(self.geometry.in_graph))

    def reading(self, name: str, over: str | None = None) -> MethodCall | None:
        part, variable = self.find(name)
        lags = isinstance(part, SynapticPart) and part._is_event_driven(variable.name)
        if not lags and over is None:
            return None
        path = declared(part).path if lags else None
        return MethodCall(self.part, "_current", Context(), over or str(variable.per), name, path)

    def per_synapse_now(self, name: str) -> Tensor:
        """Return any variable as it is now, with one value per synapse, in the shape of the weights."""
        frame = self.part._frame_type(self.reading(name, "synapse"), StepValues(False))
        return self.layout.as_stored(frame.whole(frame.evaluate()))

    def for_each_synapse(self, values: Tensor, per: str) -> Tensor:
        """Copy values per sender or receiver to each of their synapses."""
        call = MethodCall(self.part, "", Context(), "synapse")
        frame = self.part._frame_type(call, StepValues(False))
        with torch.inference_mode(False):
            values = self.geometry.lay_out(frame.whole(frame.view(values, per)).clone(), "synapse")
        return self.layout.as_stored(values)


class LearningAlone(ProjectionWiring):
    """A projection in ``learn()``, where only its rules act and a step is also a whole trial."""

    def operations(self, point: str, context: Context) -> list[Operation]:
        if point == "transmit":
            launch = [] if self.part._step_is_open else self.launching(context)
            return launch + self.calls(("rule",), ("on_pre",), context)
        if point == "learn":
            rule = self.calls(("rule",), _AFTER_CELLS, context)
            growth = self.calls(("growth",), ("on_pre", *_AFTER_CELLS), context)
            return rule + super().operations("learn_from_trial", context) + growth
        return super().operations(point, context)

    def in_network(self) -> list[Operation]:
        """List what is left to do where a network takes the steps: one application of the rule."""
        each_trial = super().operations("learn_from_trial", Context())
        return each_trial or self.calls(("rule",), ("on_pre", *_AFTER_CELLS), Context())
