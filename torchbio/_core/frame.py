"""One call of a method of equations: what it reads, and what it leaves to be written.

This is the part of a call's meaning that both engines share. The torch engine fills a frame with
tensors, the fused engine with symbols.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._support.errors import check_choice
from .state import State
from .variables import Variable

if TYPE_CHECKING:
    from .part import Part
    from .script import MethodCall

NEUTRAL = {"sum": 0.0, "max": -torch.inf, "min": torch.inf}
SYNAPSE_GROUPS = ("senders", "receivers", "synapses")


class Frame(ABC):
    def __init__(self, call: MethodCall, component: Any) -> None:
        self.call = call
        self.component = (
            component  # The call's component, or a stand-in for it whose constants are symbols.
        )
        self.geometry = call.component._geometry
        self.over = call.over
        self.learning = call.context.learn and component.training
        self.frozen = not component.training  # Writes to learned state are dropped.
        self.loaded: dict[str, Tensor] = {}
        self.written: dict[str, tuple[Part, Variable, Tensor]] = {}
        self.puts: list[tuple[Part, Variable, Tensor, Tensor]] = []
        self.sends: list[tuple[str, Tensor]] = []
        self.gate: Tensor | None = None
        self.draws = 0
        self.knows_phase = False  # If not, the same code serves every phase.

    def evaluate(self) -> Any:
        return getattr(self.component, self.call.method)(State(self), *self.call.args)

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

    def has(self, end: str | None, name: str) -> bool:
        component = (
            self.call.component if end is None else getattr(self.call.component, "_" + end).layer
        )
        return component is not None and name in component._index()

    def write(self, path: str, name: str, value: Tensor | float) -> None:
        part, variable = self.find(path, name)
        if variable.kind == "constant":
            raise AttributeError(f"{part._label}: {name} is a constant; equations cannot write it.")
        self.written[part._path + variable.name] = (
            part,
            variable,
            self.typed(value, part, variable),
        )

    def adjust(self, path: str, name: str, value: Tensor) -> None:
        """A rule's write to a constant. The constant must already vary as much as the value does."""
        part, variable = self.find(path, name)
        self.written[part._path + variable.name] = part, variable, self.typed(value, part, variable)

    def put(self, path: str, name: str, entry: Tensor, value: Tensor) -> None:
        part, variable = self.find(path, name)
        if variable.kind == "carried" or not self.frozen:
            entry = entry.clamp(0, self.depth(part, variable) - 1)
            self.puts.append((part, variable, entry, self.typed(value, part, variable)))

    def take(self, path: str, name: str, entry: Tensor) -> Tensor:
        part, variable = self.find(path, name)
        entry = entry.to(torch.int64).clamp(min=0).clamp(max=self.depth(part, variable) - 1)
        return self.load_entry(part, variable, entry)

    def arrived(self) -> Tensor:
        if ":arrived" not in self.loaded:
            self.loaded[":arrived"] = self.component._arriving(State(self))
        return self.loaded[":arrived"]

    def send(self, amount: Tensor, target: str | None) -> None:
        if self.component.scaling is not None:
            amount = amount * self.read(self.component.scaling._path, "scale")
        self.sends.append((target or self.component.target, amount))

    def restrict(self, condition: Tensor) -> None:
        self.gate = condition if self.gate is None else self.gate & condition

    def present(self) -> Tensor | None:
        """Which synapses of a dense matrix exist, where not all do."""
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
        """The values to store, after the gate, the mask and the mean over the batch."""
        results = []
        for part, variable, value in self.written.values():
            if variable.kind == "learned" and self.frozen:
                continue
            rowwise = variable.batched or self.is_batched(value)
            if self.gate is not None and rowwise:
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
        """What to send, after the gate and the mask."""
        sends = self.sends
        for condition in (self.gate, self.present()) if sends else ():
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
        """A hint that the gate holds only for senders for which this does."""
