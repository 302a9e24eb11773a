"""Lays activity and weights out as two-dimensional pictures. Gaps are NaN."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import wiring
from .._support.devices import on_host


def _tile(tiles: Tensor) -> Tensor:
    """Join ``[..., rows, columns, height, width]`` into one picture, with a gap between the tiles."""
    *lead, rows, columns, height, width = tiles.shape
    spaced = pad(tiles, (0, 1, 0, 1), value=math.nan).transpose(-3, -2)
    return spaced.reshape(*lead, rows * (height + 1), columns * (width + 1))[..., :-1, :-1]


def _wrap(values: Tensor, dim: int, columns: int | None = None) -> Tensor:
    """Break one dimension, counted from the end, into the rows and columns of a near-square."""
    count = values.shape[dim]
    columns = columns or math.isqrt(count - 1) + 1
    padding = (0, 0) * (-dim - 1) + (0, -count % columns)
    return pad(values, padding, value=math.nan).unflatten(dim, (-1, columns))


def as_pictures(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Turn ``[n, *shape]`` into ``[n, height, width]``. Pools and channels become tiles."""
    values = values.detach().to("cpu", torch.float32).reshape(len(values), *shape)
    if len(shape) == 1:
        return values[:, None] if shape[0] <= 16 else _wrap(values, -1)
    if len(shape) == 2:
        return values
    return _tile(values if len(shape) == 4 else _wrap(values.flatten(1, -3), -3))


def activity_grid(values: Tensor, shape: tuple[int, ...], most: int = 8) -> Tensor:
    """Draw the first rows of a batch side by side."""
    return _tile(as_pictures(values[:most], shape)[None])


def field_grid(fields: Tensor, sender: tuple[int, ...], columns: int | None = None) -> Tensor:
    """Draw each row of ``[receivers, senders]`` as a tile in the senders' shape."""
    return _tile(_wrap(as_pictures(fields, sender), -3, columns))


def receptive_fields(projection: Any, most: int = 100) -> Tensor:
    """Draw the weights into the first receivers. Absent synapses are gaps."""
    pre, post = wiring(projection).pre, wiring(projection).post
    if projection.storage == "shared":
        kernel = projection.weight.detach()[:most]
        return field_grid(
            kernel.flatten(1), (math.prod(kernel.shape[1:-2]), *kernel.shape[1:][-2:])
        )
    fields = wiring(projection).layout.fields(min(most, post.size))
    as_arranged = len(post.shape) == 2 and most >= post.size
    return field_grid(fields, pre.shape, post.shape[1] if as_arranged else None)


@on_host
def raster(times: Tensor, units: Tensor, span: tuple[float, float], size: int) -> Tensor:
    """Draw spikes as a picture of at most 200 rows of units and 400 columns of time."""
    height, width = min(size, 200), 400
    columns = ((times - span[0]) / max(span[1] - span[0], 1e-9) * width).long().clamp(0, width - 1)
    picture = torch.zeros(height, width)
    picture[units[units < height], columns[units < height]] = 1
    return picture
