"""The operations that watch a run: sampling a variable, and halting at a spike."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .script import MethodCall, Operation, StepValues
from .view import View

_BUFFER_BYTES = 1 << 22


class Sample(Operation):
    """Collects one variable in a buffer, which its recorder drains.

    Attributes:
        counters: Shared with the fused kernel: the buffer's address, the rows used, the rows
            available, the steps seen, and the steps per sample.
    """

    def __init__(
        self, component: Any, name: str, view: View | None, every: int, events: bool, recorder: Any
    ) -> None:
        self.component, self.name, self.events, self.recorder = component, name, events, recorder
        self.part, self.own = component._find("", name)
        variable = self.part._variables[self.own]
        if variable.depth is not None or variable.name.startswith("_"):
            raise ValueError(f"{component._label}: {name} cannot be recorded.")
        if view is not None and variable.per == "pool":
            raise ValueError(
                f"{component._label}: {name} is per pool; record it from the whole layer."
            )
        self.view = view if view is not None and variable.per == "unit" else None
        self.counters = np.array([0, 0, 0, 0, every], np.int64)
        self.buffer = torch.empty(0)
        self.layout: Any = None
        self.batch = 1

    @property
    def call(self) -> MethodCall | None:
        """What computes the variable, if it is stored only at spikes."""
        lazy = "synapse" in self.component._geometry.shapes and self.component._is_event_driven(
            self.name
        )
        return self.component._reading(self.name) if lazy else None

    @property
    def steps(self) -> int:
        return int(self.counters[3])

    def row_shape(self) -> tuple[int, ...]:
        tensor, variable = self.part._tensor(self.own), self.part._variables[self.own]
        if self.view is None:
            return tuple(tensor.shape)
        return (*tensor.shape[: int(variable.batched)], *self.view.shape)

    def prepare(self, *, fused: bool) -> None:
        """Have room for at least one more step."""
        tensor, shape = self.part._tensor(self.own), self.row_shape()
        sparse = fused and self.events
        layout = (shape, tensor.dtype, tensor.device, sparse, self.component._geometry.batch)
        if layout != self.layout or self.is_full():
            self.recorder._settle()
        if layout == self.layout:
            return
        self.layout, self.batch, size = layout, layout[-1], max(math.prod(shape), 1)
        with torch.inference_mode(False):
            if sparse:
                self.buffer = torch.empty(size + _BUFFER_BYTES // 16, 2, dtype=torch.int64)
            else:
                rows = max(_BUFFER_BYTES // (size * tensor.element_size()), 1)
                per = self.part._variables[self.own].per if len(shape) > 1 else None
                self.buffer = self.component._geometry.lay_out(tensor.new_empty(rows, *shape), per)
        room = len(self.buffer) - (size if sparse else 0)
        self.counters[:3] = 0 if tensor.is_meta else self.buffer.data_ptr(), 0, room

    def is_full(self) -> bool:
        return bool(self.counters[1] >= self.counters[2])

    def drain(self) -> Tensor | None:
        used, self.counters[1] = int(self.counters[1]), 0
        rows = self.buffer[:used]
        if self.events and not self.layout[3]:
            found = rows.flatten(1).nonzero().cpu()
            found[:, 0] += self.steps - used
            return found
        if not used and not self.events:
            return None
        return rows.to("cpu", copy=True, memory_format=torch.contiguous_format)

    def run(self, step_values: StepValues) -> None:
        self.counters[3] += 1
        if not self.events and self.counters[3] % self.counters[4]:
            return
        if self.call is not None:
            value = self.component._now(self.name)
        elif self.view is not None:
            value = self.view._read(self.name).reshape(self.row_shape())
        else:
            value = self.part._tensor(self.own)
        self.buffer[self.counters[1]] = value.detach()
        self.counters[1] += 1


@dataclass(eq=False)
class MakeRoom(Operation):
    """Before a step's samples, on the torch engine. The fused engine halts when a buffer is full."""

    samples: list[Sample]

    def run(self, step_values: StepValues) -> None:
        for sample in self.samples:
            sample.prepare(fused=False)


@dataclass(eq=False)
class HaltAtSpike(Operation):
    view: View

    def run(self, step_values: StepValues) -> None:
        step_values.halted = step_values.halted or bool(self.view._read("signal").any())
