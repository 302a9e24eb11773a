"""Patterns that follow the grid of a layer's units or pools."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from .basic import Ends, Pattern
from .connections import Connections

Pair = int | tuple[int, int]


def _grid(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Rows, columns, and the units at each place: a pool's, or one."""
    if len(shape) > 4:
        raise ValueError(f"a shape of {len(shape)} dimensions, {shape}, makes no grid.")
    rows, columns = (1, *shape) if len(shape) == 1 else shape[:2]
    return rows, columns, math.prod(shape[2:])


def _join(
    ends: Ends, post: np.ndarray, pre: np.ndarray, sizes: tuple[int, int], self_connections: bool
) -> Connections:
    """Connect all units of each pair of places. ``sizes`` is the units per place, post and pre."""
    receivers = post[:, None, None] * sizes[0] + np.arange(sizes[0])[:, None]
    senders = pre[:, None, None] * sizes[1] + np.arange(sizes[1])
    post, pre = (x.flatten() for x in np.broadcast_arrays(receivers, senders))
    if not self_connections:
        other = post != ends.same[pre]
        post, pre = post[other], pre[other]
    return Connections.from_pairs(ends.shape, torch.from_numpy(post), torch.from_numpy(pre))


def _pair(name: str, given: Any, least: float) -> tuple[int, int]:
    pair = tuple(given) if isinstance(given, tuple | list) else (given, given)
    whole = all(hasattr(n, "__index__") and not isinstance(n, bool) for n in pair)
    if len(pair) != 2 or not whole or min(pair) < least:
        bound = "" if least < 0 else f" from {least} up"
        raise ValueError(
            f"Topographic: {name} is a whole number{bound}, or a pair of them, not {given!r}."
        )
    return int(pair[0]), int(pair[1])


class PoolToPool(Pattern):
    """All units of each pool to all units of the pool of the same number.

    A layer without pools takes part with one unit for each pool of the other. From a layer to
    itself, this connects the units within each pool.

    Args:
        self_connections: False leaves out a unit's synapse onto itself.
    """

    def __init__(self, *, self_connections: bool = True) -> None:
        self.self_connections = self_connections

    def connect(self, ends: Ends) -> Connections:
        shapes = (ends.receiver, ends.sender)
        post, pre = (math.prod(shape[:2] if len(shape) == 4 else shape) for shape in shapes)
        if post != pre or 4 not in map(len, shapes):
            raise ValueError(
                "PoolToPool needs as many pools, or units, at one end as pools at the other, but "
                f"the senders are {ends.sender} and the receivers {ends.receiver}."
            )
        sizes = (ends.shape[0] // post, ends.shape[1] // pre)
        return _join(ends, np.arange(post), np.arange(pre), sizes, self.self_connections)


class Topographic(Pattern):
    """Each place of the receiving grid from a rectangle of places in the sending one.

    The places are a layer's units, or its pools if it has any; then all their units are connected.
    Pairs are ``(rows, columns)``.

    Args:
        size: The rectangle.
        stride: How far it moves from one receiving place to the next. By default the rectangles are
            centred on the corresponding places of the sending grid.
        start: Where the first begins, given a stride. It may be negative.
        wrap: Go round the edges, where a rectangle is otherwise cut off.
        reciprocal: For the way back: the same synapses as the projection in the other direction.
        self_connections: False leaves out a unit's synapse onto itself.
    """

    def __init__(
        self,
        size: Pair,
        *,
        stride: Pair | None = None,
        start: Pair = 0,
        wrap: bool = False,
        reciprocal: bool = False,
        self_connections: bool = True,
    ) -> None:
        self.size, self.start = _pair("size", size, 1), _pair("start", start, -math.inf)
        self.stride = None if stride is None else _pair("stride", stride, 0)
        if stride is None and self.start != (0, 0):
            raise ValueError("Topographic: start needs a stride.")
        self.wrap, self.reciprocal, self.self_connections = wrap, reciprocal, self_connections

    def _along(self, axis: int, fields: int, places: int) -> tuple[np.ndarray, np.ndarray]:
        """Along one axis, each rectangle's number beside each place that it covers."""
        field, size = np.arange(fields), self.size[axis]
        if self.stride is None:
            first = ((2 * field + 1) * places - (size - 1) * fields) // (2 * fields)
        else:
            first = self.start[axis] + field * self.stride[axis]
        covered = (first if self.wrap else first.clip(min=0))[:, None] + np.arange(
            min(size, places)
        )
        inside = (covered < np.minimum(first + size, places)[:, None]) | self.wrap
        if not inside.any(1).all():
            raise ValueError(
                f"Topographic: of {fields} rectangles along the {('rows', 'columns')[axis]}, some "
                f"lie wholly outside the {places} places. Change stride or start, or pass wrap=True."
            )
        return np.nonzero(inside)[0], covered[inside] % places

    def connect(self, ends: Ends) -> Connections:
        post, pre = _grid(ends.receiver), _grid(ends.sender)
        outer, inner = (pre, post) if self.reciprocal else (post, pre)
        rows, columns = (self._along(axis, outer[axis], inner[axis]) for axis in (0, 1))
        field = (rows[0][:, None] * outer[1] + columns[0]).flatten()
        place = (rows[1][:, None] * inner[1] + columns[1]).flatten()
        places = (place, field) if self.reciprocal else (field, place)
        return _join(ends, *places, (post[2], pre[2]), self.self_connections)
