"""A stretch of a run as one node of autograd's graph."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import RowCursor, Script, Standing, StepValues, wiring
from ..backend import Executable
from ..control import Control
from ..graph.memory import Member
from ..graph.values import DTYPES, Unfusable, measure
from .scripts import WATCHING, Derivative
from .sections import Output


def _for_graph(member: Member) -> Tensor:
    """Return a tensor, or a copy of weights that may be written before the backward pass."""
    is_weight = (
        member.name == "weight" and member.owner and "synapse" in member.owner.geometry.shapes
    )
    return wiring(member.module).layout.weight_for_graph() if is_weight else member.tensor()


def is_plain(tensor: Tensor | None) -> bool:
    """Tell whether a gradient has memory of its own, which under ``vmap`` it has not."""
    try:
        return tensor is None or tensor.data_ptr() >= 0
    except RuntimeError:
        return False


class Stretch:
    """Some passes over a script, from the state that the modules have now.

    Args:
        fuse: Compiles a script, and binds it to the modules' tensors.
        recomputes: Keep only the state at the start, and run forward again in the backward pass.

    Attributes:
        passes: Those that were asked for, and after the run, those that were made.
        results: The rows of each of the derivative's outputs.
    """

    def __init__(
        self,
        derivative: Derivative,
        standing: Standing,
        fuse: Callable[[Script], Executable],
        passes: int,
        recomputes: bool,
    ) -> None:
        self.derivative, self.standing, self.fuse = derivative, standing, fuse
        self.passes, self.recomputes = passes, recomputes

    def run(self, control: Control) -> dict[Output, Tensor]:
        derivative = self.derivative
        held = {m.key: _for_graph(m) for m in (*derivative.sources, *derivative.parameters)}
        self.start = self.standing.note()
        self.weights = [(m, held[m.key]) for m in derivative.parameters]
        self.inputs = [cursor.ahead(self.passes) for cursor in derivative.inputs]
        sources = [held[member.key] for member in derivative.sources]
        self.results: dict[Output, Tensor] = {}
        _Node.apply(self, control, *sources, *self.inputs)
        # If the results stayed here, they and the graph would hold each other.
        return vars(self).pop("results")

    def forward(self, script: Script, control: Control) -> tuple[list[Tensor], list[Tensor]]:
        """Run on new tensors for all that changes. Return what was saved, and the outputs."""
        derivative, device = self.derivative, self.derivative.device
        for member in derivative.changed:
            if not member.is_parameter:
                member.home[member.name] = member.tensor().detach().clone()
        tables = [
            torch.empty(
                repeats * self.passes, measure(each.count), dtype=DTYPES[each.kind], device=device
            )
            for each, repeats in derivative.tables
        ]
        cursors = [each.forward.cursor for each, _ in derivative.tables]
        _launch(self.fuse(script), self.passes, control, dict(zip(cursors, tables, strict=True)))
        if control.done < self.passes:
            tables = [table[: len(table) // self.passes * control.done] for table in tables]
            self.passes = control.done
        return tables[len(derivative.outputs) :], tables[: len(derivative.outputs)]

    def to_save(self, saved: list[Tensor]) -> list[Tensor]:
        """List what the backward pass reads, so that autograd notices if any of it is overwritten."""
        derivative, weights = self.derivative, {m.key: tensor for m, tensor in self.weights}
        read = derivative.unchanged if self.recomputes else derivative.steady
        tensors = [weights[m.key] if m.key in weights else m.tensor() for m in read]
        pairs = zip(derivative.inputs, self.inputs, strict=True)
        inputs = [x for cursor, x in pairs if self.recomputes or cursor in derivative.ledger.inputs]
        self.like = [(x.shape, x.dtype) for x in self.inputs]
        return tensors + inputs + ([] if self.recomputes else saved)

    def backward(
        self, kept: Sequence[Tensor], grads: dict[Hashable, Tensor]
    ) -> list[Tensor | None]:
        derivative, ledger, rest = self.derivative, self.derivative.ledger, iter(kept)
        for member in derivative.unchanged if self.recomputes else derivative.steady:
            member.home[member.name] = next(rest)
        inputs = {
            cursor: next(rest).detach().contiguous()
            for cursor in derivative.inputs
            if self.recomputes or cursor in ledger.inputs
        }
        saved = self.again(inputs) if self.recomputes else [table.contiguous() for table in rest]
        cursors = [each.backward.cursor for each, _ in derivative.tables[len(derivative.outputs) :]]
        rows = dict(zip(cursors, saved, strict=True))
        rows.update(
            {each.backward.cursor: inputs[c][: self.passes] for c, each in ledger.inputs.items()}
        )
        backward = derivative.backward(frozenset(grads))
        sizes, backward.sizes = backward.sizes, derivative.sizes()
        for script in (
            (backward.script, backward.closing) if sizes and sizes[:2] != backward.sizes[:2] else ()
        ):
            if script is not None and isinstance(script.compiled, Executable):
                script.compiled.unbind()
        found: dict[Hashable, Tensor] = {}
        for member in backward.members:
            found[member.key] = gradient = member.shaped(ledger.renew("gradient", member))
            if member.key in grads:
                gradient.copy_(grads[member.key])
        for member in backward.transposed:
            weight, mask = member.tensor().detach(), member.module._buffers.get("mask")
            ledger.renew("transposed", member, weight if mask is None else weight * mask)
        for output in (o for o in derivative.outputs if o.cursor in grads):
            rows[ledger.rows[output.cursor]] = grads[output.cursor].contiguous()
        for cursor, (shape, dtype) in zip(derivative.inputs, self.like, strict=True):
            if cursor in backward.live:
                found[cursor] = torch.zeros(shape, dtype=dtype, device=derivative.device)
                rows[ledger.rows[cursor]] = found[cursor][: self.passes]
        _launch(self.fuse(backward.script), self.passes, _unwatched(), rows)
        if backward.closing is not None:
            _launch(self.fuse(backward.closing), 1, _unwatched(), {})
        for member in (m for m in backward.masked if m.key in found):
            found[member.key] *= member.module.get_buffer("mask")
        return [
            found.get(key) for key in (*(m.key for m in derivative.sources), *derivative.inputs)
        ]

    def again(self, inputs: dict[RowCursor, Tensor]) -> list[Tensor]:
        """Run forward once more, on copies of all that a run may write, and return what that saves."""
        for member, tensor in self.weights:
            member.home[member.name] = tensor
        for member in self.derivative.state:
            member.home[member.name] = member.tensor().detach().clone()
        with RowCursor.mounting(inputs):
            return self.forward(self.derivative.again, _unwatched())[0]

    def by_torch(self, grads: dict[Hashable, Tensor]) -> list[Tensor | None]:
        """Run forward once more on the torch engine, whose backward pass can itself be differentiated."""
        derivative, differentiable = self.derivative, torch.is_grad_enabled()
        with torch.enable_grad():
            for member, tensor in self.weights:
                member.home[member.name] = tensor
            for member in {m.key: m for m in (*derivative.state, *derivative.sources)}.values():
                member.home[member.name] = member.tensor().clone()
            inputs = {c: x.clone() for c, x in zip(derivative.inputs, self.inputs, strict=True)}
            sources = [*(member.tensor() for member in derivative.sources), *inputs.values()]
            outputs = {output.operation: output for output in derivative.outputs}
            rows: dict[Hashable, list[Tensor]] = {output.cursor: [] for output in outputs.values()}
            step_values = StepValues(True)
            with RowCursor.mounting(inputs):
                for block in derivative.blocks * self.passes:
                    for operation in block.operations * block.repeats:
                        if operation in outputs:
                            rows[outputs[operation].cursor].append(outputs[operation].now())
                        elif not isinstance(operation, WATCHING):
                            operation.run(step_values)
            results = {m.key: m.tensor() for m in derivative.finals}
            results.update({key: torch.stack(each) for key, each in rows.items() if key in grads})
        keys = [key for key in grads if results[key].requires_grad]
        wanted = [x for x in sources if x.requires_grad]
        pairs = [results[key] for key in keys], wanted, [grads[key] for key in keys]
        found = iter(
            torch.autograd.grad(*pairs, create_graph=differentiable, allow_unused=True)
            if keys
            else ()
        )
        return [next(found, None) if x.requires_grad else None for x in sources]


def _unwatched() -> Control:
    """Return the control of a run for which the host never waits."""
    control = Control()
    control.defers = True
    return control


def _launch(
    fused: Executable, passes: int, control: Control, rows: dict[RowCursor, Tensor]
) -> None:
    with RowCursor.mounting(rows):
        fused.launch(passes, control)


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stretch: Stretch, control: Control, *_: Tensor) -> tuple[Tensor, ...]:
        derivative = stretch.derivative
        saved, rows = stretch.forward(derivative.forward, control)
        stretch.results = dict(zip(derivative.outputs, rows, strict=True))
        results = {member.key: member.tensor() for member in derivative.finals}
        results.update(
            {
                o.cursor: x
                for o, x in stretch.results.items()
                if o.cursor in derivative.ledger.active
            }
        )
        ctx.stretch, ctx.keys = stretch, list(results)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*stretch.to_save(saved))
        return tuple(results.values())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        stretch, kept = ctx.stretch, ctx.saved_tensors
        given = {key: grad for key, grad in zip(ctx.keys, grads, strict=True) if grad is not None}
        if not torch.is_grad_enabled() and all(map(is_plain, given.values())):
            try:
                with stretch.standing.as_it_was(stretch.start):
                    return None, None, *stretch.backward(kept, given)
            except Unfusable as error:
                message = f"Running on the slower torch engine, because {error}."
                warnings.warn(message, RuntimeWarning, stacklevel=1)
        with stretch.standing.as_it_was(stretch.start):
            return None, None, *stretch.by_torch(given)
