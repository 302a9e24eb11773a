"""Layers that spike at random or at given times."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Constant, Shape, State, Variable, as_tensor, straight_through
from ..._numerics.steps import whole_steps
from .base import Spikes


class Poisson(Spikes):
    """Independent random spikes: in each step, with a chance of the rate times ``dt``.

    The rate in Hz is ``rate + gain * input``, where the input is what the layer is called with or
    given in a run, plus what projections deliver to ``"exc"``, less what they deliver to ``"inh"``.
    So rates can drive it. Going backward, a spike has the gradient of its chance.

    Args:
        shape: The units' arrangement.
        rate: The rate without input, in Hz.
        gain: The Hz that one unit of input adds. For data from 0 to 1, it is the highest rate.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    is_source = True

    def __init__(
        self,
        shape: Shape | None = None,
        rate: Constant = 0.0,
        *,
        gain: Constant = 1.0,
        role: str = "hidden",
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, role=role, targets=("exc", "inh"), dt=dt)
        self.add_constant("rate", rate, minimum=0)
        self.add_constant("gain", gain)
        self._declare_spikes()

    def _rate(self, s: State) -> Tensor:
        drive = s.input("exc") - s.input("inh")
        return self.rate + self.gain * (drive if s.ext is None else drive + s.ext)

    def step(self, s: State) -> None:
        chance = self._rate(s) * (s.dt / 1000.0)
        self._fire(s, straight_through((s.uniform() < chance).to(chance.dtype), chance))


class CorrelatedSpikes(Poisson):
    r"""Spike trains that share a fluctuating rate, with the homogeneous correlations of Brette (2009).

    Any two trains of rate :math:`r` have the cross-covariance
    :math:`c \, r \, e^{-|t| / \tau} / (2 \tau)`, so over long windows their counts have a covariance
    of :math:`c` times their mean. The shared rate is shot noise, which is never negative, so the mean
    and the covariance are exact for any :math:`c`.

    Args:
        shape: The units' arrangement.
        rate: The mean rate without input, in Hz.
        correlation: :math:`c`, from 0 to 1.
        tau: The time over which spikes are correlated, in ms.
        **options: Those of ``Poisson``.

    Attributes:
        fluctuation: How far the rate is from its mean, in Hz.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        rate: Constant = 0.0,
        *,
        correlation: Constant = 0.1,
        tau: Constant = 10.0,
        **options: Any,
    ) -> None:
        super().__init__(shape, rate, **options)
        self.add_constant("correlation", correlation, minimum=0, maximum=1)
        self.add_constant("tau", tau, positive=True)
        self.add_state("fluctuation")

    def _rate(self, s: State) -> Tensor:
        mean = super()._rate(s).clamp(min=0.0)
        shared = s.max(torch.where(s.index() == 0, s.uniform(), 0.0))
        # Shots of this size, this often, have the mean and the variance that are asked for.
        shot = mean + self.correlation * 1000.0 / s.dt
        surplus = torch.where(shared * shot < mean, shot, 0.0) - mean
        s.fluctuation = s.fluctuation - torch.expm1(-s.dt / self.tau) * (surplus - s.fluctuation)
        return mean + s.fluctuation


class SpikeTimes(Spikes):
    """Spikes at given times, whatever the input. Projections into it can still learn.

    Args:
        shape: The units' arrangement.
        times: For each unit, its spike times in ms since the last ``reset_state``, in any order. A
            spike at ``t`` is emitted in the step nearest to ``t / dt``, and halves go up.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    is_source = True

    def __init__(
        self,
        shape: Shape,
        times: Sequence[Any] | Tensor,
        *,
        role: str = "hidden",
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, role=role, targets=("exc", "inh"), dt=dt)
        self._declare_spikes()
        # Whole steps, which stay exact in float32: one train after another, each closed by -1.
        self._declare(Variable("_steps", "constant", None, False, torch.int64, depth=1))
        self._declare(Variable("_first", "constant", None, False, torch.int64))
        self._set_constant("_first", 0)
        self.add_state("_next", "_first", batched=False, dtype=torch.int64)
        self.times = times

    @property
    def times(self) -> list[Tensor]:
        """Each unit's spike times. When they are set, those that have passed are left out."""
        steps = self._tensor("_steps").cpu()
        ends = (steps < 0).nonzero()[:-1, 0] + 1
        return [train[:-1].double() * self.dt for train in steps.tensor_split(ends)]

    @times.setter
    def times(self, times: Any) -> None:
        if not hasattr(times, "__len__") or len(times) != self.size:
            given = f"{len(times)}" if hasattr(times, "__len__") else repr(times)
            raise ValueError(
                f"{self._label}: times needs one list for each of {self.size} units, not {given}."
            )
        trains = [as_tensor(f"{self._label}: times", t).detach().cpu().reshape(-1) for t in times]
        flat = torch.cat([train.double() for train in trains]).numpy()
        wrong = flat[~(np.isfinite(flat) & (flat >= 0))]
        if len(wrong):
            raise ValueError(
                f"{self._label}: times must be finite and from 0 up, not {wrong[0]:g}."
            )
        self._given = (np.repeat(np.arange(self.size), [len(t) for t in trains]), flat)
        self._schedule()

    def _take_dt(self, dt: float, source: str) -> None:
        changed = dt != self._chosen_dt
        super()._take_dt(dt, source)
        if "_given" in self.__dict__:
            (self._schedule if changed else self._seek)()

    def _schedule(self) -> None:
        units, times = self._given
        steps = whole_steps(times, self.dt)
        order = np.lexsort((steps, units))
        units, steps = units[order], steps[order]
        new = (np.diff(units, prepend=-1) != 0) | (np.diff(steps, prepend=-1) != 0)
        if not new.all() and self._chosen_dt is not None:
            warnings.warn(
                f"{self._label}: {(~new).sum()} spikes share a step of "
                f"dt={self.dt:g} with another of their unit, and count as one with it.",
                stacklevel=2,
            )
        units, steps = units[new], steps[new]
        table = np.full(len(steps) + self.size, -1)
        table[np.arange(len(steps)) + units] = steps
        first = np.searchsorted(units, np.arange(self.size)) + np.arange(self.size)
        self._set_constant("_steps", table)
        self._set_constant("_first", first)
        self._seek()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if self._tensor("_steps").is_meta or prefix + "_steps" not in state_dict:
            return
        dt, (units, times) = rest[0].get("dt", self.dt), self._given
        trains = [(train / self.dt).round() for train in self.times]
        saved = np.repeat(np.arange(self.size), [len(t) for t in trains]), torch.cat(trains).numpy()
        own = np.unique(np.stack([units, whole_steps(times, dt)]), axis=1)
        if not np.array_equal(own, np.stack(saved)):  # Or else its own times have more digits.
            self._given = (saved[0], saved[1] * dt)
        self._schedule()

    def _seek(self) -> None:
        """Point each unit at its first spike that is still to come."""
        steps = self._tensor("_steps")
        if not steps.is_meta:
            passed = (steps >= 0) & (steps < self._tensor("_tick") - self._tensor("_origin"))
            counts = torch.bincount((steps < 0).cumsum(0)[passed], minlength=self.size)
            self._set_state("_next", self._tensor("_first").flatten() + counts)

    def step(self, s: State) -> None:
        due = s.take("_steps", s._next)
        s._next = s._next + ((due >= 0) & (due <= s.step)).to(torch.int64)
        self._fire(s, (due == s.step).to(s.dt.dtype))
