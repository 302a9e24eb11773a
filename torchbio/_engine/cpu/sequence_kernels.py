"""One loop that runs a lone layer over a whole sequence, and one that runs it backward."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Context, MethodCall, Part, Variable, step_operations, steppable
from ..graph.adjoints import gradients, least_to_save, substituted
from ..graph.arguments import Argument, Call, Member, Scratch, Size, indent
from ..graph.spaces import Domain
from ..graph.symbols import DTYPES, Symbol, Unfusable, walk
from ..graph.tracing import Trace, Write
from ..kernels.loops import LoopBuilder
from ..llvm.jit import compile_kernel
from .program import KERNEL


class _Given(Argument):
    """An array that is passed in at each call."""

    def __init__(self, kind: str) -> None:
        self.kind = kind


class _StepTrace(Trace):
    """A step whose input is entry ``t`` of the sequence ``x``."""

    def __init__(self, layer: Any, route: str, differentiable: bool) -> None:
        super().__init__(MethodCall(layer, "_step", Context()), frozenset(), single=False)
        self.route, self.differentiable = route, differentiable
        self.x = self.entry("x", self.kind, self.space.domain("unit", True))
        self.x.requires_grad = differentiable

    def at(self, domain: Domain) -> str:
        return f"t * {self.space.count(domain)} + {self.space.index(domain)}"

    def entry(self, name: str, kind: str, domain: Domain) -> Any:
        self.space.arguments[name] = _Given(kind)
        return super().element(name, self.at(domain), domain)

    def element(self, array: str, index: str, domain: Domain, *args: Symbol) -> Any:
        symbol, member = super().element(array, index, domain, *args), self.space.arguments[array]
        if self.differentiable and isinstance(member, Member) and symbol.kind[0] == "f":
            carried = member.variable is not None and member.variable.kind == "carried"
            symbol.requires_grad = carried or member.tensor().requires_grad
            if symbol.requires_grad and args:
                raise Unfusable(f"the gradient of s.take from {member.name}")
        return symbol

    def load(self, part: Part, variable: Variable) -> Any:
        value = super().load(part, variable)
        return value + self.number("t") if variable.name == "_tick" else value

    def external(self) -> Any:
        return self.x if self.route == "ext" else None

    def input(self, target: str) -> Any:
        return self.x if target == self.route else super().input(target)

    def receives(self, target: str) -> bool:
        return (
            target == self.route
            or steppable(self.component).receives(target)
            or super().receives(target)
        )


class SequenceKernels:
    """The loops for one structure of one layer.

    Attributes:
        members: The tensors that the step reads or writes, by their names in the kernels.
        changed: The names of those that it writes.
        differentiable: The names of those that get a gradient.
        saved: The name, type and count of what the forward loop saves in each step.
    """

    def __init__(self, layer: Any, route: str, differentiable: bool) -> None:
        self.batch = 1
        self.trace = trace = _StepTrace(layer, route, differentiable)
        space = trace.space
        space.size("batch", lambda: self.batch)
        space.arguments["steps"] = Size(lambda: 0)
        for stage in [o for o in step_operations([layer], Context()) if isinstance(o, MethodCall)]:
            trace.call, trace.draws = stage, 0
            trace.evaluate()
        output: Any = trace.read("", layer.output)
        writes, _ = trace.writes()
        if trace.puts:
            raise Unfusable("s.put in a sequence")
        self.changed = [write.array for write in writes]
        self.members = {n: a for n, a in space.arguments.items() if isinstance(a, Member)}
        self.differentiable: list[str] = []
        self.saved: list[tuple[str, str, Any]] = []
        full = space.domain("unit", True)
        space.arguments["y"] = _Given(trace.kind)
        stores = [Write("y", trace.at(full), full, output)]
        if differentiable:
            stores += self.derive(writes, output)
        self.forward = self.loop("forward", "t = n", [*writes, *stores])

    def loop(self, name: str, time: str, writes: list[Write]) -> tuple[Call, Any]:
        step = indent([time, *LoopBuilder(self.trace.space, writes, []).lines()])
        body = ["mode = float_mode()", "for n in range(steps):", *step, "float_mode(mode)"]
        call = Call(name, body, self.trace.space.arguments, set())
        return call, KERNEL(compile_kernel(call.source))

    def derive(self, writes: list[Write], output: Symbol) -> list[Write]:
        """Make the backward loop, and return the stores that it needs from the forward one."""
        trace, space = self.trace, self.trace.space
        full = space.domain("unit", True)
        values = [output, *(write.value for write in writes)]
        graph = walk(values, lambda s: s.inputs + ([s.proxy] if s.proxy is not None else []))
        loads = {s.source: s for s in graph if s.op == "load"}
        wanted = {s for s in loads.values() if s.requires_grad}

        def running(array: str, domain: Domain) -> Any:
            space.arguments["d" + array] = _Given(space.arguments[array].kind)
            self.differentiable.append(array)
            return trace.element("d" + array, space.index(domain), domain)

        seeds = [(output, trace.entry("dy", trace.kind, full), full)]
        carried = [w for w in writes if w.value.kind[0] == "f" and self.is_carried(w.array)]
        seeds += [(w.value, running(w.array, w.domain), w.domain) for w in carried]
        found = gradients(seeds, wanted)
        late = {gradient for _, gradient, _ in seeds}
        zero = trace.constant(0.0)
        space.arguments["dx"] = _Given(trace.kind)
        back = [Write("dx", trace.at(full), full, found.get(trace.x, zero))]
        for write in carried:
            before = found.get(loads.get(write.array, zero), zero)
            back.append(Write("d" + write.array, write.index, write.domain, before))
        for load, gradient in found.items():
            if load is not trace.x and load.source not in self.changed:
                late.add(total := running(load.source, load.domain))
                back.append(
                    Write(total.source, space.index(load.domain), load.domain, total + gradient)
                )
        changing = {s for name, s in loads.items() if name == "x" or name in self.changed}
        cut = least_to_save([write.value for write in back], changing, late)
        kept = {s: trace.entry(f"saved{n}", s.kind, s.domain) for n, s in enumerate(cut)}
        self.saved = [
            (k.source, s.kind, space.measure(space.count(s.domain))) for s, k in kept.items()
        ]
        for write, value in zip(back, substituted([w.value for w in back], kept), strict=True):
            write.value = value
        self.backward = self.loop("backward", "t = steps - 1 - n", back)
        return [Write(k.source, trace.at(s.domain), s.domain, s) for s, k in kept.items()]

    def is_carried(self, array: str) -> bool:
        variable = self.members[array].variable
        return variable is not None and variable.kind == "carried"

    def run(self, loop: tuple[Call, Any], like: Tensor, tensors: dict[str, Tensor]) -> None:
        call, kernel = loop
        self.batch, values = like.shape[1], []
        for name, argument in call.arguments.items():
            if isinstance(argument, Size):
                values.append(len(like) if name == "steps" else argument.get())
                continue
            if isinstance(argument, Scratch):
                tensors[name] = torch.empty(
                    argument.size(), dtype=DTYPES[argument.kind], device="cpu"
                )
            assert tensors[name].is_contiguous() and tensors[name].dtype == DTYPES[argument.kind]
            values.append(tensors[name].data_ptr())
        packed = np.array(values, np.int64)
        kernel(packed.ctypes.data, 0, 1)

    def check(self) -> None:
        for member in self.members.values():
            member.check()
