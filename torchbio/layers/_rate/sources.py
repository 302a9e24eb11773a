"""Layers whose rates are given. Projections see a value in the step in which it is given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Constant, Shape, State, Variable, as_tensor
from ..._numerics.steps import whole_steps
from .cells import Rates


class RateSource(Rates):
    """Its rate ``r`` is its input. Without one, ``r`` stays as it was last given or set.

    In a phase of a trial that does not show its data, ``r`` is 0.

    Args:
        shape: The units' arrangement.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    def __init__(
        self, shape: Shape | None = None, *, role: str = "input", dt: float | None = None
    ) -> None:
        super().__init__(shape, role=role, dt=dt)
        self._declare_rates()

    def emit(self, s: State) -> None:
        if s.ext is not None:
            s.r = s.ext
        elif s.phase is not None and self.role != "hidden":
            s.r = 0.0

    def step(self, s: State) -> None:
        """Projections into it can learn, but change nothing."""


class TimedArray(Rates):
    """Plays a list of values as its rate ``r``. The last one stays, unless there is a period.

    Times are in ms since the last ``reset_state``, rounded to steps.

    Args:
        shape: The units' arrangement.
        values: ``[time, *shape]``, or ``[time, batch, *shape]``.
        interval: How long each value lasts. By default, one step.
        times: In place of that, when each value starts, in order. Before the first, ``r`` is 0.
        period: Start over after this long.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    def __init__(
        self,
        shape: Shape,
        values: Constant | Sequence[Constant],
        *,
        interval: float | None = None,
        times: Sequence[float] | Tensor | None = None,
        period: float | None = None,
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, targets=(), dt=dt)
        if interval is not None and times is not None:
            raise ValueError(f"{self._label}: give interval or times, not both.")
        for name, span in (("interval", interval), ("period", period)):
            if span is not None and not 0 < span < math.inf:
                raise ValueError(f"{self._label}: {name} must be a positive time, not {span!r}.")
        self._interval, self._period = interval, period
        self._times = None if times is None else self._read_times(times)
        self._declare_rates()
        # Whole steps, which stay exact in float32.
        self._declare(Variable("_starts", "constant", None, False, torch.int64, depth=1))
        for name in ("_stride", "_cycle"):
            self._declare(Variable(name, "constant", None, False, torch.int64))
        self.add_constant("values", values, table=True)  # type: ignore[arg-type]

    def _read_times(self, times: Any) -> np.ndarray:
        read = as_tensor(f"{self._label}: times", times).detach().cpu().double().numpy()
        if read.ndim != 1 or not (
            np.isfinite(read).all() and (np.diff(read, prepend=0) >= 0).all()
        ):
            raise ValueError(f"{self._label}: times must be a list of ms from 0 up, in order.")
        return read

    def _set_constant(self, name: str, value: Any) -> None:
        if name == "values":
            value = as_tensor(f"{self._label}: values", value)
            if self._times is not None and value.shape[:1] != self._times.shape:
                raise ValueError(
                    f"{self._label}: there are {len(self._times)} times, but values has shape "
                    f"{tuple(value.shape)}. Give one value for each time."
                )
        super()._set_constant(name, value)
        if name == "values":
            self._schedule()

    def _take_dt(self, dt: float, source: str) -> None:
        super()._take_dt(dt, source)
        if "values" in self._variables:
            self._schedule()

    def _schedule(self) -> None:
        stride = (self._interval or self.dt) / self.dt
        even = self._times is None and math.isclose(stride, round(stride), rel_tol=1e-9)
        count = 1 if even else len(self._tensor("values"))
        times = (
            np.arange(count) * (self._interval or self.dt) if self._times is None else self._times
        )
        self._set_constant("_starts", whole_steps(times, self.dt))
        self._set_constant("_stride", max(round(stride), 1))
        self._set_constant("_cycle", max(whole_steps(self._period or 0.0, self.dt), 1))
        self._halvings = None if even else (count - 1).bit_length()
        self._changed()

    def emit(self, s: State) -> None:
        now = s.step if self._period is None else s.step % self._cycle
        if self._halvings is None:
            s.r = s.take("values", now // self._stride)
            return
        entry = torch.zeros_like(now)
        for power in reversed(range(self._halvings)):
            later = entry + 2**power
            entry = torch.where(s.take("_starts", later) <= now, later, entry)
        s.r = torch.where(s.take("_starts", entry) <= now, s.take("values", entry), 0.0)

    def step(self, s: State) -> None:
        """The rate was set at the start of the step."""
