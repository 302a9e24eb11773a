from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

from torch import Tensor

from .._core import Geometry, Part, State, call_alone


class Inhibition(Part):
    """One inhibitory conductance for each group of units.

    The group is the layer, or each pool if the part is a layer's ``pool_inhibition``. State that a
    subclass declares without ``per`` has one value per group.

    Attributes:
        usual_gain: The gain of a layer's activation function, unless that is given.
    """

    usual_gain = 100.0

    def __init__(self) -> None:
        super().__init__()
        self._group = "layer"

    @property
    def group(self) -> str:
        """``"layer"`` or ``"pool"``: what to pass as ``over`` to ``s.mean`` and its fellows."""
        return self._group

    def _bind(self, geometry: Geometry, path: str, model: Tensor) -> None:
        before, self._group = self._group, "pool" if path.startswith("pool_") else "layer"
        for name in self._state_names():
            if self._variables[name].per in (None, before):
                self._variables[name] = replace(self._variables[name], per=self._group)
        super()._bind(geometry, path, model)

    @abstractmethod
    def conductance(self, s: State, ge: Tensor) -> Tensor:
        """Advance by one step, given this step's excitatory conductance, and return ``gi``."""

    def observe(self, s: State, act: Tensor) -> None:
        """See the activations at the end of a step."""

    def decay(self, s: State, share: Tensor) -> None:
        """Lose a share of the state, at the start of a trial."""

    def _alone(self, s: State, ge: Tensor, act: Tensor) -> Tensor:
        self.observe(s, act)
        return self.conductance(s, ge)

    def forward(self, ge: Tensor, act: Tensor, *, pools: bool = False) -> Tensor:
        """One step, outside any layer.

        Args:
            ge: This step's excitatory conductances, ``[batch, *shape]``, or ``[units]``.
            act: The activations of the step before, in the same shape.
            pools: Inhibit each pool of a four-dimensional shape by itself.

        Returns:
            The inhibitory conductance of each unit.
        """
        name = type(self).__name__
        if ge.shape != act.shape:
            raise ValueError(f"{name}: ge has shape {tuple(ge.shape)}, but act {tuple(act.shape)}.")
        if pools and ge.dim() != 5:
            raise ValueError(f"{name}: pools need a batch and 4 dimensions, not {tuple(ge.shape)}.")
        rows = (ge, act) if ge.dim() > 1 else (ge[None], act[None])
        gi: Tensor = call_alone(self, "pool_inhibition" if pools else "inhibition", "_alone", *rows)
        return gi.expand_as(rows[0]).reshape(ge.shape).clone()
