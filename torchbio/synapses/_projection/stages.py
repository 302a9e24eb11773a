"""What a projection does at each point of a step and of a trial."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import (
    Context,
    Forget,
    Learn,
    Lesionable,
    MethodCall,
    Operation,
    Part,
    Rederive,
    State,
    StepValues,
    Transmit,
)
from .._parts import SynapseModel, SynapticPart
from .delays import Delayed

_AFTER_CELLS = ("step_pre", "step_post", "step", "on_post")
_WEIGHED = ("efficacy", "response")
_EACH_STEP = ("on_pre", *_WEIGHED, "transmit", "deliver", *_AFTER_CELLS)
_LEARNING = ("before_learning", "learn", "after_learning")


class Staged(Delayed, Lesionable):
    rule: Any
    scaling: Any
    target: Any
    _intact_per = "projection"

    def lesion(self) -> None:
        """Neither transmit nor learn until ``unlesion``, and leave the net input to the others.

        Signals that are under way are lost. A lesion is part of the ``state_dict``.
        """
        self._set_intact(False)

    @property
    def lesioned(self) -> bool:
        """Whether the projection, or the whole of either of its layers, is lesioned."""
        ends = (self._pre.layer, self._post.layer)
        return self._dead or any(layer is not None and layer._dead for layer in ends)

    @property
    def _learns(self) -> bool:
        return self.rule is not None or (self.synapse is not None and self.synapse._learns)

    def _attach(self, part: Part, path: str) -> Part:
        is_template = isinstance(part, SynapticPart) and part._is_template
        return super()._attach(part._unbound_copy() if is_template else part, path)

    def _take_part(self, name: str) -> None:
        """Add the state that a new rule or synapse model calls for."""
        part = getattr(self, name)
        if part is not None:
            part.attached(self)
            # By the time of the later methods, the senders show their next signal.
            if any(part._defines(m) for m in ("release", *_WEIGHED, *_AFTER_CELLS)):
                self._ensure_signal()
            if any(map(part._defines, _WEIGHED)) and "_arrived" not in self._variables:
                self.add_state("_arrived", per="pre")
        changes = self._pre.layer is not None and self._pre.layer.sends == "changes"
        if changes and "_seen" not in self._variables:
            self.add_state("_seen", per="pre")
            self.add_state("_sums", per="post")
        derives = part is not None and part._defines("on_write")
        if (changes or derives) and "_fingerprint" not in self._variables:
            self.add_state("_fingerprint", per="projection", batched=False, dtype=torch.int64)
            self.add_state("_written", per="projection", batched=False, dtype=torch.bool)
        if name == "rule":
            self._rederive()
        elif getattr(self._modules.get("rule"), "_trains_synapse", False):
            self.rule.attached(self)

    def _check_dt(self, dt: float, source: str) -> None:
        super()._check_dt(dt, source)
        for part in self._parts():
            if isinstance(part, SynapticPart):
                part._check_step(dt)

    def _rederive(self) -> None:
        rule = self._modules.get("rule")
        if rule is not None and self.rule._defines("on_write"):
            Rederive(self, "_derive", Context(), "synapse").run(StepValues(self._geometry.in_graph))

    def _stages(self, name: str, method: str, context: Context) -> list[Operation]:
        """The call of one method of the rule or the synapse model, if it has that."""
        part = getattr(self, name)
        if part is None or not part._defines(method) or self.lesioned:
            return []
        if name == "rule" and not (context.learn and self.training and part.training):
            return []
        sides = {
            "step_pre": self._geometry.aliases["arrival"],
            "step_post": "post",
            "deliver": "post",
        }
        kind = Learn if name == "rule" else MethodCall
        return [kind(self, "_" + name, context, sides.get(method, "synapse"), method)]

    def _both(self, method: str, context: Context) -> list[Operation]:
        return self._stages("synapse", method, context) + self._stages("rule", method, context)

    def _synapse(self, s: State, method: str) -> None:
        self._invoke(s, self.synapse, method)

    def _rule(self, s: State, method: str) -> None:
        self._invoke(s, self.rule, method)

    def _invoke(self, s: State, part: Any, method: str) -> None:
        if method == "on_pre":
            self._only_where_arrived(s)
        elif method == "on_post":
            s.only_where(s.post.signal != 0)
        if method in ("on_pre", "on_post"):
            # A spike arrives at the start of a step, and is emitted at its end.
            part._catch_up(s[part], int(method == "on_post"))
        getattr(part, method)(s[part])

    def _before_cells(self, context: Context) -> list[Operation]:
        if self.lesioned:
            return (
                [MethodCall(self, "_drain", context, "pre")] if "_queue" in self._variables else []
            )
        own = [
            s
            for m in ("on_pre", "transmit", "deliver")
            for s in self._stages("synapse", m, context)
        ]
        if not own or not self.synapse._sends_itself:
            own = self._weighing_stages(context) + own
        return [*self._launch_stages(context), *own, *self._stages("rule", "on_pre", context)]

    def _weighing_stages(self, context: Context) -> list[Operation]:
        varies = self.synapse is not None and any(map(self.synapse._defines, _WEIGHED))
        if self._delays_differ or (varies and not self.synapse._is_per_sender()):
            return [MethodCall(self, "_send", context, "synapse", varies)]
        modulate = [MethodCall(self, "_modulate", context, "pre")] if varies else []
        return [*modulate, Transmit(self)]

    def _after_cells(self, context: Context) -> list[Operation]:
        return [call for method in _AFTER_CELLS for call in self._both(method, context)]

    def _learning_stages(self, context: Context) -> list[Operation]:
        calls = [call for method in _LEARNING for call in self._stages("rule", method, context)]
        if calls and self.rule._defines("on_write"):
            calls.insert(0, Rederive(self, "_derive", context, "synapse"))
        return calls

    def _rule_stages(self, context: Context) -> list[Operation]:
        each_step = [s for m in ("on_pre", *_AFTER_CELLS) for s in self._stages("rule", m, context)]
        each_trial = self._learning_stages(context)
        # In a network, the steps have been run already.
        return each_trial if self._key and each_trial else each_step + each_trial

    def _scale_stages(self, context: Context, *, observe: bool = True) -> list[Operation]:
        return (
            []
            if self.scaling is None
            else [MethodCall(self, "_scale", context, "synapse", observe)]
        )

    def _scale(self, s: State, observe: bool) -> None:
        if observe:
            self.scaling.observe(s[self.scaling])
        self.scaling.update(s[self.scaling])

    def _delivers_to(self) -> tuple[str, ...]:
        return (self.target, *getattr(self.synapse, "other_targets", ()))

    def _drain(self, s: State) -> None:
        s.put("_queue", s.step % s._depth("_queue"), torch.zeros_like(s._signal))

    def _effective(self, s: State) -> Tensor:
        synapse: SynapseModel = self.synapse
        if synapse._defines("response"):
            return synapse.response(s[synapse])
        self._only_where_arrived(s)
        synapse._catch_up(s[synapse], 0)
        return s.arrived * synapse.efficacy(s[synapse])

    def _modulate(self, s: State) -> None:
        s._signal = self._effective(s)

    def _send(self, s: State, varies: bool) -> None:
        if not varies:
            self._only_where_arrived(s)
        s.send(s.weight * (self._effective(s) if varies else s.arrived))

    def _transmit(self, step_values: StepValues) -> None:
        if "_signal" in self._variables:
            signal = self._tensor("_signal")
        else:
            signal = (
                step_values.given["pre.signal"]
                if "pre.signal" in step_values.given
                else self._pre._read("signal")
            )
        signal, weight = signal.reshape(-1, self._pre.size), self._tensor("weight")
        if step_values.wants_grad:
            weight = self._weight_for_graph()
        if self.storage == "sparse":
            amounts = signal.index_select(1, self._unit_of("pre")) * weight
            totals = amounts.new_zeros(len(signal), self._post.size)
            totals = totals.index_add(1, self._unit_of("post"), amounts)
        else:
            present = self._buffers.get("mask")
            totals = torch.nn.functional.linear(
                signal, weight if present is None else weight * present
            )
        self._deliver(
            step_values,
            self.target,
            totals if self.scaling is None else totals * self.scaling.scale,
        )

    def _weight_for_graph(self) -> Tensor:
        """A copy, if equations may write to the weights before the backward pass."""
        weight = self._tensor("weight")
        return weight if self.rule is None and self.synapse is None else weight.clone()

    def _deliver(self, step_values: StepValues, target: str, totals: Tensor) -> None:
        layer = self._post.layer
        step_values.deliver("" if layer is None else layer._key, target, self._post._embed(totals))

    def _is_event_driven(self, name: str) -> bool:
        part, own = self._find("", name)
        return isinstance(part, SynapticPart) and part._is_event_driven(own)

    def _relax(self, s: State, path: str) -> None:
        part: Any = self._part_at(path)
        part._catch_up(s[part], 0)

    def _bring_up_to_date(self, part: Part) -> None:
        over = str(part._variables["_relaxed_at"].per)
        step_values = StepValues(self._geometry.in_graph)
        MethodCall(self, "_relax", Context(), over, part._path).run(step_values)

    def _current(self, s: State, name: str, path: str | None) -> Tensor:
        if path is not None:
            self._relax(s, path)
        value: Tensor = s[name]
        return value

    def _reading(self, name: str, over: str | None = None) -> MethodCall:
        """A call whose result is a variable as it is now, by default in its own shape."""
        part, own = self._find("", name)
        path = part._path if self._is_event_driven(name) else None
        return MethodCall(
            self, "_current", Context(), over or str(part._variables[own].per), name, path
        )

    def _per_synapse_now(self, name: str) -> Tensor:
        frame = self._frame_type(self._reading(name, "synapse"), StepValues(False))
        return frame.whole(frame.evaluate())

    def _now(self, name: str) -> Tensor:
        part, own = self._find("", name)
        value: Tensor = self._reading(name).evaluate(StepValues(False))
        return value.reshape(part._tensor(own).shape)

    def _for_each_synapse(self, values: Tensor, per: str) -> Tensor:
        """A copy of values per sender or receiver, with one for each synapse."""
        frame = self._frame_type(MethodCall(self, "", Context(), "synapse"), StepValues(False))
        with torch.inference_mode(False):
            return self._geometry.lay_out(frame.whole(frame.view(values, per)).clone(), "synapse")

    def _is_per_synapse(self, value: Any, shared: Tensor) -> bool:
        """Whether a value for shared state tells the synapses of one unit apart."""
        shape, matrix = tuple(np.shape(value)), (self._post.size, self._pre.size)
        if shape == shared.shape or shape == shared.shape[-1:] or math.prod(shape) == 1:
            return False
        in_list = shape[-1] == self.size != shared.shape[-1]
        return in_list or matrix == shape[-2:] or shape == self._post.shape + self._pre.shape

    # The fused engine sends only what changed, and keeps the sums from step to step. They are
    # dropped at the start and end of each trial, and whenever the weights were written from outside.

    def _keeps_sums(self) -> bool:
        parts = [part for part in (self.rule, self.synapse) if part is not None]
        steady = not any(
            part._defines(m) for part in parts for m in (*_EACH_STEP, "start_phase", "end_phase")
        )
        return steady and "_seen" in self._variables

    def _forget_stages(self, context: Context) -> list[Operation]:
        return [Forget(self, "_forget", context, "synapse")] if "_seen" in self._variables else []

    def _forget(self, s: State) -> None:
        s._seen = s._sums = 0.0

    def _watched(self) -> list[tuple[Part, str]]:
        watched: list[tuple[Part, str]] = [(self, "weight")]
        watched += [
            (self, name) for name in ("mask", "row_start", "receiver_of") if name in self._buffers
        ]
        for part in self.rule._parts() if self.rule is not None else ():
            watched += [(part, name) for name in getattr(part, "_shapes_weights", ())]
        return watched

    def _derive(self, s: State) -> None:
        s._frame.frozen = False
        self.rule.on_write(s[self.rule])

    def _after_write(self, s: State) -> None:
        s.only_where(s._written)
        if "_seen" in self._variables:
            self._forget(s)
        if self.rule is not None:
            self._derive(s)
