"""Scores of trials, kept row by row so that their means do not depend on how a run was cut up."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .._network import Network
from ._data import Columns

_TOLERANCE = 0.5


class Scores:
    def __init__(self, rows: dict[str, Tensor] | None = None) -> None:
        self.parts: dict[str, list[Tensor]] = {name: [t] for name, t in (rows or {}).items()}

    def add(self, net: Network, columns: Columns, responses: dict[str, Tensor]) -> None:
        """Score the rows for which there are responses, ``[rows, *shape]`` by layer."""
        squares, hits = [], []
        for name in columns.values:
            layer = net.layers[name]
            if layer.role != "target":
                continue
            response = responses[name]
            off = layer.mismatch(response, columns.patterns(layer)[: len(response)]).flatten(1)
            squares.append((off.square() * (off.abs() >= _TOLERANCE)).sum(1))
            if name in columns.labels:
                votes = response.reshape(len(response), layer.shape[0], -1).sum(2)
                label = columns.values[name][: len(response), None].long()
                # A tie is no answer, as when the whole layer is silent.
                hits.append((votes < votes.gather(1, label)).sum(1) == layer.shape[0] - 1)
        scores = {}
        if squares:
            sse = sum(squares[1:], squares[0])
            scores = {"error": sse > 0, "sse": sse}
        if hits:
            scores["accuracy"] = torch.stack(hits).all(0)
        self.extend(scores)

    def extend(self, rows: dict[str, Tensor]) -> None:
        for name, values in rows.items():
            self.parts.setdefault(name, []).append(values)

    def rows(self) -> dict[str, Tensor]:
        read_back([self])
        return {name: torch.cat(parts) for name, parts in self.parts.items()}

    def means(self) -> dict[str, float]:
        return {name: float(values.double().mean()) for name, values in self.rows().items()}


def read_back(scores: Iterable[Scores]) -> None:
    """Bring scores to the CPU in one copy, because each copy waits for the device."""
    lists = (parts for each in scores for parts in each.parts.values())
    places = [(parts, n) for parts in lists for n, part in enumerate(parts) if not part.is_cpu]
    if places:
        away = [parts[n] for parts, n in places]
        arrived = torch.cat(away).cpu().split([len(part) for part in away])
        for (parts, n), part in zip(places, arrived, strict=True):
            parts[n] = part.to(parts[n].dtype)


class Backlog:
    """Epochs that have ended, and whose scores are not in the history yet.

    Attributes:
        trials: How many they had in all.
    """

    def __init__(self) -> None:
        self.epochs: list[tuple[int, dict[str, Scores]]] = []
        self.trials = 0

    def add(self, epoch: int, trials: int, by_prefix: dict[str, Scores]) -> None:
        self.epochs.append((epoch, by_prefix))
        self.trials += trials

    def enter_in(self, history: dict[str, list[float]]) -> dict[str, float]:
        """Add each epoch's metrics to a history, and return those of the last."""
        read_back(scores for _, by_prefix in self.epochs for scores in by_prefix.values())
        epochs, self.epochs, self.trials = self.epochs, [], 0
        metrics: dict[str, float] = {}
        for epoch, by_prefix in epochs:
            metrics = {p + n: x for p, s in by_prefix.items() for n, x in s.means().items()}
            for name in dict.fromkeys([*history, *metrics]):
                history.setdefault(name, [math.nan] * epoch).append(metrics.get(name, math.nan))
        return metrics
