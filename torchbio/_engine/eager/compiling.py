"""Runs a step of the torch engine through ``torch.compile``, as a CUDA graph on CUDA.

A CUDA graph replays fixed work at fixed addresses, and may write only to inputs that are static.
So all that the compiled part writes is a buffer or parameter, in place; the cursors' positions, which
are Python numbers, stay outside it; and so does recording, which waits for the device. With gradients
state is rebound, and a replay would overwrite the step before, so then there is no CUDA graph.
"""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any

import torch

from ..._core import MethodCall, Operation, StepValues


def _step(operations: list[Operation], wants_grad: bool) -> None:
    step_values = StepValues(wants_grad)
    for operation in operations:
        operation.run(step_values)


class CompiledStep(Operation):
    """The operations of a step up to its ``Tick``, for one batch size."""

    def __init__(self, operations: list[Operation], device: torch.device) -> None:
        self.operations, self.device = operations, device
        self.cursors = list(
            {o.cursor: None for o in operations if isinstance(o, MethodCall) and o.cursor}
        )
        self.functions: dict[bool, Callable[..., Any]] = {}

    def run(self, step_values: StepValues) -> None:
        if step_values.wants_grad not in self.functions:
            # The first step is eager: it builds the indices that later steps only read.
            _step(self.operations, step_values.wants_grad)
            # Compiled code is kept, and limited in number, per code object, so each gets its own.
            own = types.FunctionType(_step.__code__.replace(), globals())
            graphs = self.device.type == "cuda" and not step_values.wants_grad
            mode = "reduce-overhead" if graphs else "default"
            self.functions[step_values.wants_grad] = torch.compile(
                own, fullgraph=True, dynamic=False, mode=mode
            )
            return
        mounted = [(cursor, cursor.rows, cursor.position) for cursor in self.cursors]
        for cursor in self.cursors:
            cursor.mount(cursor.current()[None])
        try:
            if self.device.type == "cuda":
                torch.compiler.cudagraph_mark_step_begin()
            self.functions[step_values.wants_grad](self.operations, step_values.wants_grad)
        finally:
            for cursor, rows, position in mounted:
                cursor.rows, cursor.position = rows, position
