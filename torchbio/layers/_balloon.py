from __future__ import annotations

import torch
from torch import Tensor

from .._core import Constant, Shape, State
from .._support.errors import check_choice
from ._base import Layer

_LEAST = 0.01  # Flows, volume and content are kept above this, where the equations divide by them.


class Balloon(Layer):
    r"""The balloon model of the BOLD signal, in the forms of Stephan et al. (2007).

    Each unit is one region. Its drive :math:`I` is what arrives at ``"I_CBF"``, plus its input from
    outside. ``Network.record_bold`` makes and connects one. In these equations, time is in seconds.

    .. math::
        \dot s = \phi I - \kappa s - \gamma (f_{in} - 1), \qquad \dot f_{in} = s

        \tau \dot v = f_{in} - f_{out}, \qquad \tau \dot q = f_{in} E / E_0 - f_{out} \, q / v

        E = 1 - (1 - E_0)^{1 / f_{in}}, \qquad f_{out} = v^{1 / \alpha}

        \mathit{BOLD} = V_0 \, (k_1 (1 - q) + k_2 (1 - q / v) + k_3 (1 - v))

    The revised coefficients are :math:`k_1 = 4.3 \, v_0 E_0 \mathit{TE}`, :math:`k_2 = \epsilon r_0 E_0
    \mathit{TE}` and :math:`k_3 = 1 - \epsilon`. The classic ones have :math:`1 - V_0` times that
    :math:`k_1`, and :math:`k_2 = 2 E_0`.

    Args:
        shape: The regions' arrangement.
        phi: The gain of the drive, in 1/s².
        kappa: The decay of the dilating signal ``s``, in 1/s.
        gamma: The feedback from the inflow ``f_in``, in 1/s².
        E_0: The share of oxygen that is extracted at rest.
        tau: The time that blood takes to pass, in s.
        alpha: The stiffness of the vessels.
        V_0: Venous blood's share of the volume at rest.
        v_0: The frequency offset at the surface of a vessel, in 1/s.
        TE: The echo time, in s.
        epsilon: The ratio of the signals from inside and outside the vessels.
        r_0: The slope of the relaxation rate inside them against the extraction, in 1/s.
        coefficients: ``"revised"`` or ``"classic"``.
        linear: Put :math:`v - q` for :math:`1 - q / v`.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    output = signal = response = "BOLD"

    def __init__(
        self,
        shape: Shape = 1,
        *,
        phi: Constant = 1.0,
        kappa: Constant = 1 / 1.54,
        gamma: Constant = 1 / 2.46,
        E_0: Constant = 0.34,
        tau: Constant = 0.98,
        alpha: Constant = 0.33,
        V_0: Constant = 0.02,
        v_0: Constant = 40.3,
        TE: Constant = 0.04,
        epsilon: Constant = 1.43,
        r_0: Constant = 25.0,
        coefficients: str = "revised",
        linear: bool = False,
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, targets=("I_CBF",), dt=dt)
        check_choice(f"{self._label}: coefficients", coefficients, ("revised", "classic"))
        self._classic, self._linear = coefficients == "classic", bool(linear)
        self.add_constant("phi", phi)
        self.add_constant("E_0", E_0, positive=True, maximum=1)
        self.add_constant("V_0", V_0, minimum=0, maximum=1)
        for name, value in (("tau", tau), ("alpha", alpha)):
            self.add_constant(name, value, positive=True)
        others = {
            "kappa": kappa,
            "gamma": gamma,
            "v_0": v_0,
            "TE": TE,
            "epsilon": epsilon,
            "r_0": r_0,
        }
        for name, value in others.items():
            self.add_constant(name, value, minimum=0)
        for name in ("I_CBF", "s", "BOLD", "_lost_f_in", "_lost_q", "_lost_v"):
            self.add_state(name)
        for name in ("f_in", "f_out", "q", "v"):
            self.add_state(name, 1.0)

    def _add(self, s: State, name: str, change: Tensor) -> None:
        # Kahan's sum: in float32, the change in a short step is near the rounding of a value of 1.
        change = change + s["_lost_" + name]
        total = s[name] + change
        s["_lost_" + name] = (change - (total - s[name])).detach()
        s[name] = total.clamp(min=_LEAST)

    def step(self, s: State) -> None:
        h, before = s.dt / 1000.0, s.s
        s.I_CBF = s.input("I_CBF") if s.ext is None else s.input("I_CBF") + s.ext
        s.s = before + h * (s.phi * s.I_CBF - s.kappa * before - s.gamma * (s.f_in - 1))
        self._add(s, "f_in", h * before)
        extracted = 1 - torch.pow(1 - s.E_0, 1 / s.f_in)
        self._add(s, "q", h / s.tau * (s.f_in * extracted / s.E_0 - s.q / s.v * s.f_out))
        self._add(s, "v", h / s.tau * (s.f_in - s.f_out))
        s.f_out = torch.pow(s.v, 1 / s.alpha).clamp(min=_LEAST)
        k1, k2 = 4.3 * s.v_0 * s.E_0 * s.TE, s.epsilon * s.r_0 * s.E_0 * s.TE
        if self._classic:
            k1, k2 = (1 - s.V_0) * k1, 2 * s.E_0
        inside = s.v - s.q if self._linear else 1 - s.q / s.v
        s.BOLD = s.V_0 * (k1 * (1 - s.q) + k2 * inside + (1 - s.epsilon) * (1 - s.v))
