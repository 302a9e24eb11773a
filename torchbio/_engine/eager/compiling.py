"""Runs a step of the torch engine through ``torch.compile``, as a CUDA graph on CUDA.

A CUDA graph replays fixed work at fixed addresses, and may write only to inputs that are static.
So all that the compiled part writes is a buffer or parameter, in place; the cursors' positions, which
are Python numbers, stay outside it; and so does recording, which waits for the device. With gradients
state is rebound, and a replay would overwrite the step before, so then there is no CUDA graph.
"""

from __future__ import annotations

import types
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import Component, MethodCall, Operation, Part, StepValues, declared, steppable
from ..._support.errors import callers_level

_TRACES_ALL = "2.13"  # The torch on which every built-in step is known to compile.
_UNTRACEABLE = ("Unsupported", "UserError")  # The classes of these errors are private.
_SIZES = 4  # Batch sizes whose state is kept.


def _step(operations: list[Operation], wants_grad: bool) -> None:
    step_values = StepValues(wants_grad)
    for operation in operations:
        operation.run(step_values)


class CompiledStep(Operation):
    """The operations of a step up to its ``Tick``, for one batch size."""

    def __init__(
        self, operations: list[Operation], modules: list[nn.Module], device: torch.device
    ) -> None:
        self.operations, self.device = operations, device
        self.cursors = list(
            {o.cursor: None for o in operations if isinstance(o, MethodCall) and o.cursor}
        )
        self.homes: list[Any] = [h for m in modules for h in (m._parameters, m._buffers)]
        self.functions: dict[Hashable, Callable[..., Any]] = {}

    def gradients(self, wants_grad: bool) -> Hashable:
        """Tell which tensors require gradients, which compiled code is specific to."""
        if not wants_grad:
            return None
        tensors = [t for home in self.homes for t in home.values() if t is not None]
        return tuple(t.requires_grad for t in (*tensors, *(c.rows for c in self.cursors)))

    def run(self, step_values: StepValues) -> None:
        gradients = self.gradients(step_values.wants_grad)
        if gradients not in self.functions:
            # The first step is eager: it builds the indices that later steps only read.
            _step(self.operations, step_values.wants_grad)
            if gradients != self.gradients(step_values.wants_grad):
                return  # They reach one more layer in each step, so this case will not last.
            # Compiled code is kept, and limited in number, per code object, so each gets its own.
            own = types.FunctionType(_step.__code__.replace(), globals())
            graphs = self.device.type == "cuda" and not step_values.wants_grad
            mode = "reduce-overhead" if graphs else "default"
            self.functions[gradients] = torch.compile(own, fullgraph=True, dynamic=False, mode=mode)
            return
        mounted = [(cursor, cursor.rows, cursor.position) for cursor in self.cursors]
        for cursor in self.cursors:
            cursor.mount(cursor.current()[None])
        try:
            if self.device.type == "cuda":
                torch.compiler.cudagraph_mark_step_begin()
            self.functions[gradients](self.operations, step_values.wants_grad)
        except RuntimeError as error:
            if torch.__version__ >= _TRACES_ALL or type(error).__name__ not in _UNTRACEABLE:
                raise
            cause = str(error).partition("\n")[0]
            message = f"torch {torch.__version__} cannot compile this step, so it runs as it stands"
            warnings.warn(f"{message} ({cause}).", RuntimeWarning, stacklevel=callers_level())
            self.functions[gradients] = _step  # The tracing failed, so nothing has run yet.
            _step(self.operations, step_values.wants_grad)
        finally:
            for cursor, rows, position in mounted:
                cursor.rows, cursor.position = rows, position


class Addresses:
    """Brings the carried state back to the tensors that it last had at the same batch size."""

    def __init__(self) -> None:
        self.kept: dict[int, dict[tuple[Part, str], Tensor]] = {}

    def restore(self, components: list[Component], wants_grad: bool) -> None:
        if wants_grad:  # Autograd may come to hold the tensors, so they must not be written again.
            self.kept.clear()
            return
        members = [steppable(component) for component in components]
        batch = members[0].geometry.batch
        switched = batch != next(reversed(self.kept), batch)
        before, now = self.kept.pop(batch, {}), {}
        for part, variable in (member for each in members for member in each.members()):
            if variable.kind != "carried" or not variable.batched:
                continue
            tensor, old = declared(part).tensor(variable.name), before.get((part, variable.name))
            if switched and old is not None and old is not tensor and _alike(old, tensor):
                tensor = old.copy_(tensor)
                declared(part).adopt(variable.name, tensor)
            now[part, variable.name] = tensor
        self.kept[batch] = now
        if len(self.kept) > _SIZES:
            del self.kept[next(iter(self.kept))]


def _alike(a: Tensor, b: Tensor) -> bool:
    same = (a.shape, a.stride(), a.dtype, a.device) == (b.shape, b.stride(), b.dtype, b.device)
    return same and not (a.requires_grad or b.requires_grad)
