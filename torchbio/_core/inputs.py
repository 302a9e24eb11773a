"""Brings what a user passes as input into the shape of a layer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .variables import as_tensor


def is_picture(given: Sequence[int], shape: tuple[int, ...]) -> bool:
    """Tell whether an input shows a layer with pools as one picture, in which the pools are tiles."""
    if len(shape) != 4 or tuple(given[-4:]) == shape or tuple(given[-1:]) == (math.prod(shape),):
        return False
    return tuple(given[-2:]) == (shape[0] * shape[2], shape[1] * shape[3])


def in_pools(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Give each pixel of pictures to the unit at its place. Any other input is returned as it is."""
    if not is_picture(x.shape, shape):
        return x
    return x.unflatten(-1, shape[1::2]).unflatten(-3, shape[::2]).transpose(-3, -2)


def as_rows(
    label: str, value: Any, shape: tuple[int, ...], *, time: bool = False
) -> tuple[Tensor, int]:
    """Return the input as ``[..., *shape]``, and how many dimensions come before the shape.

    Those are none, the batch, or with ``time`` also time and batch.
    """
    tensor = as_tensor(f"{label}: the input", value)
    given, size = tuple(tensor.shape), math.prod(shape)
    if 0 in given:
        raise ValueError(f"{label}: the input is empty: it has shape {given}.")
    if not given:
        return tensor.expand(shape), 0
    for own in (shape, (size,)):
        lead = len(given) - len(own)
        if 0 <= lead <= 1 + time and given[lead:] == own:
            return (tensor if own == shape else tensor.unflatten(-1, shape)), lead
    if is_picture(given, shape) and len(given) <= 3 + time:
        return in_pools(tensor, shape), len(given) - 2
    forms = dict.fromkeys([f"(batch, {', '.join(map(str, shape))})", f"(batch, {size})"])
    if len(shape) == 4:
        forms[f"pictures (batch, {shape[0] * shape[2]}, {shape[1] * shape[3]})"] = None
    raise ValueError(
        f"{label}: input has shape {given}, but the layer is {shape}. Pass {' or '.join(forms)}"
        + (", with time in front for a sequence." if time else ".")
    )


def check_input_finite(label: str, tensor: Tensor) -> None:
    """Refuse NaN and infinity. This waits for the device, so call it before a run, not in a step."""
    if not tensor.is_floating_point() or tensor.is_meta or math.isfinite(tensor.detach().sum()):
        return
    if not torch.isfinite(tensor).all():  # Or else only the sum was too large.
        place = tuple((~torch.isfinite(tensor)).nonzero()[0].tolist())
        what = "NaN" if tensor[place].isnan() else "an infinite value"
        raise ValueError(f"{label}: the data holds {what}, first at index {place}.")
