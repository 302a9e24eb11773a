"""Layers for reservoir computing: cells, exploratory noise and linear read-outs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, Shape, State
from .cells import LeakyIntegrator, Rates
from .sources import RateSource


class LeakyRate(LeakyIntegrator):
    r"""Rate-coded cell whose rate, not its potential, is leaky (Wilson and Cowan, 1972).

    .. math:: \tau \dot r = f(I) - r

    With explicit steps it is the echo-state unit, whose leak rate is ``dt / tau``. The variable
    ``x`` is the rate before any ``intrinsic`` threshold is subtracted.

    Args:
        shape: The cells' arrangement.
        tau: Time constant, in ms.
        activation: :math:`f`, any elementwise module or function. None is the identity.
        **options: Those of ``RateLayer``.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        tau: Constant = 10.0,
        activation: Callable[[Tensor], Tensor] | None = torch.tanh,
        **options: Any,
    ) -> None:
        super().__init__(shape, tau=tau, activation=activation, **options)

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        goal = current if self.activation is None else self.activation(current)
        return {"x": (goal - s.x) / self.tau}

    def rate(self, s: State) -> Tensor:
        return s.x


class Perturbations(Rates):
    """Rare random pulses, with which a network can explore (Miconi, 2017).

    Each unit pulses by itself, for one step. A pulse's area is uniform on ``-area`` to ``area``,
    whatever ``dt`` is, so it moves a ``LeakyIntegrator`` by up to ``area / tau``.

    Args:
        shape: The units' arrangement.
        rate: Pulses per unit, in Hz.
        area: The largest area of a pulse: its height times ms.
        dt: The step in ms, for use outside a network. 1 by default.
    """

    def __init__(
        self, shape: Shape, *, rate: Constant = 3.0, area: Constant = 1.0, dt: float | None = None
    ) -> None:
        super().__init__(shape, targets=(), dt=dt)
        self.add_constant("rate", rate, minimum=0)
        self.add_constant("area", area, minimum=0)
        self._declare_rates()

    def emit(self, s: State) -> None:
        pulses = s.uniform() < self.rate * s.dt / 1000
        s.r = torch.where(pulses, (2 * s.uniform() - 1) * self.area / s.dt, 0.0)

    def step(self, s: State) -> None:
        """It takes no input."""


class Readout(Rates):
    """Linear units that answer for themselves, and note how far they are from a teacher.

    The rate is the sum of what projections deliver. What is given from outside is the teacher, which
    never changes the rate. Called by itself, the layer takes its input, and the teacher as ``ext=``.

    Args:
        shape: The units' arrangement.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network. 1 by default.

    Attributes:
        error: The teacher less the rate, or 0 without a teacher. ``LMS`` learns from it.
    """

    def __init__(
        self, shape: Shape | None = None, *, role: str = "target", dt: float | None = None
    ) -> None:
        super().__init__(shape, role=role, dt=dt)
        self._declare_rates()
        self.add_state("error")

    def step(self, s: State) -> None:
        s.r = s.input("exc")
        s.error = 0.0 if s.ext is None else s.ext - s.r

    def _route(self, x: Tensor) -> str:
        return "exc"


class Decorrelator(RateSource):
    r"""A ``RateSource`` that also works out the gain of recursive least squares.

    Connect it to itself with the rule ``InverseCorrelation``, whose weights are :math:`P`. Then
    ``LMS(1.0, along="gain")`` from it to a ``Readout`` is recursive least squares.

    .. math:: \mathit{gain} = \frac{P r}{\lambda + r^\top P r}

    Args:
        shape: The units' arrangement.
        forgetting: :math:`\lambda`, by which the past counts less in each step. 1 forgets nothing.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network. 1 by default.

    Attributes:
        gain: The direction in which a read-out's weights should move.
        whitened: :math:`P r / \sqrt{\lambda + r^\top P r}`.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        forgetting: Constant = 1.0,
        role: str = "input",
        dt: float | None = None,
    ) -> None:
        super().__init__(shape, role=role, dt=dt)
        self.add_constant("forgetting", forgetting, positive=True, maximum=1)
        self.add_state("gain")
        self.add_state("whitened")

    def step(self, s: State) -> None:
        product = s.input("exc")
        # Rounding can make the quadratic form negative where P is nearly singular.
        length = (self.forgetting + s.sum(s.r * product).clamp(min=0)).sqrt()
        s.whitened = product / length
        s.gain = s.whitened / length
