"""The synapses of one projection, from equation text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._core import State, declared, frame_of, steppable, wiring
from .._numerics.random import derive_seed, sample
from .._support.errors import suggest
from ..synapses import Projection, SynapseModel
from ._declarations import GLOBAL, LOCAL, POST
from ._formulas import Scope, pool
from ._layers import TextLayer
from ._members import DTYPES, LONG_AGO, FromText
from ._model import SENT
from ._shared import Constant
from ._source import Span
from ._steps import Step, run
from ._synapse_plan import SynapsePlan
from ._text_growth import TextGrowth, growth_of
from ._tree import KEPT_SUM, Read

_PERS = {LOCAL: "synapse", POST: "post", GLOBAL: "projection"}
# Attributes that a projection and its scaling get only when they are made.
_TAKEN = ("weight", "mask", "delay", "row_start", "receiver_of", "rule", "synapse", "scaling")
_TAKEN_BY_PARTS = ("abs", "rel", "scale", "growth")


class TextSynapse(FromText, SynapseModel):
    """What a ``Synapse`` becomes in each projection."""

    _drawings = 0  # Counted so that each draw from the projection's seed is another.
    # What a new synapse gets in place of the text's value.
    _usual: tuple[tuple[str, float], ...] = ()

    def __init__(self, plan: SynapsePlan, values: Mapping[str, Any]) -> None:
        super().__init__()
        model = plan.model
        self._plan, self._values = plan, dict(values)
        self._name_members(model, {*dir(Projection), *_TAKEN, *_TAKEN_BY_PARTS})
        self._stored["w"] = "weight"
        entries = [entry for entry in model.names.values() if entry.name != "w"]
        for entry in entries:
            if entry.is_parameter and entry.locality != POST:
                self._add_parameter(entry, values)
        for entry in entries:
            name, dtype = self._stored[entry.name], DTYPES[entry.type]
            if entry.locality == POST:
                # A constant of a projection is one number or one per synapse, so this is state.
                learned = entry.is_parameter or entry.name in plan.learned
                first = self._one_number(entry.name, self._init_of(entry))
                self.add_state(name, first, per="post", learned=learned, dtype=dtype)
            elif entry.name in plan.shared:
                side, names = plan.shared[entry.name]
                start = self._start_of(entry, values)
                reads = {self._stored[n] for n in names} | ({start} & set(self._variables))
                self.add_shared_state(name, start, per=side, reads=tuple(sorted(map(str, reads))))
                if side == "post":
                    self.add_state("_before_" + entry.name, per="post")
            elif not entry.is_parameter:
                per, learned = _PERS[entry.locality], entry.name in plan.learned
                start = self._start_of(entry, values)
                self.add_state(name, start, per=per, learned=learned, dtype=dtype)
        for clock in plan.clocks:
            per = "arrival" if clock == "t_pre" else "post"
            self.add_state("_" + clock, LONG_AGO, per=per, dtype=torch.int64)
        for what in plan.pooled:
            self.add_state(_pooled_name(what), per="projection")
        if plan.operation != "sum":
            self.add_state("_gathered", per="post")
        self._ends: dict[tuple[str, str], str] = {}  # The layers' names for what the text reads.
        self._rings: tuple[str, ...] = ()  # The senders' variables whose past is kept.
        self._own_psp = plan.operation != "sum" or (plan.psp is not None and not plan.plain_psp)

    def _one_number(self, name: str, default: float | str) -> float | str:
        """A vector for a postsynaptic name waits for the projection, in ``attached``."""
        value = self._values.get(name)
        if isinstance(value, torch.nn.Parameter):
            raise TypeError(f"{name} is postsynaptic, so it cannot be an nn.Parameter.")
        return float(value) if isinstance(value, (int, float, Constant)) else default

    def _draw(self, name: str, distribution: Distribution) -> Tensor:
        """Until there are synapses to draw for, one draw stands in."""
        if self._geometry is None:
            return sample(distribution, (), torch.Generator())
        projection = wiring(self._projection)
        self._drawings += 1
        seed = derive_seed(int(self._projection._seed), name, self._drawings)
        generator = torch.Generator().manual_seed(seed)
        if self._is_shared(name):
            return sample(distribution, (), generator)
        if name in self._entries and self._entries[name].locality == POST:
            return sample(distribution, (projection.post.size,), generator)
        return projection.layout.draw(distribution, generator)

    def _unbound_copy(self) -> TextSynapse:
        constants = [e for e in self._text.names.values() if e.is_parameter and e.locality != POST]
        plain = [
            e
            for e in constants
            if not isinstance(self._values.get(e.name), Distribution | Constant)
        ]
        values = {entry.name: self._precise(self._stored[entry.name]) for entry in plain}
        return TextSynapse(self._plan, {**self._values, **values})

    @property
    def _learns(self) -> bool:
        return self._plan.learns

    @property
    def _sends_itself(self) -> bool:
        sending = self._plan.sending
        plain = sending in ("weight", "efficacy") or (sending == "nothing" and self._plan.plain_psp)
        return self._own_psp or not plain

    def attached(self, projection: Any) -> None:
        model = self._text
        views = {side: wiring(projection).end(side) for side in ("pre", "post")}
        spikes = {s: v.layer is None or v.layer.sends == "spikes" for s, v in views.items()}
        for what in sorted(model.reads):
            if what[0] in views:
                self._find_end(projection, what)
        for clock in self._plan.clocks:
            if not spikes[clock[2:]]:
                layer = declared(views[clock[2:]].layer).label
                raise ValueError(
                    f"{declared(projection).label}: {clock} needs spikes, but {layer} has none."
                )
        for side in views:
            if model.updates[side + "_spike"] and not spikes[side]:
                raise ValueError(
                    f"{declared(projection).label}: {side}_spike needs spikes, but "
                    f"{declared(views[side].layer).label} sends rates."
                )
        if self._plan.psp is not None:
            sent = self._ends.get(("pre", "r")) == "output"
            self._own_psp = self._own_psp or not sent or self._plan.sending == "on_pre"
        if self._plan.operation != "sum" and views["pre"].layer is not None and spikes["pre"]:
            raise ValueError(
                f"{declared(projection).label}: an operation on spikes is not supported."
            )
        self._follow_delays()
        if (growth := growth_of(model)) is not None:
            if not isinstance(projection.growth, TextGrowth | None):
                raise ValueError(
                    f"{declared(projection).label}: give growth=, or creating and pruning, not both."
                )
            projection.growth = growth
        for name, value in self._values.items():
            if isinstance(value, Distribution):
                self._usual += ((name, float(sample(value, (9999,), torch.Generator()).median())),)
            elif isinstance(value, int | float):
                self._usual += ((name, value),)
            if model.names[name].locality == POST:
                self._set_state(self._stored[name], value)
            elif isinstance(value, Distribution) and name != "w":
                held = self._stored[name] if model.names[name].is_parameter else "_first_" + name
                self._set_constant(held, value)
        weight = model.names["w"]
        if not projection._weights_given and ("w" in self._values or weight.first != 0):
            init = self._init_of(weight)
            first = self._precise(init) if isinstance(init, str) else init
            given = self._values.get("w", first)
            projection.set_weight(
                self._draw("w", given) if isinstance(given, Distribution) else given
            )
            projection._weights_given = True

    def _find_end(self, projection: Any, what: Read) -> None:
        side, name, pooling = what
        view, span = wiring(projection).end(side), self._text.leaf(what).span
        layer = view.layer
        stored = getattr(layer, "_stored", {}).get(name, name)
        rates = layer is None or layer.sends != "spikes"
        if name.startswith(KEPT_SUM):
            _keep_sum(layer, name.removeprefix(KEPT_SUM), span)
        elif name == "r" and rates and not isinstance(layer, FromText):
            stored = "output"
        elif layer is not None and stored not in steppable(layer).names:
            hint = suggest(name, getattr(layer, "_stored", steppable(layer).names))
            if name == "r" and not rates:
                hint = "A layer of a spiking Neuron has a rate if it is made with rate_window=."
            raise span.error(f"{declared(layer).label} has no {name!r}. {hint}")
        elif name == "r" and rates:
            stored = "output"
        if pooling and not view.is_whole:
            raise span.error(f"{pooling} is not supported where {side} is only part of a layer.")
        if pooling and side == "pre" and wiring(projection).delay_line.differs:
            raise span.error(f"{pooling} over senders is not supported with a delay per synapse.")
        self._ends[side, name] = stored

    def _follow_delays(self) -> None:
        """Keep as much of the senders' past as the projection keeps of their signal."""
        depth = wiring(self._projection).delay_line.depth
        if not depth:
            return
        self._rings = tuple(n for n in self._plan.delayed if self._ends["pre", n] != "output")
        for ring in ("_past_" + name for name in self._rings):
            if ring not in self._variables:
                self.add_state(ring, per="pre", depth=depth)
            elif depth > len(old := self._tensor(ring)):
                now = wiring(self._projection).clock - 1
                age = (now - torch.arange(depth, device=old.device)) % depth
                entries = old[(now - age.clamp(max=len(old) - 1)) % len(old)]
                declared(self).adopt(ring, entries, depth=depth)
                self._changed()

    def _kept(self, per: str) -> list[str]:
        """The event-driven variables that are now kept in one way."""
        return [n for n in self._plan.lazy if self._variables[self._stored[n]].per == per]

    def _defines(self, method: str) -> bool:
        plan = self._plan
        if method in ("step_pre", "step_post"):
            side = method[5:]
            stepped = side == "post" and len(plan.steps[GLOBAL] or plan.steps[POST]) > 0
            pooled = any(what[0] == side for what in plan.pooled)
            return stepped or pooled or "t_" + side in plan.clocks or len(self._kept(side)) > 0
        if method in ("on_pre", "on_post"):
            steps = plan.on_pre if method == "on_pre" else plan.on_post
            shared = self._kept(method[3:])
            busy = any(name not in shared for step in steps for name in step.names)
            return busy and (method, plan.sending) != ("on_pre", "efficacy")
        if method == "relax":
            return len(self._kept("synapse")) > 0
        return {
            "release": len(self._rings) > 0,
            "efficacy": plan.sending == "efficacy",
            "transmit": self._own_psp,
            "deliver": plan.operation != "sum",
            "step": len(plan.steps[LOCAL]) > 0,
        }.get(method, False)

    def _load(self, s: State, what: Read) -> Any:
        """As an event sees it: nothing is delayed."""
        source, name, pooling = what
        if pooling:
            return s[_pooled_name(what)]
        if source == "clock":
            return s.step if name == "t" else s["_" + name]
        if source == "own":
            return s[self._stored[name]]
        return (s.pre if source == "pre" else s.post)[self._ends[source, name]]

    def _load_late(self, s: State, what: Read, ahead: int) -> Any:
        """The senders' variables as they arrive in this step, or ``ahead`` in the next."""
        source, name, pooling = what
        if source != "pre" or pooling:
            return self._load(s, what)
        if self._ends[source, name] == "output":
            return wiring(frame_of(s).component).delay_line.due(s) if ahead else s.arrived
        now = self._load(s, what)
        if name not in self._rings:
            return now
        ring, age = "_past_" + name, s.steps(s.delay) - 1 - ahead
        # Before the run, a variable is taken to have had its first value.
        entry = (s.step - age.clamp(min=0)).clamp(min=0) % frame_of(s).depth_of(s, ring)
        past = s.take(ring, entry)
        return torch.where(age < 0, now.to(past.dtype), past) if ahead else past

    def _run(self, scope: Scope, steps: list[Step], **options: Any) -> Scope:
        frozen = () if scope.s.learning else ("w", *self._plan.learned)
        run(steps, scope, skip=frozen, **options)
        return scope

    def _commit(self, s: State, scope: Scope, leave: list[str] | tuple[()] = ()) -> None:
        for name, value in scope.written.items():
            if name != SENT and name not in leave:
                # What only serves learning takes no part in gradients.
                cut = value.requires_grad and name not in self._plan.transmitting
                s[self._stored[name]] = value.detach() if cut else value

    def release(self, s: State, signal: Tensor) -> Tensor:
        for name in self._rings:
            ring = "_past_" + name
            s.put(ring, s.step % frame_of(s).depth_of(s, ring), s.pre[self._ends["pre", name]])
        return signal

    def _at_arrival(self, s: State) -> Any:
        scope = self._run(Scope(s, self._load), self._plan.on_pre)
        self._commit(s, scope, self._kept("pre"))
        return scope.written.get(SENT)

    def efficacy(self, s: State) -> Tensor:
        return self._at_arrival(s)

    def on_pre(self, s: State) -> None:
        amount = self._at_arrival(s)
        if amount is not None:
            s.send(amount * s.arrived)

    def transmit(self, s: State) -> None:
        plan = self._plan
        scope = Scope(s, lambda s, what: self._load_late(s, what, 0))
        psp = s.weight * s.arrived if plan.psp is None else scope.real(scope.evaluate(plan.psp))
        if plan.operation == "sum":
            s.send(psp)
        elif plan.operation == "mean":
            s._gathered = s.mean(psp, "senders")
        else:
            extreme = s.max(psp, "senders") if plan.operation == "max" else s.min(psp, "senders")
            s._gathered = torch.where(s.sum(scope.real(1.0), "senders") > 0, extreme, 0.0)

    def deliver(self, s: State) -> None:
        s.send(s._gathered)
        s._gathered = 0.0  # A receiver that loses its last synapse may not be written again.

    def _watch(self, s: State, side: str) -> None:
        """Note one side's spikes, and pool its variables."""
        end = s.pre if side == "pre" else s.post
        if "t_" + side in self._plan.clocks:
            s["_t_" + side] = torch.where(end.signal != 0, s.step, s["_t_" + side])
        for what in self._plan.pooled:
            if what[0] == side:
                s[_pooled_name(what)] = pool(s, what[2], end[self._ends[side, what[1]]])

    def _jump(self, scope: Scope, steps: list[Step], names: list[str], spiked: Tensor) -> None:
        """Run an event's statements on the traces that a sender's or receiver's synapses share."""
        before = {name: scope.read(("own", name, "")) for name in names}
        run(steps, scope, only=names)
        for name in names:
            scope.written[name] = torch.where(spiked, scope.written[name], before[name])

    def step_pre(self, s: State) -> None:
        self._watch(s, "pre")
        scope, names = Scope(s, self._load), self._kept("pre")
        if names:
            self._jump(scope, self._plan.on_pre, names, s.arrived != 0)
            run(self._plan.relax, scope, only=names)
            self._commit(s, scope)

    def step_post(self, s: State) -> None:
        self._watch(s, "post")
        scope, names = Scope(s, self._load, "post"), self._kept("post")
        if names:
            run(self._plan.relax, scope, only=names)
            for name in names:
                s["_before_" + name] = scope.written[name].detach()
            self._jump(scope, self._plan.on_post, names, s.post.signal != 0)
        for locality in (GLOBAL, POST):
            scope.shared_noise = locality == GLOBAL
            self._run(scope, self._plan.steps[locality])
        self._commit(s, scope)

    def step(self, s: State) -> None:
        scope = Scope(s, lambda s, what: self._load_late(s, what, 1))
        self._commit(s, self._run(scope, self._plan.steps[LOCAL]))

    def on_post(self, s: State) -> None:
        scope, shared = Scope(s, self._load), self._kept("post")
        scope.written.update({name: s["_before_" + name] for name in shared})
        self._commit(s, self._run(scope, self._plan.on_post), shared)

    def relax(self, s: State, elapsed: Tensor) -> None:
        scope = Scope(s, self._load)
        run(self._plan.relax, scope, dt=elapsed, only=self._kept("synapse"))
        self._commit(s, scope)


def _keep_sum(layer: Any, target: str, span: Span) -> None:
    if not isinstance(layer, TextLayer):
        raise span.error("only a layer made from a Neuron has a sum. Read one of its variables.")
    if target not in layer.targets:
        raise span.error(
            f"{declared(layer).label} has no target {target!r}. "
            f"{suggest(target, layer.targets)} To add one "
            f"that only synapses read, make the layer with targets=[{target!r}]."
        )
    layer._keep_sum(target)


def _pooled_name(what: Read) -> str:
    return "_" + "_".join((what[2], *what[:2]))
