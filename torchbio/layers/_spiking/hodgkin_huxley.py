from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, Shape, State
from ..._numerics.integration import exprel
from .._shapes import InputShape, conductances
from .base import SpikingLayer


def gate(x: Tensor, opening: Tensor, closing: Tensor) -> Tensor:
    return opening - (opening + closing) * x


def _rates(v: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """Each gate's opening and closing rate. ``exprel`` carries them through their 0 / 0 points."""
    return {
        "m": (1.0 / exprel(-(v + 40.0) / 10.0), 4.0 * torch.exp(-(v + 65.0) / 18.0)),
        "h": (0.07 * torch.exp(-(v + 65.0) / 20.0), torch.sigmoid((v + 35.0) / 10.0)),
        "n": (0.1 / exprel(-(v + 55.0) / 10.0), 0.125 * torch.exp(-(v + 65.0) / 80.0)),
    }


class HodgkinHuxley(SpikingLayer):
    r"""The squid axon of Hodgkin and Huxley (1952), with its rest at -65 mV.

    .. math::
        C_m \dot v &= g_{Na} m^3 h \, (E_{Na} - v) + g_K n^4 (E_K - v)
            + g_\text{leak} (E_\text{leak} - v) + I \\
        \dot x &= \alpha_x(v) \, (1 - x) - \beta_x(v) \, x \qquad \text{for } x = m, h, n

    Units are mV and ms, and per cm², µF, mS and µA. Read as pF, nS and pA, the same numbers describe
    a patch of 100 µm². The default ``dt`` is 0.01, with the exponential method. Nothing is reset. By
    default ``"exc"`` and ``"inh"`` are conductances that decay in 5 and 10 ms and reverse at 0 and
    -80 mV.

    Args:
        shape: The cells' arrangement.
        c_m: Membrane capacitance.
        g_na: The greatest sodium conductance.
        g_k: The greatest potassium conductance.
        g_leak: Leak conductance.
        e_na: Reversal potential of sodium.
        e_k: Reversal potential of potassium.
        e_leak: Reversal potential of the leak.
        threshold: A spike is counted when ``v`` crosses it upwards.
        v_init: The starting potential. The gates start at ``m_init``, ``h_init`` and ``n_init``,
            their steady values there.
        **options: Those of ``SpikingLayer``.
    """

    default_dt, surrogate_width = 0.01, 50.0

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        c_m: Constant = 1.0,
        g_na: Constant = 120.0,
        g_k: Constant = 36.0,
        g_leak: Constant = 0.3,
        e_na: Constant = 50.0,
        e_k: Constant = -77.0,
        e_leak: Constant = -54.387,
        threshold: Constant = 0.0,
        v_init: Constant = -65.0,
        **options: Any,
    ) -> None:
        super().__init__(shape, **{"method": "exponential", **options})
        self.add_constant("c_m", c_m, positive=True)
        self.add_constant("g_na", g_na, minimum=0)
        self.add_constant("g_k", g_k, minimum=0)
        self.add_constant("g_leak", g_leak, minimum=0)
        self.add_constant("e_na", e_na)
        self.add_constant("e_k", e_k)
        self.add_constant("e_leak", e_leak)
        self.add_constant("threshold", threshold)
        self.add_constant("v_init", v_init)
        self.add_state("v", "v_init")
        for name, (opening, closing) in _rates(self._precise("v_init").detach()).items():
            self.add_constant(f"{name}_init", opening / (opening + closing), minimum=0, maximum=1)
            self.add_state(name, f"{name}_init")

    def default_inputs(self) -> dict[str, InputShape]:
        return conductances()

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        sodium = self.g_na * s.m**3 * s.h * (self.e_na - s.v)
        potassium = self.g_k * s.n**4 * (self.e_k - s.v)
        leak = self.g_leak * (self.e_leak - s.v)
        gates = {name: gate(s[name], *rates) for name, rates in _rates(s.v).items()}
        return {"v": (sodium + potassium + leak + current) / self.c_m, **gates}

    def spike_condition(self, s: State) -> Tensor:
        return s.v - self.threshold
