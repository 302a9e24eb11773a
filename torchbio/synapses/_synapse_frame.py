"""Runs a projection's equations on real tensors.

In a matrix, a sender's variable is a row vector and a receiver's a column, and they broadcast. In
sparse storage they are gathered, so that all values have one element per synapse.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import NEUTRAL, SYNAPSE_GROUPS, MethodCall, Part, StepValues, TorchFrame, Variable
from ._indexing import add_up, gather

_SIDES = {"senders": "post", "receivers": "pre"}
_SCATTERS = {"sum": "sum", "max": "amax", "min": "amin"}


class SynapseFrame(TorchFrame):
    def __init__(self, call: MethodCall, step_values: StepValues) -> None:
        super().__init__(call, step_values)
        self.gathers = self.over == "synapse" and self.rank == 1
        self.wiring = self.component._wiring

    def view(self, tensor: Tensor, per: str) -> Tensor:
        if self.gathers and per in ("pre", "post"):
            return gather(tensor, self.wiring.layout.unit_of(per))
        return super().view(tensor, per)

    def unview(self, value: Tensor, part: Part, variable: Variable, old: Tensor) -> Tensor:
        each_synapse = value.shape[-1:] == self.extent()
        if self.gathers and variable.per in ("pre", "post") and each_synapse:
            # A unit without synapses has no value among these, and keeps its old one.
            units = self.wiring.layout.unit_of(variable.per).expand(*old.shape[:-1], -1)
            if value.requires_grad:
                # An old value that equals the new would take some of its gradient.
                old = old.scatter(-1, units, -math.inf)
            return old.scatter_reduce(-1, units, value.expand_as(units), "amax", include_self=False)
        return super().unview(value, part, variable, old)

    def load(self, part: Part, variable: Variable) -> Tensor:
        if part is self.component and variable.name == "weight" and self.step_values.wants_grad:
            return self.wiring.layout.weight_for_graph()
        return super().load(part, variable)

    def load_end(self, end: str, name: str) -> Tensor:
        units, key = self.wiring.end(end), f"{end}.{name}"
        if key not in self.step_values.given and name in ("output", "signal"):
            key = f"{end}.{'signal' if name == 'output' else 'output'}"
        if key in self.step_values.given:
            values = self.step_values.given[key]
        elif units.layer is None:
            raise ValueError(
                f"{self.geometry.label} has no layer to read {end}.{name} from, so pass it in."
            )
        else:
            values = units.read(name)
        return values if values.dim() == 0 else self.view_end(values, end)

    def view_end(self, values: Tensor, end: str) -> Tensor:
        shared = values.shape[-1] != self.geometry.shapes[end][0]
        return self.view(values[..., 0], "projection") if shared else self.view(values, end)

    def total(self, name: str) -> Tensor:
        terms = [getattr(sibling, name) for sibling in self.wiring.siblings(name)]
        total: Tensor = sum(terms[1:], terms[0])
        return total

    def dims(self, over: str) -> tuple[int, ...]:
        return {"senders": (-1,), "receivers": (-2,)}.get(over) or super().dims(over)

    def fold(self, how: str, x: Tensor, over: str) -> Tensor:
        if not self.gathers or over not in SYNAPSE_GROUPS:
            return super().fold(how, x, over)
        x = self.whole(x)
        side = _SIDES.get(over)
        if side is None:
            # The padding gives a result even if there is no synapse.
            padded = torch.nn.functional.pad(x, (0, 1), value=NEUTRAL[how])
            folded: Tensor = getattr(padded, _SCATTERS[how])(-1, keepdim=True)
            return folded
        units, (count,) = self.wiring.layout.unit_of(side), self.geometry.shapes[side]
        if how == "sum":
            return self.view(add_up(x, units, count), side)
        start = x.new_full((*x.shape[:-1], count), NEUTRAL[how])
        return self.view(start.scatter_reduce(-1, units.expand_as(x), x, _SCATTERS[how]), side)

    def mean_product(self, post: Tensor, pre: Tensor) -> Tensor:
        both = self.is_batched(post) and self.is_batched(pre)
        if not both:
            return self.mean(post, "batch") * self.mean(pre, "batch")
        if self.gathers or len(post) != len(pre) or post.shape[-1] != 1 or pre.shape[-2] != 1:
            return super().mean_product(post, pre)
        total, rows = self.over_ranks("sum", post[..., 0].T @ pre[:, 0]), self.count("batch")
        return total if rows == 1 else total / rows

    def places(self) -> Tensor:
        extent = self.extent()
        return torch.arange(math.prod(extent), device=self.model.device).reshape(extent[::-1]).t()

    def commit(self) -> None:
        for target, amount in self.amounts():
            rows = (self.geometry.batch, *self.extent())
            amount = self.lasting([amount])[0].to(self.real).expand(rows)
            if self.gathers:
                totals = add_up(amount, self.wiring.layout.unit_of("post"), self.wiring.post.size)
            else:
                totals = amount.sum(-1) if self.rank == 2 else amount
            self.wiring.deliver(self.step_values, target, self.wiring.layout.to_receivers(totals))
        super().commit()
