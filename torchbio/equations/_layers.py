"""The layers that a ``Neuron`` makes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._core import (
    Constant,
    Shape,
    State,
    frame_of,
    is_differentiated,
    optional_part,
    straight_through,
)
from .._numerics.random import new_seed, sample
from .._numerics.steps import whole_steps
from .._support.errors import check_choice
from ..layers import ArctanSurrogate, Layer, SpikingLayer, Surrogate
from ..layers._rate.cells import Rates
from ..layers._spiking.base import Spikes
from ._declarations import GLOBAL, LOCAL
from ._formulas import Scope, flatten, pool
from ._members import DTYPES, LONG_AGO, FromText
from ._model import Model
from ._steps import plan, run
from ._tree import KEPT_SUM, Node, Read, own


def _targets(model: Model, more: Sequence[str]) -> tuple[str, ...]:
    more = [more] if isinstance(more, str) else list(more)
    for target in more:
        if not isinstance(target, str) or not target:
            raise ValueError(f"targets takes names, not {target!r}.")
    summed = ("exc", "inh") if ("sum", "", "") in model.reads else ()
    found = dict.fromkeys([*model.targets, *summed, *more])
    return tuple(sorted(found, key=lambda target: target != "exc"))


class TextLayer(FromText, Layer):
    """Units that follow a model's equations. ``Neuron.__call__`` describes the arguments."""

    def __init__(
        self,
        model: Model,
        shape: Shape | None,
        values: Mapping[str, Any],
        taken: Collection[str],
        *,
        targets: Sequence[str] = (),
        ext: str | None = None,
        role: str = "hidden",
        dt: float | None = None,
    ) -> None:
        known = _targets(model, targets)
        Layer.__init__(self, shape, role=role, targets=known or ("exc",), dt=dt)
        self._deaf = not known
        self._name_members(model, {*taken, "output", "signal", "response"})
        parameters = [name for name, entry in model.names.items() if self._is_constant(name)]
        for name in parameters:
            self._add_parameter(model.names[name], values)
        for name, entry in model.names.items():
            if name not in parameters:
                per = "layer" if entry.locality == GLOBAL and not self._is_sent(name) else "unit"
                first = self._start_of(entry, values)
                self.add_state(self._stored[name], first, per=per, dtype=DTYPES[entry.type])
        heard = [t for t in known if t in model.targets or ("sum", "", "") in model.reads]
        if ext is not None:
            check_choice(f"{self._label}: ext", ext, [*heard, *parameters])
        self._ext: Read | None = None
        if ext is not None or heard:
            self._ext = own(ext) if ext and ext not in heard else ("sum", ext or heard[0], "")
        self._summed = tuple(t for t in heard if model.targets.get(t) != "g")
        self._conductances = tuple(t for t, how in model.targets.items() if how == "g")
        self._inputs = model.inputs
        self._kept_sums: tuple[str, ...] = ()
        self._shared = plan(model, model.equations(GLOBAL))
        self._local = plan(model, model.equations(LOCAL))

    def _is_constant(self, name: str) -> bool:
        return self._text.names[name].is_parameter and not self._is_sent(name)

    def _is_sent(self, name: str) -> bool:
        """A rate that is sent needs a value for each unit and row, even if it is shared or only set."""
        return name == "r" and self._text.kind == "rate"

    def _draw(self, name: str, distribution: Distribution) -> Tensor:
        shape = () if self._is_shared(name) else self.shape
        if 0 in shape:
            raise ValueError(f"{self._label}: {name} cannot be drawn until the layer has a shape.")
        return sample(distribution, shape, torch.Generator().manual_seed(new_seed()))

    def projection_defaults(self, sender: Layer | None) -> dict[str, Any]:
        if self._deaf:
            warnings.warn(
                f"{self._label} reads neither sum(target) nor g_<target>, so projections into it "
                "change nothing. If that is meant, make it with targets=['exc'].",
                stacklevel=2,
            )
        return {}

    def _keep_sum(self, target: str) -> None:
        """Hold each step's ``sum(target)``, for a synapse to read."""
        if target not in self._kept_sums:
            self._kept_sums += (target,)
            self.add_state(KEPT_SUM + target)

    def _is_taught(self, s: State) -> bool:
        return s.phase is not None and self.role == "target" and s.ext is not None

    def _with_ext(self, s: State, what: Read, value: Tensor) -> Tensor:
        ext = s.ext
        return value if ext is None or what != self._ext or self._is_taught(s) else value + ext

    def _input(self, s: State, target: str) -> Tensor:
        return self._with_ext(s, ("sum", target, ""), s.input(target))

    def _load(self, s: State, what: Read) -> Any:
        source, name, pooling = what
        if source == "clock":
            return s.step if name == "t" else s._last_spike
        if source == "sum":
            terms = [self._input(s, target) for target in ((name,) if name else self._summed)]
            return sum(terms[1:], terms[0]) if terms else torch.zeros_like(s.dt)
        value = s[self._stored.get(name, name)]
        if self._is_sent(name) and self._is_shared(name) and not pooling:
            return s.max(value)
        return pool(s, pooling, value) if pooling else self._with_ext(s, what, value)

    def _advance(self, s: State, free: Tensor | None = None) -> Scope:
        """Take in spikes and run the equations, those of the population first."""
        scope = Scope(s, self._load)
        for target in self._kept_sums:
            s[KEPT_SUM + target] = self._input(s, target)
        for target in self._conductances:
            name, arrived = "g_" + target, self._input(s, target)
            kept = name not in self._inputs
            scope.written[name] = s[self._stored[name]] + arrived if kept else arrived
        scope.shared_noise = True
        run(self._shared, scope)
        scope.shared_noise = False
        run(self._local, scope, free=free)
        return scope

    def _commit(self, s: State, scope: Scope) -> None:
        for name, value in scope.written.items():
            s[self._stored[name]] = value


