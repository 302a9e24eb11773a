"""Connection patterns. Each takes time and memory in proportion to the synapses that it makes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._core import as_tensor
from ..._support.errors import check_count
from ..._support.memory import check_room
from .connections import Connections

CHUNK = 1 << 22  # Synapses made at a time, which bounds the temporary memory.


@dataclass(frozen=True)
class Ends:
    """What a pattern is told about the two ends of a projection.

    Attributes:
        sender: The senders' shape.
        receiver: The receivers' shape.
        rng: The projection's own source of random numbers.
        same: For each sender, the receiver that is the same unit, or -1.
    """

    sender: tuple[int, ...]
    receiver: tuple[int, ...]
    rng: np.random.Generator
    same: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """``(receivers, senders)``."""
        return math.prod(self.receiver), math.prod(self.sender)


class Pattern(ABC):
    """Says which senders connect to which receivers."""

    @abstractmethod
    def connect(self, ends: Ends) -> Connections | None:
        """The synapses, or None for every pair."""

    def _count(self, ends: Ends) -> float:
        """About how many synapses ``connect`` will make, or 0 if that is not known beforehand."""
        return 0

    def _projection_type(self) -> type | None:
        """The subclass of ``Projection`` that this pattern calls for, if any."""
        return None


def connect(pattern: Pattern, ends: Ends, owner: str) -> Connections | None:
    # A synapse has a weight, and in compressed rows an index too.
    count = pattern._count(ends)
    check_room(
        f"{owner}: {type(pattern).__name__}",
        count,
        4 if count >= 0.3 * math.prod(ends.shape) else 8,
    )
    try:
        made = pattern.connect(ends)
    except ValueError as error:
        raise ValueError(f"{owner}: {error}") from None
    # Checking our own would take memory for each of what may be a hundred million synapses.
    if made is not None and not type(pattern).connect.__module__.startswith("torchbio.synapses."):
        what = f"{owner}: the connections of {type(pattern).__name__}"
        if not isinstance(made, Connections):
            raise TypeError(f"{what} must be Connections or None, not {type(made).__name__}.")
        made._check(what, ends.shape)
    return made


@dataclass(frozen=True, kw_only=True)
class AllToAll(Pattern):
    """Every sender to every receiver.

    Args:
        self_connections: False leaves out a unit's synapse onto itself.
    """

    self_connections: bool = True

    def _count(self, ends: Ends) -> float:
        return math.prod(ends.shape)

    def connect(self, ends: Ends) -> Connections | None:
        if self.self_connections or (ends.same < 0).all():
            return None
        mask = np.arange(ends.shape[0])[:, None] != ends.same
        return Connections.from_mask(torch.from_numpy(mask))


@dataclass(frozen=True)
class OneToOne(Pattern):
    """Each sender to the receiver of the same flat number."""

    def connect(self, ends: Ends) -> Connections:
        receivers, senders = ends.shape
        if receivers != senders:
            raise ValueError(
                f"OneToOne needs equal sizes, not {senders} senders and {receivers} receivers."
            )
        return Connections.from_counts(
            ends.shape,
            torch.ones(senders, device="cpu").long(),
            torch.arange(senders, device="cpu"),
        )


class FixedProbability(Pattern):
    """Each pair independently.

    Args:
        probability: The chance that a pair is connected.
        self_connections: False leaves out a unit's synapse onto itself.
    """

    def __init__(self, probability: float, *, self_connections: bool = True) -> None:
        if not 0 <= probability <= 1:
            raise ValueError(
                f"FixedProbability: probability must be from 0 to 1, not {probability}."
            )
        self.probability, self.self_connections = float(probability), self_connections

    def _count(self, ends: Ends) -> float:
        return self.probability * math.prod(ends.shape)

    def connect(self, ends: Ends) -> Connections:
        receivers, senders = ends.shape
        pairs, last = receivers * senders, -1
        counts, found = np.zeros(senders, np.int64), [np.zeros(0, np.int32)]
        # The gaps between synapses, along the matrix's rows laid end to end, are geometric.
        while last < pairs - 1 and self.probability > 0:
            draws = min(CHUNK, int((pairs - last) * self.probability * 1.1) + 16)
            gaps = np.minimum(ends.rng.geometric(self.probability, draws), pairs + 1)
            places = last + np.cumsum(gaps)
            last = int(places[-1])
            pre, post = np.divmod(places[places < pairs], receivers)
            if not self.self_connections:
                other = post != ends.same[pre]
                pre, post = pre[other], post[other]
            if len(pre):
                counts[pre[0] : pre[-1] + 1] += np.bincount(pre - pre[0])
                found.append(post.astype(np.int32))
        receiver_of = torch.from_numpy(np.concatenate(found))
        return Connections.from_counts(ends.shape, torch.from_numpy(counts), receiver_of)


def _subsets(rng: np.random.Generator, rows: int, count: int, among: int) -> np.ndarray:
    """For each row, ``count`` different numbers below ``among``, in order."""
    if count * 4 > among:
        return np.sort(rng.random((rows, among)).argsort(1)[:, :count], 1)
    chosen = np.sort(rng.integers(among, size=(rows, count)), 1)
    pending = np.arange(rows)
    while len(pending):
        block = chosen[pending]
        repeated = block[:, 1:] == block[:, :-1]
        block[:, 1:][repeated] = rng.integers(among, size=int(repeated.sum()))
        pending = pending[repeated.any(1)]
        chosen[pending] = np.sort(block[repeated.any(1)], 1)
    return chosen


class _FixedNumber(Pattern):
    def __init__(self, number: int, *, self_connections: bool = True) -> None:
        check_count(f"{type(self).__name__}: number", number, 0)
        self.number, self.self_connections = number, self_connections

    def _draw(self, rng: np.random.Generator, same: np.ndarray, among: int) -> torch.Tensor:
        """``number`` partners for each unit, none of them its ``same`` if that is to be left out."""
        barred = (same >= 0) & (not self.self_connections)
        if self.number > among - barred.any():
            raise ValueError(
                f"{type(self).__name__}: number is {self.number}, but there are only "
                f"{among - barred.any()} units to choose from."
            )
        partners = np.empty((len(same), self.number), np.int32)
        for skips in (False, True):
            units = np.flatnonzero(barred == skips)
            for rows in np.array_split(units, 1 + len(units) * self.number * 4 // CHUNK):
                chosen = _subsets(rng, len(rows), self.number, among - skips) if len(rows) else 0
                partners[rows] = chosen + (skips & (chosen >= same[rows, None]))
        return torch.from_numpy(partners)


class FixedNumberPost(_FixedNumber):
    """Each sender to the same number of receivers, chosen at random.

    Args:
        number: Synapses per sender.
        self_connections: False leaves out a unit's synapse onto itself.
    """

    def _count(self, ends: Ends) -> float:
        return min(self.number, ends.shape[0]) * ends.shape[1]

    def connect(self, ends: Ends) -> Connections:
        partners = self._draw(ends.rng, ends.same, ends.shape[0])
        counts = torch.full((ends.shape[1],), self.number, device="cpu")
        return Connections.from_counts(ends.shape, counts, partners.reshape(-1))


class FixedNumberPre(_FixedNumber):
    """Each receiver from the same number of senders, chosen at random.

    Args:
        number: Synapses per receiver.
        self_connections: False leaves out a unit's synapse onto itself.
    """

    def _count(self, ends: Ends) -> float:
        return min(self.number, ends.shape[1]) * ends.shape[0]

    def connect(self, ends: Ends) -> Connections:
        receivers, senders = ends.shape
        same = np.full(receivers, -1)
        same[ends.same[ends.same >= 0]] = np.flatnonzero(ends.same >= 0)
        pre = self._draw(ends.rng, same, senders).numpy().reshape(-1)
        counts = torch.bincount(torch.from_numpy(pre), minlength=senders)
        keys: np.ndarray = pre.astype(np.int64).reshape(receivers, self.number)
        keys *= receivers
        keys += np.arange(receivers)[:, None]
        keys = keys.reshape(-1)
        keys.sort()
        keys %= receivers
        return Connections.from_counts(ends.shape, counts, torch.from_numpy(keys))


def as_matrix(what: str, matrix: torch.Tensor, ends: Ends) -> torch.Tensor:
    if tuple(matrix.shape) not in (ends.shape, ends.receiver + ends.sender):
        raise ValueError(
            f"{what} has shape {tuple(matrix.shape)}, but [post, pre] is {ends.shape}."
        )
    return matrix.detach().cpu().reshape(ends.shape)


class FromMask(Pattern):
    """The pairs that a matrix marks.

    Args:
        mask: ``[post, pre]``, true or non-zero where there is a synapse.
    """

    def __init__(self, mask: Any) -> None:
        self.mask = as_tensor("FromMask: mask", mask)
        if self.mask.isnan().any():
            raise ValueError("FromMask: the mask holds NaN.")

    def connect(self, ends: Ends) -> Connections:
        return Connections.from_mask(as_matrix("FromMask: the mask", self.mask, ends) != 0)
