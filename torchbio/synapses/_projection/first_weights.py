"""How a projection's weights began, so that they can begin again."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._numerics.random import derive_seed
from ..._support.errors import callers_level
from .ends import mirror


def restart_weights(projection: Any) -> None:
    """Draw, mirror or set the weights as at first. Those of which nothing is known stay, with a warning."""
    first, given = projection._first_weight, projection._firsts.get("weight")
    if isinstance(first, Distribution):
        generator = torch.Generator().manual_seed(derive_seed(projection._draw_seed, "values"))
        given = projection._layout.draw(first, generator)
    fits = isinstance(given, Tensor) and (
        given.numel() == 1
        or given.shape == projection.weight.shape
        or projection.storage != "sparse"
    )
    if not fits or "weight" in projection._derived:
        warnings.warn(
            f"{projection._label} keeps its present weights, because it has no first ones that fit. "
            "Set them with set_weight.",
            stacklevel=callers_level(),
        )
        return
    # Before the first step, weights that are set would count as the first ones.
    kept = {name: getattr(projection, name) for name in ("_first_weight", "_firsts", "_mirrored")}
    projection.set_weight(given)
    if kept["_mirrored"] is not None:
        mirror(projection, projection._peers[kept["_mirrored"]])
    vars(projection).update(kept)