class TextRateLayer(TextLayer, Rates):
    """Rate-coded units from equation text."""

    def __init__(
        self, model: Model, shape: Shape | None, values: Mapping[str, Any], **options: Any
    ):
        given = "r" in model.names and model.names["r"].is_parameter
        if given:
            values, options = {"r": model.names["r"].first, **values}, {"role": "input", **options}
        super().__init__(model, shape, values, ("r_m",), **options)
        self._given = given
        self._non_persistent_buffers_set.discard("_first_r" if given else "")
        self.add_state("r_m")
        if "r" not in model.names:
            self.output = self._stored[model.updates["equations"][-1].name]

    @property
    def signal(self) -> str:  # type: ignore[override]
        if "r" not in self._stored:
            raise ValueError(f"{self._label} has nothing to send: its equations must define r.")
        return "r"

    def _set_state(self, name: str, value: Any) -> None:
        super()._set_state(name, value)
        if name == "r" and self._given:  # Like any parameter, it outlasts a reset.
            self._set_constant("_first_r", self._precise("r").expand_as(self.r)[0].detach())

    def emit(self, s: State) -> None:
        if s.ext is not None and self._ext is None:
            s[self.output] = s.ext
        elif self._given and s.phase is not None and self.role != "hidden":
            s.r = 0.0

    def _skips(self, method: str) -> bool:
        return method == "emit" and not self._given and self._ext is not None

    def step(self, s: State) -> None:
        self._commit(s, self._advance(s))
        if s.ext is not None and (self._ext is None or self._is_taught(s)):
            s[self.output] = s.ext

    def end_phase(self, s: State) -> None:
        if s.phase.inputs and not s.phase.targets:
            s.r_m = s[self.output]


def _margins(condition: Node) -> Any:
    """A condition as nested tuples, down to the distance by which each comparison holds."""
    if condition.op in ("and", "or", "not"):
        return (condition.op, *(_margins(arg) for arg in condition.args))
    if condition.op not in ("<", "<=", ">", ">="):
        return ("fixed", flatten(condition))
    args = condition.args if condition.op[0] == ">" else condition.args[::-1]
    return ("above", flatten(condition), flatten(Node("-", condition.span, *args)))


