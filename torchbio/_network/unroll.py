"""Runs a module that takes one step at a time over a whole sequence."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._core import (
    Part,
    Population,
    as_rows,
    begin_alone,
    components_in,
    declared,
    reset_state,
    steppable,
)
from .._engine import Unfusable, is_hooked, obstacle_for
from .._support.errors import check_choice
from ..layers import Layer

# A long sequence goes through a chain in stretches of about this many values per layer. What is only
# passed on then stays small, and the matrix products are still large.
_STRETCH = 1 << 20

_ELEMENTWISE = (
    *(nn.Identity, nn.Linear, nn.Dropout, nn.LayerNorm),
    *(nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Sigmoid, nn.Softplus, nn.Tanh),
)
# Modules that treat the rows of a batch apart, with the dimensions of their batched input.
_ROW_BY_ROW: dict[type, tuple[int, ...]] = {
    **dict.fromkeys((nn.Conv1d, nn.MaxPool1d, nn.AvgPool1d, nn.AdaptiveAvgPool1d), (3,)),
    **dict.fromkeys((nn.Conv2d, nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d), (4,)),
    **dict.fromkeys((nn.Conv3d, nn.MaxPool3d, nn.AvgPool3d, nn.AdaptiveAvgPool3d), (5,)),
    **{nn.BatchNorm1d: (2, 3), nn.BatchNorm2d: (4,), nn.BatchNorm3d: (5,), nn.Dropout2d: (4,)},
    **dict.fromkeys((nn.Flatten, nn.Unflatten), (2, 3, 4, 5)),
}


def _stack(steps: list[Any]) -> Any:
    first = steps[0]
    if isinstance(first, Mapping):
        return {key: _stack([step[key] for step in steps]) for key in first}
    if isinstance(first, (tuple, list)):
        return tuple(_stack(list(column)) for column in zip(*steps, strict=True))
    return torch.stack(steps)


def _unstack(sequence: Any) -> list[Any]:
    if isinstance(sequence, Mapping):
        return [dict(zip(sequence, xs, strict=True)) for xs in _unstack(tuple(sequence.values()))]
    if isinstance(sequence, tuple):
        return list(zip(*map(_unstack, sequence), strict=True))
    return list(sequence.unbind(0))


def _step_by_step(module: nn.Module, sequence: Any) -> Any:
    return _stack([module(x) for x in _unstack(sequence)])


def _chain(module: nn.Module) -> Iterator[nn.Module]:
    if type(module) is nn.Sequential and not is_hooked(module):
        for child in module:
            yield from _chain(child)
    else:
        yield module


def _takes_rows(module: Any, x: Tensor) -> bool:
    """Tell whether steps can be passed to a module as further rows of the batch."""
    if x.dim() - 1 not in _ROW_BY_ROW.get(type(module), ()) or getattr(
        module, "return_indices", False
    ):
        return False
    if isinstance(module, (nn.Flatten, nn.Unflatten)):
        first = module.start_dim if isinstance(module, nn.Flatten) else module.dim
        return isinstance(first, int) and first % (x.dim() - 1) > 0
    return not hasattr(module, "running_mean") or not (
        module.training or module.running_mean is None
    )


class Unroll(nn.Module):
    """Maps ``[time, batch, ...]`` to ``[time, batch, ...]`` by calling a module once per step.

    Gradients flow back through all steps. The fused engine takes a cell, or an
    ``nn.Sequential`` module by module: linear, convolution, pooling and activation modules run over
    many steps at once, each cell runs in one generated loop forward and one backward, and any other
    module, or one with hooks, is called step by step.

    Args:
        step: Any module: a cell, an ``nn.Sequential`` with cells in it, or a ``Network``.
        dt: The step in ms, for all the cells in it.
        reset: Start each sequence from rest. With False the state carries on from the call before;
            cut the graph between calls with ``detach_state``.
        engine: ``"auto"``; ``"torch"``, which also gives second derivatives; or ``"fused"``, which
            raises where a cell cannot be fused.

    Attributes:
        engine_used: ``"fused"`` if the last call ran a generated loop, else ``"torch"``.
    """

    def __init__(
        self, step: nn.Module, dt: float | None = None, *, reset: bool = True, engine: str = "auto"
    ) -> None:
        super().__init__()
        check_choice("Unroll: engine", engine, ("auto", "torch", "fused"))
        components = [steppable(component) for component in components_in(step)]
        if dt is not None:
            for component in components:
                component.check_dt(dt, "Unroll's")
            for component in components:
                component.take_dt(dt, "Unroll's")
        self.step, self.reset, self.engine = step, reset, engine
        self.engine_used: str | None = None
        self._warned: set[str] = set()

    def forward(self, sequence: Tensor | Mapping[str, Tensor]) -> Any:
        """The outputs of all steps, stacked. A ``Network`` takes and gives a mapping by layer name."""
        named = sequence if isinstance(sequence, Mapping) else {"": sequence}
        lengths = {len(x) if x.dim() else 0 for x in named.values()}
        if len(lengths) != 1 or 0 in lengths:
            shapes = [tuple(x.shape) for x in named.values()]
            raise ValueError(
                f"Unroll takes [time, batch, ...] with at least one step, not {shapes}."
            )
        if self.reset:
            reset_state(self.step)
        if torch.compiler.is_compiling():
            return _step_by_step(self.step, sequence)
        self.engine_used = "torch"
        chain = list(_chain(self.step))
        # A module with state that is called twice in a step ties the steps together.
        stateful = [
            id(m) for link in chain if type(link) not in _ELEMENTWISE for m in link.modules()
        ]
        if (
            self.engine == "torch"
            or not isinstance(sequence, Tensor)
            or len(set(stateful)) < len(stateful)
        ):
            return _step_by_step(self.step, sequence)
        widest = max(
            [m.size for m in chain if isinstance(m, Layer)] + [math.prod(sequence.shape[2:])]
        )
        steps = max(_STRETCH // (widest * math.prod(sequence.shape[1:2])), 1)
        known = all(isinstance(m, Layer) or type(m) in (*_ELEMENTWISE, *_ROW_BY_ROW) for m in chain)
        outputs = []
        for x in sequence.split(steps) if known and steps < len(sequence) else (sequence,):
            for module in chain:
                x = self._run(module, x)
            outputs.append(x)
        return outputs[0] if len(outputs) == 1 else torch.cat(outputs)

    def _run(self, module: nn.Module, x: Any) -> Any:
        if not isinstance(x, Tensor) or is_hooked(module):
            return _step_by_step(module, x)
        if type(module) is nn.Linear and x.dim() > 1 and x.is_cpu:
            from .._engine.cpu.sparse_linear import linear  # LLVM is loaded on first use.

            return linear(module, x)
        if type(module) in _ELEMENTWISE and x.dim() > 1:
            return module(x)
        if _takes_rows(module, x):
            return module(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        if isinstance(module, Part) and (cell := declared(module).stepper()) is not None:
            try:
                return self._fused(cell, x)
            except Unfusable as error:
                if self.engine == "fused":
                    raise RuntimeError(
                        f"The fused engine cannot run this sequence: {error}."
                    ) from None
                if obstacle_for(cell.model) is None and str(error) not in self._warned:
                    self._warned.add(str(error))
                    message = f"Running on the slower torch engine, because {error}."
                    warnings.warn(message, RuntimeWarning, stacklevel=5)
        return _step_by_step(module, x)

    def _fused(self, cell: Population, x: Tensor) -> Tensor:
        from .._engine.sequences import run_sequence  # LLVM is loaded on first use.

        layer, model = cell.part, cell.model
        if obstacle := obstacle_for(model):
            raise Unfusable(obstacle)
        first, lead = as_rows(cell.label, x[0].detach(), layer.shape)
        wants_grad = begin_alone(layer, [x], [len(first)] if lead else []).wants_grad
        batch = cell.geometry.batch
        rows = (
            x.reshape(len(x), -1, *layer.shape)
            if x.dim() > 1
            else x.reshape(-1, 1, *[1] * len(layer.shape))
        )
        rows = rows.to(model.device, model.dtype).expand(-1, batch, *layer.shape)
        output = run_sequence(layer, cell.route(first), rows, wants_grad)
        self.engine_used = "fused"
        return output if lead or batch > 1 else output[:, 0]
