"""Lets a part that normally lives in a layer be called by itself."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .component import Component
from .part import Part
from .script import Context, MethodCall, StepValues
from .state import State
from .variables import layer_geometry


class _OwnHost(Component):
    def __init__(self, part: Part, name: str, shape: tuple[int, ...], like: Tensor) -> None:
        super().__init__(layer_geometry(type(part).__name__, shape), None)
        self.to(like.device, like.dtype).train(part.training)
        part._geometry = None
        self.add_module(name, self._attach(part, name + "."))
        self._name = name
        self._changed()

    def _call(self, s: State, method: str, *args: Any) -> Any:
        part = self._part_at(self._name + ".")
        return getattr(part, method)(s[part], *args)


def check_free(part: Part) -> None:
    if part._geometry is not None and "_own_host" not in part.__dict__:
        raise RuntimeError(f"{part._label} is part of {part._geometry.label}, which calls it.")


def call_alone(
    part: Part, name: str, method: str, x: Tensor, *more: Tensor, dt: float | None = None
) -> Any:
    """Run ``part.method(s, x, *more)`` as if the part were a layer's attribute ``name``.

    ``x`` is ``[batch, *shape]``. The part gets its state in that shape at the first call.
    """
    check_free(part)
    component: _OwnHost | None = part.__dict__.get("_own_host")
    shape = tuple(x.shape[1:])
    if component is None or component._name != name or component._geometry.shapes["unit"] != shape:
        if component is not None and component._geometry.running:
            raise ValueError(
                f"{type(part).__name__}: the input's shape changed from "
                f"{component._geometry.shapes['unit']} to {shape}. Call torchbio.reset_state first."
            )
        component = part.__dict__["_own_host"] = _OwnHost(part, name, shape, x)
    if (component._model().device, component._model().dtype) != (x.device, x.dtype):
        component.to(x.device, x.dtype)
    if dt is not None and dt != component._chosen_dt:
        component._take_dt(dt, "that of this call")
    component.training = part.training
    wants_grad = torch.is_grad_enabled() and (
        any(t.requires_grad for t in (x, *more)) or component._needs_grad()
    )
    component._check_batch(len(x))
    component._begin(len(x), wants_grad)
    frame = component._frame_type(
        MethodCall(component, "_call", Context(), "unit"), StepValues(wants_grad)
    )
    result = component._call(State(frame), method, x, *more)
    frame.commit()
    component._tensor("_tick").add_(1)
    return result