class TextSpikingLayer(TextLayer, Spikes):
    """Spiking cells from equation text."""

    _on_cue: Any = SpikingLayer._on_cue

    def __init__(
        self,
        model: Model,
        shape: Shape | None,
        values: Mapping[str, Any],
        *,
        refractory: Constant | Distribution | None = None,
        rate_window: float | None = None,
        surrogate: Surrogate | None = None,
        teaching_rate: Constant = 100.0,
        **options: Any,
    ) -> None:
        taken = ["spike", "spike_count", "refractory_left", "teaching_rate", "surrogate"]
        period = model.expressions.get("refractory") if refractory is None else None
        if period is not None and period.op == "number":
            refractory, period = float(period.value), None
        taken += ["refractory"] if period is None else []
        super().__init__(model, shape, values, taken, **options)
        self._declare_spikes()
        self._condition = flatten(model.expressions["spike"])
        self._margins = _margins(model.expressions["spike"])
        self._reset = plan(model, model.updates["reset"])
        self._period = None if period is None else flatten(period)
        if period is None:
            given: Any = 0.0 if refractory is None else refractory
            self.add_constant("refractory", given, minimum=0, maximum=1e6)
        else:
            self.add_state("refractory_left", dtype=torch.int32)
        if ("clock", "t_last", "") in model.reads:
            self.add_state("_last_spike", LONG_AGO, dtype=torch.int64)
        self.add_constant("teaching_rate", teaching_rate, minimum=0)
        self.surrogate = optional_part(
            f"{self._label}: surrogate", surrogate or True, Surrogate, ArctanSurrogate
        )
        self._window = rate_window
        self._declare_rate()

    def _declare_rate(self) -> None:
        window, model = self._window, self._text
        if window is None:
            reads = [what for what in model.reads if what[:2] == ("own", "r")]
            if reads and "r" not in model.names:
                raise model.leaf(reads[0]).span.error(
                    "a spiking layer has a rate r only if it is made with rate_window=, in ms."
                )
            return
        if not isinstance(window, int | float) or not 0 < window < math.inf:
            raise ValueError(f"{self._label}: rate_window takes a time in ms, not {window!r}.")
        if "r" in model.names:
            raise ValueError(f"{self._label}: rate_window computes r, which the text has already.")
        self.add_state("r")
        self.add_state("_in_window", dtype=torch.int32)
        self.add_state("_spikes", dtype=torch.bool, depth=max(1, whole_steps(window, self.dt)))

    def _take_dt(self, dt: float, source: str) -> None:
        super()._take_dt(dt, source)
        if "_spikes" in self._variables and self._window is not None:
            depth = max(1, whole_steps(self._window, dt))
            if depth != self._variables["_spikes"].depth:
                self._variables["_spikes"] = replace(self._variables["_spikes"], depth=depth)
                for name in ("_spikes", "_in_window"):
                    self._allocate(name)
                self._changed()

    def _set_constant(self, name: str, value: Any) -> None:
        super()._set_constant(name, value)
        self._note_refractory()

    def _load_from_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        super()._load_from_state_dict(*args)
        self._note_refractory()

    def _note_refractory(self) -> None:
        """A period costs nothing until it is first set to something other than 0."""
        if "refractory_left" not in self._variables and self.__dict__.get("_period", ()) is None:
            period = self._home("refractory").get("refractory")
            if period is not None and not period.is_meta and bool(period.any()):
                self.add_state("refractory_left", dtype=torch.int32)

    def step(self, s: State) -> None:
        taught = self._is_taught(s)
        if s.ext is not None and self._ext is None and not taught:
            raise ValueError(
                f"{self._label} was given an input, but reads no g_<target>. Make it with "
                "ext='I' to add the input to a parameter I."
            )
        free = s.refractory_left <= 0 if "refractory_left" in self._variables else None
        scope = self._advance(s, free)
        fired = self._on_cue(s) if taught else scope.truth(scope.evaluate(self._condition))
        fired = fired if free is None or taught else fired & free
        spike = scope.real(fired)
        if torch.is_grad_enabled() and not taught and self._holds_gradient(scope):
            smooth = self._smooth(scope, self._margins)
            spike = straight_through(spike, smooth if free is None else smooth * free)

        before = dict(scope.written)
        run(self._reset, scope)
        period = None if self._period is None else scope.real(scope.evaluate(self._period))
        for step in self._reset:
            for name in step.names:
                before.setdefault(name, s[self._stored[name]])
        for name, old in before.items():
            if scope.written[name] is not old:
                scope.written[name] = torch.where(fired, scope.written[name], old)
        self._commit(s, scope)
        if free is not None:
            steps = s.steps(s.refractory if period is None else period)
            s.refractory_left = torch.where(fired, steps, (s.refractory_left - 1).clamp(min=0))
        if "_last_spike" in self._variables:
            s._last_spike = torch.where(fired, s.step, s._last_spike)
        self._fire(s, spike)
        if self._window is not None:
            self._count(s, fired)

    def _holds_gradient(self, scope: Scope) -> bool:
        return any(map(is_differentiated, (*scope.written.values(), *scope.loaded.values())))

    def _smooth(self, scope: Scope, part: Any) -> Any:
        """The truth of a condition as 0 or 1, with the surrogate's gradient at each comparison."""
        if part[0] in ("fixed", "above"):
            holds = scope.real(scope.truth(scope.evaluate(part[1])))
            if part[0] == "fixed":
                return holds
            return straight_through(holds, self.surrogate(scope.real(scope.evaluate(part[2]))))
        a = self._smooth(scope, part[1])
        if part[0] == "not":
            return 1 - a
        b = self._smooth(scope, part[2])
        return a * b if part[0] == "and" else a + b - a * b

    def _count(self, s: State, fired: Tensor) -> None:
        """The rate in Hz, over the window that ends with this step."""
        depth = frame_of(s).depth_of(s, "_spikes")
        entry = s.step % depth
        leaving = s.take("_spikes", entry)
        s._in_window = s._in_window + fired.to(torch.int32) - leaving.to(torch.int32)
        s.put("_spikes", entry, fired)
        s.r = s._in_window.to(s.dt.dtype) * 1000.0 / (depth * s.dt)
