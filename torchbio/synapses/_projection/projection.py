"""``Projection``: how one is made, and what users can ask of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._core import (
    Constant,
    Lesionable,
    Part,
    Shape,
    StepValues,
    Units,
    View,
    as_tensor,
    declared,
    guarded,
    is_dead,
    is_traced,
    optional_part,
    steppable,
)
from ..._numerics.random import derive_seed, new_seed
from ..._support.errors import check_choice
from .._growth import GrowthRule
from .._parts import RuleContract, SynapseModel, SynapticPart
from .._patterns.basic import AllToAll, Ends, Pattern, connect
from .._patterns.connections import Connections
from .._patterns.matrix import is_sparse
from .._scaling import NetInputScaling
from .._synapse_frame import SynapseFrame
from .alone import learn_alone, transmit_alone
from .delays import DelayLine
from .ends import as_view, check_ends, same_units
from .geometry import SynapseGeometry
from .layouts import Dense, Rows
from .receiver import Receiver
from .retiming import Retiming
from .rewiring import Rewirer
from .wiring import ProjectionWiring

# From this share of all pairs on, a matrix with a mask is faster than compressed rows.
_DENSE_FROM = 0.3
_KINDS = {"rule": RuleContract, "synapse": SynapseModel, "growth": GrowthRule}


class Projection(Lesionable):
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
        weight: A number, a dense or sparse ``[post, pre]`` matrix, one value per synapse in the
            order of ``indices()``, or a ``torch.distributions`` object. By default the pattern's
            weights, else uniform on 0.25 to 0.75 into a Leabra layer, else 1.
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

    weight: nn.Parameter
    delay: Tensor
    rule: Any
    synapse: Any
    growth: Any
    scaling: Any
    _geometry: SynapseGeometry
    _frame_type, _steppable_type, _intact_per = SynapseFrame, ProjectionWiring, "projection"
    _switches = ("delay",)
    _windows: Any = None
    _growing: StepValues | None = None  # This is set while the growth rule has its turn.
    # What the weights were drawn from, and with which seed.
    _first_weight: Distribution | None = None
    _draw_seed = 0
    _index_writes: tuple[int, ...] = (0, 0)  # The writes to its compressed rows that are known.
    _mirrored: int | None = None  # The place among its peers of the one that it first mirrored.
    _born_full = False  # If the mask came later, what was saved before then has none.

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
        pre, post = as_view(sender), as_view(receiver)
        defaults = {} if post.layer is None else post.layer.projection_defaults(pre.layer)
        pattern = defaults.get("pattern", AllToAll()) if pattern is None else pattern
        if not isinstance(pattern, Pattern):
            raise TypeError(
                f"{name}: the pattern must be a Pattern such as OneToOne(), not {pattern!r}."
            )
        check_choice(f"{name}: storage", storage, ("auto", "dense", "sparse"))
        targets = ("exc",) if post.layer is None else post.layer.targets
        if not targets:
            raise ValueError(
                f"{name}: {declared(post.layer).label} takes no input from projections."
            )
        rule = optional_part(f"{name}: rule", rule, RuleContract, lambda: None)
        synapse = defaults.get("synapse") if synapse is None else synapse
        synapse = optional_part(f"{name}: synapse", synapse, SynapseModel, lambda: None)
        defaults = defaults if synapse is None else {**defaults, **synapse.projection_defaults()}
        target = target or (defaults["target"] if defaults.get("target") in targets else targets[0])
        check_choice(f"{name}: target", target, targets)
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
            check_ends(name, part, pre, post)

        seed = new_seed() if seed is None else seed
        rng = np.random.default_rng(derive_seed(seed, "pattern"))
        connections = connect(
            pattern, Ends(pre.shape, post.shape, rng, same_units(pre, post)), name
        )
        few = connections is not None and len(connections) < _DENSE_FROM * pre.size * post.size
        sparse = storage == "sparse" or (
            storage == "auto" and (few or growth is not None or "growth" in defaults)
        )
        with torch.device("cpu"):
            self._make_synapses(name, pre, post, connections, sparse)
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
            weight = self._layout.from_list(connections.weight)
        del connections
        self._weights_given = weight is not None
        weight = defaults.get("weight", 1.0) if weight is None else weight
        self.weight = self._drawn("weight", weight, generator)
        self._draw_seed = seed
        if isinstance(weight, Distribution):
            self._first_weight, self._firsts = weight, {}
        self.add_constant("delay", self._drawn("delay", delay, generator), minimum=0)
        self.growth = None
        grower = growth or defaults.get("growth")
        if grower is not None and grower._values.get("delay") is not None:
            self._rewirer.expect_delay(grower._values["delay"])
        self.scaling, self.synapse, self.rule = scaling, synapse, rule
        if growth is not None:
            self.growth = growth
        for constant, value in (("abs", abs), ("rel", rel)):
            if value is not None:
                declared(self.scaling).set(constant, value)
        model = (pre if post.layer is None else post).layer
        if model is not None:
            self.to(steppable(model).model.device)

    def _make_synapses(
        self, label: str, pre: View, post: View, connections: Connections | None, sparse: bool
    ) -> None:
        """Start the module. Its geometry decides on the layout, which then makes the tensors."""
        shape = (post.size, pre.size)
        if sparse and connections is None:
            connections = Connections.from_mask(torch.ones(shape, dtype=torch.bool))
        rows = replace(connections, weight=None) if sparse and connections is not None else None
        super().__init__(self._make_geometry(label, shape, rows), None)
        self._geometry.projection = self
        self._pre, self._post = pre, post
        self._cache: dict[Any, Any] = {}  # The layout keeps what it derives from connections here.
        self._listed: list[Any] = [-1, []]  # The rewirer keeps its list of variables here.
        if (layer := (pre if post.layer is None else post).layer) is not None:
            self.to(dtype=steppable(layer).model.dtype)
        self._layout.allocate(connections)

    def _make_geometry(self, label: str, shape: Any, rows: Connections | None) -> SynapseGeometry:
        return SynapseGeometry.of(label, shape, rows)

    @property
    def _layout(self) -> Any:
        return Dense(self) if self._geometry.sparse is None else Rows(self)

    @property
    def _delay_line(self) -> DelayLine:
        return DelayLine(self)

    @property
    def _rewirer(self) -> Rewirer:
        return Rewirer(self)

    @property
    def _wiring(self) -> ProjectionWiring:
        return ProjectionWiring(self)

    def _drawn(self, name: str, value: Any, generator: torch.Generator) -> Any:
        if isinstance(value, Distribution):
            return self._layout.draw(value, generator)
        return value if isinstance(value, nn.Parameter) else self._per_synapse(name, value)

    def _from_sparse(self, name: str, value: Any) -> Any:
        return self._layout.from_sparse(name, value) if is_sparse(value) else value

    def _per_synapse(self, name: str, value: Any) -> Tensor:
        """Bring a value in any of the forms that ``weight`` takes into the shape of the weights."""
        tensor = as_tensor(f"{self._label}: {name}", self._from_sparse(name, value))
        if tuple(tensor.shape) == self._post.shape + self._pre.shape:
            tensor = tensor.reshape(self._post.size, self._pre.size)
        return self._layout.accept(name, tensor)

    @property
    def sender(self) -> Any:
        """The sending layer, or the view of it; None for a projection made from shapes."""
        return self._pre.layer if Units(self._pre).is_whole else self._pre

    @property
    def receiver(self) -> Any:
        """The receiving layer, or the view of it."""
        return self._post.layer if Units(self._post).is_whole else self._post

    @property
    def target(self) -> str:
        return self._target

    @property
    def storage(self) -> str:
        """``"dense"``: per-synapse tensors are ``[post, pre]``. ``"sparse"``: they are flat."""
        return self._layout.name

    @property
    def size(self) -> int:
        """The number of synapses."""
        return self._layout.count()

    @guarded()
    def indices(self) -> tuple[Tensor, Tensor]:
        """The flat receiver and sender of each synapse, sender by sender, as sparse storage has them."""
        return self._layout.indices()

    @guarded()
    def lesion(self) -> None:
        """Neither transmit nor learn until ``unlesion``, and leave the net input to the others.

        Signals that are under way are lost. A lesion is part of the ``state_dict``.
        """
        self._set_intact(False)

    @property
    def lesioned(self) -> bool:
        """Whether the projection, or the whole of either of its layers, is lesioned."""
        return self._dead or is_dead(self._pre.layer) or is_dead(self._post.layer)

    @property
    def _learns(self) -> bool:
        by_synapse = self.synapse is not None and self.synapse._learns
        return self.rule is not None or self.growth is not None or by_synapse

    def _attach(self, part: Part, path: str) -> Part:
        is_template = isinstance(part, SynapticPart) and part._is_template
        return super()._attach(part._unbound_copy() if is_template else part, path)

    def _check_dt(self, dt: float, source: str) -> None:
        super()._check_dt(dt, source)
        for part in self._parts():
            if isinstance(part, SynapticPart):
                part._check_step(dt)

    def _set_constant(self, name: str, value: Any) -> None:
        if name not in ("delay", "_dt") or "delay" not in self._variables:
            super()._set_constant(name, value)
            return
        before, lags = self._home(name).get(name), None
        if before is not None:
            before = before if isinstance(before, nn.Parameter) else before.clone()
            kept, lags = before.detach().clone(), Retiming(self).lags()
        super()._set_constant(name, self._from_sparse(name, value))
        try:
            self._delay_line.fit(lags)
        except ValueError:
            if before is not None:
                with torch.no_grad():
                    before.copy_(kept)
                super()._set_constant(name, before)
                self._delay_line.fit()
            raise

    def _set_other(self, name: str, value: Any) -> None:
        if name in ("row_start", "receiver_of"):
            raise AttributeError(
                f"{self._label}: change {name} with create_synapses and prune_synapses."
            )
        if name not in _KINDS:
            super()._set_other(name, value)
            return
        part = optional_part(f"{self._label}: {name}", value, _KINDS[name], lambda: None)
        if name == "rule" and isinstance(part, GrowthRule):
            raise TypeError(f"{self._label}: pass {type(part).__name__} as growth=, not as rule=.")
        check_ends(self._label, part, self._pre, self._post)
        before = getattr(self, name, None)
        super()._set_other(name, part)
        try:
            self._wiring.take_part(name)
        except Exception:
            for inner in getattr(self, name)._parts():
                inner._geometry = None
            self._modules[name] = before
            self._changed()
            raise

    def _set_state(self, name: str, value: Any) -> None:
        if name in self._derived:
            raise ValueError(
                f"{self._label}: {name} is parametrized or pruned, so set what it is computed from."
            )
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
                self._store(name, torch.where(present, tensor.to(self.weight), 0))
            self._wiring.rederive()
            if not self._geometry.used:
                vars(self).update(_first_weight=None, _mirrored=None)

    def _take_derived(self, name: str, value: Tensor) -> None:
        present = self._buffers.get("mask") if name == "weight" else None
        super()._take_derived(name, value if present is None else value * present)
        if name == "delay" and not is_traced():
            self._delay_line.fit(self._cache.get("lags"), refuse=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        delay = self._tensor("delay") if "delay" in self._variables else None
        if delay is not None and not (delay.is_cpu or delay.is_meta or "delay" in self._derived):
            self._delay_line.follow()  # Now, or the first run on a GPU would have to wait for it.
        return self

    def _begin(self, batch: int, wants_grad: bool) -> None:
        if "weight" in self._derived and self.training and self._learns:
            raise RuntimeError(
                f"{self._label}: a rule cannot change weights that parametrize or prune compute. "
                "Use the rule's own bounds and prune_synapses, or call eval()."
            )
        if not is_traced():
            if self._geometry.sparse is not None:
                Rows(self).follow()
            self._delay_line.follow()
        super()._begin(batch, wants_grad)

    @guarded()
    def set_weight(self, weight: Constant) -> None:
        """Set the weights from a number, a ``[post, pre]`` matrix, or one value per synapse.

        Values for absent synapses are ignored.
        """
        self._set_state("weight", weight.detach() if isinstance(weight, Tensor) else weight)

    @guarded()
    def dense(self, name: str = "weight") -> Tensor:
        """A copy of a synaptic variable as ``[..., post, pre]``, with 0 where there is no synapse."""
        self._wiring.update_derived()
        return self._layout.as_matrix(self._wiring.per_synapse_now(name))

    def __getitem__(self, receiver: int) -> Receiver:
        if not -self._post.size <= receiver < self._post.size:
            raise IndexError(
                f"{self._label} has {self._post.size} receivers, so no number {receiver}."
            )
        return Receiver(self, receiver % self._post.size)

    @guarded()
    def has_synapses(self, post: Any, pre: Any) -> Tensor:
        """For each pair of a flat receiver and a flat sender, whether a synapse joins them."""
        return self._rewirer.has(post, pre)

    @guarded()
    def create_synapses(self, post: Any, pre: Any, weight: Any, **values: Any) -> None:
        """Add synapses. Those that exist keep their state, and signals under way still arrive.

        Args:
            post: The flat number of each new synapse's receiver. It broadcasts against ``pre``.
            pre: That of its sender.
            weight: A number, one value per new synapse, a ``[post, pre]`` matrix, or a
                ``torch.distributions`` object.
            **values: Likewise for ``delay``, and for the constants and variables of the rule and the
                synapse model. A constant that differs between synapses must be given. State starts
                at its first value.

        Raises:
            ValueError: If a pair is connected already, or given twice. Nothing is changed then.
        """
        self._rewirer.create(post, pre, {"weight": weight, **values})

    @guarded()
    def prune_synapses(self, post: Any, pre: Any = None) -> None:
        """Remove synapses, with their state. What was under way to them is lost.

        Args:
            post: The flat number of each synapse's receiver. Or, alone, booleans that are true for the
                synapses to remove: a ``[post, pre]`` matrix, or one per synapse, as in
                ``projection.weight < 0.1``.
            pre: The flat number of each synapse's sender. It broadcasts against ``post``.

        Raises:
            ValueError: If a pair that is given by number has no synapse. Nothing is changed then.
        """
        self._rewirer.prune(post, pre)

    @guarded("Calling a projection")
    def forward(self, x: Tensor | None = None) -> Tensor:
        """Transmit for one step, and return what the receivers get.

        Args:
            x: The senders' rates or spikes. By default, the sending layer's.
        """
        return transmit_alone(self, x)

    @guarded("learn")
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
        learn_alone(self, pre, post)

    def _restart(self) -> None:
        super()._restart()
        self.__dict__["_step_is_open"] = False

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        lags, count = Retiming(self).lags(), self.weight.numel()
        self._layout.prepare_load(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._layout.recount()
        same = lags is None or lags.numel() == 1 or count == self.weight.numel()
        self._delay_line.fit(lags if same else None, refuse=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def extra_repr(self) -> str:
        ends = f"{self._pre.shape} -> {self._post.shape}"
        return f"{ends}, target={self.target!r}, storage={self.storage!r}, {super().extra_repr()}"
