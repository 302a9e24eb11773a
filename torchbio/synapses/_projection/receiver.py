from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..._core import as_tensor

if TYPE_CHECKING:
    from .projection import Projection


class Receiver:
    """The synapses into one receiver, in the order of their senders."""

    _projection: Projection
    _index: int

    def __init__(self, projection: Projection, index: int) -> None:
        self.__dict__.update(_projection=projection, _index=index)

    @property
    def senders(self) -> Tensor:
        post, pre = self._projection.indices()
        return pre[post == self._index]

    def _place(self, name: str) -> tuple[Tensor, tuple[Any, ...]]:
        projection = self._projection
        part, own = projection._find("", name)
        if part._variables[own].per == "post":
            return part._tensor(own), (..., self._index)
        values = projection._per_synapse_now(name)
        if projection.storage == "dense":
            return values, (..., self._index, self.senders)
        return values, (..., projection._unit_of("post") == self._index)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        values, place = self._place(name)
        return values[place].clone()

    def __setattr__(self, name: str, value: Any) -> None:
        part, own = self._projection._find("", name)
        variable = part._variables[own]
        shared = variable.kind != "constant" and variable.per in ("pre", "projection")
        if shared and own not in getattr(part, "_reads", ()):
            raise ValueError(
                f"{self._projection._label}: {name} has one value per {variable.per}, which all "
                "receivers share. Set it on the projection."
            )
        values, place = self._place(name)
        values = values.detach().clone()
        given = as_tensor(f"{self._projection._label}: {name}", value).to(values)
        try:
            values[place] = given
        except RuntimeError:
            raise ValueError(
                f"{self._projection._label}: receiver {self._index} has {name} of shape "
                f"{tuple(values[place].shape)}, not {tuple(given.shape)}."
            ) from None
        if shared:
            part._widen(own)
        setattr(self._projection, name, values)
