from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from ..._core import Constant, Shape, State
from .base import SpikingLayer
from .presets import look_up

_TYPES = {
    "RS": (0.02, 0.2, -65.0, 8.0),
    "IB": (0.02, 0.2, -55.0, 4.0),
    "CH": (0.02, 0.2, -50.0, 2.0),
    "FS": (0.1, 0.2, -65.0, 2.0),
    "LTS": (0.02, 0.25, -65.0, 2.0),
    "TC": (0.02, 0.25, -65.0, 0.05),
    "RZ": (0.1, 0.26, -65.0, 2.0),
}


class Izhikevich(SpikingLayer):
    r"""The simple model of Izhikevich (2003), by default a regular-spiking cell.

    .. math:: \dot v = 0.04 v^2 + 5 v + 140 - u + I, \qquad \dot u = a \, (b v - u)

    Potentials are in mV, and :math:`u` and :math:`I` in mV/ms. The default ``dt`` is 0.1 ms. By
    default a spike that arrives moves ``v`` by its weight.

    Args:
        shape: The cells' arrangement.
        a: The rate of recovery, per ms.
        b: The sensitivity of recovery to the potential.
        c: The potential after a spike.
        d: What a spike adds to :math:`u`.
        peak: The potential at which a spike is counted.
        v_init: The starting potential. ``u`` starts at ``u_init``, which is ``b`` times this.
        **options: Those of ``SpikingLayer``.
    """

    default_dt, surrogate_width = 0.1, 50.0
    presets = tuple(_TYPES)

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        a: Constant = 0.02,
        b: Constant = 0.2,
        c: Constant = -65.0,
        d: Constant = 8.0,
        peak: Constant = 30.0,
        v_init: Constant = -65.0,
        **options: Any,
    ) -> None:
        super().__init__(shape, **options)
        for name, value in dict(a=a, b=b, c=c, d=d, peak=peak, v_init=v_init).items():
            self.add_constant(name, value)
        self.add_constant("u_init", (self._precise("b") * self._precise("v_init")).detach())
        self.add_state("v", "v_init")
        self.add_state("u", "u_init")

    @classmethod
    def preset(cls, shape: Shape | None, name: str | Sequence[str], **changes: Any) -> Self:
        """Cells of a type in the paper. A current of 10 shows their firing patterns.

        Args:
            shape: The cells' arrangement.
            name: ``"RS"`` (regular spiking), ``"IB"`` (intrinsically bursting), ``"CH"``
                (chattering), ``"FS"`` (fast spiking), ``"LTS"`` (low-threshold spiking), ``"TC"``
                (thalamo-cortical) or ``"RZ"`` (resonator); or one for each cell.
            **changes: Any arguments of ``Izhikevich``.
        """
        return cls(shape, **{**look_up(cls.__name__, name, "abcd", _TYPES), **changes})

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        v = s.v.clamp(max=self.peak)  # A method's trial step may overshoot without bound.
        return {
            "v": 0.04 * v**2 + 5.0 * v + 140.0 - s.u + current,
            "u": self.a * (self.b * v - s.u),
        }

    def spike_condition(self, s: State) -> Tensor:
        return s.v - self.peak

    def on_spike(self, s: State) -> dict[str, Tensor]:
        return {"v": self.c, "u": s.u + self.d}

    def _distance(self, s: State) -> Tensor:
        return self.spike_condition(s)

    def _advance(self, s: State, external: Tensor | None, free: Mapping[str, Tensor]) -> None:
        # The model has no threshold to move, so an adaptive one acts as an opposing current.
        if self.intrinsic is not None:
            theta = s[self.intrinsic].theta
            external = -theta if external is None else external - theta
        super()._advance(s, external, free)
