"""Cells without a leak."""

from __future__ import annotations

from typing import Any, Literal

from torch import Tensor

from .._core import Constant, Shape, State
from .._support.errors import check_choice
from ._rate.cells import RateLayer, Rates
from ._spiking.base import SpikingLayer


class IF(SpikingLayer):
    r"""Perfect integrate-and-fire cell.

    .. math:: \dot v = \text{gain} \cdot I

    With ``reset="subtract"``, a steady current makes it fire
    :math:`\max(\text{gain} \cdot I, 0) / \text{threshold}` times per ms, up to once a step: a ReLU.

    Args:
        shape: The cells' arrangement.
        threshold: The cell fires when ``v`` exceeds it.
        reset: The potential after a spike, or ``"subtract"`` to lower it by the threshold.
        v_init: The potential at the start.
        gain: The rise of ``v`` per ms and unit of current.
        **options: Those of ``SpikingLayer``.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        threshold: Constant = 1.0,
        reset: Constant | Literal["subtract"] = 0.0,
        v_init: Constant = 0.0,
        gain: Constant = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(shape, **options)
        self.add_constant("threshold", threshold)
        self.add_constant("v_init", v_init)
        self.add_constant("gain", gain)
        if isinstance(reset, str):
            check_choice(f"{self._label}: reset, unless a potential,", reset, ("subtract",))
        else:
            self.add_constant("reset", reset)
        self.add_state("v", "v_init")

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        return {"v": self.gain * current}

    def spike_condition(self, s: State) -> Tensor:
        return s.v - self.threshold

    def on_spike(self, s: State) -> dict[str, Tensor]:
        return {"v": self.reset if "reset" in self._variables else s.v - self.threshold}


class Integrator(RateLayer):
    r"""Rate-coded cell that adds its input up.

    .. math:: \dot x = \text{gain} \cdot I, \qquad r = x

    Args:
        shape: The cells' arrangement.
        gain: The rise of ``x`` per ms and unit of input.
        **options: Those of ``RateLayer``.
    """

    def __init__(self, shape: Shape | None = None, *, gain: Constant = 1.0, **options: Any) -> None:
        super().__init__(shape, **options)
        self.add_constant("gain", gain)
        self.add_state("x")

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        return {"x": self.gain * current}

    def rate(self, s: State) -> Tensor:
        return s.x


class Differentiator(Rates):
    """Undoes an ``Integrator``: its output is the rise of its input per ms."""

    def __init__(self, shape: Shape | None = None, *, dt: float | None = None) -> None:
        super().__init__(shape, dt=dt)
        self._declare_rates()
        self.add_state("before")

    def step(self, s: State) -> None:
        now = s.input("exc") if s.ext is None else s.ext
        s.r = (now - s.before) / s.dt
        s.before = now
