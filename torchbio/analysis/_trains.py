"""A train is a list or tensor of spike times in ms, in any order, as ``Recording.spike_times`` gives.

The measures also take nested lists of trains, and return a tensor of that nesting. A single train on
one side is compared with each on the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import as_tensor


@dataclass(frozen=True)
class SpikeMatch:
    """The spike times of two trains, sorted into classes.

    Attributes:
        similar: The output's spikes that have a partner.
        extra: Those that have none.
        missing: The target's spikes that have none.
    """

    similar: Tensor
    extra: Tensor
    missing: Tensor

    @property
    def similarity(self) -> float:
        """The pairs over the length of the longer train; 1 if both are empty."""
        longer = len(self.similar) + max(len(self.extra), len(self.missing))
        return len(self.similar) / longer if longer else 1.0


def _train(times: Any) -> np.ndarray:
    train = as_tensor("A spike train", times).detach().cpu().double().numpy()
    if train.ndim != 1:
        raise ValueError(f"A spike train is a list of times, not of shape {train.shape}.")
    if not np.isfinite(train).all():
        raise ValueError(f"Spike times must be finite, not {train[~np.isfinite(train)][0]}.")
    return np.sort(train)


def _is_batch(trains: Any) -> bool:
    if hasattr(trains, "ndim"):
        return bool(trains.ndim > 1)
    if not isinstance(trains, list | tuple) or not trains:
        return False
    return isinstance(trains[0], list | tuple) or getattr(trains[0], "ndim", 0) > 0


def _each(measure: Callable[[np.ndarray, np.ndarray], float], a: Any, b: Any) -> Tensor:
    sizes = {len(side) for side in (a, b) if _is_batch(side)}
    if not sizes:
        return torch.tensor(measure(_train(a), _train(b)), dtype=torch.float64, device="cpu")
    if len(sizes) > 1:
        raise ValueError(f"The two sides hold different numbers of trains: {len(a)} and {len(b)}.")
    sides = [side if _is_batch(side) else [side] * max(sizes) for side in (a, b)]
    return torch.stack([_each(measure, x, y) for x, y in zip(*sides, strict=True)])


def match_spikes(output: Any, target: Any, window: float = 1.0) -> SpikeMatch:
    """Pair the spikes of two trains in order of time (Yousefi, Dibazar and Berger).

    Args:
        output: The train that was fired.
        target: The train that was wanted.
        window: How far apart a pair may be, in ms.
    """
    if not 0 <= window < math.inf:
        raise ValueError(f"window must be a number of ms from 0 up, not {window!r}.")
    fired, wanted = _train(output), _train(target)
    paired, found = np.zeros(len(fired), bool), np.zeros(len(wanted), bool)
    i = j = 0
    while i < len(fired) and j < len(wanted):
        # Times such as 0.1 * 3 are rounded, perhaps in float32. That must not push a pair apart.
        if abs(fired[i] - wanted[j]) <= window + 2e-7 * max(abs(fired[i]), window):
            paired[i] = found[j] = True
            i, j = i + 1, j + 1
        elif fired[i] < wanted[j]:
            i += 1
        else:
            j += 1
    return SpikeMatch(*map(torch.from_numpy, (fired[paired], fired[~paired], wanted[~found])))


def similarity(output: Any, target: Any, window: float = 1.0) -> Tensor:
    """The ``similarity`` of ``match_spikes``, from 0 to 1, for two trains or for lists of them."""
    return _each(lambda a, b: match_spikes(a, b, window).similarity, output, target)


def van_rossum(a: Any, b: Any, tau: float = 10.0) -> Tensor:
    r"""The distance of van Rossum (2001), for two trains or for lists of them.

    .. math:: D^2 = \frac{1}{\tau} \int (f_a - f_b)^2 \, dt

    Each spike adds :math:`e^{-t / \tau}` to its train's :math:`f`, with ``tau`` in ms. One spike
    more gives :math:`D^2 = 1/2`.
    """
    if not 0 < tau < math.inf:
        raise ValueError(f"tau must be a positive number of ms, not {tau!r}.")

    def distance(x: np.ndarray, y: np.ndarray) -> float:
        times, signs = np.concatenate([x, y]), np.repeat([1.0, -1.0], [len(x), len(y)])
        order = times.argsort()
        gap = total = 0.0
        for sign, wait in zip(signs[order], np.diff([*times[order], math.inf]), strict=True):
            gap += sign
            total -= gap**2 * math.expm1(-2 * wait / tau) / 2
            gap *= math.exp(-wait / tau)
        return math.sqrt(total)

    return _each(distance, a, b)


def victor_purpura(a: Any, b: Any, cost: float = 0.1) -> Tensor:
    """The distance of Victor and Purpura (1996), for two trains or for lists of them.

    It is the cheapest way to turn one into the other, where adding or deleting a spike costs 1 and
    moving one costs ``cost`` per ms.
    """
    if not cost >= 0:
        raise ValueError(f"cost must be a number per ms from 0 up, not {cost!r}.")

    def distance(x: np.ndarray, y: np.ndarray) -> float:
        row = counts = np.arange(len(y) + 1.0)
        for time in x:
            shift = np.abs(y - time)
            moved = row[:-1] + np.multiply(shift, cost, out=shift, where=shift > 0)
            best = np.concatenate([row[:1] + 1, np.minimum(row[1:] + 1, moved)])
            row = np.minimum.accumulate(best - counts) + counts
        return float(row[-1])

    return _each(distance, a, b)
