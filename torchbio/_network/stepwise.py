"""Calls modules once for each step of a sequence, where they cannot take many steps at once."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._core import (
    Component,
    begin_alone,
    components_in,
    declared,
    is_exporting,
    is_plain_call,
    lending,
)
from .._engine import Unfusable, obstacle_for
from ..layers import Layer
from ..layers._base import LayerSteps
from . import chain
from .batches import combine, each, unstack

_TRIES = 3  # A cell whose surroundings change more often than this is left to the torch engine.


def components_of(links: list[nn.Module]) -> list[Component]:
    return list(dict.fromkeys(c for link in links for c in components_in(link)))


class _Stepper:
    """Takes over a cell's steps with gradients. It gives None for a step that it leaves to the cell."""

    def __init__(self, layer: Layer) -> None:
        self.cell, self.tries = LayerSteps(layer), _TRIES
        self.steps: Any = None

    def __call__(self, x: Any) -> Tensor | None:
        output = self.steps and self.steps(x)
        if output is not None or not self.tries or not self.fits(x):
            return output
        from .._engine.single_steps import SingleSteps  # LLVM is loaded on first use.

        self.tries -= 1
        if not begin_alone(self.cell.part, [x], [len(x)]).wants_grad:
            return None
        try:
            self.steps = SingleSteps(self.cell.part, self.cell.route(x), x)
        except Unfusable:
            self.tries = 0
            return None
        return self.steps(x)

    def fits(self, x: Any) -> bool:
        if type(x) is not Tensor or not (torch.is_grad_enabled() and is_plain_call()):
            return False
        model, shape = self.cell.model, self.cell.geometry.shapes["unit"]
        alike = (x.shape[1:], x.dtype, x.device) == (shape, model.dtype, model.device)
        return alike and x.numel() > 0 and obstacle_for(model) is None


@contextmanager
def _stepping(components: list[Component]) -> Iterator[None]:
    layers = [c for c in components if isinstance(c, Layer) and declared(c).stepper() is not None]
    cells = [cell for cell in map(LayerSteps, layers) if not (cell.name or cell.needs_attention)]
    cells = [cell for cell in cells if cell.geometry.stepper is None]
    for cell in cells:
        cell.geometry.stepper = _Stepper(cell.part)
    try:
        yield
    finally:
        for cell in cells:
            cell.geometry.stepper = None


def step_by_step(links: list[nn.Module], sequence: Any, *, fuses: bool = False) -> Any:
    """With ``fuses``, the cells inside take their steps with gradients through generated kernels."""
    # Any code but ours may keep a cell's state, or return it as its output.
    plain = all(chain.is_known(link) or chain.is_network(link) for link in links)
    if plain and not chain.has_hooks(links):
        return _each_step(links, sequence)
    components = components_of(links)
    with lending(components), _stepping(components if fuses else []):
        return _each_step(links, sequence)


def _each_step(links: list[nn.Module], sequence: Any) -> Any:
    outputs = []
    for x in unstack(sequence):
        for link in links:
            x = link(x)
        outputs.append(each(torch.clone, x) if is_exporting() else x)
    return combine(torch.stack, outputs)
