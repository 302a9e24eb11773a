"""Rate-coded cells."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ..._core import Constant, Shape, State
from .._base import Layer
from .._cell import Cell, _Probe
from .._intrinsic import AdaptiveThreshold
from .._shapes import Impulse, InputShape, Instantaneous


class Rates(Layer):
    """A layer whose output is ``r``, and whose answer to a trial is ``r_m``."""

    output, signal, response = "r", "r", "r_m"

    def _declare_rates(self) -> None:
        self.add_state("r")
        self.add_state("r_m")

    def end_phase(self, s: State) -> None:
        if s.phase.inputs and not s.phase.targets:
            s.r_m = s.r


class RateLayer(Rates, Cell):
    """Cells whose output is a rate. A subclass writes ``derivatives`` and ``rate``.

    Called by itself, or given ``inputs`` in a run, the layer takes a current. In a phase that shows
    targets, a target layer's ``r`` is its target.

    Args:
        shape: The cells' arrangement.
        inputs: An ``InputShape`` for each target. By default ``"exc"`` and ``"inh"`` are
            ``Instantaneous`` and ``"spikes"`` is an ``Impulse``. Projections from spiking layers go
            to ``"spikes"`` by default, and others to the first target.
        method: ``"explicit"``, ``"implicit"``, ``"exponential"``, ``"midpoint"`` or ``"rk4"``, or a
            mapping from variable to method.
        i_offset: A constant input.
        noise: The strength of a white noise input: the standard deviation of its mean over 1 ms.
        intrinsic: An ``AdaptiveThreshold``, which ``rate`` sees subtracted from the potential.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        dt: The step in ms, for use outside a network.

    Attributes:
        r: The rate.
        r_m: The rate at the end of the last phase that showed inputs and no targets.
        potential: The name of the variable that conductances and the threshold act on.
    """

    potential = "x"

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        inputs: Mapping[str, InputShape] | None = None,
        method: str | Mapping[str, str] = "explicit",
        i_offset: Constant = 0.0,
        noise: Constant = 0.0,
        intrinsic: AdaptiveThreshold | bool | None = None,
        role: str = "hidden",
        dt: float | None = None,
    ) -> None:
        super().__init__(
            shape,
            inputs=self.default_inputs() if inputs is None else inputs,
            method=method,
            i_offset=i_offset,
            noise=noise,
            intrinsic=intrinsic,
            role=role,
            dt=dt,
        )
        self._declare_rates()

    def default_inputs(self) -> dict[str, InputShape]:
        """The inputs of a layer that is given none."""
        return {"exc": Instantaneous(), "inh": Instantaneous(), "spikes": Impulse()}

    @abstractmethod
    def rate(self, s: State) -> Tensor:
        """The output, from the variables at the end of the step."""

    def step(self, s: State) -> None:
        taught = self._is_taught(s)
        self._advance(s, None if taught else s.ext, {})
        part, seen = self.intrinsic, s
        if part is not None:
            seen = _Probe(s, {self.potential: s[self.potential] - s[part].theta})
        s.r = s.ext if taught and s.ext is not None else self.rate(seen)
        if part is not None:
            part.update(s[part], (s.r - part.target) * s.dt)

    def projection_defaults(self, sender: Layer | None) -> dict[str, Any]:
        spikes = sender is not None and sender.sends == "spikes"
        return {"target": "spikes"} if spikes and "spikes" in self.targets else {}


class LeakyIntegrator(RateLayer):
    r"""Rate-coded cell with any transfer function (Dayan and Abbott, 2001, chapter 7).

    .. math:: \tau \dot x = I - x, \qquad r = f(x)

    With ``tau`` equal to ``dt``, 1 ms by default, the cell has no memory: :math:`r = f(I)`.

    Args:
        shape: The cells' arrangement.
        tau: Time constant, in ms.
        activation: :math:`f`, any elementwise module or function, such as ``torch.tanh``. By default
            the identity.
        **options: Those of ``RateLayer``.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        tau: Constant = 10.0,
        activation: Callable[[Tensor], Tensor] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(shape, **options)
        if isinstance(activation, type) or not (activation is None or callable(activation)):
            raise TypeError(
                f"{self._label}: activation takes a function or a module, such as torch.tanh or "
                f"nn.ReLU(), not {activation!r}."
            )
        self.add_constant("tau", tau, positive=True)
        self.add_state("x")
        self.activation = activation

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        return {"x": (current - s.x) / self.tau}

    def rate(self, s: State) -> Tensor:
        return s.x if self.activation is None else self.activation(s.x)


class FiringRate(RateLayer):
    r"""Decodes spikes to a rate in Hz, by filtering them.

    .. math:: \tau \dot r = 1000 \sum_\text{spikes} w \, \delta(t - t_\text{spike}) - r

    Weights of 1, one to one, give each sender's rate; weights of 1/n from n senders, their mean.
    Called by itself, the layer takes spikes.

    Args:
        shape: The units' arrangement.
        tau: The time over which spikes are averaged, in ms.
        **options: Those of ``RateLayer``.
    """

    def __init__(self, shape: Shape | None = None, *, tau: Constant = 50.0, **options: Any) -> None:
        super().__init__(shape, **{"method": "exponential", **options})
        self.add_constant("tau", tau, positive=True)
        self.add_state("x")

    def default_inputs(self) -> dict[str, InputShape]:
        return {"exc": Impulse(), "inh": Impulse()}

    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        return {"x": (1000.0 * current - s.x) / self.tau}

    def rate(self, s: State) -> Tensor:
        return s.x

    def _route(self, x: Tensor) -> str:
        return self.targets[0]
