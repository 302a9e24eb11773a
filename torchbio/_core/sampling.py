"""The operations that watch a run: sampling a variable, and halting at a spike."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .interfaces import steppable
from .script import MethodCall, Operation, StepValues
from .view import Units, View

_BUFFER_BYTES = 1 << 22
_DEVICE_BUFFER_BYTES = 1 << 24  # Each draining makes the host wait for the device.


class Sample(Operation):
    """Collects one variable in a buffer, which its recorder drains.

    Attributes:
        empty: Makes the recorder drain the buffers of all its samples.
        counters: Shared with the fused kernel: the buffer's address, the rows used, the rows
            available, the steps seen, and the steps per sample.
    """

    def __init__(
        self,
        component: Any,
        name: str,
        view: View | None,
        every: int,
        events: bool,
        empty: Callable[[], None],
    ) -> None:
        self.component, self.name, self.events, self.empty = component, name, events, empty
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
        self.buffer = torch.empty(0, device="cpu")
        self.layout: Any = None
        self.batch = 1

    @property
    def call(self) -> MethodCall | None:
        """The call that computes the variable, if it is stored only at spikes."""
        return steppable(self.component).reading(self.name)

    @property
    def steps(self) -> int:
        return int(self.counters[3])

    def row_shape(self) -> tuple[int, ...]:
        tensor, variable = self.part._tensor(self.own), self.part._variables[self.own]
        if self.view is None:
            return tuple(tensor.shape)
        return (*tensor.shape[: int(variable.batched)], *self.view.shape)

    def prepare(self, *, fused: bool) -> None:
        """Make sure that the buffer has room for at least one more step."""
        tensor, shape = self.part._tensor(self.own), self.row_shape()
        sparse = fused and self.events
        layout = (shape, tensor.dtype, tensor.device, sparse, self.component._geometry.batch)
        if layout != self.layout or self.is_full():
            self.empty()
        if layout == self.layout:
            return
        self.layout, self.batch, size = layout, layout[-1], max(math.prod(shape), 1)
        with torch.inference_mode(False):
            if sparse:
                self.buffer = torch.empty(
                    size + _BUFFER_BYTES // 16, 2, dtype=torch.int64, device=tensor.device
                )
            else:
                dtype = torch.bool if self.events else tensor.dtype
                room = _BUFFER_BYTES if tensor.is_cpu else _DEVICE_BUFFER_BYTES
                rows = tensor.new_empty(
                    max(room // (size * dtype.itemsize), 1), *shape, dtype=dtype
                )
                per = self.part._variables[self.own].per if len(shape) > 1 else None
                self.buffer = self.component._geometry.lay_out(rows, per)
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
        if (call := self.call) is not None:
            value = call.evaluate(StepValues(False)).reshape(self.row_shape())
        elif self.view is not None:
            value = Units(self.view).read(self.name).reshape(self.row_shape())
        else:
            value = self.part._tensor(self.own)
        self.buffer[self.counters[1]] = value.detach()
        self.counters[1] += 1


@dataclass(eq=False)
class MakeRoom(Operation):
    """Empties full buffers before the torch engine samples. The fused engine halts for that instead."""

    samples: list[Sample]

    def run(self, step_values: StepValues) -> None:
        for sample in self.samples:
            sample.prepare(fused=False)


@dataclass(eq=False)
class HaltAtSpike(Operation):
    """Ends the run after a step in which any unit of a view has spiked."""

    view: View

    def run(self, step_values: StepValues) -> None:
        step_values.halted = step_values.halted or bool(Units(self.view).read("signal").any())
