"""Single steps of a lone cell through its generated kernels, for a module that calls it in a loop."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import (
    Context,
    Reads,
    RowCursor,
    Standing,
    StepValues,
    is_plain_call,
    run_alone,
    steppable,
    write_count,
)
from .gradients.stretches import is_plain
from .graph.values import DTYPES, Unfusable, measure
from .kernels.sequences import is_carried
from .sequences import kernels_for


class SingleSteps:
    """Repeats a step with gradients that a cell has just taken, for less than torch's own calls cost.

    Args:
        like: That step's input, ``[batch, *shape]``.
    """

    def __init__(self, layer: Any, route: str, like: Tensor) -> None:
        self.layer, self.route, self.own = layer, route, steppable(layer)
        self.kernels = kernels = kernels_for(layer, route, True)
        self.names, self.batch = list(kernels.members), len(like)
        self.homes = [member.home for member in kernels.members.values()]
        self.keys = [member.name for member in kernels.members.values()]
        self.changed = [(b.name, kernels.members[b.name], is_carried(b)) for b in kernels.changed]
        sizes = {"batch": self.batch}
        self.saved = [
            (b.name, measure(count, sizes), DTYPES[b.memory.kind]) for b, count in kernels.saved
        ]
        self.trained = [(name, kernels.members[name]) for name in kernels.differentiable]
        self.steady = [member for member in kernels.members.values() if not member.is_carried]
        self.inspected, self.modules = self.own.inspected(), list(layer.modules())
        if self.own.derives or kernels.alarm is not None:
            raise Unfusable(
                "a constant that is computed, or a divisor that is checked, in each call"
            )
        self.reads = layer._compiled[Reads][1]  # As `kernels_for` has just found them.
        self.standing = Standing([layer], self.modules)
        self.seen, self.start = self.look(like), self.standing.note()

    def look(self, x: Tensor) -> Any:
        geometry = self.own.geometry
        return (
            (x.shape, x.dtype, x.device, geometry.revision, geometry.running, geometry.batch),
            [module.training for module in self.modules],
            [member.home[member.name].requires_grad for member in self.steady],
            [write_count(home[name]) for home, name in self.inspected],
            self.reads.watches and self.reads.values(),
        )

    def __call__(self, x: Tensor) -> Tensor | None:
        """Return the cell's output, or None if this step needs the usual preparation."""
        if (
            not (type(x) is Tensor and torch.is_grad_enabled() and is_plain_call())
            or self.look(x) != self.seen
        ):
            return None
        output, *finals = _apply(self, x, *[m.home[m.name] for _, m in self.trained])
        for (_, member, carried), final in zip(self.changed, finals, strict=True):
            member.home[member.name] = final if carried else final.detach()
        # The backward pass may need the old clock, to draw the same noise.
        clock = self.layer._buffers
        clock["_tick"], self.own.geometry.in_graph = clock["_tick"] + 1, True
        return output

    def by_torch(
        self,
        x: Tensor,
        before: dict[str, Tensor],
        grads: tuple[Tensor | None, ...],
        differentiable: bool,
    ) -> list[Any]:
        """Take the step again on the torch engine, whose backward pass can itself be differentiated."""
        context, step_values = Context(), StepValues(True)
        x, named = x.clone(), {name: tensor.clone() for name, tensor in before.items()}
        copies = [x, *(named[name] for name, _ in self.trained)]
        with self.standing.as_it_was(self.start):
            self.layer._buffers["_tick"] = self.own.tensor("_tick").clone()
            for home, key, tensor in zip(self.homes, self.keys, named.values(), strict=True):
                home[key] = tensor
            if self.route == "ext":
                context.driven[self.own.name] = RowCursor(x[None])
            else:
                step_values.deliver(self.own.name, self.route, x)
            run_alone(self.layer, context, step_values)
            results = [
                getattr(self.layer, self.layer.output),
                *(m.tensor() for _, m, _ in self.changed),
            ]
        pairs = [
            (y, g) for y, g in zip(results, grads, strict=True) if g is not None and y.requires_grad
        ]
        wanted = [tensor for tensor in copies if tensor.requires_grad]
        if not pairs:
            return [None] * len(copies)
        ys, gs = zip(*pairs, strict=True)
        found = iter(
            torch.autograd.grad(ys, wanted, gs, create_graph=differentiable, allow_unused=True)
        )
        return [next(found) if tensor.requires_grad else None for tensor in copies]


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, steps: SingleSteps, x: Tensor, *trained: Tensor) -> tuple[Tensor, ...]:
        tensors = map(dict.__getitem__, steps.homes, steps.keys)
        ctx.steps, ctx.x, ctx.before = steps, x, dict(zip(steps.names, tensors, strict=True))
        given = x.contiguous()
        named = {**ctx.before, "x": given, "y": torch.empty_like(given), "batch": steps.batch}
        results = [named["y"]]
        for name, _, _ in steps.changed:
            named[name] = final = named[name].clone()
            results.append(final)
        for name, count, dtype in steps.saved:
            named[name] = x.new_empty(count, dtype=dtype)
        steps.kernels.run_forward(1, named)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*map(named.__getitem__, steps.kernels.needed))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        steps, x = ctx.steps, ctx.x
        kernels = steps.kernels
        if torch.is_grad_enabled() or not all(map(is_plain, grads)):
            differentiable = torch.is_grad_enabled()
            with torch.enable_grad():
                return None, *steps.by_torch(x, ctx.before, grads, differentiable)
        named: dict[str, Any] = dict(zip(kernels.needed, ctx.saved_tensors, strict=True))
        given, found = dict(zip(kernels.results, grads, strict=False)), []
        for name, _ in steps.trained:
            if (gradient := given.get(name)) is not None:
                gradient = gradient.clone(memory_format=torch.contiguous_format)
            else:
                rows = (steps.batch,) * (name in kernels.by_row)
                gradient = x.new_zeros(rows + ctx.before[name].shape)
            named[name + "gradient"] = gradient
            found.append(gradient)
        named["dx"], named["batch"] = x.new_empty(x.shape), steps.batch
        named["dy"] = x.new_zeros(x.shape) if grads[0] is None else grads[0].contiguous()
        kernels.run_backward(1, named)
        if kernels.by_row:
            pairs = zip(kernels.differentiable, found, strict=True)
            found = [each.sum(0) if name in kernels.by_row else each for name, each in pairs]
        return None, named["dx"], *found


# `Function.apply` first looks for transforms, which the caller has ruled out.
_apply = super(torch.autograd.Function, _Step).apply  # type: ignore[attr-defined]
