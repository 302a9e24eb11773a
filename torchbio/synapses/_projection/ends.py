"""How a new projection fits its two ends, and the other projections of its network."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Component, Units, View, as_shape, steppable, wiring
from .._parts import SynapticPart


def as_view(end: Any) -> View:
    if isinstance(end, View):
        return end
    if isinstance(end, Component):
        return View(end, steppable(end).geometry.shapes["unit"])
    return View(None, as_shape("Projection", end))


def same_units(pre: View, post: View) -> np.ndarray:
    """For each sender, give the receiver that is the very same unit, or else -1."""
    if pre.layer is None or pre.layer is not post.layer:
        return np.full(pre.size, -1)
    receiver = np.full(pre.layer.size, -1)
    receiver[Units(post).numbers().numpy()] = np.arange(post.size)
    return receiver[Units(pre).numbers().numpy()]


def check_ends(label: str, part: SynapticPart | None, pre: View, post: View) -> None:
    """Refuse a rule or synapse model that needs something which the layers lack."""
    if part is None:
        return
    kind = type(part).__name__
    for view, names, events in (
        (pre, part.reads_pre, ("on_pre", "efficacy")),
        (post, part.reads_post, ("on_post",)),
    ):
        if view.layer is None:
            continue
        layer = steppable(view.layer)
        for name in names:
            if name not in layer.names:
                raise ValueError(f"{label}: {kind} reads {name}, which {layer.label} lacks.")
        if any(map(part._defines, events)) and view.layer.sends != "spikes":
            raise ValueError(f"{label}: {kind} needs spikes, but {layer.label} sends rates.")


def opposites(peers: list[Any], sender: Any, receiver: Any, *, all_kinds: bool) -> list[Any]:
    """List the projections from ``receiver`` back to ``sender``: all, or those that usually mirror."""
    back = [p for p in peers if p._pre.layer is receiver and p._post.layer is sender]
    return [p for p in back if all_kinds or p._mirrors]


def join_peers(
    projection: Any, peers: list[Any], opposite: list[Any], mirrors: bool | None
) -> None:
    """Show a projection its network's list, and mirror the one ``opposite`` if that is due."""
    if mirrors is None and not projection._weights_given:
        recurrent = projection._pre.layer is projection._post.layer
        mirrors = len(opposite) == 1 and projection._mirrors and not recurrent
    if mirrors and not projection.weight.is_meta:
        before = projection._first_weight, projection._firsts
        mirror(projection, opposite[0])
        projection._first_weight, projection._firsts = before
        projection._mirrored = peers.index(opposite[0])
    projection._peers = peers


def mirror(projection: Any, opposite: Any) -> None:
    """Take the weights of the opposite projection's synapses between the same two units."""
    ours, theirs = both = wiring(projection), wiring(opposite)

    def keys(each: Any, flip: bool) -> Tensor:
        post, pre = (index.cpu() for index in each.layout.indices())
        units = (each.post.numbers()[post], each.pre.numbers()[pre])
        return units[flip] * ours.pre.layer.size + units[not flip]

    full = all(w.layout.count() == w.pre.layer.size * w.post.layer.size for w in both)
    whole = all(w.pre.is_whole and w.post.is_whole for w in both)
    if full and whole and projection.storage != "shared":
        projection.set_weight(opposite.dense().T)
        return
    known, order = keys(theirs, True).sort()
    if len(known):
        wanted = keys(ours, False)
        found = torch.searchsorted(known, wanted).clamp(max=len(known) - 1)
        mirrored = theirs.layout.weights().cpu()[order[found]]
        values = torch.where(known[found] == wanted, mirrored, ours.layout.weights().cpu())
        projection.set_weight(ours.layout.from_mirrored(values))
