"""Gives a layer that was made without a shape the one that its first input shows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .component import Component
from .modes import is_exporting, is_transformed
from .part import Part
from .recomputing import note_checkpoints
from .variables import NO_SHAPE, as_shape, layer_geometry


def check_can_shape(part: Part) -> None:
    if is_transformed() or is_exporting():
        raise RuntimeError(
            f"{part._label} has no shape yet. Call it once before torch.func or torch.export does."
        )


def take_shape(layer: Component, shape: tuple[int, ...]) -> None:
    """Shape a layer and its parts. Parameters stay the same objects, so optimisers stay valid."""
    geometry = layer._geometry
    check_can_shape(layer)
    wanted = layer_geometry(geometry.label, as_shape(layer._label, shape))
    constants = [(p, v) for p, v in layer._members() if v.kind == "constant" and v.per == "unit"]
    for part, variable in constants:  # If one of them does not fit, nothing has changed yet.
        given = part._tensor(variable.name)
        fitted = wanted.conform(variable.name, given, variable.batch_dim)[0]
        if isinstance(given, nn.Parameter) and fitted.shape != given.shape:
            raise ValueError(
                f"{part._label}: the parameter {variable.name} has shape {tuple(given.shape)}, but "
                f"the first input gives the layer the shape {shape}."
            )
    geometry.shapes, geometry.views = wanted.shapes, wanted.views
    geometry.constant_pers, geometry.aliases = wanted.constant_pers, wanted.aliases
    with torch.inference_mode(False):
        for part, variable in constants:
            part._set_constant(variable.name, part._precise(variable.name))
        for part, variable in layer._members():
            if variable.kind != "constant" and variable.per != "layer":
                part._allocate(variable.name, layer._tensor("_dt"))
    layer._changed()
    layer._seal()
    if not torch.compiler.is_compiling():
        note_checkpoints([layer], restarts=True, anew=True)


def shape_from_saved(layer: Component, saved: Mapping[str, Any], prefix: str, kind: str) -> None:
    """Shape a layer after saved state of one kind, if any of that has a value for each unit."""
    for part, variable in layer._members():
        value = saved.get(prefix + part._path + variable.name)
        if variable.kind == kind and variable.per == "unit" and isinstance(value, Tensor):
            shape = tuple(value.shape[variable.batch_dim + variable.batched :])
            if shape != NO_SHAPE:
                take_shape(layer, shape)
                return
