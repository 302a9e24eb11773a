"""The adaptive exponential integrate-and-fire cell, and the firing patterns that it can show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..._core import Constant, Shape, State
from .._shapes import InputShape, conductances
from .base import SpikingLayer
from .presets import look_up

_COLUMNS = ("c_m", "g_leak", "v_rest", "a", "tau_w", "b", "reset", "i_offset")
_PATTERNS = {
    "tonic": (200.0, 10.0, -70.0, 2.0, 30.0, 0.0, -58.0, 500.0),
    "adapting": (200.0, 12.0, -70.0, 2.0, 300.0, 60.0, -58.0, 500.0),
    "initial_burst": (130.0, 18.0, -58.0, 4.0, 150.0, 120.0, -50.0, 400.0),
    "regular_bursting": (200.0, 10.0, -58.0, 2.0, 120.0, 100.0, -46.0, 210.0),
    "delayed_accelerating": (200.0, 12.0, -70.0, -10.0, 300.0, 0.0, -58.0, 300.0),
    "delayed_regular_bursting": (100.0, 10.0, -65.0, -10.0, 90.0, 30.0, -47.0, 110.0),
    "transient": (100.0, 10.0, -65.0, 10.0, 90.0, 100.0, -47.0, 180.0),
    "irregular": (100.0, 12.0, -60.0, -11.0, 130.0, 30.0, -48.0, 160.0),
}
# Far past the point of no return, and small enough for float32 and its gradients.
_LARGEST_EXPONENT = 40.0


class ExponentialOnset(SpikingLayer):
    """Cells whose spike starts as an exponential upswing, and is counted at its peak."""

    default_dt, surrogate_width = 0.1, 20.0

    def _upswing(self, s: State, v: Tensor, threshold: Tensor, slope: Tensor) -> Tensor:
        """Compute ``slope * exp((v - threshold) / slope)``, which is 0 for a slope of 0."""
        exponent = (v - self._raised(s, threshold)) / torch.where(slope > 0, slope, 1.0)
        return slope * torch.exp(exponent.clamp(max=_LARGEST_EXPONENT))

    def _above_peak(self, s: State, threshold: Tensor, slope: Tensor, peak: Tensor) -> Tensor:
        """Compute ``v - peak``. With a slope of 0 there is no upswing, so the threshold counts."""
        return s.v - torch.where(slope > 0, peak, self._raised(s, threshold))

    def _raised(self, s: State, threshold: Tensor) -> Tensor:
        return threshold if self.intrinsic is None else threshold + s[self.intrinsic].theta

    def _distance(self, s: State) -> Tensor:
        # An adaptive threshold moves the onset; moving the peak would change next to nothing.
        return self.spike_condition(s)


class AdEx(ExponentialOnset):
    r"""Adaptive exponential integrate-and-fire cell, with the constants of Brette and Gerstner (2005).

    .. math::
        C_m \dot v &= g_\text{leak} (v_\text{rest} - v)
            + g_\text{leak} \Delta_T \, e^{(v - v_T) / \Delta_T} + I - w \\
        \tau_w \dot w &= a \, (v - v_\text{rest}) - w

    Units are mV, pA, nS, pF and ms, and the default ``dt`` is 0.1. By default ``"exc"`` and ``"inh"``
    are conductances that decay in 5 and 10 ms and reverse at 0 and -80 mV.

    Args:
        shape: The cells' arrangement.
        c_m: Membrane capacitance.
        g_leak: Leak conductance.
        v_rest: The leak's reversal potential, and the starting potential.
        threshold: :math:`v_T`, where the upswing takes over.
        delta_t: :math:`\Delta_T`, the softness of that onset. With 0, the cell fires at the threshold.
        a: Adaptation below threshold, in nS.
        b: What a spike adds to :math:`w`, in pA.
        tau_w: Time constant of adaptation.
        reset: The potential after a spike.
        peak: The potential at which a spike is counted.
        **options: Those of ``SpikingLayer``.
    """

    presets = tuple(_PATTERNS)

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        c_m: Constant = 281.0,
        g_leak: Constant = 30.0,
        v_rest: Constant = -70.6,
        threshold: Constant = -50.4,
        delta_t: Constant = 2.0,
        a: Constant = 4.0,
        b: Constant = 80.5,
        tau_w: Constant = 144.0,
        reset: Constant = -70.6,
        peak: Constant = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(shape, **options)
        self.add_constant("c_m", c_m, positive=True)
        self.add_constant("g_leak", g_leak, minimum=0)
        self.add_constant("v_rest", v_rest)
        self.add_constant("threshold", threshold)
        self.add_constant("delta_t", delta_t, minimum=0)
        self.add_constant("a", a)
        self.add_constant("b", b)
        self.add_constant("tau_w", tau_w, positive=True)
        self.add_constant("reset", reset)
        self.add_constant("peak", peak)
        self.add_state("v", "v_rest")
        self.add_state("w")

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        v = s.v.clamp(max=self.peak)  # A method's trial step may overshoot without bound.
        upswing = self._upswing(s, v, self.threshold, self.delta_t)
        dv = (self.g_leak * (self.v_rest - v + upswing) + current - s.w) / self.c_m
        dw = (self.a * (v - self.v_rest) - s.w) / self.tau_w
        return {"v": dv, "w": dw}

    def spike_condition(self, s: State) -> Tensor:
        return self._above_peak(s, self.threshold, self.delta_t, self.peak)

    def on_spike(self, s: State) -> dict[str, Tensor]:
        return {"v": self.reset, "w": s.w + self.b}

    @classmethod
    def preset(cls, shape: Shape | None, name: str | Sequence[str], **changes: Any) -> Self:
        """Cells with a firing pattern of Naud et al. (2008).

        The pattern depends on the current, so that is part of the preset, as ``i_offset``.

        Args:
            shape: The cells' arrangement.
            name: One of ``AdEx.presets``, or one for each cell.
            **changes: Any arguments of ``AdEx``.
        """
        constants = look_up(cls.__name__, name, _COLUMNS, _PATTERNS)
        return cls(shape, **{"threshold": -50.0, **constants, **changes})

    def default_inputs(self) -> dict[str, InputShape]:
        return conductances()
