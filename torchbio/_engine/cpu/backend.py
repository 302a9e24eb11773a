"""Turns a script's operations into calls of kernels for the CPU."""

from __future__ import annotations

import functools
import weakref
from array import array
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import torch

from ..._core import (
    Advance,
    Component,
    HaltAtSpike,
    MakeRoom,
    MethodCall,
    Operation,
    Rederive,
    Restructure,
    Sample,
    Script,
    Store,
    Tick,
    Transmit,
    steppable,
)
from ..backend import Backend, SequenceLoop
from ..graph.memory import Inbox, Scratch
from ..graph.tracing import Fed
from ..graph.values import DTYPES, Size, Unfusable, measure
from ..kernels.lowering import Lowering, Traced, naming
from ..kernels.operations import Product, RunKernel
from ..kernels.printing import indent
from ..kernels.sequences import STEP
from ..kernels.tree import Kernel, adds_in
from ..llvm.jit import compile_kernel
from . import arrivals, handwritten, products, watching
from .calls import Call, CpuWorkspace
from .executable import CpuExecutable
from .printing import CpuPrinter, shared_loop
from .program import KERNEL


def _printed(kernel: Kernel, traced: Traced | None = None, *, shares: bool = False) -> Call:
    """With ``shares``, or with the trace that it came from, a kernel may be shared between threads."""
    shares = traced is not None or (shares and not any(map(adds_in, kernel.nests)))
    shared = shared_loop(kernel) if shares else None
    printer = CpuPrinter(shared)
    call = printer.call(kernel.name, printer.kernel(kernel))
    call.split = None if shared is None else object()
    if traced and shared and shared.axis == "u" and "pool" not in traced.trace.geometry.shapes:
        call.split = (id(traced.trace.own.part), 0, traced.trace.own.part.size)
    call.on_entry = [_printed(kernel.preparation)] if kernel.preparation else []
    return call


class _Calls:
    """The calls for one structure of a network. Each is made once."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering = weakref.proxy(lowering)
        self.known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self.known:
            self.known[key] = make()
        return self.known[key]

    def of(self, operation: Operation) -> list[Call]:
        match operation:
            case Rederive() | MakeRoom() | Restructure():
                return []
            case MethodCall():
                return self.method(operation)
            case Transmit(projection=projection):
                with naming(projection):
                    return self.once(projection, lambda: handwritten.transmit(projection))
            case Sample() if operation.call is not None:
                kernel, current = self.lowering.current(operation)
                computing = watching.only_when_sampled(_printed(kernel), operation)
                return [computing, watching.sample(operation, current)]
            case Sample():
                return [watching.sample(operation, None)]
            case HaltAtSpike():
                return [watching.halt_at_spike(operation)]
            case RunKernel(kernel=kernel):
                return self.once(kernel, lambda: [_printed(kernel, shares=True)])
            case Product():
                return self.once(operation, lambda: [products.product(operation)])
            case Tick():
                return [handwritten.tick(operation)]
            case Advance():
                return [handwritten.advance(operation)]
            case Store():
                return [handwritten.store(operation)]
        raise Unfusable(f"the operation {type(operation).__name__}")

    def method(self, call: MethodCall, unfed: Fed = frozenset()) -> list[Call]:
        traced = self.lowering.trace(call, unfed)

        def generate() -> list[Call]:
            with naming(call.component):
                return arrivals.calls_for(traced) or [_printed(traced.kernel, traced)]

        return self.once(traced, generate) if traced.writes else []

    def block(self, operations: list[Operation]) -> list[Call]:
        """Where a layer only adds an input to a variable, projections add to that variable at once."""
        calls: list[Call] = []
        for operation in operations:
            if not isinstance(operation, MethodCall) or operation.method != "_step":
                calls += self.of(operation)
                continue
            layer, sinks = operation.component, self.lowering.trace(operation).sinks
            touched = {key for call in calls for key in call.touched()} if sinks else set()
            sinks = {target: sink for target, sink in sinks.items() if sink.key not in touched}
            if sinks:
                moved = {Inbox.of(layer, target).key: sink for target, sink in sinks.items()}
                calls = [call.redirected(moved) for call in calls]
            calls += self.method(operation, frozenset((steppable(layer).name, t) for t in sinks))
        return calls


class CpuBackend(Backend):
    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.workspace = CpuWorkspace()
        self.calls: weakref.WeakKeyDictionary[Lowering, _Calls] = weakref.WeakKeyDictionary()

    def calls_of(self, lowering: Lowering) -> _Calls:
        return self.calls.setdefault(lowering, _Calls(lowering))

    def render(self, script: Script, components: list[Component], lowering: Lowering) -> str:
        blocks = (self.calls_of(lowering).block(block.operations) for block in script.blocks)
        return "\n\n".join(dict.fromkeys(call.source for calls in blocks for call in calls))

    def compile(
        self, script: Script, components: list[Component], lowering: Lowering
    ) -> CpuExecutable:
        return CpuExecutable(script, components, self.calls_of(lowering).block, self.workspace)

    def compile_sequence(self, kernel: Kernel, *, reverse: bool) -> SequenceLoop:
        printer = CpuPrinter()
        printer.use(Size("steps", int))
        step = [f"{STEP.name} = {'steps - 1 - n' if reverse else 'n'}", *printer.kernel(kernel)]
        body = ["mode = float_mode()", "for n in range(steps):", *indent(step), "float_mode(mode)"]
        call = printer.call(kernel.name, body)
        native = KERNEL(compile_kernel(call.source))

        arguments = list(enumerate(call.arguments.items()))
        sizes = [(n, x) for n, (_, x) in arguments if isinstance(x, Size)]
        scratch = [(n, x) for n, (_, x) in arguments if isinstance(x, Scratch)]
        arrays = [
            (n, name, DTYPES[x.kind])
            for n, (name, x) in arguments
            if not isinstance(x, Size | Scratch)
        ]

        @functools.lru_cache(16)
        def words_for(steps: int, batch: Any) -> array[int]:
            words = array("q", bytes(8 * len(arguments)))
            for place, size in sizes:
                words[place] = measure(size, {"steps": steps, "batch": batch})
            return words

        def run(steps: int, given: Mapping[str, Any]) -> None:
            words, alive = words_for(steps, given["batch"])[:], []
            for place, name, dtype in arrays:
                tensor = given[name]
                assert tensor.is_contiguous() and tensor.dtype is dtype
                words[place] = tensor.data_ptr()
            for place, memory in scratch:
                count = measure(memory.count, given)
                alive.append(torch.empty(count, dtype=DTYPES[memory.kind], device="cpu"))
                words[place] = alive[-1].data_ptr()
            native(words.buffer_info()[0], 0, 1)

        return run
