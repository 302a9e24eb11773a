"""How a projection keeps its synapses, and how they are read and set."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import Component, Geometry, Variable, View, as_tensor, broadcasts_to
from .._patterns.connections import Connections
from .._synapse_frame import SynapseFrame


@dataclass
class SynapseGeometry(Geometry):
    """Lets a constant be given as a ``[post, pre]`` matrix in either storage."""

    sparse: Connections | None = None
    positions: int = 1  # Rows of its batch for each row of the network's, where weights are shared.
    projection: Any = field(default=None, repr=False, compare=False)  # For its parts.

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


class Storage(Component):
    """The synapses between two views: a matrix, with a mask if some are absent, or compressed rows."""

    _geometry: SynapseGeometry
    _frame_type = SynapseFrame
    weight: nn.Parameter

    def __init__(
        self, label: str, pre: View, post: View, connections: Connections | None, *, sparse: bool
    ) -> None:
        shape = (post.size, pre.size)
        if sparse and connections is None:
            connections = Connections.from_mask(torch.ones(shape, dtype=torch.bool))
        kept = replace(connections, weight=None) if sparse and connections is not None else None
        super().__init__(self._make_geometry(label, shape, kept), None)
        self._geometry.projection = self
        self._pre, self._post = pre, post
        self._cache: dict[Any, Any] = {}
        if pre.layer is not None or post.layer is not None:
            model = (pre if post.layer is None else post).layer._tensor("_dt")
            self.to(dtype=model.dtype)
        self.add_state("weight", learned=True)
        self._parameters["weight"] = nn.Parameter(self._tensor("weight"), requires_grad=False)
        del self._buffers["weight"]
        if kept is not None:
            self.register_buffer("row_start", kept.row_start)
            self.register_buffer("receiver_of", kept.receiver_of)
        elif connections is not None:
            self.add_state("mask", learned=True, dtype=torch.bool)
            self._tensor("mask")[connections.receiver_of, connections.sender_of()] = True
        for name in ("_senders", "_fan_in"):
            self.add_constant(name, pre.size)
            self._non_persistent_buffers_set.add(name)
        self._recount()

    def _make_geometry(
        self, label: str, shape: tuple[int, int], sparse: Connections | None
    ) -> SynapseGeometry:
        return SynapseGeometry.of(label, shape, sparse)

    def _for_each_row(self, name: str, value: Any) -> Any:
        """A value that may have one element for each row of the network's batch, as it is kept."""
        return value

    @property
    def storage(self) -> str:
        """``"dense"``: per-synapse tensors are ``[post, pre]``. ``"sparse"``: they are flat."""
        return "dense" if self._geometry.sparse is None else "sparse"

    @property
    def size(self) -> int:
        """The number of synapses."""
        return int(self._tensor("mask").sum()) if "mask" in self._variables else self.weight.numel()

    def _recount(self) -> None:
        self._cache = {}
        if not self.weight.is_meta:
            self._set_constant("_fan_in", self.size / self._post.size)

    def _unit_of(self, side: str) -> Tensor:
        """Each sparse synapse's sender or receiver. With int32, ``index_add`` is 100 times as slow."""
        key = (side, self.weight.device)
        if key not in self._cache:
            with torch.inference_mode(False):
                if side == "post":
                    self._cache[key] = self._tensor("receiver_of").long()
                else:
                    counts = self._tensor("row_start").diff()
                    self._cache[key] = torch.repeat_interleave(counts, output_size=len(self.weight))
        found: Tensor = self._cache[key]
        return found

    def _columns(self) -> tuple[Tensor, Tensor, Tensor]:
        if "columns" not in self._cache:
            assert self._geometry.sparse is not None
            self._cache["columns"] = self._geometry.sparse._columns()
        columns: tuple[Tensor, Tensor, Tensor] = self._cache["columns"]
        return columns

    def indices(self) -> tuple[Tensor, Tensor]:
        """The flat receiver and sender of each synapse, sender by sender, as sparse storage has them."""
        if self.storage == "sparse":
            return self._unit_of("post").clone(), self._unit_of("pre").clone()
        present = self._buffers.get("mask")
        present = torch.ones_like(self.weight, dtype=torch.bool) if present is None else present
        pre, post = present.T.nonzero(as_tuple=True)
        return post, pre

    def _as_matrix(self, values: Tensor) -> Tensor:
        """Per-synapse values as a fresh ``[..., post, pre]``, with 0 where there is no synapse."""
        if self.storage == "dense":
            present = self._buffers.get("mask")
            values = values if present is None else values * present
            return values.clone(memory_format=torch.contiguous_format)
        matrix = values.new_zeros(*values.shape[:-1], self._post.size, self._pre.size)
        matrix[..., self._unit_of("post"), self._unit_of("pre")] = values
        return matrix

    def _per_synapse(self, name: str, value: Any) -> Tensor:
        """Accept a matrix for sparse storage, and one value per synapse for dense."""
        tensor = as_tensor(f"{self._label}: {name}", value)
        shape = (self._post.size, self._pre.size)
        if tuple(tensor.shape) == self._post.shape + self._pre.shape:
            tensor = tensor.reshape(shape)
        if self.storage == "sparse":
            return self._geometry.from_matrix(tensor)
        if tensor.dim() == 1 and len(tensor) == self.size and len(tensor) not in (1, shape[1]):
            return self._from_list(tensor)
        return tensor

    def _from_list(self, values: Tensor) -> Tensor:
        """Values in the order of ``indices()``, in the shape of the weights."""
        if self.storage == "sparse":
            return values
        places = tuple(index.to(values.device) for index in self.indices())
        return values.new_zeros(self.weight.shape).index_put(places, values)

    def _as_list(self, values: Tensor) -> Tensor:
        return values if self.storage == "sparse" else values[(..., *self.indices())]

    def _rewire(self, connections: Connections) -> None:
        """Take other sparse synapses. What is kept per synapse starts anew if their number differs."""
        geometry, device = self._geometry, self.weight.device
        resized = len(connections) != len(self.weight)
        geometry.sparse = connections
        geometry.shapes["synapse"] = geometry.views["synapse"] = (len(connections),)
        self._buffers["row_start"] = connections.row_start.to(device)
        self._buffers["receiver_of"] = connections.receiver_of.to(device)
        for part, variable in self._members() if resized else ():
            if variable.per == "synapse":
                self._refit(part._tensor(variable.name), variable)
        for part, variable in self._members() if resized else ():
            if variable.per == "synapse" and variable.kind != "constant":
                part._initialise(variable.name)
        self._recount()

    def _refit(self, tensor: Tensor, variable: Variable) -> None:
        # Through `.data`, so that an optimiser still holds the same parameter.
        first = (
            tensor.detach()[..., :1] if tensor.shape[-1] else tensor.new_ones(*tensor.shape[:-1], 1)
        )
        tensor.grad = None
        tensor.data = first.expand(*tensor.shape[:-1], *self._geometry.shapes["synapse"]).clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        keys = (prefix + "row_start", prefix + "receiver_of")
        if self._geometry.sparse is not None and all(key in state_dict for key in keys):
            start, receiver_of = (state_dict[key].cpu().clone() for key in keys)
            saved = Connections(self._geometry.sparse.shape, start.long(), receiver_of.int())
            saved._check(f"{self._label}: the saved connections")
            self._rewire(saved)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._recount()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}
