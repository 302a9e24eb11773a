"""Lays activity and weights out as two-dimensional pictures. Gaps are NaN."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def _tile(tiles: Tensor) -> Tensor:
    """``[..., rows, columns, height, width]`` as one picture, with a gap between the tiles."""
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
    """``[n, *shape]`` as ``[n, height, width]``. Pools and channels become tiles."""
    values = values.detach().to("cpu", torch.float32).reshape(len(values), *shape)
    if len(shape) == 1:
        return values[:, None] if shape[0] <= 16 else _wrap(values, -1)
    if len(shape) == 2:
        return values
    return _tile(values if len(shape) == 4 else _wrap(values.flatten(1, -3), -3))


def activity_grid(values: Tensor, shape: tuple[int, ...], most: int = 8) -> Tensor:
    """The first rows of a batch, side by side."""
    return _tile(as_pictures(values[:most], shape)[None])


def field_grid(fields: Tensor, sender: tuple[int, ...], columns: int | None = None) -> Tensor:
    """``[receivers, senders]``, each receiver's weights as a tile in the senders' shape."""
    return _tile(_wrap(as_pictures(fields, sender), -3, columns))


def receptive_fields(projection: Any, most: int = 100) -> Tensor:
    """The weights into the first receivers. Absent synapses are gaps."""
    count, senders = min(most, projection._post.size), projection._pre.size
    weight = projection.weight.detach()
    if projection.storage == "shared":
        window = tuple(weight.shape[1:])
        return field_grid(weight[:most].flatten(1), (math.prod(window[:-2]), *window[-2:]))
    if projection.storage == "dense":
        present = projection._buffers.get("mask")
        fields = (
            weight[:count]
            if present is None
            else torch.where(present[:count], weight[:count], math.nan)
        )
    else:
        chosen = (projection._unit_of("post") < count).nonzero()[:, 0]
        pre = torch.searchsorted(projection.row_start, chosen, right=True) - 1
        fields = weight.new_full((count, senders), math.nan)
        fields[projection._unit_of("post")[chosen], pre] = weight[chosen]
    receiver = projection._post.shape
    as_arranged = len(receiver) == 2 and count == projection._post.size
    return field_grid(fields, projection._pre.shape, receiver[1] if as_arranged else None)


def raster(times: Tensor, units: Tensor, span: tuple[float, float], size: int) -> Tensor:
    """Spikes as a picture of at most 200 rows of units and 400 columns of time."""
    height, width = min(size, 200), 400
    columns = ((times - span[0]) / max(span[1] - span[0], 1e-9) * width).long().clamp(0, width - 1)
    picture = torch.zeros(height, width)
    picture[units[units < height], columns[units < height]] = 1
    return picture
