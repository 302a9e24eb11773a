"""Runs a step of the torch engine through ``torch.compile``, as a CUDA graph on CUDA.

A CUDA graph replays fixed work at fixed addresses, and may write only to inputs that are static.
So all that the compiled part writes is a buffer or parameter, in place; the tapes' positions, which
are Python numbers, stay outside it; and so does recording, which waits for the device. With gradients
state is rebound, and a replay would overwrite the step before, so then there is no CUDA graph.
"""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any

import torch

from .._script import Bus, Operation, Stage


def _step(operations: list[Operation], wants_grad: bool) -> None:
    bus = Bus(wants_grad)
    for operation in operations:
        operation.run(bus)


class CompiledStep(Operation):
    """The operations of a step up to its ``Tick``, for one batch size."""

    def __init__(self, operations: list[Operation], device: torch.device) -> None:
        self.operations, self.device = operations, device
        self.tapes = list({o.tape: None for o in operations if isinstance(o, Stage) and o.tape})
        self.functions: dict[bool, Callable[..., Any]] = {}

    def run(self, bus: Bus) -> None:
        if bus.wants_grad not in self.functions:
            # The first step is eager: it builds the indices that later steps only read.
            _step(self.operations, bus.wants_grad)
            # Compiled code is kept, and limited in number, per code object, so each gets its own.
            own = types.FunctionType(_step.__code__.replace(), globals())
            graphs = self.device.type == "cuda" and not bus.wants_grad
            mode = "reduce-overhead" if graphs else "default"
            self.functions[bus.wants_grad] = torch.compile(
                own, fullgraph=True, dynamic=False, mode=mode
            )
            return
        mounted = [(tape, tape.rows, tape.position) for tape in self.tapes]
        for tape in self.tapes:
            tape.mount(tape.current()[None])
        try:
            if self.device.type == "cuda":
                torch.compiler.cudagraph_mark_step_begin()
            self.functions[bus.wants_grad](self.operations, bus.wants_grad)
        finally:
            for tape, rows, position in mounted:
                tape.rows, tape.position = rows, position
