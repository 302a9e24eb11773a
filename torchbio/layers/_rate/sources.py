"""Layers whose rates are given. Projections see a value in the step in which it is given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Constant, Shape, State, Variable, as_tensor, guarded
from ..._numerics.steps import whole_steps
from .cells import Rates

_TABLES = ("_starts", "_stride", "_cycle")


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

    Times are in ms since the last ``reset_state`` or ``play``, rounded to steps.

    Args:
        shape: The units' arrangement.
        values: ``[time, *shape]``, or ``[time, batch, *shape]``.
        interval: How long each value lasts. By default, one step.
        times: In place of that, when each value starts, in order. Before the first, ``r`` is 0.
        period: Start over after this long.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    _later_state = ("_began",)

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
        self._interval, self._times, self._period = self._read_timing(interval, times, period)
        self._declare_rates()
        # Whole steps, which stay exact in float32.
        self._declare(Variable("_starts", "constant", None, False, torch.int64, depth=1))
        for name in ("_stride", "_cycle"):
            self._declare(Variable(name, "constant", None, False, torch.int64))
        self.add_constant("values", values, table=True)  # type: ignore[arg-type]
        self._declare_start()

    def _declare_start(self) -> None:
        self.add_state("_began", per="layer", batched=False, dtype=torch.int64)

    @guarded("play")
    def play(
        self,
        values: Constant | Sequence[Constant] | None = None,
        *,
        interval: float | None = None,
        times: Sequence[float] | Tensor | None = None,
        period: float | None = None,
    ) -> None:
        """Play from the first value on, now. What is not given stays; an infinite period is none."""
        if interval is None and times is None:
            interval, times = self._interval, self._times  # type: ignore[assignment]
        period = self._period if period is None else None if period == math.inf else period
        before = self._interval, self._times, self._period
        self._interval, self._times, self._period = self._read_timing(interval, times, period)
        try:
            self._set_constant("values", self._precise("values") if values is None else values)
        except (TypeError, ValueError):
            self._interval, self._times, self._period = before
            raise
        if "_began" not in self._variables:  # It is from a pickle of the first release.
            self._declare_start()
        self._set_state("_began", self._tensor("_tick") - self._tensor("_origin"))

    def _read_timing(self, interval: Any, times: Any, period: Any) -> tuple[Any, Any, Any]:
        if interval is not None and times is not None:
            raise ValueError(f"{self._label}: give interval or times, not both.")
        for name, span in (("interval", interval), ("period", period)):
            if span is not None and not 0 < span < math.inf:
                raise ValueError(f"{self._label}: {name} must be a positive time, not {span!r}.")
        return interval, None if times is None else self._read_times(times), period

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

    def _in_steps(self, dt: float) -> tuple[np.ndarray, int, int, bool]:
        """Return the starts, stride and period in steps, and whether the stride alone will do."""
        stride = (self._interval or dt) / dt
        even = self._times is None and math.isclose(stride, round(stride), rel_tol=1e-9)
        count = 1 if even else len(self._tensor("values"))
        times = np.arange(count) * (self._interval or dt) if self._times is None else self._times
        cycle = max(whole_steps(self._period or 0.0, dt), 1)
        return whole_steps(times, dt), max(round(stride), 1), cycle, even

    def _schedule(self) -> None:
        *tables, even = self._in_steps(self.dt)
        for name, table in zip(_TABLES, tables, strict=True):
            self._set_constant(name, table)
        self._halvings = None if even else (len(self._tensor("_starts")) - 1).bit_length()
        self._changed()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        saved = [state_dict.get(prefix + name) for name in _TABLES]
        if any(table is None or table.is_meta for table in saved):
            super()._load_from_state_dict(state_dict, prefix, *rest)
            return
        starts, stride, cycle = (state_dict[prefix + name].cpu().numpy() for name in _TABLES)
        dt, times, self._times = rest[0].get("dt", self.dt), self._times, None
        try:  # The saved values may be of another number than its own times.
            super()._load_from_state_dict(state_dict, prefix, *rest)
        finally:
            self._times = times
        own = self._in_steps(dt)
        if not (np.array_equal(own[0], starts) and own[1] == stride):
            even = starts.tolist() == [0]
            self._interval, self._times = (int(stride) * dt, None) if even else (None, starts * dt)
        if own[2] != cycle:
            self._period = int(cycle) * dt if cycle > 1 else None
        self._schedule()

    def emit(self, s: State) -> None:
        now = s.step - s._began if "_began" in s else s.step
        now = now if self._period is None else now % self._cycle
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
