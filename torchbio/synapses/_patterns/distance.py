"""Patterns whose weights depend on the distance between units."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np
import torch

from .basic import CHUNK, Ends, Pattern
from .connections import Connections


class _ByDistance(Pattern):
    """Only pairs within the profile's reach along every axis are looked at."""

    def __init__(self, limit: float, periodic: bool, self_connections: bool) -> None:
        if not 0 <= limit < 1:
            raise ValueError(
                f"{type(self).__name__}: limit must be from 0 to below 1, not {limit}."
            )
        self.limit, self.periodic, self.self_connections = limit, periodic, self_connections

    def _check(self, amplitudes: dict[str, float], sigmas: dict[str, float]) -> None:
        for name, value in (amplitudes | sigmas).items():
            if not math.isfinite(value) or (name in sigmas and value <= 0):
                kind = "positive" if name in sigmas else "finite"
                raise ValueError(f"{type(self).__name__}: {name} must be {kind}, not {value}.")

    @abstractmethod
    def _profile(self, squared: np.ndarray) -> np.ndarray:
        """The weight at a squared distance."""

    def _reach(self, dimensions: int) -> tuple[float, float]:
        """The size that a weight must exceed, and a distance beyond which none does."""
        distances = np.append(0.0, np.geomspace(1e-9, 1.01 * math.sqrt(dimensions), 4096))
        sizes = np.abs(self._profile(distances**2))
        least = self.limit * sizes.max()
        last = np.flatnonzero(sizes >= 0.99 * least)[-1]
        return least, distances[min(last + 1, len(distances) - 1)]

    def _neighbours(
        self, senders: int, receivers: int, reach: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Along one axis, each sender's nearest receivers in order, and their squared distances."""
        here, there = self._positions(senders), self._positions(receivers)
        spacing = there[1] if receivers > 1 else 1.0
        half = math.ceil(reach / spacing + 0.5)
        width = min(2 * half + 1, receivers)
        first = np.rint(here / spacing).astype(np.int64) - half
        first = first if self.periodic else first.clip(0, receivers - width)
        near = np.sort((first[:, None] + np.arange(width)) % receivers, 1)
        apart = np.abs(there[near] - here[:, None])
        return near, (np.minimum(apart, 1 - apart) if self.periodic else apart) ** 2

    def _positions(self, count: int) -> np.ndarray:
        if self.periodic:
            return np.arange(count) / count
        return np.linspace(0.0, 1.0, count) if count > 1 else np.array([0.5])

    def _count(self, ends: Ends) -> float:
        """Count the pairs within a box that fits inside the reach, even from a corner."""
        half = self._reach(len(ends.sender))[1] / math.sqrt(len(ends.sender))
        return ends.shape[1] * math.prod(max(n * min(half, 1.0), 1.0) for n in ends.receiver)

    def connect(self, ends: Ends) -> Connections:
        if len(ends.sender) != len(ends.receiver):
            raise ValueError(
                f"{type(self).__name__} needs shapes with equally many dimensions, not "
                f"{ends.sender} and {ends.receiver}."
            )
        least, reach = self._reach(len(ends.sender))
        axes = [self._neighbours(*n, reach) for n in zip(ends.sender, ends.receiver, strict=True)]
        senders, each = ends.shape[1], math.prod(near.shape[1] for near, _ in axes)
        counts, receivers, weights = [], [], []
        for pre in np.array_split(np.arange(senders), min(senders, 1 + senders * each // CHUNK)):
            post, squared = np.zeros((len(pre), 1), np.int64), np.zeros((len(pre), 1))
            places = np.unravel_index(pre, ends.sender)
            for (near, apart), place, size in zip(axes, places, ends.receiver, strict=True):
                post = (post[:, :, None] * size + near[place][:, None]).reshape(len(pre), -1)
                squared = (squared[:, :, None] + apart[place][:, None]).reshape(len(pre), -1)
            weight = self._profile(squared)
            kept = np.abs(weight) > least
            if not self.self_connections:
                kept &= post != ends.same[pre, None]
            counts.append(kept.sum(1))
            receivers.append(post[kept].astype(np.int32))
            weights.append(weight[kept])
        joined = [torch.from_numpy(np.concatenate(x)) for x in (counts, receivers, weights)]
        return Connections.from_counts(ends.shape, *joined)


class Gaussian(_ByDistance):
    r"""Weights that fall off with distance: :math:`w = A \, e^{-d^2 / 2 \sigma^2}`.

    Along each dimension, the units of either end are spread from 0 to 1, so the sizes may differ.

    Args:
        sigma: The width, as a share of the layer.
        amplitude: :math:`A`.
        limit: There is no synapse where the weight is no more than this share of the largest.
        periodic: Join opposite edges, for a ring or a torus. Unit ``i`` of ``n`` is then at ``i / n``.
        self_connections: False leaves out a unit's synapse onto itself.
    """

    def __init__(
        self,
        sigma: float,
        *,
        amplitude: float = 1.0,
        limit: float = 0.01,
        periodic: bool = False,
        self_connections: bool = True,
    ) -> None:
        super().__init__(limit, periodic, self_connections)
        self._check({"amplitude": amplitude}, {"sigma": sigma})
        self.sigma, self.amplitude = sigma, amplitude

    def _profile(self, squared: np.ndarray) -> np.ndarray:
        return self.amplitude * np.exp(-squared / (2 * self.sigma**2))


class DifferenceOfGaussians(_ByDistance):
    r"""A centre and a surround: :math:`w = A_+ e^{-d^2 / 2 \sigma_+^2} - A_- e^{-d^2 / 2 \sigma_-^2}`.

    Args:
        sigma_pos: The width of the positive part, as a share of the layer.
        sigma_neg: That of the negative part.
        amplitude_pos: :math:`A_+`.
        amplitude_neg: :math:`A_-`.
        limit: There is no synapse where the weight's size is no more than this share of the largest.
        periodic: As in ``Gaussian``.
        self_connections: False leaves out a unit's synapse onto itself.
    """

    def __init__(
        self,
        sigma_pos: float,
        sigma_neg: float,
        *,
        amplitude_pos: float = 1.0,
        amplitude_neg: float = 0.5,
        limit: float = 0.01,
        periodic: bool = False,
        self_connections: bool = True,
    ) -> None:
        super().__init__(limit, periodic, self_connections)
        self._check(
            {"amplitude_pos": amplitude_pos, "amplitude_neg": amplitude_neg},
            {"sigma_pos": sigma_pos, "sigma_neg": sigma_neg},
        )
        self.sigma_pos, self.sigma_neg = sigma_pos, sigma_neg
        self.amplitude_pos, self.amplitude_neg = amplitude_pos, amplitude_neg

    def _profile(self, squared: np.ndarray) -> np.ndarray:
        centre = self.amplitude_pos * np.exp(-squared / (2 * self.sigma_pos**2))
        return centre - self.amplitude_neg * np.exp(-squared / (2 * self.sigma_neg**2))
