"""Calls the hooks of a network's layers and projections, as if each step called those modules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import (
    Context,
    MethodCall,
    Operation,
    Steppable,
    StepValues,
    as_rows,
    declared,
    is_hooked,
    steppable,
    wiring,
)
from ..layers import Layer
from ..layers._base import LayerSteps


class _Call(MethodCall):
    """Runs a component's operations within a call of it, so that torch calls its hooks around them."""

    def __init__(self, component: Any, context: Context, operations: list[Operation]) -> None:
        super().__init__(component, "_step", context)
        self.operations = operations

    def call(self, forward: Callable[..., Tensor], /, *args: Tensor, **inputs: Tensor) -> Tensor:
        self.component.__dict__["forward"] = forward
        try:
            output: Tensor = self.component(*args, **inputs)
        finally:
            del self.component.__dict__["forward"]
        return output


class _LayerCall(_Call):
    """A layer gets its input from outside, if it has any, and what arrives at its targets by name."""

    def run(self, step_values: StepValues) -> None:
        layer, cursor, made = LayerSteps(self.component), self.cursor, []
        outside: tuple[Tensor, ...] = () if cursor is None else (cursor.current(),)

        def forward(*given: Tensor, **inputs: Tensor) -> Tensor:
            if len(given) != len(outside) or (given and given[0] is not outside[0]):
                self.replace_input(given)
            step_values.inputs.update({(layer.name, target): x for target, x in inputs.items()})
            for operation in self.operations:
                operation.run(step_values)
            made.append(layer.output())
            return made[0]

        if not step_values.wants_grad:  # A hook may keep the state that it reads.
            layer.renew()
        arrived = {t: x for (name, t), x in step_values.inputs.items() if name == layer.name}
        place = None if cursor is None else (cursor.rows, cursor.position)
        try:
            output = self.call(forward, *outside, **arrived)
        finally:
            if cursor is not None and place is not None:
                cursor.rows, cursor.position = place
        if not step_values.wants_grad:
            layer.renew()
        if output is not made[0]:
            part, variable = layer.find(self.component.output)
            old = declared(part).tensor(variable.name)
            new = output.to(old.dtype).expand(old.shape)
            declared(part).adopt(variable.name, new.clone(memory_format=torch.contiguous_format))

    def replace_input(self, given: tuple[Tensor, ...]) -> None:
        layer, cursor = LayerSteps(self.component), self.cursor
        # What a layer emits from its input has gone through the projections by now.
        emits = type(self.component).emit is not Layer.emit
        if cursor is None or len(given) != 1 or (emits and not given[0].equal(cursor.current())):
            raise RuntimeError(
                f"{layer.label}: in a network, a pre-hook cannot give this layer another input from "
                "outside. Change the network's input, or the layer's targets through with_kwargs=True."
            )
        rows = as_rows(layer.label, given[0], self.component.shape)[0]
        cursor.mount(rows.expand(cursor.current().shape)[None])


class _ProjectionCall(_Call):
    """A projection gets its senders' signal, and returns what it delivers to its target."""

    def run(self, step_values: StepValues) -> None:
        own = wiring(self.component)
        pre, post, others = own.pre, own.post, step_values.inputs
        key = (steppable(post.layer).name, self.component.target)
        signal = pre.read("signal").unflatten(-1, pre.shape).clone()

        def forward(x: Tensor) -> Tensor:
            if x is not signal:
                step_values.given = {"pre.signal": x.flatten(1)}
                if pre.layer.output != pre.layer.signal:
                    step_values.given["pre.output"] = pre.read("output")
            for operation in self.operations:
                operation.run(step_values)
            step_values.given = {}
            sent = step_values.inputs.pop(key, None)
            if sent is None:
                return signal.new_zeros(len(signal), *post.shape)
            return post.select(sent.flatten(1)).unflatten(1, post.shape)

        step_values.inputs = {}
        output = self.call(forward, signal)
        delivered = {**step_values.inputs, key: post.embed(output.flatten(1))}
        step_values.inputs = others
        for (name, target), amount in delivered.items():
            step_values.deliver(name, target, amount)


class _Hooked(Steppable):
    def operations(self, point: str, context: Context) -> list[Operation]:
        operations = steppable(self.part).operations(point, context)
        if isinstance(self.part, Layer):
            return [_LayerCall(self.part, context, operations)] if point == "step" else operations
        sends = point == "transmit"
        return [_ProjectionCall(self.part, context, operations)] if sends else operations


def with_hooks(component: Any) -> Any:
    """Return a layer or projection, or what stands in for it in a step if it has hooks."""
    return _Hooked(component) if is_hooked(component) else component
