"""Runs a layer, a projection or any other part by itself, outside a network.

Every such call goes through ``begin_alone`` and then ``run_alone``. A part that has no shape of its own
makes itself a host at its first call: a component that gives it a shape, a batch and a clock.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .component import Component, begin_together, rebinds_state
from .interfaces import Steppable
from .part import Part
from .script import Context, MethodCall, Operation, StepValues
from .shaping import check_can_shape
from .state import State
from .step import step_operations
from .variables import layer_geometry


def begin_alone(
    component: Component,
    inputs: Iterable[Tensor],
    sizes: Sequence[int],
    wants_grad: bool | None = None,
) -> StepValues:
    """Settle a component's batch size, decide whether gradients are wanted, and get it ready to step.

    Args:
        component: The layer, projection or host.
        inputs: The tensors from outside that it will read.
        sizes: The batch sizes of those that have one.
        wants_grad: By default, whether grad mode is on and an input or the component requires one.
    """
    if any(size != sizes[0] for size in sizes):
        raise ValueError(f"{component._label}: the inputs have different batch sizes, {sizes}.")
    if wants_grad is None:
        wants_grad = torch.is_grad_enabled() and (
            any(tensor.requires_grad for tensor in inputs) or component._needs_grad()
        )
    wants_grad = rebinds_state([component], wants_grad)
    begin_together([component], sizes[0] if sizes else component._demanded_batch() or 1, wants_grad)
    return StepValues(wants_grad)


def run_alone(component: Component | Steppable, context: Context, step_values: StepValues) -> None:
    """Take one step on the torch engine."""
    for operation in step_operations([component], context):
        operation.run(step_values)


class _OneCall(Steppable, Operation):
    """Makes a host's whole step one call of a function, and keeps what that returns."""

    def __init__(self, host: Component, name: str, function: Callable[[State], Any]) -> None:
        super().__init__(host)
        self.call, self.function = MethodCall(host, name, Context()), function

    def operations(self, point: str, context: Context) -> list[Operation]:
        return [self] if point == "step" else []

    def run(self, step_values: StepValues) -> None:
        frame = self.part._frame_type(self.call, step_values)
        self.result = self.function(State(frame))
        frame.commit()


def call_in(
    host: Component, name: str, function: Callable[[State], Any], step_values: StepValues
) -> Any:
    """Step a host that has begun by calling a function of its state. ``name`` seeds the noise."""
    call = _OneCall(host, name, function)
    run_alone(call, Context(), step_values)
    return call.result


class _Idle(Steppable):
    def operations(self, point: str, context: Context) -> list[Operation]:
        return []


class _OwnHost(Component):
    """The host of a part that normally lives in a layer, such as an inhibition."""

    _steppable_type = _Idle  # It does nothing but what `call_in` asks of it.

    def __init__(self, part: Part, name: str, like: Tensor) -> None:
        super().__init__(layer_geometry(type(part).__name__, tuple(like.shape)), None)
        self.to(like.device, like.dtype).train(part.training)
        part._geometry = None
        self.add_module(name, self._attach(part, name + "."))
        self._name = name
        self._changed()


def host_of(part: Part) -> Any:
    """Return the host that a part has made itself, or None. A part that is in use is refused."""
    if part._geometry is not None and "_own_host" not in part.__dict__:
        raise RuntimeError(f"{part._label} is part of {part._geometry.label}, which calls it.")
    return part.__dict__.get("_own_host")


def make_host(part: Part, name: str, like: Tensor) -> Component:
    """Give a part a new host, which holds it as ``name``. ``like`` is one input, or a rule's weights."""
    check_can_shape(part)
    host = part.__dict__["_own_host"] = (part._host_maker or _OwnHost)(part, name, like)
    return host


def call_alone(
    part: Part, name: str, method: str, x: Tensor, *more: Tensor, dt: float | None = None
) -> Any:
    """Run ``part.method(s, x, *more)`` as if the part were a layer's attribute ``name``.

    ``x`` is ``[batch, *shape]``. The part gets its state in that shape at the first call.
    """
    host, shape = host_of(part), tuple(x.shape[1:])
    if host is None or host._name != name or host._geometry.shapes["unit"] != shape:
        if host is not None and host._geometry.running:
            raise ValueError(
                f"{type(part).__name__}: the input's shape changed from "
                f"{host._geometry.shapes['unit']} to {shape}. Call torchbio.reset_state first."
            )
        host = make_host(part, name, x.new_empty(shape))
    if (host._model().device, host._model().dtype) != (x.device, x.dtype):
        host.to(x.device, x.dtype)
    if dt is not None and dt != host._chosen_dt:
        host._take_dt(dt, "that of this call")
    host.training = part.training
    step_values = begin_alone(host, (x, *more), [len(x)])
    return call_in(host, "_call", lambda s: getattr(part, method)(s[part], x, *more), step_values)
