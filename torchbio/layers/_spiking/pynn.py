"""The standard cells of PyNN (Davison et al., 2009), under its names, defaults and units.

Those are mV, ms, nA, µS and nF. Weights onto ``"inh"`` are positive, also where they are currents.
"""

from __future__ import annotations

import inspect
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._core import Constant, Shape, State, Variable, as_tensor
from ..._numerics.integration import exprel
from ..._support.errors import suggest
from .._shapes import AlphaFunction, ExponentialDecay, InputShape, Instantaneous
from .adex import ExponentialOnset
from .base import SpikingLayer
from .hodgkin_huxley import gate

_POSITIVE = ("cm", "tau_m", "tau_w", "tau_syn_E", "tau_syn_I")
_NOT_NEGATIVE = ("tau_refrac", "delta_T", "gbar_Na", "gbar_K", "g_leak")
_PATHS = {
    "tau_refrac": "refractory",
    "tau_syn_E": "inputs.exc.tau",
    "tau_syn_I": "inputs.inh.tau",
    "e_rev_E": "inputs.exc.reversal",
    "e_rev_I": "inputs.inh.reversal",
}
_OPTIONS = inspect.signature(SpikingLayer.__init__).parameters.keys() - {"self", "refractory"}


class PyNNCell(SpikingLayer):
    """A cell whose constants are listed in ``defaults``, and given by keyword."""

    default_dt, surrogate_width = 0.1, 15.0
    defaults: ClassVar[dict[str, float]]
    _time_course: type[ExponentialDecay | AlphaFunction] = ExponentialDecay
    _default_method = "exponential"

    def __init__(self, shape: Shape | None = None, **arguments: Any) -> None:
        label, known = type(self).__name__, (*self.defaults, *_OPTIONS)
        for name in arguments:
            if name not in known:
                raise TypeError(f"{label} has no argument {name!r}. {suggest(name, known)}")
        given: dict[str, Constant] = {n: arguments.pop(n, x) for n, x in self.defaults.items()}
        for name, value in given.items():
            limits = Variable(name, "constant", None, False, **_limits(name))
            limits.check(label, as_tensor(f"{label}: {name}", value))
        inputs: dict[str, InputShape] = {
            target: self._time_course(given[f"tau_syn_{x}"], reversal=given.get(f"e_rev_{x}"))
            for target, x in (("exc", "E"), ("inh", "I"))
        }
        arguments["inputs"] = {**inputs, "current": Instantaneous(), **arguments.get("inputs", {})}
        arguments.setdefault("method", self._default_method)
        super().__init__(shape, refractory=given.get("tau_refrac", 0.0), **arguments)
        for name, value in given.items():
            if name in _PATHS:
                self._aliases[name] = _PATHS[name]
            else:
                self.add_constant(name, value, **_limits(name))
        self._declare_state()

    def _declare_state(self) -> None:
        self.add_state("v", "v_rest")


def _limits(name: str) -> dict[str, Any]:
    return {"positive": name in _POSITIVE, **({"minimum": 0} if name in _NOT_NEGATIVE else {})}


_LEAKY = dict(v_rest=-65.0, cm=1.0, tau_m=20.0, tau_refrac=0.1, v_thresh=-50.0, v_reset=-65.0)


class LeakyPyNNCell(PyNNCell):
    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        return {"v": (self.v_rest - s.v) / self.tau_m + current / self.cm}

    def spike_condition(self, s: State) -> Tensor:
        return s.v - self.v_thresh

    def on_spike(self, s: State) -> dict[str, Tensor]:
        return {"v": self.v_reset}


class IF_curr_exp(LeakyPyNNCell):
    r"""PyNN's leaky integrate-and-fire cell with exponentially decaying currents.

    .. math:: c_m \dot v = (c_m / \tau_m) (v_\text{rest} - v) + g_\text{exc} - g_\text{inh} + I

    Units are mV, ms, nA and nF. The default ``dt`` is 0.1, with the exponential method.

    Args:
        shape: The cells' arrangement.
        **arguments: The constants in ``defaults``: ``v_rest``, ``cm``, ``tau_m``, ``tau_refrac``,
            ``v_thresh``, ``v_reset``, ``tau_syn_E`` and ``tau_syn_I``; and the options of
            ``SpikingLayer``, of which ``inputs`` adds to the cell's own.
    """

    defaults: ClassVar = dict(_LEAKY, tau_syn_E=5.0, tau_syn_I=5.0)


class IF_curr_alpha(LeakyPyNNCell):
    """``IF_curr_exp`` with alpha-shaped currents, which peak at their weight after ``tau_syn``."""

    defaults: ClassVar = dict(_LEAKY, tau_syn_E=0.5, tau_syn_I=0.5)
    _time_course = AlphaFunction


class IF_cond_exp(LeakyPyNNCell):
    r"""PyNN's leaky integrate-and-fire cell with exponentially decaying conductances, in µS.

    .. math:: c_m \dot v = (c_m / \tau_m) (v_\text{rest} - v)
        + g_\text{exc} (E_E - v) + g_\text{inh} (E_I - v) + I

    It takes the arguments of ``IF_curr_exp``, with ``e_rev_E`` and ``e_rev_I``.
    """

    defaults: ClassVar = dict(_LEAKY, tau_syn_E=5.0, tau_syn_I=5.0, e_rev_E=0.0, e_rev_I=-70.0)


