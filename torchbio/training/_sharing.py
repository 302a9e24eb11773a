"""Training on several processes, which gives the weights of one process with all their rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple
from typing import Any

import torch
from torch.utils.data import DistributedSampler

from .._core import capture, declared, restore
from .._network import Driver, Network
from .._support import ranks
from .._support.ranks import Share
from ._data import Columns, Source
from ._metrics import Scores


def agree(net: Network, seed: int) -> int:
    """Take the first rank's learned state and seeds, and return its seed for shuffling."""
    first, own_seeds = None, [declared(c).tensor("_seed") for c in Driver(net).components]
    if ranks.rank() == 0:
        learned = {key: value.cpu() for key, value in net.state_dict().items()}
        first = learned, [int(own) for own in own_seeds], seed
    learned, seeds, seed = ranks.from_first(first)
    net.load_state_dict(learned)
    for own, agreed in zip(own_seeds, seeds, strict=True):
        own.fill_(agreed)
    return seed


def shards(
    runs: Iterator[tuple[Columns, int]], source: Source, epoch: int
) -> Iterator[tuple[Columns, int, Share | None]]:
    """This process's rows of each run, their number per trial, and their place in the whole batch."""
    sampler = getattr(source.data, "sampler", None)
    if isinstance(sampler, DistributedSampler):
        sampler.set_epoch(epoch)
    for columns, batch in runs:
        if ranks.count() == 1:
            yield columns, batch, None
        elif isinstance(sampler, DistributedSampler):
            yield columns, batch, Share.given(batch)
        else:
            share = Share.of(batch)
            own = slice(share.first, share.first + share.rows) if share.rows else slice(1)
            rows = torch.arange(len(columns), device="cpu").reshape(-1, batch)[:, own]
            yield columns.select(rows.flatten()), rows.shape[1], share


def pooled(own: Scores) -> Scores:
    """The scores of all processes' rows."""
    if ranks.count() == 1:
        return own
    scores = Scores()
    for rows in ranks.gather(own.rows()):
        scores.extend(rows)
    return scores


def carried_by_rank(net: Network) -> list[Any]:
    """Each rank's rows have their own carried state, and the first rank's checkpoint holds all."""
    own = capture(net)
    for component in own.values():
        component["state"] = {name: tensor.cpu() for name, tensor in component["state"].items()}
    share = Driver(net).last_share
    return ranks.gather([own, share and astuple(share)])


def restore_own(net: Network, by_rank: list[Any]) -> None:
    ranks.join(Driver(net).model.device)
    if len(by_rank) == ranks.count():
        carried, share = by_rank[ranks.rank()]
        restore(net, carried)
        Driver(net).last_share = share and Share(*share)
