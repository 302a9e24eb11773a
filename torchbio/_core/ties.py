"""Finds weights that share memory in a way that generated code cannot follow."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from .interfaces import Steppable


def tied_weights(members: Sequence[Steppable]) -> str | None:
    """Name two projections whose weights overlap while one learns, or which read them in different orders.

    Kernels take each projection's weights for its own: they keep sums of them, and write them from
    several threads.
    """
    weights = [(m.tensor("weight"), m) for m in members if "synapse" in m.geometry.shapes]
    if len(weights) < 2:
        return None
    weights.sort(key=lambda pair: pair[0].data_ptr())
    for (a, first), (b, second) in itertools.pairwise(weights):
        if b.data_ptr() < a.data_ptr() + a.nbytes:
            learns = any(each.learns and each.part.training for each in (first, second))
            if learns or a is not b:
                return f"{first.label} and {second.label} share their weights"
    return None
