"""The generated sequence loops as torch operators, ``torchbio::sequence`` and its backward."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor

from .._core import Part, Reads, declared, steppable
from .graph.values import DTYPES, Unfusable, measure
from .kernels.lowering import naming
from .kernels.sequences import SequenceKernels, is_carried
from .kernels.tree import reads
from .runner import backend_for, settings

_KEPT = 4


class _Loops(SequenceKernels):
    """The kernels, compiled.

    Attributes:
        results: The names of what the forward loop returns.
        needed: The names of what the backward loop reads of the forward one's tensors.
    """

    def __init__(self, layer: Any, route: str, differentiable: bool) -> None:
        backend = backend_for(steppable(layer).model.device)
        super().__init__(layer, route, differentiable, backend.keeps_rows_apart)
        saved = [buffer.name for buffer, _ in self.saved]
        self.results = ["y", *(buffer.name for buffer in self.changed), *saved]
        self.run_forward = backend.compile_sequence(self.forward, reverse=False)
        if differentiable:
            self.run_backward = backend.compile_sequence(self.backward, reverse=True)
            read = {buffer.name for nest in self.backward.nests for buffer in reads(nest)}
            self.needed = [name for name in self.members if name in read] + saved


# An operator takes only tensors and numbers, so its kernels go by number.
_kernels: weakref.WeakValueDictionary[int, _Loops] = weakref.WeakValueDictionary()


def _allocate(x: Tensor, tensors: list[Tensor], number: int) -> list[Tensor]:
    """The output, the state at the end, and what is saved for the backward pass."""
    kernels = _kernels[number]
    named, sizes = dict(zip(kernels.members, tensors, strict=True)), {"batch": x.shape[1]}
    return [
        x.new_empty(x.shape),
        *(named[b.name].clone(memory_format=torch.contiguous_format) for b in kernels.changed),
        *(
            x.new_empty(len(x), measure(count, sizes), dtype=DTYPES[buffer.memory.kind])
            for buffer, count in kernels.saved
        ),
    ]


def _forward(x: Tensor, tensors: list[Tensor], number: int) -> list[Tensor]:
    kernels, results = _kernels[number], _allocate(x, tensors, number)
    named = {name: t.contiguous() for name, t in zip(kernels.members, tensors, strict=True)}
    named.update(zip(kernels.results, results, strict=True))
    kernels.run_forward(len(x), {**named, "x": x.contiguous(), "batch": x.shape[1]})
    if kernels.alarm is not None:
        kernels.alarm.check(results[-1])
    return results


def _allocate_gradients(
    dy: Tensor, finals: list[Tensor], _: list[Tensor], number: int
) -> list[Tensor]:
    return [
        dy.new_empty(dy.shape),
        *(t.clone(memory_format=torch.contiguous_format) for t in finals),
    ]


def _backward(dy: Tensor, finals: list[Tensor], needed: list[Tensor], number: int) -> list[Tensor]:
    kernels, results = _kernels[number], _allocate_gradients(dy, finals, needed, number)
    named = {name: t.contiguous() for name, t in zip(kernels.needed, needed, strict=True)}
    gradients = (name + "gradient" for name in kernels.differentiable)
    named.update(zip(["dx", *gradients], results, strict=True))
    kernels.run_backward(len(dy), {**named, "dy": dy.contiguous(), "batch": dy.shape[1]})
    return results


def _setup(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    x, tensors, number = inputs
    ctx.kernels = kernels = _kernels[number]
    named = dict(zip(kernels.members, tensors, strict=True))
    saved = output[1 + len(kernels.changed) :]
    named.update(zip((buffer.name for buffer, _ in kernels.saved), saved, strict=True))
    ctx.like = {name: (t.shape, t.dtype) for name, t in {**named, "y": x}.items()}
    ctx.device = x.device
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(*saved)
    ctx.save_for_backward(*(named[name] for name in kernels.needed))


def _differentiate(ctx: Any, grads: list[Tensor | None]) -> tuple[Any, ...]:
    kernels = ctx.kernels
    if torch.is_grad_enabled():
        raise RuntimeError('The fused Unroll has no second derivative; use Unroll(engine="torch").')
    given = dict(zip(kernels.results, grads, strict=True))

    def gradient(name: str) -> Tensor:
        shape, dtype = ctx.like[name]
        shape = (ctx.like["y"][0][1], *shape) if name in kernels.by_row else shape
        found = given.get(name)
        return torch.zeros(shape, dtype=dtype, device=ctx.device) if found is None else found

    finals = [gradient(name) for name in kernels.differentiable]
    operator = torch.ops.torchbio.sequence_backward
    dx, *rest = operator(gradient("y"), finals, list(ctx.saved_tensors), id(kernels))
    found = dict(zip(kernels.differentiable, rest, strict=True))
    found.update({name: found[name].sum(0) for name in kernels.by_row & set(found)})
    return dx, [found.get(name) for name in kernels.members], None


def _register(name: str, arguments: str, implementation: Any, shapes: Any) -> None:
    torch.library.define(name, f"({arguments}, int kernels) -> Tensor[]")
    torch.library.impl(name, ("cpu", "cuda"), implementation)
    torch.library.register_fake(name, shapes)


_register("torchbio::sequence", "Tensor x, Tensor[] tensors", _forward, _allocate)
_register(
    "torchbio::sequence_backward",
    "Tensor dy, Tensor[] finals, Tensor[] needed",
    _backward,
    _allocate_gradients,
)
torch.library.register_autograd("torchbio::sequence", _differentiate, setup_context=_setup)


def _is_carried(module: Any, name: str) -> bool:
    variable = declared(module).variables.get(name) if isinstance(module, Part) else None
    return variable is not None and variable.kind == "carried"


def kernels_for(layer: Any, route: str, wants_grad: bool) -> _Loops:
    own = steppable(layer)
    modules = list(dict.fromkeys([*own.parts(), *layer.modules()]))
    looks = tuple(
        (m.training, declared(m).revision if isinstance(m, Part) else settings(m)) for m in modules
    )
    last = layer.__dict__.setdefault("_compiled", {}).get(Reads)
    if last is None or last[0] != looks or last[2] != last[1].values():
        reads = Reads(modules)
        last = layer._compiled[Reads] = looks, reads, reads.values()
    trained = tuple(
        name
        for m in modules
        for name, tensor in (*m._parameters.items(), *m._buffers.items())
        if tensor is not None and tensor.requires_grad and not _is_carried(m, name)
    )
    key = (
        route,
        wants_grad,
        own.model.dtype,
        own.model.device,
        looks,
        last[2],
        trained if wants_grad else (),
    )
    known = layer._compiled.setdefault(_Loops, {})
    if key not in known:
        if len(known) >= _KEPT:
            del known[next(iter(known))]
        try:
            with naming(layer):
                known[key] = _Loops(layer, route, wants_grad)
            _kernels[id(known[key])] = known[key]
        except Unfusable as error:
            known[key] = str(error)
    if isinstance(known[key], str):
        raise Unfusable(known[key])
    kernels: _Loops = known[key]
    return kernels


def run_sequence(layer: Any, route: str, x: Tensor, wants_grad: bool) -> Tensor:
    """Advance a layer that has begun over ``[time, batch, *shape]``, and return its outputs."""
    kernels = kernels_for(layer, route, wants_grad)
    for member in kernels.members.values():
        member.check(x.device)
    # The clock moves on in place, while the backward pass may need it to draw the same noise.
    tensors = [
        m.tensor().clone() if m.name in ("_tick", "_origin") else m.tensor()
        for m in kernels.members.values()
    ]
    with torch.set_grad_enabled(wants_grad):
        y, *finals = torch.ops.torchbio.sequence(x, tensors, id(kernels))
    own = steppable(layer)
    own.geometry.in_graph = wants_grad
    for buffer, final in zip(kernels.changed, finals, strict=False):
        member = kernels.members[buffer.name]
        if wants_grad:
            member.home[member.name] = final if is_carried(buffer) else final.detach()
        else:
            member.tensor().copy_(final)
    own.tensor("_tick").add_(len(x))
    output: Tensor = y
    return output
