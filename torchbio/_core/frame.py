"""One call of a method of equations: what it reads, and what it leaves to be written.

This is the part of a call's meaning that both engines share. The torch engine fills a frame with
tensors, the fused engine with symbols.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.errors import check_choice
from .interfaces import steppable, wiring
from .part import Part
from .script import MethodCall
from .state import State
from .upkeep import warn_untrainable
from .variables import Variable

NEUTRAL = {"sum": 0.0, "max": -torch.inf, "min": torch.inf}
SYNAPSE_GROUPS = ("senders", "receivers", "synapses")


class Frame(ABC):
    """Stands behind a ``State``. Reads are cached, and writes wait until the method has returned.

    ``component`` is the call's own, or a stand-in for it whose constants are symbols.
    """

    # What is in proportion to a spike is 0 without ``only_where`` too. Leaving that out keeps the
    # gradient of a sender that stayed silent, which surrogate gradients need.
    keeps_silent_senders = True

    def __init__(self, call: MethodCall, component: Any) -> None:
        self.call, self.component = call, component
        self.geometry = call.component._geometry
        self.over = call.over
        self.learning = call.context.learn and component.training
        self.frozen = not component.training  # Writes to learned state are dropped.
        self.loaded: dict[str, Tensor] = {}
        self.written: dict[str, tuple[Part, Variable, Tensor]] = {}
        self.puts: list[tuple[Part, Variable, Tensor, Tensor]] = []
        self.sends: list[tuple[str, Tensor]] = []
        self.gate: Tensor | None = None  # All the conditions of `only_where`, joined.
        self.draws = 0
        self.knows_phase = False  # Unless the method asks, the same code serves every phase.

    def evaluate(self) -> Any:
        return steppable(self.component).equations(self.call.method)(State(self), *self.call.args)

    def find(self, path: str, name: str) -> tuple[Part, Variable]:
        part, own = self.call.component._find(path, name)
        return part, part._variables[own]

    def old(self, part: Part, variable: Variable) -> Tensor:
        key = part._path + variable.name
        if key not in self.loaded:
            if variable.depth is not None:
                raise TypeError(f"{part._label}: read {variable.name} with s.take.")
            self.loaded[key] = self.load(part, variable)
        return self.loaded[key]

    def read(self, path: str, name: str) -> Tensor:
        part, own = self.call.component._find(path, name)
        key = part._path + own
        if key in self.written:
            return self.written[key][2]
        return self.loaded[key] if key in self.loaded else self.old(part, part._variables[own])

    def read_end(self, end: str, name: str) -> Tensor:
        key = f"{end}:{name}"
        if key not in self.loaded:
            self.loaded[key] = self.load_end(end, name)
        return self.loaded[key]

    def owner(self, end: str | None) -> Any:
        """Return the call's component, or the layer at one of its ends if there is one."""
        return self.call.component if end is None else wiring(self.call.component).end(end).layer

    def has(self, end: str | None, name: str) -> bool:
        owner = self.owner(end)
        return owner is not None and name in owner._index()

    def write(self, path: str, name: str, value: Tensor | float) -> None:
        part, variable = self.find(path, name)
        if variable.kind == "constant":
            raise AttributeError(f"{part._label}: {name} is a constant; equations cannot write it.")
        self.written[part._path + variable.name] = part, variable, self.typed(value, part, variable)

    def adjust(self, s: State, name: str, value: Tensor) -> None:
        """Let a rule write a constant, which must already vary as much as the value does."""
        part, variable = self.find(s._path, name)
        self.written[part._path + variable.name] = part, variable, self.typed(value, part, variable)

    def depth_of(self, s: State, name: str) -> Any:
        """Count the entries of a table, or of state with a depth."""
        return self.depth(*self.find(s._path, name))

    def put(self, path: str, name: str, entry: Tensor, value: Tensor) -> None:
        part, variable = self.find(path, name)
        if variable.kind == "carried" or not self.frozen:
            entry = entry.clamp(0, self.depth(part, variable) - 1)
            self.puts.append((part, variable, entry, self.typed(value, part, variable)))

    def take(self, path: str, name: str, entry: Tensor) -> Tensor:
        part, variable = self.find(path, name)
        entry = entry.to(torch.int64).clamp(min=0).clamp(max=self.depth(part, variable) - 1)
        return self.load_entry(part, variable, entry)

    def note_rounded(self, duration: Any) -> None:
        """Warn if a duration that is being rounded to whole steps is a constant in training."""
        for part, variable in self.call.component._members() if torch.is_grad_enabled() else ():
            tensor = part._tensor(variable.name)
            if variable.kind == "constant" and tensor.requires_grad:
                if duration is tensor or duration is self.loaded.get(part._path + variable.name):
                    warn_untrainable(part, variable.name, "it is rounded to whole steps")

    def arrived(self) -> Tensor:
        if ":arrived" not in self.loaded:
            self.loaded[":arrived"] = wiring(self.component).delay_line.arriving(State(self))
        return self.loaded[":arrived"]

    def send(self, amount: Tensor, target: str | None) -> None:
        if self.component.scaling is not None:
            amount = amount * self.read(self.component.scaling._path, "scale")
        self.sends.append((target or self.component.target, amount))

    def restrict(self, condition: Tensor) -> None:
        self.gate = condition if self.gate is None else self.gate & condition

    def present(self) -> Tensor | None:
        """Return the mask of a dense matrix in which some synapses are absent, or else None."""
        masked = self.over == "synapse" and "mask" in self.call.component._variables
        return self.read("", "mask") if masked else None

    def check_group(self, over: str) -> None:
        groups = {"unit": ("layer", "pool"), "synapse": SYNAPSE_GROUPS}.get(self.over, ("layer",))
        check_choice(f"{self.geometry.label}: over", over, (*groups, "batch"))

    def reduce(self, how: str, x: Tensor, over: str) -> Tensor:
        self.check_group(over)
        if x.dtype == torch.bool:
            x = x.to(self.real)
        if over == "batch":
            return self.fold(how, x, over) if self.is_batched(x) or how == "sum" else x
        present = self.present()
        return self.fold(how, x if present is None else torch.where(present, x, NEUTRAL[how]), over)

    def mean(self, x: Tensor, over: str) -> Tensor:
        if over == "batch" and not self.is_batched(x):
            return x
        total = self.reduce("sum", x, over)
        if over in SYNAPSE_GROUPS:
            return total / self.reduce("sum", self.constant(1.0), over).clamp(min=1)
        return total / self.count(over)

    def uniform(self, batched: bool) -> Tensor:
        self.draws += 1
        stream = self.call.stream + self.draws
        return self.noise(self.read("", "_seed"), self.read("", "_tick"), stream, batched)

    def any_row(self, condition: Tensor) -> Tensor:
        return (
            self.reduce("max", condition, "batch") > 0 if self.is_batched(condition) else condition
        )

    def results(self, shared_gate: Tensor | None) -> list[tuple[Part, Variable, Tensor]]:
        """List the values to store, after ``only_where``, the mask and the mean over the batch."""
        results = []
        for part, variable, value in self.written.values():
            if variable.kind == "learned" and self.frozen:
                continue
            rowwise = variable.batched or self.is_batched(value)
            spared = self.keeps_silent_senders and variable.name == "_signal"
            if self.gate is not None and rowwise and not spared:
                value = torch.where(self.gate, value, self.old(part, variable))
            if not variable.batched:
                value = self.mean(value, "batch")
                if shared_gate is not None:
                    value = torch.where(shared_gate, value, self.old(part, variable))
            present = self.present() if variable.per == "synapse" else None
            if present is not None:
                value = torch.where(present, value, self.old(part, variable))
            results.append((part, variable, value))
        return results

    def amounts(self) -> list[tuple[str, Tensor]]:
        """List what to send, with zeros where ``only_where`` or the mask excludes a synapse."""
        sends = self.sends
        gate = None if self.keeps_silent_senders and self.call.method == "_send" else self.gate
        for condition in (gate, self.present()) if sends else ():
            if condition is not None:
                sends = [(target, torch.where(condition, x, 0.0)) for target, x in sends]
        return sends

    real: torch.dtype

    @abstractmethod
    def load(self, part: Part, variable: Variable) -> Tensor: ...

    @abstractmethod
    def load_entry(self, part: Part, variable: Variable, entry: Tensor) -> Tensor: ...

    @abstractmethod
    def load_end(self, end: str, name: str) -> Tensor: ...

    @abstractmethod
    def depth(self, part: Part, variable: Variable) -> Any: ...

    @abstractmethod
    def typed(self, value: Tensor | float, part: Part, variable: Variable) -> Tensor: ...

    @abstractmethod
    def constant(self, number: float) -> Tensor: ...

    @abstractmethod
    def external(self) -> Tensor | None: ...

    @abstractmethod
    def input(self, target: str) -> Tensor: ...

    @abstractmethod
    def receives(self, target: str) -> bool: ...

    @abstractmethod
    def total(self, name: str) -> Tensor: ...

    @abstractmethod
    def is_batched(self, x: Tensor) -> bool: ...

    @abstractmethod
    def fold(self, how: str, x: Tensor, over: str) -> Tensor: ...

    @abstractmethod
    def count(self, over: str) -> Any: ...

    @abstractmethod
    def kth(self, x: Tensor, k: Tensor, over: str) -> Tensor: ...

    @abstractmethod
    def row_mean(self, term: Callable[[State], Tensor], path: str) -> Tensor: ...

    @abstractmethod
    def mean_product(self, post: Tensor, pre: Tensor) -> Tensor: ...

    @abstractmethod
    def noise(self, seed: Tensor, tick: Tensor, stream: int, batched: bool) -> Tensor: ...

    @abstractmethod
    def normal(self, u: Tensor, v: Tensor) -> Tensor: ...

    @abstractmethod
    def index(self, per: str) -> Tensor: ...

    def skip_unless(self, condition: Tensor) -> None:  # noqa: B027
        """Take a hint that ``only_where`` excludes all the senders for which a condition fails."""
