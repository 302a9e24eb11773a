"""What ``projection[j]`` gives: the synapses into one receiver."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..._core import as_tensor, declared, guarded


class Receiver:
    """The synapses into one receiver, in the order of their senders."""

    _projection: Any
    _index: int

    def __init__(self, projection: Any, index: int) -> None:
        self.__dict__.update(_projection=projection, _index=index)

    @property
    def senders(self) -> Tensor:
        post, pre = self._projection.indices()
        return pre[post == self._index]

    @property
    def _guard(self) -> Any:
        return declared(self._projection).geometry.guard

    @guarded()
    def _place(self, name: str) -> tuple[Tensor, tuple[Any, ...]]:
        wiring = self._projection._wiring
        part, variable = wiring.find(name)
        if variable.per == "post":
            return declared(part).tensor(variable.name), (..., self._index)
        return wiring.per_synapse_now(name), wiring.layout.into(self._index)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        values, place = self._place(name)
        return values[place].clone()

    @guarded()
    def __setattr__(self, name: str, value: Any) -> None:
        part, variable = self._projection._wiring.find(name)
        own, label = variable.name, declared(self._projection).label
        shared = variable.kind != "constant" and variable.per in ("pre", "projection")
        if shared and own not in getattr(part, "_reads", ()):
            raise ValueError(
                f"{label}: {name} has one value per {variable.per}, which all "
                "receivers share. Set it on the projection."
            )
        values, place = self._place(name)
        values = values.detach().clone()
        given = as_tensor(f"{label}: {name}", value).to(values)
        try:
            values[place] = given
        except RuntimeError:
            raise ValueError(
                f"{label}: receiver {self._index} has {name} of shape "
                f"{tuple(values[place].shape)}, not {tuple(given.shape)}."
            ) from None
        if shared:
            part._widen(own)
        setattr(self._projection, name, values)
