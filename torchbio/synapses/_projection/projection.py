from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._core import (
    Component,
    Constant,
    Context,
    Operation,
    Shape,
    StepValues,
    View,
    as_rows,
    as_shape,
    optional_part,
)
from ..._numerics.random import derive_seed, new_seed, sample
from ..._support.errors import check_choice
from .._growth import GrowthRule
from .._parts import RuleContract, SynapseModel, SynapticPart
from .._patterns.basic import AllToAll, Ends, Pattern, connect
from .._scaling import NetInputScaling
from .growing import Growing
from .receiver import Receiver

# From this share of all pairs on, a matrix with a mask is faster than compressed rows.
_DENSE_FROM = 0.3
_KINDS = {"rule": RuleContract, "synapse": SynapseModel, "growth": GrowthRule}


def _as_view(end: Any) -> View:
    if isinstance(end, View):
        return end
    if isinstance(end, Component):
        return View(end, end._geometry.shapes["unit"])
    return View(None, as_shape("Projection", end))


def _same_units(pre: View, post: View) -> np.ndarray:
    if pre.layer is None or pre.layer is not post.layer:
        return np.full(pre.size, -1)
    receiver = np.full(pre.layer.size, -1)
    receiver[post._numbers().numpy()] = np.arange(post.size)
    return receiver[pre._numbers().numpy()]


