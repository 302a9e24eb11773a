"""Turns a script's operations into work for a GPU."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ... import _core as core
from ..._core import Component, Operation, Script, declared
from ..backend import Backend, SequenceLoop
from ..graph.memory import Member, Scratch
from ..graph.values import ONE, ZERO, Apply, Buffer, Unfusable
from ..kernels import tree
from ..kernels.lowering import Lowering, naming
from ..kernels.operations import Product, RunKernel
from ..kernels.sequences import STEP
from ..kernels.tree import Kernel, Let
from ..trust import trust
from . import watching
from .binding import CudaWorkspace
from .device import TorchCuda, gpu_number
from .executable import CudaExecutable
from .monitor import SLICE, Monitor
from .plan import Plan
from .program import Program
from .progress import PASS, Late, Moving, counted_by
from .propagation import Propagation, product
from .stages import Stage, Work

# Up to these sizes, one block of threads runs a whole row of the batch.
_SMALL_UNITS, _SMALL_SYNAPSES = 2048, 1 << 17
_ROWS_THAT_FILL = 32  # So many rows of a sequence keep a GPU busy by themselves.


class CudaBackend(Backend):
    """It can render on any machine. The GPU is first used when something is compiled."""

    keeps_rows_apart = True

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.workspace = CudaWorkspace(device)
        self.stages: weakref.WeakKeyDictionary[Kernel, list[Stage]] = weakref.WeakKeyDictionary()

    @cached_property
    def monitor(self) -> Monitor:
        trust.require(self.device)
        return Monitor(gpu_number(TorchCuda.index(self.device)), self.workspace)

    def render(self, script: Script, components: list[Component], lowering: Lowering) -> str:
        return self.program(script, components, lowering).plan.source()

    def compile(
        self, script: Script, components: list[Component], lowering: Lowering
    ) -> CudaExecutable:
        # The script holds what is compiled, so a strong reference back would keep device memory alive.
        outline = Script(script.blocks, script.entry)
        return CudaExecutable(
            script, components, lambda: self.program(outline, components, lowering), self.monitor
        )

    def stages_of(self, kernel: Kernel, *, timed: bool = True) -> list[Stage]:
        if not timed:
            return [Stage(kernel.name, nest, timed=False) for nest in kernel.nests]
        if kernel not in self.stages:
            self.stages[kernel] = [Stage(kernel.name, nest) for nest in kernel.nests]
        return self.stages[kernel]

    def program(self, script: Script, components: list[Component], lowering: Lowering) -> Program:
        preparations: dict[Kernel, None] = {}

        def lower(operation: Operation, timed: bool = True) -> Iterable[Work]:
            match operation:
                case (
                    core.Forget()
                    | core.Tick()
                    | core.Advance()
                    | core.MakeRoom()
                    | core.Restructure()
                ):
                    return []  # No sums are kept from step to step, and the host does the rest.
                case core.MethodCall():
                    traced = lowering.trace(operation)
                    with naming(operation.component):
                        return lower(RunKernel(traced.kernel), timed)
                case RunKernel(kernel=kernel):
                    preparations.update({kernel.preparation: None} if kernel.preparation else {})
                    return self.stages_of(kernel, timed=timed)
                case Product():
                    return [product(operation)]
                case core.Transmit():
                    with naming(operation.projection):
                        return Propagation(operation.projection).work()
                case core.Sample():
                    return watching.sample(operation, lowering)
                case core.HaltAtSpike():
                    return [watching.halt_at_spike(operation)]
                case core.Store():
                    return [watching.store(operation)]
            raise Unfusable(f"the operation {type(operation).__name__}")

        blocks = [block for block in script.blocks if block.operations and block.repeats]
        steps = [([([*lower(o)], counted_by(o)) for o in b.operations], b.repeats) for b in blocks]
        entry = [work for operation in script.entry for work in lower(operation, False)]
        resume: list[Work] = [
            s for kernel in preparations for s in self.stages_of(kernel, timed=False)
        ]
        stored = (m for block, _ in steps for works, _ in block for w in works for m in w.stored)
        state = {m.key: m for m in stored if isinstance(m, Member) and m.kind[0] == "f"}
        usual = (m for m in state.values() if m.variable is None or m.variable.dtype is None)
        closing: list[Work] = [watching.check_finite(m) for m in usual if m.name[0] != "_"]
        operations = [operation for block in blocks for operation in block.operations]
        if any(isinstance(operation, core.Tick) for operation in operations):
            closing += map(watching.move_clock, components)
        grows = any(isinstance(operation, core.Restructure) for operation in operations)
        others = {"entry": entry + resume, "resume": resume * grows, "exit": closing}
        halts = any(isinstance(operation, core.HaltAtSpike) for operation in operations)
        return Program(_plan_for(components), steps, others, halts=halts)

    def compile_sequence(self, kernel: Kernel, *, reverse: bool) -> SequenceLoop:
        given: dict[str, Any] = {}
        programs: dict[int, Program] = {}

        def passed_in(buffer: Buffer) -> Buffer:
            if isinstance(buffer.memory, Scratch):
                return buffer
            name = buffer.name
            address = Late(name + "address", lambda: given[name].data_ptr(), name)
            return replace(buffer, memory=Moving(name, buffer.memory.kind, address, ZERO))

        steps = Late("steps", lambda: given["steps"], "steps")
        time = Let(STEP, Apply("sub", (steps, PASS + ONE)) if reverse else PASS)
        works: list[Work] = [
            Stage(kernel.name, (time, *tree.with_buffers(nest, passed_in))) for nest in kernel.nests
        ]
        gpu = self.monitor.gpu

        def program_for(batch: int) -> Program:
            if batch not in programs:
                sizes = {"batch": batch}
                widest = max(work.iterations(sizes) for work in works) // batch
                plan = Plan(batch, widest <= 4 * _SMALL_UNITS or batch >= _ROWS_THAT_FILL, sizes)
                program = Program(plan, [([(works, [])], 1)], {})
                program.load(gpu)
                program.bind(self.workspace)
                programs[batch] = program
            return programs[batch]

        def run(count: int, arguments: Mapping[str, Tensor | int]) -> None:
            with gpu.current(), torch.inference_mode(False):
                program = program_for(int(arguments["batch"]))
                given.update(arguments, steps=count)
                try:
                    program.begin(0)
                finally:
                    given.clear()
                fits = max(int(SLICE / program.seconds), 1)
                for first in range(0, count, fits):
                    program.advance(first, min(fits, count - first))

        return run


def _plan_for(components: list[Component]) -> Plan:
    units = synapses = 0
    geometries = [declared(component).geometry for component in components]
    rows = geometries[0].batch
    for geometry in geometries:
        count = math.prod(geometry.shapes[geometry.finest]) * geometry.batch // rows
        units += count * (geometry.finest == "unit")
        synapses += count * (geometry.finest == "synapse")
    return Plan(rows, units <= _SMALL_UNITS and synapses <= _SMALL_SYNAPSES, {})
