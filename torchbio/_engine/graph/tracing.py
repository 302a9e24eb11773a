"""Runs a method of equations on symbols, which gives its graph and the stores that it asks for."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn.utils.parametrize import type_before_parametrizations

from ..._core import Frame, MethodCall, Part, Reads, State, Variable, declared, steppable, wiring
from ..._support.errors import check_choice
from .alarms import Alarm, zero_divisors
from .authors import author
from .freezing import check_repeats
from .memory import CurrentRow, Inbox, Member
from .spaces import SENDER, Domain, LayerSpace, Space, SynapseSpace, synapse_space
from .symbols import Symbol, cast, walk
from .values import KINDS, ONE, ZERO, Buffer, Memory, Number, Size, Unfusable, Value

Fed = frozenset[tuple[str, str]]  # The (layer, target) pairs to which some projection sends.


@dataclass(eq=False)
class Write:
    """``buffer[index] = value``, for every element of a domain."""

    buffer: Buffer
    index: Value
    domain: Domain
    value: Symbol
    adds: bool = False
    offset: Symbol | None = None  # Added to the index, to pick an entry of state with a depth.
    gated: bool = True


class Trace(Frame):
    """A frame of symbols. Where the base class says ``Tensor``, these stand in."""

    keeps_silent_senders = False

    def __init__(self, call: MethodCall, fed: Fed, single: bool) -> None:
        super().__init__(call, call.component)
        self.own, self.fed = steppable(call.component), fed
        self.real = self.own.model.dtype
        if self.real not in KINDS:
            raise Unfusable(f"the type {self.real}")
        self.kind = KINDS[self.real]
        self.space: Space = (
            LayerSpace(self.geometry, single)
            if call.over == "unit"
            else synapse_space(call.component, single, call.over)
        )
        self.inputs: dict[str, Symbol] = {}
        self.hint: Any = None
        self.component = self.stand_in(call.component)
        self.is_users = False  # Some of the code that it runs may be a user's.

    def evaluate(self) -> Any:
        reads = Reads(self.call.component.modules())
        self.is_users = reads.found
        if reads.found:
            check_repeats(reads, self.attempt)
            self.component = self.stand_in(self.call.component)
        return super().evaluate()

    def attempt(self) -> tuple[list[Any], Hashable]:
        """Run the method, forget what it did to the frame, and return that and the plain attributes."""
        before = {name: copy.copy(x) for name, x in vars(self).items() if type(x) in (list, dict)}
        before.update(gate=self.gate, draws=self.draws, hint=self.hint)
        results = [super().evaluate(), self.gate]
        for entry in (*self.written.values(), *self.puts, *self.sends):
            results += [x for x in entry if isinstance(x, Symbol | str | Variable)]
        vars(self).update(before)
        twins = (vars(twin).items() for twin in self.component.modules())
        numbers = (x for each in twins for x in each if isinstance(x[1], int | float))
        return results, repr([x for x in numbers if x[0] != "_revision"])

    def stand_in(self, module: nn.Module) -> nn.Module:
        """A shallow copy of a module tree, whose tensors are symbols."""
        # A part keeps what a parametrization computes as a buffer, which the plain class reads.
        plain = type_before_parametrizations(module) if isinstance(module, Part) else type(module)
        twin: nn.Module = object.__new__(plain)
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
        if isinstance(module, Part) and (variable := declared(module).variables.get(name)):
            return self.old(module, variable)
        member = Member(module, name)
        shape, views = tuple(member.tensor().shape), self.geometry.views
        if math.prod(shape) != 1 and (self.over != "unit" or shape != views["unit"]):
            raise Unfusable(f"{member.label}, a tensor that is neither one number nor one per unit")
        domain = self.space.domain("unit", False) if math.prod(shape) > 1 else frozenset()
        return self.element(self.space.buffer(name, member), self.space.index(domain), domain)

    def symbol(self, op: str, args: tuple[Any, ...], kind: str, **more: Any) -> Any:
        return Symbol(op, args, kind, self.kind, **more)

    def element(self, buffer: Buffer, index: Value, domain: Domain, *offset: Symbol) -> Any:
        memory = buffer.memory
        load = self.symbol("load", (*offset, index), memory.kind, domain=domain, source=buffer)
        load.scalar &= isinstance(memory, Member) and memory.tensor().dim() <= len(offset)
        return load

    def given(self, value: Value, domain: Domain = frozenset()) -> Any:
        return self.symbol("given", (value,), value.kind, domain=domain)

    def place(self, part: Part, variable: Variable) -> tuple[Buffer, Value, Domain]:
        buffer = self.space.buffer(declared(part).path + variable.name, Member(part, variable.name))
        domain = self.space.domain(str(variable.per), variable.batched)
        return buffer, self.space.index(domain), domain

    def load(self, part: Part, variable: Variable) -> Any:
        return self.element(*self.place(part, variable))

    def load_entry(self, part: Part, variable: Variable, entry: Any) -> Any:
        buffer, index, domain = self.place(part, variable)
        return self.element(buffer, index, domain, self.offset(entry, domain))

    def offset(self, entry: Any, domain: Domain) -> Any:
        return cast(entry, "i64") * self.given(self.space.count(domain))

    def depth(self, part: Part, variable: Variable) -> Any:
        name, owner = self.place(part, variable)[0].name + "depth", declared(part)
        return self.given(Size(name, lambda: len(owner.tensor(variable.name))))

    def load_end(self, end: str, name: str) -> Any:
        space = self.space
        assert isinstance(space, SynapseSpace)
        part, variable = space.wiring.end(end).find(name)
        buffer = self.end_buffer(end, part, variable)
        value = self.element(buffer, *space.layer_index(end, str(variable.per), variable.batched))
        exists = space.exists(SENDER) if end == "pre" and variable.per != "layer" else None
        if exists is None:
            return value
        return torch.where(self.given(exists, value.domain), value, cast(0, value.kind, self.kind))

    def end_buffer(self, end: str, part: Part, variable: Variable) -> Buffer:
        return self.space.buffer(f"{end}_{variable.name}", Member(part, variable.name))

    def total(self, name: str) -> Any:
        terms = []
        for sibling in wiring(self.call.component).siblings(name):
            part, variable = steppable(sibling).find(name)
            member = Member(part, variable.name)
            if member.tensor().numel() != 1:
                raise Unfusable(f"s.total of {name}, which is not one number")
            terms.append(self.element(self.space.buffer(member.name, member), ZERO, frozenset()))
        return sum(terms[1:], terms[0])

    def typed(self, value: Any, part: Part, variable: Variable) -> Any:
        return cast(value, KINDS[variable.dtype or self.real], self.kind)

    def constant(self, number: float) -> Any:
        return cast(number, self.kind, self.kind)

    def for_each_unit(self, name: str, memory: Memory) -> Any:
        domain = self.space.domain("unit", True)
        return self.element(self.space.buffer(name, memory), self.space.index(domain), domain)

    def external(self) -> Any:
        cursor = self.call.cursor
        return None if cursor is None else self.for_each_unit("ext", CurrentRow(cursor, self.kind))

    def is_fed(self, target: str) -> bool:
        check_choice(f"{self.geometry.label}: the target", target, self.component.targets)
        return (self.own.name, target) in self.fed

    def input(self, target: str) -> Any:
        if not self.is_fed(target) or self.call.method != "_step":
            return self.constant(0.0)
        if target not in self.inputs:
            inbox = Inbox.of(self.call.component, target)
            self.inputs[target] = self.for_each_unit(f"input_{target}", inbox)
        return self.inputs[target]

    def receives(self, target: str) -> bool:
        return self.is_fed(target)

    def is_batched(self, x: Any) -> bool:
        return "b" in x.domain

    def reduction(self, how: str, args: tuple[Any, ...], over: str) -> Any:
        axes = frozenset(self.space.groups[over])
        domain = frozenset().union(*(a.domain for a in args))
        if over != "batch":
            domain |= self.space.domain(self.over, False)
        return self.symbol("reduce", args, args[0].kind, domain=domain - axes, source=(how, axes))

    def fold(self, how: str, x: Any, over: str) -> Any:
        if over == "batch" and not self.is_batched(x):
            return x * self.count(over)
        if not author():
            return self.reduction(how, (x,), over)
        if how == "sum":
            return self.reduction(how, (cast(x, "i64") if x.kind == "i32" else x,), over)
        return self.unless_nan(self.reduction(how, (x,), over), x, 1, over)

    def unless_nan(self, found: Any, x: Any, rank: Any, over: str) -> Any:
        """A back end's comparisons pass over a NaN, while for torch it comes before all numbers."""
        if x.kind[0] != "f":
            return found
        count = self.reduction("sum", (cast(x != x, "i32"),), over)
        return torch.where((count > 0) & (count >= rank), math.nan, found)

    def mean(self, x: Any, over: str) -> Any:
        mean: Any = super().mean(x, over)
        # The mean of what is written to learned state is taken after the user's code has returned.
        return mean.exact if self.is_users and over == "batch" and mean is not x else mean

    def count(self, over: str) -> Any:
        extents = (self.space.extents[axis] for axis in self.space.groups[over])
        return self.given(math.prod(extents, start=ONE))  # type: ignore[call-overload]

    def kth(self, x: Any, k: Any, over: str) -> Any:
        check_choice(f"{self.geometry.label}: over", over, ("layer", "pool"))
        k = cast(k, "i64", self.kind)
        if k.domain.intersection(self.space.groups[over]):
            raise Unfusable(f"s.kth with a k that varies within the {over}")
        if not author() or x.kind[0] != "f":
            return self.reduction("kth", (x, k), over)
        found = self.reduction("kth", (torch.where(x != x, math.inf, x), k), over)
        return self.unless_nan(found, x, k.clamp(max=self.count(over)), over)

    def row_mean(self, term: Callable[[State], Any], path: str) -> Any:
        return self.mean(term(State(self, path)), "batch")

    def mean_product(self, post: Any, pre: Any) -> Any:
        return self.mean(post * pre, "batch")

    def noise(self, seed: Any, tick: Any, stream: int, batched: bool) -> Any:
        """The position of a draw is ``first row * elements in a row + index``."""
        domain = self.space.domain(self.over, batched)
        first = self.read("", "_first_row") * batched
        position = (first, self.space.count(domain - {"b"}), self.space.index(domain))
        args = (seed, tick, Number(stream, "i32"), *position, Number(0.0, self.kind))
        return self.symbol("uniform", args, self.kind, domain=domain)

    def normal(self, u: Any, v: Any) -> Any:
        return self.symbol("normal", (u, v), self.kind)

    def index(self, per: str) -> Any:
        domain = self.space.domain(self.geometry.aliases.get(per, per), False)
        return self.given(self.space.index(domain), domain)

    def skip_unless(self, condition: Any) -> None:
        self.hint = condition

    def writes(self) -> tuple[list[Write], list[Symbol]]:
        """The stores, and conditions without which those for a sender or receiver change nothing."""
        shared_gate = None if self.gate is None else self.any_row(self.gate)
        space, writes = self.space, []
        value: Any
        for part, variable, value in self.results(shared_gate):
            if value is not self.loaded.get(declared(part).path + variable.name):
                writes.append(Write(*self.place(part, variable), value))
        for part, variable, entry, value in self.puts:
            buffer, index, domain = self.place(part, variable)
            value = value if variable.batched else self.mean(value, "batch")
            offset = self.offset(entry, domain)
            writes.append(Write(buffer, index, domain, value, offset=offset, gated=False))
        for target, value in self.amounts():
            assert isinstance(space, SynapseSpace)
            buffer = space.buffer(f"to_{target}", Inbox.of(space.wiring.post.layer, target))
            index, domain = space.layer_index("post", "unit", True)
            domain |= space.domain(self.over, True)
            writes.append(Write(buffer, index, domain, value, adds=True))
        for target in self.component.targets if self.call.method == "_step" else ():
            if self.is_fed(target):
                load, zero = self.input(target), self.constant(0.0)
                writes.append(Write(load.source, load.args[0], load.domain, zero, gated=False))
        for write in writes:
            if not write.value.domain <= write.domain:
                raise Unfusable(
                    f"a value for {write.buffer.name[:-1]} that varies more than it can"
                )
        hints = [] if self.hint is None else [self.hint, self.any_row(self.hint)]
        gates: list[Any] = [] if self.gate is None else [self.gate, shared_gate, *hints]
        return writes, gates

    def alarms(self, writes: list[Write]) -> list[Write]:
        """The store that notes a division of whole numbers by zero, if the writes may have one."""
        zero = zero_divisors([x for w in writes for x in (w.value, w.offset) if x is not None])
        if zero is None:
            return []
        # In the domain of another store, it needs no loops of its own.
        domain = min(
            (w.domain for w in writes if zero.domain <= w.domain), key=len, default=zero.domain
        )
        alarm = Alarm(self.geometry.label, self.space.count(domain))
        buffer, index = self.space.buffer("alarm", alarm), self.space.index(domain)
        return [Write(buffer, index, domain, self.element(buffer, index, domain) | zero)]

    def sinks(self, writes: list[Write]) -> dict[str, Memory]:
        """The targets whose input is only added to a variable that is used in no other way.

        Projections could add to that variable at once. The result maps each target to it.
        """
        values = [write.value for write in writes]
        graph = walk(values) if self.inputs else []
        uses = Counter([*values, *(used for symbol in graph for used in symbol.inputs)])
        found = {}
        for target, load in self.inputs.items():
            for total in (s for s in graph if s.op == "add" and any(a is load for a in s.inputs)):
                for other in (a for a in total.inputs if a is not load and a.op == "load"):
                    alike = (other.kind, other.domain) == (load.kind, load.domain)
                    rewritten = any(write.buffer is other.source for write in writes)
                    if alike and rewritten and not other.inputs and uses[load] == uses[other] == 1:
                        found[target] = other.source.memory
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
