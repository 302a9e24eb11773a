"""Runs a method of equations on real tensors."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._numerics import random
from .._support.errors import check_choice
from .frame import NEUTRAL, Frame
from .interfaces import steppable
from .modes import is_differentiated, is_exporting, is_transformed
from .part import Part
from .script import MethodCall, StepValues
from .state import State
from .variables import Variable, broadcasts_to

_FOLDS: dict[str, Callable[..., Tensor]] = {"sum": torch.sum, "max": torch.amax, "min": torch.amin}


def _apart_from(values: list[Tensor], buffers: list[Tensor]) -> list[Tensor]:
    """Return the values, with a copy of each that may share memory with one of the buffers."""
    if not buffers:
        return values
    if not torch.compiler.is_compiling():  # The compiler drops the copies that it does not need.
        with contextlib.suppress(NotImplementedError):  # Under vmap, memory cannot be seen.
            taken = {buffer.untyped_storage() for buffer in buffers}
            return [x.clone() if x.untyped_storage() in taken else x for x in values]
    return [x.clone() for x in values]


class TorchFrame(Frame):
    """The frame of a layer's method."""

    gathers = False  # Whether `view` copies a sender's or receiver's variable to each synapse.

    def __init__(self, call: MethodCall, step_values: StepValues) -> None:
        super().__init__(call, call.component)
        self.step_values = step_values
        self.model: Tensor = call.component._tensor("_dt")
        self.real = self.model.dtype
        self.rank = self.geometry.rank

    def evaluate(self) -> Any:
        plain, compiled = self.component._upkeep().modes
        mode = compiled if plain and torch.compiler.is_dynamo_compiling() else plain
        if mode is None:
            return super().evaluate()
        with mode():
            return super().evaluate()

    def view(self, tensor: Tensor, per: str) -> Tensor:
        """Give a stored variable a shape that broadcasts against all others."""
        stored, view = self.geometry.shapes[per], self.geometry.views[per]
        if stored == view or tensor.dim() == 0:
            return tensor
        return tensor.reshape(tuple(tensor.shape[: tensor.dim() - len(stored)]) + view)

    def unview(self, value: Tensor, part: Part, variable: Variable, old: Tensor) -> Tensor:
        """Give a computed value the shape in which its variable is stored."""
        if value.shape == old.shape:
            return value
        rows = tuple(old.shape[:1]) if variable.batched else ()
        try:
            return value.expand(rows + self.geometry.views[str(variable.per)]).reshape(old.shape)
        except RuntimeError:
            raise ValueError(
                f"{part._label}: {variable.name} has one value per {variable.per}, but was given "
                f"a tensor of shape {tuple(value.shape)}."
            ) from None

    def load(self, part: Part, variable: Variable) -> Tensor:
        tensor = part._tensor(variable.name)
        return tensor if variable.kind == "constant" else self.view(tensor, str(variable.per))

    def load_entry(self, part: Part, variable: Variable, entry: Tensor) -> Tensor:
        table = part._tensor(variable.name)

        def view(x: Tensor) -> Tensor:
            return x if variable.kind == "constant" else self.view(x, str(variable.per))

        if entry.dim() == 0:
            return view(table.index_select(0, entry.reshape(1))[0])
        size = math.prod(table.shape[1:])
        places = view(torch.arange(size, device=table.device).reshape(table.shape[1:]))
        return table.reshape(-1)[entry * size + places]

    def load_end(self, end: str, name: str) -> Tensor:
        raise AttributeError(f"{self.geometry.label}: only a projection has s.{end}.")

    def total(self, name: str) -> Tensor:
        raise AttributeError(f"{self.geometry.label}: only a projection has s.total.")

    def depth(self, part: Part, variable: Variable) -> int:
        return len(part._tensor(variable.name))

    def typed(self, value: Tensor | float, part: Part, variable: Variable) -> Tensor:
        dtype = variable.dtype or self.real
        if not isinstance(value, Tensor):
            return self.model.new_full((), value, dtype=dtype)
        return value if value.dtype == dtype else value.to(dtype)

    def constant(self, number: float) -> Tensor:
        return self.model.new_full((), number)

    def external(self) -> Tensor | None:
        return None if self.call.cursor is None else self.call.cursor.current()

    def input(self, target: str) -> Tensor:
        check_choice(f"{self.geometry.label}: the target", target, self.component.targets)
        arrived = self.step_values.inputs.get((self.component._key, target))
        return self.constant(0.0) if arrived is None else self.widened(arrived)

    def widened(self, x: Tensor) -> Tensor:
        """Convert to the component's type, because autocast narrows that of a matrix product."""
        return x if x.dtype == self.real else x.to(self.real)

    def receives(self, target: str) -> bool:
        check_choice(f"{self.geometry.label}: the target", target, self.component.targets)
        delivered = (self.component._key, target) in self.step_values.inputs
        return delivered or steppable(self.component).receives(target)

    def is_batched(self, x: Tensor) -> bool:
        return bool(x.dim() > self.rank)

    def whole(self, x: Tensor) -> Tensor:
        """Expand ``x`` to every element that this method runs over."""
        rows = tuple(x.shape[:1]) if self.is_batched(x) else ()
        shape = rows + self.extent()
        return x if x.shape == shape else x.expand(shape)

    def extent(self) -> tuple[int, ...]:
        return tuple(self.geometry.views[self.over])

    def dims(self, over: str) -> tuple[int, ...]:
        pooled = over == "pool" and "pool" in self.geometry.shapes
        return (-2, -1) if pooled else tuple(range(-self.rank, 0))

    def fold(self, how: str, x: Tensor, over: str) -> Tensor:
        if over != "batch":
            return _FOLDS[how](self.whole(x), self.dims(over), keepdim=True)
        if not self.is_batched(x):
            return x * self.count("batch")
        return self.over_ranks(how, _FOLDS[how](x.expand(self.geometry.batch, *x.shape[1:]), 0))

    def mean(self, x: Tensor, over: str) -> Tensor:
        if over not in ("layer", "pool") or x.dtype != self.real:
            return super().mean(x, over)
        self.check_group(over)
        return self.whole(x).mean(self.dims(over), keepdim=True)

    def over_ranks(self, how: str, local: Tensor) -> Tensor:
        share = self.geometry.share
        return local if share is None else share.combine(how, local, NEUTRAL[how])

    def count(self, over: str) -> int:
        if over == "batch":
            share = self.geometry.share
            return int(self.geometry.batch if share is None else share.total)
        return math.prod([self.extent()[d] for d in self.dims(over)])

    def kth(self, x: Tensor, k: Tensor, over: str) -> Tensor:
        check_choice(f"{self.geometry.label}: over", over, ("layer", "pool"))
        dims = self.dims(over)
        x, k = torch.broadcast_tensors(self.whole(x), k.to(torch.int64))
        ordered = x.flatten(dims[0]).sort(descending=True).values
        place = k.flatten(dims[0])[..., :1].clamp(1, ordered.shape[-1]) - 1
        found = ordered.gather(-1, place).reshape(tuple(x.shape[: dims[0]]) + (1,) * len(dims))
        if not is_differentiated(x):
            return found
        # Values that tie share the gradient, as they do in a maximum. The sort would pick one of them.
        tied = (x == found) | found.isnan()
        return torch.where(tied, x, -torch.inf).amax(dims, keepdim=True)

    def row_mean(self, term: Callable[[State], Tensor], path: str) -> Tensor:
        rows = self.geometry.batch
        total = None
        for row in range(rows):
            value = self.mean(term(State(Row(self, row), path)), "batch")
            total = value if total is None else total + value
        assert total is not None
        total, rows = self.over_ranks("sum", total), self.count("batch")
        return total if rows == 1 else total / rows

    def mean_product(self, post: Tensor, pre: Tensor) -> Tensor:
        return self.mean(post * pre, "batch")

    def places(self) -> Tensor:
        """Return the position in memory of every element that this method runs over."""
        return torch.arange(math.prod(self.extent()), device=self.model.device).reshape(
            self.extent()
        )

    def noise(self, seed: Tensor, tick: Tensor, stream: int, batched: bool) -> Tensor:
        places = self.places()
        if batched:
            rows = torch.arange(self.geometry.batch, device=places.device)
            rows = (rows + self.read("", "_first_row")) * places.numel()
            places = rows.reshape((-1,) + (1,) * self.rank) + places
        return random.uniform(seed, tick, stream, places, self.real)

    def normal(self, u: Tensor, v: Tensor) -> Tensor:
        return random.normal(u, v)

    def index(self, per: str) -> Tensor:
        per = self.geometry.aliases.get(per, per)
        shape = self.geometry.shapes[per]
        numbers = torch.arange(math.prod(shape), device=self.model.device).reshape(shape)
        return self.view(numbers, per)

    def commit(self) -> None:
        """Store what was written."""
        results = self.results(None if self.gate is None else self.any_row(self.gate))
        if self.step_values.wants_grad:
            self.rebind(results)
            return
        if is_exporting():  # A program's buffers must not gather a graph from call to call.
            results = [(part, variable, x.detach()) for part, variable, x in results]
            self.puts = [(part, variable, at, x.detach()) for part, variable, at, x in self.puts]
        values = self.lasting([value for *_, value in results])
        copies = [self.aligned(x, p, v) for (p, v, _), x in zip(results, values, strict=True)]
        for part, variable, entry, value in self.puts:
            table = part._tensor(variable.name)
            table.index_copy_(
                0, entry.reshape(1), self.unview(value, part, variable, table[0])[None]
            )
        for buffer, value in copies:
            buffer.copy_(value)

    def lasting(self, values: list[Tensor]) -> list[Tensor]:
        """Copy those values that storing the results in place would otherwise overwrite."""
        changing = [self.loaded[key] for key in self.written if key in self.loaded]
        return values if self.step_values.wants_grad else _apart_from(values, changing)

    def aligned(self, value: Tensor, part: Part, variable: Variable) -> tuple[Tensor, Tensor]:
        """Return a variable's memory and its new value, in shapes that fit each other."""
        old = part._tensor(variable.name)
        # Gathered values are one per synapse, even if there are just as many synapses as units.
        if (value.shape == old.shape and not self.gathers) or not value.dim():
            return old, value
        if variable.per != "synapse" and not self.gathers:
            view = self.old(part, variable)
            if broadcasts_to(value.shape, view.shape):
                return view, value
        return old, self.unview(value, part, variable, old)

    def rebind(self, results: list[tuple[Part, Variable, Tensor]]) -> None:
        """Store the results as new tensors, because autograd still needs the old ones."""
        stores = [(p, v, self.unview(x, p, v, p._tensor(v.name))) for p, v, x in results]
        self.geometry.in_graph = True
        for part, variable, entry, value in self.puts:
            table = part._tensor(variable.name)
            row = self.unview(value, part, variable, table[0])[None]
            part._buffers[variable.name] = table.index_copy(0, entry.reshape(1), row)
        for part, variable, value in stores:
            if variable.kind != "carried" and is_transformed():
                raise RuntimeError(
                    f"{part._label}: {variable.name} is learned state, which cannot change under "
                    "torch.func's transforms. Call eval() first."
                )
            if variable.name in part._parameters:
                self.component._write_parameter(part._tensor(variable.name), value.detach())
            else:
                part._buffers[variable.name] = (
                    value if variable.kind == "carried" else value.detach()
                )


class Row:
    """A frame that shows one row of the batch, without the batch dimension."""

    def __init__(self, frame: TorchFrame, row: int) -> None:
        self.frame, self.row = frame, row

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.frame, name)
        if name not in ("read", "read_end", "arrived", "take", "uniform"):
            return member
        return lambda *args: self.pick(member(*args))

    def pick(self, x: Tensor) -> Tensor:
        return x[min(self.row, len(x) - 1)] if self.frame.is_batched(x) else x
