"""Codes that turn values into spikes or population activity, and back. They keep no state."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from .._core import straight_through
from .._support.errors import check_count


def _real(x: Tensor) -> Tensor:
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())


class RateEncoder(nn.Module):
    """Values from 0 to 1 as random spikes, ``[...]`` to ``[steps, ...]``.

    The spikes follow ``torch.manual_seed``, and have the gradient of their chance.

    Args:
        steps: The length of the sequence.
        gain: The chance of a spike in each step, for a value of 1.
    """

    def __init__(self, steps: int, *, gain: float = 1.0) -> None:
        super().__init__()
        check_count("RateEncoder: steps", steps)
        if not 0 < gain < math.inf:
            raise ValueError(f"RateEncoder: gain must be positive, not {gain!r}.")
        self.steps, self.gain = steps, gain

    def forward(self, x: Tensor) -> Tensor:
        chance = (self.gain * _real(x)).expand(self.steps, *x.shape)
        return straight_through((torch.rand_like(chance) < chance).to(chance.dtype), chance)

    def decode(self, spikes: Tensor) -> Tensor:
        """The value that ``[time, ...]`` stands for."""
        return _real(spikes).mean(0) / self.gain


class LatencyEncoder(nn.Module):
    """Values from 0 to 1 as one spike each, ``[...]`` to ``[steps, ...]``: the larger, the earlier.

    A value of 1 fires in the first step, and the step grows linearly to the last as it falls to 0.

    Args:
        steps: The length of the sequence, at least 2.
        threshold: A value that is no greater than this does not fire.
    """

    def __init__(self, steps: int, *, threshold: float = 0.0) -> None:
        super().__init__()
        check_count("LatencyEncoder: steps", steps, 2)
        self.steps, self.threshold = steps, threshold

    def forward(self, x: Tensor) -> Tensor:
        x = _real(x)
        due = torch.round((1.0 - x.clamp(0.0, 1.0)) * (self.steps - 1))
        return ((_step_numbers(self.steps, x) == due) & (x > self.threshold)).to(x.dtype)

    def decode(self, spikes: Tensor) -> Tensor:
        """The value for the first spike in ``[time, ...]``, or 0 for none. It is differentiable."""
        spikes = _real(spikes)
        waited = torch.cumprod(1.0 - spikes, 0)[: self.steps - 1].sum(0)
        never = (1.0 - spikes).prod(0) * max(self.steps - 1 - len(spikes), 0)
        return 1.0 - (waited + never) / (self.steps - 1)


def _step_numbers(steps: int, like: Tensor) -> Tensor:
    return torch.arange(steps, device=like.device).reshape(-1, *[1] * like.dim())


class PopulationEncoder(nn.Module):
    """Values as the activities of units with Gaussian tuning curves, ``[...]`` to ``[..., units]``.

    The activities run from 0 to 1, ready for a ``RateEncoder`` or a ``LatencyEncoder``.

    Args:
        units: Their preferred values are spread evenly from ``low`` to ``high``.
        low: The least value.
        high: The greatest.
        sigma: The curves' standard deviation. By default, the distance between neighbours.
    """

    centres: Tensor

    def __init__(
        self, units: int, low: float = 0.0, high: float = 1.0, *, sigma: float | None = None
    ) -> None:
        super().__init__()
        check_count("PopulationEncoder: units", units, 2)
        if not -math.inf < low < high < math.inf:
            raise ValueError(f"PopulationEncoder: low must be below high, not {low} and {high}.")
        if sigma is not None and not 0 < sigma < math.inf:
            raise ValueError(f"PopulationEncoder: sigma must be positive, not {sigma!r}.")
        self.sigma = (high - low) / (units - 1) if sigma is None else sigma
        self.register_buffer("centres", torch.linspace(low, high, units))

    def forward(self, x: Tensor) -> Tensor:
        return torch.exp(-0.5 * ((x[..., None] - self.centres) / self.sigma) ** 2)

    def decode(self, activity: Tensor) -> Tensor:
        """The centre of mass of ``[..., units]``, or the middle of the range where all are silent.

        Within about two ``sigma`` of either end, it is drawn towards the middle.
        """
        total = activity.sum(-1)
        mass = (activity * self.centres).sum(-1) / torch.where(total > 0, total, 1)
        return torch.where(total > 0, mass, self.centres.mean())