class IF_cond_alpha(LeakyPyNNCell):
    """``IF_cond_exp`` with alpha-shaped conductances, which peak at their weight after ``tau_syn``."""

    defaults: ClassVar = dict(IF_cond_exp.defaults, tau_syn_E=0.3, tau_syn_I=0.5)
    _time_course = AlphaFunction


class AdaptivePyNNCell(PyNNCell, ExponentialOnset):
    defaults: ClassVar = dict(
        v_rest=-70.6,
        cm=0.281,
        tau_m=9.3667,
        tau_refrac=0.1,
        v_thresh=-50.4,
        v_reset=-70.6,
        v_spike=-40.0,
        delta_T=2.0,
        a=4.0,
        b=0.0805,
        tau_w=144.0,
        tau_syn_E=5.0,
        tau_syn_I=5.0,
        e_rev_E=0.0,
        e_rev_I=-80.0,
    )
    _default_method = "explicit"

    def _declare_state(self) -> None:
        super()._declare_state()
        self.add_state("w")

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        v = s.v.clamp(max=self.v_spike)  # A method's trial step may overshoot without bound.
        upswing = self._upswing(s, v, self.v_thresh, self.delta_T)
        return {
            "v": (self.v_rest - v + upswing) / self.tau_m + (current - s.w) / self.cm,
            "w": (self.a / 1000.0 * (v - self.v_rest) - s.w) / self.tau_w,
        }

    def spike_condition(self, s: State) -> Tensor:
        return self._above_peak(s, self.v_thresh, self.delta_T, self.v_spike)

    def on_spike(self, s: State) -> dict[str, Tensor]:
        return {"v": self.v_reset, "w": s.w + self.b}


class EIF_cond_exp_isfa_ista(AdaptivePyNNCell):
    r"""PyNN's form of ``AdEx`` (Brette and Gerstner, 2005), with exponentially decaying conductances.

    .. math::
        c_m \dot v &= (c_m / \tau_m) (v_\text{rest} - v + \Delta_T e^{(v - v_\text{thresh}) / \Delta_T})
            + g_\text{exc} (E_E - v) + g_\text{inh} (E_I - v) + I - w \\
        \tau_w \dot w &= a \, (v - v_\text{rest}) - w

    It takes the arguments of ``IF_cond_exp``, with ``v_spike`` (where a spike is counted),
    ``delta_T``, ``a`` (in nS), ``b`` (in nA) and ``tau_w``. The default method is explicit.
    """


class EIF_cond_alpha_isfa_ista(AdaptivePyNNCell):
    """``EIF_cond_exp_isfa_ista`` with alpha-shaped conductances, which peak at their weight."""

    _time_course = AlphaFunction


class HH_cond_exp(PyNNCell):
    r"""PyNN's Hodgkin-Huxley cell, with the channels of Traub and Miles (1991).

    .. math:: c_m \dot v = \bar g_{Na} m^3 h \, (E_{Na} - v) + \bar g_K n^4 (E_K - v)
        + g_\text{leak} (E_\text{leak} - v) + g_\text{exc} (E_E - v) + g_\text{inh} (E_I - v) + I

    Units are mV, ms, nA, µS and nF. The default ``dt`` is 0.01, with the exponential method. A spike
    is counted when ``v`` crosses ``v_thresh`` upwards, and nothing is reset.

    Args:
        shape: The cells' arrangement.
        **arguments: The constants in ``defaults``: ``gbar_Na``, ``gbar_K``, ``g_leak``, ``cm``,
            ``v_offset`` (which shifts the gates' curves), ``e_rev_Na``, ``e_rev_K``, ``e_rev_leak``,
            ``e_rev_E``, ``e_rev_I``, ``tau_syn_E``, ``tau_syn_I`` and ``v_thresh``; and the options
            of ``SpikingLayer``.
    """

    default_dt, surrogate_width = 0.01, 50.0
    defaults: ClassVar = dict(
        gbar_Na=20.0,
        gbar_K=6.0,
        g_leak=0.01,
        cm=0.2,
        v_offset=-63.0,
        e_rev_Na=50.0,
        e_rev_K=-90.0,
        e_rev_leak=-65.0,
        e_rev_E=0.0,
        e_rev_I=-80.0,
        tau_syn_E=0.2,
        tau_syn_I=2.0,
        v_thresh=0.0,
    )

    def _declare_state(self) -> None:
        for name, init in (("v", "e_rev_leak"), ("m", 0.0), ("h", 1.0), ("n", 0.0)):
            self.add_state(name, init)

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        sodium = self.gbar_Na * s.m**3 * s.h * (self.e_rev_Na - s.v)
        potassium = self.gbar_K * s.n**4 * (self.e_rev_K - s.v)
        leak = self.g_leak * (self.e_rev_leak - s.v)
        u = s.v - self.v_offset
        return {
            "v": (sodium + potassium + leak + current) / self.cm,
            "m": gate(s.m, 1.28 / exprel((13 - u) / 4), 1.4 / exprel((u - 40) / 5)),
            "h": gate(s.h, 0.128 * torch.exp((17 - u) / 18), 4.0 * torch.sigmoid((u - 40) / 5)),
            "n": gate(s.n, 0.16 / exprel((15 - u) / 5), 0.5 * torch.exp((10 - u) / 40)),
        }

    def spike_condition(self, s: State) -> Tensor:
        return s.v - self.v_thresh
