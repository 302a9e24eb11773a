"""Runs a method of equations on symbols, which gives its graph and the stores that it asks for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..._core import Frame, MethodCall, Part, State, Variable, wiring
from ..._support.errors import check_choice
from .arguments import Argument, Header, Member, Scratch
from .spaces import Domain, LayerSpace, Space, SynapseSpace, synapse_space
from .symbols import KINDS, Symbol, Unfusable, cast, walk

Fed = frozenset[tuple[str, str]]  # The (layer, target) pairs to which some projection sends.


@dataclass(eq=False)
class Write:
    """``array[index] = value``, for every element of a domain."""

    array: str
    index: str
    domain: Domain
    value: Symbol
    adds: bool = False
    offset: Symbol | None = None  # Added to the index, to pick an entry of state with a depth.
    gated: bool = True


def input_of(layer: Any, target: str) -> Scratch:
    """Where projections add up what they deliver. The layer's step empties it."""
    geometry = layer._geometry
    kind = KINDS[layer._tensor("_dt").dtype]
    return Scratch((id(layer), ":input", target), kind, lambda: geometry.batch * layer.size)


class Trace(Frame):
    """A frame of symbols. Where the base class says ``Tensor``, these stand in."""

    def __init__(self, stage: MethodCall, fed: Fed, single: bool) -> None:
        component = stage.component
        super().__init__(stage, component)
        self.real = component._tensor("_dt").dtype
        if self.real not in KINDS:
            raise Unfusable(f"the type {self.real}")
        self.kind = KINDS[self.real]
        self.fed = fed
        self.space: Space = (
            LayerSpace(component, single)
            if stage.over == "unit"
            else synapse_space(component, single, stage.over)
        )
        self.preamble: list[str] = []
        self.inputs: dict[str, Symbol] = {}
        self.hint: Any = None
        self.component = self.stand_in(component)

    def stand_in(self, module: nn.Module) -> nn.Module:
        """A shallow copy of a module tree, whose tensors are symbols."""
        twin = object.__new__(type(module))
        members = twin.__dict__
        members.update(module.__dict__)
        members["_modules"] = {
            name: None if child is None else self.stand_in(child)
            for name, child in module._modules.items()
        }
        for home in ("_buffers", "_parameters"):
            members[home] = _Lazy(module.__dict__[home], lambda name: self.member(module, name))
        if isinstance(module, Part):
            members["_set_constant"] = members["_set_state"] = _refuse_assignment
        return twin

    def member(self, module: nn.Module, name: str) -> Any:
        if isinstance(module, Part) and name in module._variables:
            return self.old(module, module._variables[name])
        argument = Member(module, name)
        shape, views = tuple(argument.home[name].shape), self.geometry.views
        if math.prod(shape) != 1 and (self.over != "unit" or shape != views["unit"]):
            raise Unfusable(
                f"{argument.label}, a tensor that is neither one number nor one per unit"
            )
        domain = self.space.domain("unit", False) if math.prod(shape) > 1 else frozenset()
        return self.element(self.space.array(name, argument), self.space.index(domain), domain)

    def symbol(self, op: str, code: str, args: tuple[Any, ...], kind: str, **more: Any) -> Any:
        return Symbol(op, code, args, kind, self.kind, **more)

    def element(self, array: str, index: str, domain: Domain, *args: Symbol) -> Any:
        kind = self.space.arguments[array].kind
        return self.symbol("load", f"{array}[{index}]", args, kind, domain=domain, source=array)

    def number(self, code: str) -> Any:
        return self.symbol("size", code, (), "i64")

    def place(self, part: Part, variable: Variable) -> tuple[str, str, Domain]:
        array = self.space.array(part._path + variable.name, Member(part, variable.name))
        domain = self.space.domain(str(variable.per), variable.batched)
        return array, self.space.index(domain), domain

    def load(self, part: Part, variable: Variable) -> Any:
        return self.element(*self.place(part, variable))

    def load_entry(self, part: Part, variable: Variable, entry: Any) -> Any:
        array, index, domain = self.place(part, variable)
        return self.element(array, "{0} + " + index, domain, self.offset(entry, domain))

    def offset(self, entry: Any, domain: Domain) -> Any:
        return cast(entry, "i64") * self.number(self.space.count(domain))

    def depth(self, part: Part, variable: Variable) -> Any:
        array = self.place(part, variable)[0]
        return self.number(
            self.space.size(array + "depth", lambda: len(part._tensor(variable.name)))
        )

    def load_end(self, end: str, name: str) -> Any:
        assert isinstance(self.space, SynapseSpace)
        part: Any
        part, found = wiring(self.call.component).end(end).find(name)
        own = found.name
        variable = part._variables[own]
        array = self.space.array(f"{end}_{own}", Member(part, own))
        value = self.element(array, *self.space.layer_index(end, variable.per, variable.batched))
        exists = self.space.exists("i") if end == "pre" and variable.per != "layer" else None
        if exists is None:
            return value
        condition = self.symbol("size", exists, (), "bool", domain=value.domain)
        return torch.where(
            condition, value, self.symbol("number", f"{value.kind}(0)", (), value.kind)
        )

    def total(self, name: str) -> Any:
        terms = []
        for sibling in wiring(self.call.component).siblings(name):
            part, own = sibling._find("", name)
            if part._tensor(own).numel() != 1:
                raise Unfusable(f"s.total of {name}, which is not one number")
            terms.append(self.element(self.space.array(own, Member(part, own)), "0", frozenset()))
        return sum(terms[1:], terms[0])

    def typed(self, value: Any, part: Part, variable: Variable) -> Any:
        return cast(value, KINDS[variable.dtype or self.real], self.kind)

    def constant(self, number: float) -> Any:
        return cast(number, self.kind, self.kind)

    def external(self) -> Any:
        if self.call.cursor is None:
            return None
        header = self.space.array("ext_tape", Header(self.call.cursor))
        self.preamble = [f"ext = {self.kind}_at({header}[0])"]
        domain = self.space.domain("unit", True)
        code = f"ext[{self.space.index(domain)}]"
        return self.symbol("load", code, (), self.kind, domain=domain, source="ext")

    def input(self, target: str) -> Any:
        component = self.call.component
        check_choice(f"{self.geometry.label}: the target", target, component.targets)
        if (component._key, target) not in self.fed or self.call.method != "_step":
            return self.constant(0.0)
        if target not in self.inputs:
            array = self.space.array(f"input_{target}", input_of(component, target))
            domain = self.space.domain("unit", True)
            self.inputs[target] = self.element(array, self.space.index(domain), domain)
        return self.inputs[target]

    def receives(self, target: str) -> bool:
        check_choice(f"{self.geometry.label}: the target", target, self.component.targets)
        return (self.call.component._key, target) in self.fed

    def is_batched(self, x: Any) -> bool:
        return "b" in x.domain

    def reduction(self, how: str, args: tuple[Any, ...], over: str) -> Any:
        axes = frozenset(self.space.groups[over])
        domain = frozenset().union(*(a.domain for a in args))
        if over != "batch":
            domain |= self.space.domain(self.over, False)
        x = args[0]
        return self.symbol("reduce", "", args, x.kind, domain=domain - axes, source=(how, axes))

    def fold(self, how: str, x: Any, over: str) -> Any:
        if over == "batch" and not self.is_batched(x):
            return x * self.count(over)
        return self.reduction(how, (x,), over)

    def count(self, over: str) -> Any:
        extents = [self.space.extents[axis] for axis in self.space.groups[over]]
        return self.number(" * ".join(extents))

    def kth(self, x: Any, k: Any, over: str) -> Any:
        check_choice(f"{self.geometry.label}: over", over, ("layer", "pool"))
        return self.reduction("kth", (x, cast(k, "i64", self.kind)), over)

    def row_mean(self, term: Callable[[State], Any], path: str) -> Any:
        return self.mean(term(State(self, path)), "batch")

    def mean_product(self, post: Any, pre: Any) -> Any:
        return self.mean(post * pre, "batch")

    def noise(self, seed: Any, tick: Any, stream: int, batched: bool) -> Any:
        domain = self.space.domain(self.over, batched)
        first = self.read("", "_first_row") * batched
        place = f"{{2}} * {self.space.count(domain - {'b'})} + {self.space.index(domain)}"
        code = f"uniform({{0}}, {{1}}, {stream}, {place}, {self.kind}(0.0))"
        return self.symbol("uniform", code, (seed, tick, first), self.kind, domain=domain)

    def normal(self, u: Any, v: Any) -> Any:
        return self.symbol("normal", "normal({0}, {1})", (u, v), self.kind)

    def index(self, per: str) -> Any:
        domain = self.space.domain(self.geometry.aliases.get(per, per), False)
        return self.symbol("size", f"i64({self.space.index(domain)})", (), "i64", domain=domain)

    def skip_unless(self, condition: Any) -> None:
        self.hint = condition

    def writes(self) -> tuple[list[Write], list[Symbol]]:
        """The stores, and conditions without which those for a sender or receiver change nothing."""
        shared_gate = None if self.gate is None else self.any_row(self.gate)
        writes = []
        value: Any
        for part, variable, value in self.results(shared_gate):
            if value is not self.loaded.get(part._path + variable.name):
                writes.append(Write(*self.place(part, variable), value))
        entry: Any
        for part, variable, entry, value in self.puts:
            array, index, domain = self.place(part, variable)
            value = value if variable.batched else self.mean(value, "batch")
            writes.append(
                Write(array, index, domain, value, False, self.offset(entry, domain), False)
            )
        for target, value in self.amounts():
            assert isinstance(self.space, SynapseSpace)
            array = self.space.array(
                f"to_{target}", input_of(self.call.component._post.layer, target)
            )
            index, domain = self.space.layer_index("post", "unit", True)
            writes.append(
                Write(array, index, domain | self.space.domain(self.over, True), value, True)
            )
        if self.call.method == "_step":
            for target in self.call.component.targets:
                if (self.call.component._key, target) in self.fed:
                    load = self.input(target)
                    index, zero = self.space.index(load.domain), self.constant(0.0)
                    writes.append(Write(load.source, index, load.domain, zero, gated=False))
        for write in writes:
            if not write.value.domain <= write.domain:
                raise Unfusable(f"a value for {write.array[:-1]} that varies more than it can")
        hints = [] if self.hint is None else [self.hint, self.any_row(self.hint)]
        gates: list[Any] = [] if self.gate is None else [self.gate, shared_gate, *hints]
        return writes, gates

    def sinks(self, writes: list[Write]) -> dict[str, Argument]:
        """For each input that is only added to a variable, which is used in no other way, that one."""
        values = [write.value for write in writes]
        graph = walk(values) if self.inputs else []
        uses = Counter([*values, *(used for symbol in graph for used in symbol.inputs)])
        found = {}
        for target, load in self.inputs.items():
            for total in (s for s in graph if s.op == "add" and any(a is load for a in s.inputs)):
                for other in (a for a in total.inputs if a is not load and a.op == "load"):
                    alike = not other.args and (other.kind, other.domain) == (
                        load.kind,
                        load.domain,
                    )
                    rewritten = any(write.array == other.source for write in writes)
                    if alike and rewritten and uses[load] == uses[other] == 1:
                        found[target] = self.space.arguments[other.source]
        return found


class _Lazy(dict[str, Any]):
    """A module's buffers or parameters, turned into symbols when they are read."""

    def __init__(self, tensors: dict[str, torch.Tensor | None], read: Callable[[str], Any]) -> None:
        super().__init__(tensors)
        self.read = read

    def __getitem__(self, name: str) -> Any:
        return None if super().__getitem__(name) is None else self.read(name)


def _refuse_assignment(name: str, value: Any) -> None:
    raise Unfusable(f"an assignment to self.{name} (write s.{name})")
