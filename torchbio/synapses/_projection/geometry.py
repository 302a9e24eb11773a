"""The shapes in which a projection and its parts keep their variables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..._core import Geometry, broadcasts_to
from .._patterns.connections import Connections


class _Weakly:
    """Finds the projection of a geometry that no longer holds it, because its network was dropped."""

    def __get__(self, geometry: Any, owner: Any = None) -> Any:
        reference = getattr(geometry, "weakly", None)
        return None if reference is None else reference()


@dataclass
class SynapseGeometry(Geometry):
    """A projection's geometry, which takes a ``[post, pre]`` matrix for a constant in any layout."""

    sparse: Connections | None = None
    positions: int = 1  # Rows of its batch for each row of the network's, where weights are shared.
    projection = _Weakly()  # For its parts.

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "projection": self.projection, "weakly": None}

    @classmethod
    def of(cls, label: str, shape: tuple[int, int], sparse: Connections | None) -> SynapseGeometry:
        post, pre = shape
        synapses = shape if sparse is None else (len(sparse),)
        shapes = {"projection": (), "pre": (pre,), "post": (post,), "synapse": synapses}
        views = {**shapes, "projection": (1,)}
        if sparse is None:
            views.update(projection=(1, 1), pre=(1, pre), post=(post, 1))
        return cls(
            label, shapes, views, ("projection", "synapse"), {"arrival": "pre"}, sparse=sparse
        )

    def from_matrix(self, value: Tensor, lead: int = 0) -> Tensor:
        """Pick the synapses' elements, if the value broadcasts to a matrix and the storage is flat."""
        sparse, given = self.sparse, tuple(value.shape[lead:])
        if (
            sparse is None
            or not given
            or given == (len(sparse),)
            or isinstance(value, nn.Parameter)
        ):
            return value
        if not broadcasts_to(given[-2:], sparse.shape):
            return value
        if math.prod(given[-2:]) == 1:
            return value.flatten(-len(given[-2:]))
        matrix = value if len(given) > 1 else value.unsqueeze(-2)
        matrix = matrix.expand(*matrix.shape[:-2], *sparse.shape)
        return matrix[..., sparse.receiver_of.to(value.device), sparse.sender_of().to(value.device)]

    def conform(self, name: str, value: Tensor, lead: int = 0) -> tuple[Tensor, str, bool]:
        if lead:
            value = self.from_matrix(value, lead)
        elif value.dim() and not isinstance(value, nn.Parameter):
            value = self.projection._per_synapse(name, value)
        return super().conform(name, value, lead)
