"""The generated sequence loops as torch operators, ``torchbio::sequence`` and its backward."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor

from .cpu.sequence_kernels import SequenceKernels
from .graph.symbols import DTYPES, Unfusable
from .kernels.lowering import naming
from .runner import settings

_KEPT = 4
# An operator takes only tensors and numbers, so its kernels go by number.
_kernels: weakref.WeakValueDictionary[int, SequenceKernels] = weakref.WeakValueDictionary()


def _allocate(x: Tensor, tensors: list[Tensor], number: int) -> list[Tensor]:
    """The output, the state at the end, and what is saved for the backward pass."""
    kernels = _kernels[number]
    kernels.batch, named = x.shape[1], dict(zip(kernels.members, tensors, strict=True))
    return [
        x.new_empty(x.shape),
        *(named[name].clone(memory_format=torch.contiguous_format) for name in kernels.changed),
        *(x.new_empty(len(x), count(), dtype=DTYPES[kind]) for _, kind, count in kernels.saved),
    ]


def _forward(x: Tensor, tensors: list[Tensor], number: int) -> list[Tensor]:
    kernels, results = _kernels[number], _allocate(x, tensors, number)
    named = {name: t.contiguous() for name, t in zip(kernels.members, tensors, strict=True)}
    named.update(
        zip(["y", *kernels.changed, *(n for n, _, _ in kernels.saved)], results, strict=True)
    )
    kernels.run(kernels.forward, x, {**named, "x": x.contiguous()})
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
    named = {name: t.contiguous() for name, t in zip(_needed(kernels), needed, strict=True)}
    named.update(
        zip(["dx", *("d" + name for name in kernels.differentiable)], results, strict=True)
    )
    kernels.run(kernels.backward, dy, {**named, "dy": dy.contiguous()})
    return results


def _needed(kernels: SequenceKernels) -> list[str]:
    read = [name for name in kernels.members if name in kernels.backward[0].arguments]
    return [*read, *(name for name, _, _ in kernels.saved)]


def _setup(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    x, tensors, number = inputs
    ctx.kernels = kernels = _kernels[number]
    named = dict(zip(kernels.members, tensors, strict=True))
    saved = output[1 + len(kernels.changed) :]
    named.update(zip((name for name, _, _ in kernels.saved), saved, strict=True))
    ctx.like = {name: (t.shape, t.dtype) for name, t in {**named, "y": x}.items()}
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(*saved)
    ctx.save_for_backward(*(named[name] for name in _needed(kernels)))


def _differentiate(ctx: Any, grads: list[Tensor | None]) -> tuple[Any, ...]:
    kernels = ctx.kernels
    if torch.is_grad_enabled():
        raise RuntimeError('The fused Unroll has no second derivative; use Unroll(engine="torch").')
    given = dict(zip(["y", *kernels.changed], grads, strict=False))

    def gradient(name: str) -> Tensor:
        shape, dtype = ctx.like[name]
        found = given.get(name)
        return torch.zeros(shape, dtype=dtype, device="cpu") if found is None else found

    finals = [gradient(name) for name in kernels.differentiable]
    operator = torch.ops.torchbio.sequence_backward
    dx, *rest = operator(gradient("y"), finals, list(ctx.saved_tensors), id(kernels))
    found = dict(zip(kernels.differentiable, rest, strict=True))
    return dx, [found.get(name) for name in kernels.members], None


def _register(name: str, arguments: str, implementation: Any, shapes: Any) -> None:
    torch.library.define(name, f"({arguments}, int kernels) -> Tensor[]")
    torch.library.impl(name, "cpu", implementation)
    torch.library.register_fake(name, shapes)


_register("torchbio::sequence", "Tensor x, Tensor[] tensors", _forward, _allocate)
_register(
    "torchbio::sequence_backward",
    "Tensor dy, Tensor[] finals, Tensor[] needed",
    _backward,
    _allocate_gradients,
)
torch.library.register_autograd("torchbio::sequence", _differentiate, setup_context=_setup)


def _kernels_for(layer: Any, route: str, wants_grad: bool) -> SequenceKernels:
    modules = list(dict.fromkeys([*layer._parts(), *layer.modules()]))
    looks = tuple((m.training, getattr(m, "_revision", None) or settings(m)) for m in modules)
    trained = tuple(
        name
        for m in modules
        for name, tensor in (*m._parameters.items(), *m._buffers.items())
        if tensor is not None and tensor.requires_grad and name not in m._non_persistent_buffers_set
    )
    key = (route, wants_grad, layer._tensor("_dt").dtype, looks, trained if wants_grad else ())
    known = layer.__dict__.setdefault("_compiled", {})
    if key not in known:
        if len(known) >= _KEPT:
            del known[next(iter(known))]
        try:
            with naming(layer):
                known[key] = SequenceKernels(layer, route, wants_grad)
            _kernels[id(known[key])] = known[key]
        except Unfusable as error:
            known[key] = str(error)
    if isinstance(known[key], str):
        raise Unfusable(known[key])
    kernels: SequenceKernels = known[key]
    return kernels


def run_sequence(layer: Any, route: str, x: Tensor, wants_grad: bool) -> Tensor:
    """Advance a layer that has begun over ``[time, batch, *shape]``, and return its outputs."""
    kernels = _kernels_for(layer, route, wants_grad)
    kernels.check()
    # The clock moves on in place, while the backward pass may need it to draw the same noise.
    tensors = [
        m.tensor().clone() if m.name in ("_tick", "_origin") else m.tensor()
        for m in kernels.members.values()
    ]
    with torch.set_grad_enabled(wants_grad):
        y, *finals = torch.ops.torchbio.sequence(x, tensors, id(kernels))
    layer._geometry.in_graph = wants_grad
    for name, final in zip(kernels.changed, finals, strict=False):
        member = kernels.members[name]
        if wants_grad:
            member.home[member.name] = final if kernels.is_carried(name) else final.detach()
        else:
            member.tensor().copy_(final)
    layer._tensor("_tick").add_(len(x))
    output: Tensor = y
    return output
