"""How what arrives at one of a cell's targets becomes a current."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from .._core import Constant, Part, State, call_alone, optional_part
from .._numerics.integration import METHODS, integrate
from .._support.errors import check_choice


class InputShape(Part):
    r"""The time course :math:`g(t)` of the input at one target, as a current or a conductance.

    The cell shows the part's variables and constants with the target's name appended: ``g_exc``,
    ``tau_exc``, ``reversal_exc``.

    Args:
        reversal: Makes it a conductance, whose current is :math:`g \, (\text{reversal} - v)`.
        sign: Of a current: 1 adds :math:`g` and -1 subtracts it. By default -1 on the target
            ``"inh"`` and 1 elsewhere. 0 makes the input modulatory: it adds no current, and is there
            for equations and rules to read.
        block: An elementwise module of :math:`v` that scales the current, as ``MagnesiumBlock()``.

    Attributes:
        takes_events: Whether what arrives is an amount that adds up over steps, or else a level.
    """

    takes_events = True

    def __init__(
        self,
        *,
        reversal: Constant | None = None,
        sign: int | None = None,
        block: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if sign not in (None, -1, 0, 1):
            raise ValueError(f"{self._label}: sign must be 1, -1 or 0, not {sign!r}.")
        if reversal is not None:
            if sign is not None:
                raise ValueError(
                    f"{self._label}: a conductance takes its sign from reversal; leave out sign."
                )
            self.add_constant("reversal", reversal)
        self._sign = sign
        self.block = optional_part(f"{self._label}: block", block, nn.Module, MagnesiumBlock)

    @abstractmethod
    def receive(self, s: State, arrived: Tensor) -> Tensor:
        """Take in the weights that arrive in this step, and return :math:`g` at its start."""

    def during(self, s: State, start: Tensor, elapsed: Tensor) -> Tensor:
        """:math:`g` at ``elapsed`` ms into the step, for the methods of higher order."""
        return start

    def advance(self, s: State) -> None:
        """Move the part's state to the end of the step."""

    def forward(self, arrived: Tensor, *, dt: float) -> Tensor:
        """By itself: take ``[batch, *shape]`` for one step of ``dt`` ms, and return :math:`g`."""
        return call_alone(self, "input", "_filter", arrived, dt=dt).expand_as(arrived)

    def _filter(self, s: State, arrived: Tensor) -> Tensor:
        start = self.receive(s, arrived).clone()
        self.advance(s)
        return start

    def _current(self, g: Any, s: State, potential: str) -> Any:
        if self.block is not None:
            g = g * self.block(s[potential])
        return g * (self.reversal - s[potential]) if "reversal" in self._variables else g

    def _rests_at_zero(self) -> bool:
        """Whether it can be left out of a step in which its target gets no input."""
        return False

    def _sign_on(self, target: str) -> int:
        if self._sign is not None:
            return self._sign
        return -1 if target == "inh" and "reversal" not in self._variables else 1


class Instantaneous(InputShape):
    """What arrives acts during that step alone: the shape for rates.

    The effect of a spike would shrink with ``dt``; give spikes an ``Impulse``.

    Args:
        **options: Those of ``InputShape``. With ``sign=0``, the input is kept as ``g``.
    """

    takes_events = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self._sign == 0:
            self.add_state("g")

    def receive(self, s: State, arrived: Tensor) -> Tensor:
        if self._sign == 0:
            s.g = arrived
        return arrived

    def _rests_at_zero(self) -> bool:
        return type(self) in (Instantaneous, Impulse) and self._sign != 0


class Impulse(Instantaneous):
    r"""Each spike is an instantaneous pulse whose area is its weight: :math:`g = w \, \delta(t)`.

    The potential jumps by the same amount at any ``dt``.

    Args:
        **options: Those of ``InputShape``.
    """

    takes_events = True

    def receive(self, s: State, arrived: Tensor) -> Tensor:
        return super().receive(s, arrived / s.dt)


class ExponentialDecay(InputShape):
    r"""Each spike adds its weight to :math:`g`, and :math:`\tau \dot g = -g`.

    Args:
        tau: In ms.
        method: The numerical method of the decay. The default is exact.
        **options: Those of ``InputShape``.
    """

    def __init__(self, tau: Constant = 5.0, *, method: str = "exponential", **options: Any) -> None:
        super().__init__(**options)
        self.method = method
        self.add_constant("tau", tau, positive=True)
        self.add_state("g")

    @property
    def method(self) -> str:
        return self._method

    @method.setter
    def method(self, method: str) -> None:
        check_choice(f"{self._label}: method", method, tuple(METHODS))
        self._method = method

    def _left_after(self, elapsed: Tensor) -> Tensor:
        if self._method == "exponential":
            return torch.exp(-elapsed / self.tau)
        return integrate(lambda x: {"g": -x["g"] / self.tau}, {"g": 1.0}, elapsed, self._method)[
            "g"
        ]

    def receive(self, s: State, arrived: Tensor) -> Tensor:
        s.g = s.g + arrived
        return s.g

    def during(self, s: State, start: Tensor, elapsed: Tensor) -> Tensor:
        return start * self._left_after(elapsed)

    def advance(self, s: State) -> None:
        s.g = s.g * self._left_after(s.dt)


class AlphaFunction(InputShape):
    r"""Each spike adds :math:`w \, (t / \tau) \, e^{1 - t / \tau}`, which peaks at its weight.

    .. math:: \tau \dot g = -g, \qquad \tau \dot \alpha = e \, g - \alpha

    Spikes add to ``g``, the cell feels ``alpha``, and both are advanced exactly.

    Args:
        tau: The time to the peak, in ms.
        **options: Those of ``InputShape``.
    """

    def __init__(self, tau: Constant = 5.0, **options: Any) -> None:
        super().__init__(**options)
        self.add_constant("tau", tau, positive=True)
        self.add_state("g")
        self.add_state("alpha")

    def receive(self, s: State, arrived: Tensor) -> Tensor:
        s.g = s.g + arrived
        return s.alpha

    def during(self, s: State, start: Tensor, elapsed: Tensor) -> Tensor:
        age = elapsed / self.tau
        return (start + math.e * age * s.g) * torch.exp(-age)

    def advance(self, s: State) -> None:
        s.alpha = self.during(s, s.alpha, s.dt)
        s.g = s.g * torch.exp(-s.dt / self.tau)


class MagnesiumBlock(Part):
    r"""The share of NMDA channels that are open at a potential in mV (Jahr and Stevens, 1990).

    .. math:: B(v) = 1 / (1 + e^{-0.062 v} \, [\mathrm{Mg}] / 3.57)

    Args:
        magnesium: The concentration outside the cell, in mM.
    """

    def __init__(self, magnesium: Constant = 1.0) -> None:
        super().__init__()
        self.add_constant("magnesium", magnesium, minimum=0)

    def forward(self, v: Tensor) -> Tensor:
        return 1.0 / (1.0 + self.magnesium / 3.57 * torch.exp((-0.062 * v).clamp(max=50.0)))


def conductances(tau_exc: float = 5.0, tau_inh: float = 10.0) -> dict[str, InputShape]:
    """The usual inputs of a cell in mV: those of Vogels and Abbott (2005), and one for rates."""
    return {
        "exc": ExponentialDecay(tau_exc, reversal=0.0),
        "inh": ExponentialDecay(tau_inh, reversal=-80.0),
        "current": Instantaneous(),
    }