class Projection(Growing):
    """Synapses from one layer, or view of a layer, to another.

    ``Network.connect`` makes one and takes the same arguments. Made directly, a projection maps
    ``[batch, *sender]`` to ``[batch, *receiver]`` one step at a time, like an ``nn.Linear`` with
    delays and dynamics, and ``learn()`` applies its rule.

    The variables and constants of its rule, synapse model and scaling are its attributes too.
    ``projection[j]`` reads and sets those of the synapses into one receiver.

    Args:
        sender: A layer, a view, or a shape.
        receiver: Likewise.
        pattern: Which pairs are connected. All of them by default.
        weight: A number, a ``[post, pre]`` matrix, one value per synapse in the order of
            ``indices()``, or a ``torch.distributions`` object. By default the pattern's weights, else
            uniform on 0.25 to 0.75 into a Leabra layer, else 1.
        rule: How the weights learn.
        synapse: What the synapses transmit, if not ``weight`` times the signal.
        growth: How synapses are created and pruned.
        target: The receiver's input to deliver to. By default its first, unless it has one for
            the sender's kind of signal.
        delay: In ms, in any of the forms of ``weight``. It is the whole latency, rounded to steps,
            and at least one step.
        abs: The plain gain of the net-input scaling.
        rel: The relative weight of the net-input scaling.
        scaling: A ``NetInputScaling``, or False for none. By default there is one into Leabra layers.
        storage: ``"dense"``, ``"sparse"``, or ``"auto"`` to go by the share of pairs connected.
        name: For messages, and its key in a network.
        seed: For the pattern, weights, delays and noise. By default from torch's global generator.

    Attributes:
        weight: An ``nn.Parameter`` with ``requires_grad=False``: ``[post, pre]`` in dense storage,
            flat in sparse, and the kernel of a shared ``Convolution``. In Leabra it is the effective
            weight.
    """

    def __new__(
        cls, sender: Any = None, receiver: Any = None, pattern: Any = None, **_: Any
    ) -> Any:
        special = pattern._projection_type() if isinstance(pattern, Pattern) else None
        return super().__new__(special if special and cls is Projection else cls)

    def __init__(
        self,
        sender: nn.Module | View | Shape,
        receiver: nn.Module | View | Shape,
        pattern: Pattern | None = None,
        *,
        weight: Constant | Distribution | None = None,
        rule: RuleContract | None = None,
        synapse: SynapseModel | None = None,
        growth: GrowthRule | None = None,
        target: str | None = None,
        delay: Constant | Distribution = 0.0,
        abs: Constant | None = None,
        rel: Constant | None = None,
        scaling: NetInputScaling | bool | None = None,
        storage: str = "auto",
        name: str = "Projection",
        seed: int | None = None,
    ) -> None:
        pre, post = _as_view(sender), _as_view(receiver)
        defaults = {} if post.layer is None else post.layer.projection_defaults(pre.layer)
        pattern = defaults.get("pattern", AllToAll()) if pattern is None else pattern
        if not isinstance(pattern, Pattern):
            raise TypeError(
                f"{name}: the pattern must be a Pattern such as OneToOne(), not {pattern!r}."
            )
        check_choice(f"{name}: storage", storage, ("auto", "dense", "sparse"))
        targets = ("exc",) if post.layer is None else post.layer.targets
        if not targets:
            raise ValueError(f"{name}: {post.layer._label} takes no input from projections.")
        target = target or defaults.get("target", targets[0])
        check_choice(f"{name}: target", target, targets)
        rule = optional_part(f"{name}: rule", rule, RuleContract, lambda: None)
        synapse = defaults.get("synapse") if synapse is None else synapse
        synapse = optional_part(f"{name}: synapse", synapse, SynapseModel, lambda: None)
        defaults = defaults if synapse is None else {**defaults, **synapse.projection_defaults()}
        growth = optional_part(f"{name}: growth", growth, GrowthRule, lambda: None)
        if growth is not None and "growth" in defaults:
            raise ValueError(
                f"{name}: give growth=, or a synapse that creates and prunes, not both."
            )
        scaling = defaults.get("scaling") if scaling is None else scaling
        scaling = optional_part(f"{name}: scaling", scaling, NetInputScaling, NetInputScaling)
        if scaling is None and (abs is not None or rel is not None):
            raise ValueError(f"{name}: abs and rel belong to net-input scaling; pass scaling=True.")
        for part in (rule, synapse, growth):
            _check_ends(name, part, pre, post)

        seed = new_seed() if seed is None else seed
        rng = np.random.default_rng(derive_seed(seed, "pattern"))
        connections = connect(
            pattern, Ends(pre.shape, post.shape, rng, _same_units(pre, post)), name
        )
        few = connections is not None and len(connections) < _DENSE_FROM * pre.size * post.size
        sparse = storage == "sparse" or (
            storage == "auto" and (few or growth is not None or "growth" in defaults)
        )
        with torch.device("cpu"):
            super().__init__(name, pre, post, connections, sparse=sparse)
        self._target = target
        self._mirrors = bool(defaults.get("mirror"))
        self._peers: list[Projection] = [self]
        self._step_is_open = False  # `forward` has taken a step, and `learn` has not yet seen it.
        self._tensor("_seed").fill_(derive_seed(seed, "noise"))
        for layer in (post.layer, pre.layer):
            if layer is not None:
                self._step_ms = layer.dt
                self._set_constant("_dt", layer.dt)

        generator = torch.Generator().manual_seed(derive_seed(seed, "values"))
        if weight is None and connections is not None and connections.weight is not None:
            weight = self._from_list(connections.weight)
        del connections
        self._weights_given = weight is not None
        self.weight = self._drawn(
            "weight", defaults.get("weight", 1.0) if weight is None else weight, generator
        )
        self.add_constant("delay", self._drawn("delay", delay, generator), minimum=0)
        self.growth = None
        self._expect_delays_of(growth or defaults.get("growth"))
        self.scaling, self.synapse, self.rule = scaling, synapse, rule
        if growth is not None:
            self.growth = growth
        for constant, value in (("abs", abs), ("rel", rel)):
            if value is not None:
                self.scaling._set_constant(constant, value)
        model = (pre if post.layer is None else post).layer
        if model is not None:
            self.to(model._tensor("_dt").device)

    def _drawn(self, name: str, value: Any, generator: torch.Generator) -> Any:
        if isinstance(value, Distribution):
            return sample(value, tuple(self.weight.shape)[::-1], generator).t()
        return value if isinstance(value, nn.Parameter) else self._per_synapse(name, value)

    @property
    def sender(self) -> Any:
        """The sending layer, or the view of it; None for a projection made from shapes."""
        return self._pre.layer if self._pre._is_whole else self._pre

    @property
    def receiver(self) -> Any:
        """The receiving layer, or the view of it."""
        return self._post.layer if self._post._is_whole else self._post

    @property
    def target(self) -> str:
        return self._target

    def _siblings(self, name: str) -> list[Projection]:
        place = (self._post.layer, self.target)
        working = (p for p in self._peers if p is self or not p.lesioned)
        return [p for p in working if (p._post.layer, p.target) == place and name in p._index()]

    def _mirror(self, opposite: Projection) -> None:
        """Take the weights of the opposite projection's synapses between the same two units."""

        def pairs(projection: Projection, flip: bool) -> Tensor:
            post, pre = (index.cpu() for index in projection.indices())
            units = (projection._post._numbers()[post], projection._pre._numbers()[pre])
            return units[flip] * self._pre.layer.size + units[not flip]  # type: ignore[no-any-return]

        if self.weight.is_meta:
            return
        full = [p.size == p._pre.layer.size * p._post.layer.size for p in (self, opposite)]
        full.append(self.storage != "shared")
        if all(full) and all(
            view._is_whole for p in (self, opposite) for view in (p._pre, p._post)
        ):
            self.set_weight(opposite.dense().T)
            return
        theirs, order = pairs(opposite, True).sort()
        if len(theirs):
            ours = pairs(self, False)
            found = torch.searchsorted(theirs, ours).clamp(max=len(theirs) - 1)
            mirrored = opposite._as_list(opposite.weight.detach()).cpu()[order[found]]
            own = self._as_list(self.weight.detach()).cpu()
            self._take_mirrored(torch.where(theirs[found] == ours, mirrored, own))

    def _take_mirrored(self, values: Tensor) -> None:
        self.set_weight(self._from_list(values))

    def _set_other(self, name: str, value: Any) -> None:
        if name not in _KINDS:
            super()._set_other(name, value)
            return
        part = optional_part(f"{self._label}: {name}", value, _KINDS[name], lambda: None)
        if name == "rule" and isinstance(part, GrowthRule):
            raise TypeError(f"{self._label}: pass {type(part).__name__} as growth=, not as rule=.")
        _check_ends(self._label, part, self._pre, self._post)
        before = getattr(self, name, None)
        super()._set_other(name, part)
        try:
            self._take_part(name)
        except Exception:
            for inner in getattr(self, name)._parts():
                inner._geometry = None
            self._modules[name] = before
            self._changed()
            raise

    def _set_state(self, name: str, value: Any) -> None:
        if name != "weight":
            super()._set_state(name, value)
        elif isinstance(value, nn.Parameter):
            if value.shape != self.weight.shape:
                shapes = f"{tuple(self.weight.shape)}, not {tuple(value.shape)}"
                raise ValueError(f"{self._label}: a parameter for weight must have shape {shapes}.")
            self._parameters["weight"] = value
            self._changed()
        else:
            tensor = self._per_synapse(name, value).detach()
            present = self._buffers.get("mask")
            if present is not None and tensor.shape == present.shape:
                tensor = torch.where(present.to(tensor.device), tensor, 0)
            super()._set_state(name, tensor)
            if present is not None and tensor.shape != present.shape:
                self._store(name, torch.where(present, tensor.to(present.device), 0))
            self._rederive()

    def set_weight(self, weight: Constant) -> None:
        """Set the weights from a number, a ``[post, pre]`` matrix, or one value per synapse.

        Values for absent synapses are ignored.
        """
        self._set_state("weight", weight.detach() if isinstance(weight, Tensor) else weight)

    def dense(self, name: str = "weight") -> Tensor:
        """A copy of a synaptic variable as ``[..., post, pre]``, with 0 where there is no synapse."""
        return self._as_matrix(self._per_synapse_now(name))

    def __getitem__(self, receiver: int) -> Receiver:
        if not -self._post.size <= receiver < self._post.size:
            raise IndexError(
                f"{self._label} has {self._post.size} receivers, so no number {receiver}."
            )
        return Receiver(self, receiver % self._post.size)

    def _run(self, operations: list[Operation], step_values: StepValues) -> None:
        if self._geometry.in_graph and not step_values.wants_grad:
            self._detach()
        with torch.set_grad_enabled(step_values.wants_grad):
            for operation in operations:
                operation.run(step_values)

    def _start_alone(
        self, pre: Any, post: Any, *, learning: bool = False
    ) -> tuple[StepValues, bool]:
        """Get ready for a call by itself. Also tells whether the input had a batch dimension."""
        given, sizes = {}, []
        for side, view, values in (("pre", self._pre, pre), ("post", self._post, post)):
            named = values if isinstance(values, Mapping) else {"output": values, "signal": values}
            for name, value in named.items() if values is not None else ():
                tensor, lead = as_rows(f"{self._label}: {side}", value, view.shape)
                tensor = tensor.flatten(lead).to(self.weight.device, self.weight.dtype)
                given[f"{side}.{name}"] = tensor
                sizes += [len(tensor)] * lead
            if values is None and view.layer is not None and (side == "pre" or not sizes):
                sizes += [view.layer._geometry.batch] * (not given)
        if len(set(sizes)) > 1:
            raise ValueError(f"{self._label}: the inputs have different batch sizes, {sizes}.")
        batch = sizes[0] if sizes else 1
        if not any(v.batched and v.name[0:5] not in ("_seen", "_sums") for _, v in self._members()):
            self._geometry.running = False  # Without state of its own, any batch size will do.
        self._check_batch(batch)
        wanted = any(t.requires_grad for t in given.values()) or self._needs_grad()
        if pre is None and self._pre.layer is not None:
            wanted = wanted or self._pre.layer._needs_grad()
        # A rule adds nothing to a graph, but must leave whole the one that there is.
        step_values = StepValues(
            self._geometry.in_graph if learning else wanted and torch.is_grad_enabled()
        )
        step_values.given = given
        self._begin(batch, step_values.wants_grad)
        return step_values, bool(sizes)

    def forward(self, x: Tensor | None = None) -> Tensor:
        """Transmit for one step, and return what the receivers get.

        Args:
            x: The senders' rates or spikes. By default, the sending layer's.
        """
        step_values, batched = self._start_alone(x, None)
        context = Context(learn=False)
        self._run([*self._scale_stages(context), *self._before_cells(context)], step_values)
        self._run(self._after_cells(context), step_values)
        self._tensor("_tick").add_(1)
        self.__dict__["_step_is_open"] = True
        shape = self._post.shape if self._post.layer is None else self._post.layer.shape
        key = ("" if self._post.layer is None else self._post.layer._key, self.target)
        rows = self._geometry.batch // self._geometry.positions
        output = step_values.inputs.get(key, self.weight.new_zeros(rows, *shape))
        output = self._post._select(output.flatten(1)).unflatten(1, self._post.shape)
        return output if batched else output[0]

    def learn(
        self,
        pre: Tensor | Mapping[str, Tensor] | None = None,
        post: Tensor | Mapping[str, Tensor] | None = None,
    ) -> None:
        """Apply the rule once, outside a network: one step of a per-step rule, or one trial's update.

        A growth rule has its turn too. After a call of the projection, the rule learns from that step.
        Otherwise time moves on by one.

        Args:
            pre: The senders' output, or their variables by name. By default, the layer's own.
            post: Likewise for the receivers.
        """
        if self.rule is None and self.growth is None:
            raise ValueError(f"{self._label} has no learning rule; make it with rule=.")
        with torch.no_grad():
            step_values, _ = self._start_alone(pre, post, learning=True)
        calls, clock = self._rule_stages(Context()), self._tensor("_tick")
        if self._key:  # The clock is the network's.
            self._run(calls, step_values)
            return
        if self._step_is_open:
            clock.sub_(1)
        else:
            calls = self._launch_stages(Context()) + calls
        self.__dict__["_step_is_open"] = False
        try:
            self._run(self._turn("before_step", Context()) + calls, step_values)
        finally:
            clock.add_(1)
        self._run(self._turn("after_step", Context()), step_values)

    def _restart(self) -> None:
        super()._restart()
        self.__dict__["_step_is_open"] = False

    def extra_repr(self) -> str:
        ends = f"{self._pre.shape} -> {self._post.shape}"
        return f"{ends}, target={self.target!r}, storage={self.storage!r}, {super().extra_repr()}"


def _check_ends(label: str, part: SynapticPart | None, pre: View, post: View) -> None:
    if part is None:
        return
    kind = type(part).__name__
    for view, names, events in (
        (pre, part.reads_pre, ("on_pre", "efficacy")),
        (post, part.reads_post, ("on_post",)),
    ):
        if view.layer is None:
            continue
        for name in names:
            if name not in view.layer._index():
                raise ValueError(f"{label}: {kind} reads {name}, which {view.layer._label} lacks.")
        if any(map(part._defines, events)) and view.layer.sends != "spikes":
            raise ValueError(f"{label}: {kind} needs spikes, but {view.layer._label} sends rates.")
