"""The leaky integrate-and-fire cell, dimensionless and in biophysical units."""

from __future__ import annotations

from typing import Any, Literal

from torch import Tensor

from ..._core import Constant, Shape, State, as_tensor
from ..._support.errors import check_choice
from .._shapes import InputShape, conductances
from .base import SpikingLayer


class LIF(SpikingLayer):
    r"""Leaky integrate-and-fire cell (Lapicque, 1907).

    .. math:: \tau \dot v = v_\text{rest} - v + \text{gain} \cdot I

    The defaults are dimensionless. At the default ``dt`` of 1 ms they give ``v = 0.9 v + I``, at
    which the cell fires and trains after a default ``nn.Linear``, and a spike that arrives raises
    ``v`` by its weight. ``LIF.biophysical`` takes pF and nS.

    Args:
        shape: The cells' arrangement.
        tau: Membrane time constant, in ms.
        threshold: The cell fires when ``v`` exceeds it.
        reset: The potential after a spike, by default ``v_rest``; or ``"subtract"`` to lower it by
            the distance from rest to threshold.
        v_rest: The resting and starting potential.
        gain: The membrane resistance. With 1, conductances are multiples of the leak.
        **options: Those of ``SpikingLayer``.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        tau: Constant = 10.0,
        threshold: Constant = 1.0,
        reset: Constant | Literal["subtract"] | None = None,
        v_rest: Constant = 0.0,
        gain: Constant = 10.0,
        **options: Any,
    ) -> None:
        super().__init__(shape, **options)
        self.add_constant("tau", tau, positive=True)
        self.add_constant("gain", gain)
        self._declare_potentials(threshold, reset, v_rest)

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        return {"v": (self.v_rest - s.v + self.gain * current) / self.tau}

    def spike_condition(self, s: State) -> Tensor:
        return s.v - self.threshold

    def on_spike(self, s: State) -> dict[str, Tensor]:
        if "reset" in self._variables:
            return {"v": self.reset}
        return {"v": s.v - (self.threshold - self.v_rest)}  # This is reset="subtract".

    def _declare_potentials(self, threshold: Constant, reset: Any, v_rest: Constant) -> None:
        self.add_constant("threshold", threshold)
        self.add_constant("v_rest", v_rest)
        if isinstance(reset, str):
            check_choice(f"{self._label}: reset, unless a potential,", reset, ("subtract",))
        else:
            self.add_constant("reset", as_tensor("", v_rest).detach() if reset is None else reset)
        self.add_state("v", "v_rest")

    @staticmethod
    def biophysical(
        shape: Shape | None = None,
        *,
        c_m: Constant = 200.0,
        g_leak: Constant = 10.0,
        threshold: Constant = -50.0,
        reset: Constant | Literal["subtract"] | None = None,
        v_rest: Constant = -70.0,
        **options: Any,
    ) -> LIF:
        r"""The cell in mV, pA, nS and pF, with a default ``dt`` of 0.1 ms.

        .. math:: C_m \dot v = g_\text{leak} (v_\text{rest} - v) + I

        By default ``"exc"`` and ``"inh"`` are conductances that decay in 5 and 10 ms and reverse at
        0 and -80 mV. The other arguments are those of ``LIF``.

        Args:
            c_m: Membrane capacitance, in pF.
            g_leak: Leak conductance, in nS.
        """
        potentials = {"threshold": threshold, "reset": reset, "v_rest": v_rest}
        return BiophysicalLIF(shape, c_m, g_leak, potentials, **options)


class BiophysicalLIF(LIF):
    """What ``LIF.biophysical`` returns."""

    default_dt, surrogate_width = 0.1, 20.0

    def __init__(
        self, shape: Shape | None, c_m: Constant, g_leak: Constant, potentials: Any, **options: Any
    ) -> None:
        SpikingLayer.__init__(self, shape, **options)
        self.add_constant("c_m", c_m, positive=True)
        self.add_constant("g_leak", g_leak, minimum=0)
        self._declare_potentials(**potentials)

    def default_inputs(self) -> dict[str, InputShape]:
        return conductances()

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        return {"v": (self.g_leak * (self.v_rest - s.v) + current) / self.c_m}
