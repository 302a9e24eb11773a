"""The ways in which a projection stores its synapses: as a matrix, or as compressed rows.

A *list* has one value per synapse, sender by sender. A synapse's *key* is ``sender * receivers +
receiver``, so keys rise along a list. The third layout, a shared kernel, is in ``_convolution``.
"""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._core import Declared, Part, declared, steppable, write_count
from ..._numerics.random import sample
from ..._support.errors import callers_level
from .._indexing import add_up, gather
from .._patterns.connections import Connections
from .._patterns.matrix import FromSparse
from .geometry import SynapseGeometry
from .splice import Splice

_INDEX = ("row_start", "receiver_of")
Member = tuple[Part, str]  # A variable: the part that holds it, and its name there.


class Layout(Declared, ABC):
    """Converts between a projection's stored tensors, lists and ``[post, pre]`` matrices."""

    name: str
    geometry: SynapseGeometry

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of receivers and senders."""
        shapes = self.geometry.shapes
        return shapes["post"][0], shapes["pre"][0]

    def allocate(self, connections: Connections | None) -> None:
        """Give a new projection its weights, and the tensors that say which synapses there are."""
        projection = self.part
        projection.add_state("weight", learned=True)
        weight = projection._buffers.pop("weight")
        projection._parameters["weight"] = nn.Parameter(weight, requires_grad=False)
        if connections is not None:
            self._mark(connections)
        for name in ("_senders", "_fan_in"):
            projection.add_constant(name, self.shape[1])
            projection._non_persistent_buffers_set.add(name)
        self.recount()

    def _mark(self, connections: Connections) -> None:
        """Store which pairs are connected. A shared kernel has no need to."""

    @abstractmethod
    def count(self) -> int:
        """Count the synapses."""

    @abstractmethod
    def indices(self) -> tuple[Tensor, Tensor]:
        """List each synapse's receiver and sender."""

    @abstractmethod
    def as_list(self, values: Tensor) -> Tensor:
        """Turn values in the shape of the weights into a list."""

    @abstractmethod
    def from_list(self, values: Tensor) -> Tensor:
        """Turn a list into the shape of the weights."""

    @abstractmethod
    def accept(self, name: str, given: Tensor) -> Tensor:
        """Bring a user's matrix or list into the shape of the weights, and pass on anything else."""

    @abstractmethod
    def weigh(self, signal: Tensor, weight: Tensor) -> Tensor:
        """Send ``[batch, senders]`` through the weights, and return ``[batch, receivers]``."""

    def as_matrix(self, values: Tensor) -> Tensor:
        """Turn values in the shape of the weights into a new matrix, with 0 for absent synapses."""
        listed = self.as_list(values)
        matrix = listed.new_zeros(*listed.shape[:-1], *self.shape)
        matrix[(..., *self.indices())] = listed
        return matrix

    def from_sparse(self, name: str, matrix: Any) -> Tensor:
        """Bring a sparse ``[post, pre]`` matrix into the shape of the weights."""
        if tuple(matrix.shape) != self.shape or self.name not in ("dense", "sparse"):
            raise ValueError(
                f"{self.label}: a sparse {name} needs synapses of their own and the shape {self.shape}, "
                f"not {tuple(matrix.shape)}."
            )
        entries = FromSparse(matrix)
        places, found = self.search((entries._pre * self.shape[0] + entries._post).numpy())
        values = entries._values.new_zeros(self.count())
        values[places[found]] = entries._values[found]
        self.part._cache.pop("keys")
        if missing := len(values) - int(found.sum()):
            message = (
                f"{self.label}: the sparse {name} has no entry for {missing} synapses, which get 0."
            )
            warnings.warn(message, stacklevel=callers_level())
        return self.from_list(values)

    def weights(self) -> Tensor:
        """List the weights, without their gradient."""
        return self.as_list(self.tensor("weight").detach())

    def weight_for_graph(self) -> Tensor:
        """Return the weights, or a copy if equations may write them before the backward pass."""
        weight = self.tensor("weight")
        return weight if self.part.rule is None and self.part.synapse is None else weight.clone()

    def draw(self, distribution: Distribution, generator: torch.Generator) -> Tensor:
        return sample(distribution, tuple(self.tensor("weight").shape)[::-1], generator).t()

    def tells_apart(self, value: Any, shared: Tensor) -> bool:
        """Tell whether a value for shared state differs between the synapses of one unit."""
        shape, ends = tuple(np.shape(value)), self.part._post.shape + self.part._pre.shape
        if shape == shared.shape or shape == shared.shape[-1:] or math.prod(shape) == 1:
            return False
        in_list = shape[-1] == self.count() != shared.shape[-1]
        return in_list or self.shape == shape[-2:] or shape == ends

    def keys(self) -> np.ndarray:
        cache = self.part._cache
        if "keys" not in cache:
            post, pre = self.indices()
            cache["keys"] = (pre * self.shape[0] + post).cpu().numpy()
        return cache["keys"]

    def search(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find where in the list each key is or would be, and whether it is there."""
        known = self.keys()
        places = np.searchsorted(known, keys)
        return places, known.take(places, mode="clip") == keys if len(known) else places > 0

    def pairs(self, keys: np.ndarray, device: torch.device) -> tuple[Tensor, Tensor]:
        """Split keys into receivers and senders."""
        pre, post = np.divmod(keys, self.shape[0])
        return torch.from_numpy(post).to(device), torch.from_numpy(pre).to(device)

    def recount(self) -> None:
        """Forget what was derived from the connections, because they have changed."""
        self.part._cache = {}
        if not self.tensor("weight").is_meta:
            self.set("_fan_in", self.count() / self.shape[0])

    def prepare_load(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Take on the connections of a ``state_dict``, so that its tensors will fit."""

    def allow_gaps(self) -> None:
        """Get ready to lose synapses, which cannot be done in the middle of a run."""

    # The rest differs only for a shared kernel, where equations see one window at a time.

    def check_rewirable(self) -> None:
        """Refuse to create or prune, if the layout cannot."""

    def as_stored(self, values: Tensor) -> Tensor:
        """Turn values per synapse from the shape that equations see into that of the weights."""
        return values

    def for_each_row(self, name: str, value: Any) -> Any:
        """Turn a value per row of the network's batch into one per row of the projection's."""
        return value

    def to_receivers(self, totals: Tensor) -> Tensor:
        """Turn the sums that equations have sent into ``[batch, receivers]``."""
        return totals

    def from_mirrored(self, values: Tensor) -> Tensor:
        """Turn a list of the opposite projection's weights into the shape of this one's."""
        return self.from_list(values)


class Dense(Layout):
    """A ``[post, pre]`` matrix, with the learned state ``mask`` if some synapses are absent."""

    name = "dense"

    @property
    def mask(self) -> Tensor | None:
        return self.part._buffers.get("mask")

    def count(self) -> int:
        return self.tensor("weight").numel() if self.mask is None else int(self.mask.sum())

    def indices(self) -> tuple[Tensor, Tensor]:
        weight = self.tensor("weight")
        present = torch.ones_like(weight, dtype=torch.bool) if self.mask is None else self.mask
        pre, post = present.T.nonzero(as_tuple=True)
        return post, pre

    def as_list(self, values: Tensor) -> Tensor:
        return values[(..., *self.indices())]

    def from_list(self, values: Tensor) -> Tensor:
        places = tuple(index.to(values.device) for index in self.indices())
        return values.new_zeros(self.shape).index_put(places, values)

    def accept(self, name: str, given: Tensor) -> Tensor:
        if given.dim() != 1 or len(given) == 1 or len(given) != self.count():
            return given
        if len(given) == self.shape[1]:
            if torch.equal(given, given[self.indices()[1].to(given.device)]):
                return given
            warnings.warn(
                f"{self.label}: there are as many synapses as senders, and {name} is read as one value "
                f"per synapse. For one per sender, give it the shape (1, {len(given)}).",
                stacklevel=callers_level(),
            )
        return self.from_list(given)

    def weigh(self, signal: Tensor, weight: Tensor) -> Tensor:
        signal, mask = signal.reshape(-1, self.shape[1]), self.mask
        return nn.functional.linear(signal, weight if mask is None else weight * mask)

    def as_matrix(self, values: Tensor) -> Tensor:
        values = values if self.mask is None else values * self.mask
        return values.clone(memory_format=torch.contiguous_format)

    def into(self, receiver: int) -> tuple[Any, ...]:
        """Return the index that picks one receiver's synapses."""
        post, pre = self.indices()
        return ..., receiver, pre[post == receiver]

    def fields(self, count: int) -> Tensor:
        """Return the first rows of the weight matrix, with NaN for absent synapses."""
        weight = self.tensor("weight").detach()[:count]
        return weight if self.mask is None else torch.where(self.mask[:count], weight, math.nan)

    def allow_gaps(self) -> None:
        if "mask" not in self.variables:
            self.part._born_full = True
            self.part.add_state("mask", learned=True, dtype=torch.bool)
            self.tensor("mask").fill_(True)

    def prepare_load(self, state_dict: dict[str, Any], prefix: str) -> None:
        if prefix + "mask" in state_dict:
            self.allow_gaps()
        elif "mask" in self.variables and self.part._born_full:
            state_dict[prefix + "mask"] = torch.ones_like(self.tensor("mask"))

    def insert(self, keys: np.ndarray, places: np.ndarray, new: dict[Member, Tensor]) -> None:
        """Add synapses at these places of the list. ``new`` has all that is kept per synapse."""
        self._write(keys, {**new, (self.part, "mask"): self.tensor("mask").new_ones(())})

    def remove(self, places: np.ndarray, members: list[Member]) -> None:
        """Take out the synapses at these places of the list. ``members`` are kept per synapse."""
        keys = self.keys()[places]
        self.allow_gaps()
        self._write(
            keys, {(self.part, n): self.tensor(n).new_zeros(()) for n in ("mask", "weight")}
        )

    def _mark(self, connections: Connections) -> None:
        self.part.add_state("mask", learned=True, dtype=torch.bool)
        self.tensor("mask")[connections.receiver_of, connections.sender_of()] = True

    def _write(self, keys: np.ndarray, values: dict[Member, Tensor]) -> None:
        for (part, name), value in values.items():
            tensor = declared(part).tensor(name)
            if not isinstance(tensor, nn.Parameter):  # A graph may hold it, so write to a copy.
                tensor = self.geometry.lay_out(tensor.clone(), "synapse")
            target = tensor.detach() if isinstance(tensor, nn.Parameter) else tensor
            target[(..., *self.pairs(keys, tensor.device))] = value
            declared(part).adopt(name, tensor)
        self.part._cache = {}


class Rows(Layout):
    """Compressed rows: a list, in which each sender's synapses begin at its ``row_start``."""

    name = "sparse"

    def count(self) -> int:
        return self.tensor("weight").numel()

    def unit_of(self, side: str) -> Tensor:
        """List each synapse's sender or receiver. With int32, ``index_add`` is 100 times as slow."""
        cache, key = self.part._cache, (side, self.tensor("weight").device)
        if key not in cache:
            with torch.inference_mode(False):
                if side == "post":
                    cache[key] = self.tensor("receiver_of").long()
                else:
                    counts = self.tensor("row_start").diff()
                    cache[key] = torch.repeat_interleave(counts, output_size=self.count())
        return cache[key]

    def columns(self) -> tuple[Tensor, Tensor, Tensor]:
        cache = self.part._cache
        if "columns" not in cache:
            cache["columns"] = self._connections._columns()
        return cache["columns"]

    def indices(self) -> tuple[Tensor, Tensor]:
        return self.unit_of("post").clone(), self.unit_of("pre").clone()

    def as_list(self, values: Tensor) -> Tensor:
        return values

    def from_list(self, values: Tensor) -> Tensor:
        return values

    def accept(self, name: str, given: Tensor) -> Tensor:
        return self.geometry.from_matrix(given)

    def weigh(self, signal: Tensor, weight: Tensor) -> Tensor:
        signal = signal.reshape(-1, self.shape[1])
        amounts = gather(signal, self.unit_of("pre")) * weight
        return add_up(amounts, self.unit_of("post"), self.shape[0])

    def weight_for_graph(self) -> Tensor:
        # Rewiring changes the parameter in place, which a graph that holds it must not see.
        return self.tensor("weight").clone()

    def into(self, receiver: int) -> tuple[Any, ...]:
        return ..., self.unit_of("post") == receiver

    def fields(self, count: int) -> Tensor:
        chosen = (self.unit_of("post") < count).nonzero()[:, 0]
        pre = torch.searchsorted(self.tensor("row_start"), chosen, right=True) - 1
        fields = self.weights().new_full((count, self.shape[1]), math.nan)
        fields[self.unit_of("post")[chosen], pre] = self.weights()[chosen]
        return fields

    def insert(self, keys: np.ndarray, places: np.ndarray, new: dict[Member, Tensor]) -> None:
        self._splice(Splice(len(self.keys()), places, inserts=True), keys, new)

    def remove(self, places: np.ndarray, members: list[Member]) -> None:
        self._splice(Splice(len(self.keys()), places), self.keys()[places], dict.fromkeys(members))

    def follow(self) -> None:
        """Check connections that were written in place, because kernels trust them."""
        if self._writes() != self.part._index_writes and not self.tensor("weight").is_meta:
            found = Connections(self.shape, *(self.tensor(name).cpu() for name in _INDEX))
            found._check(f"{self.label}: row_start and receiver_of")
            self.geometry.sparse, self.part._cache = found, {}
            vars(self.part)["_index_writes"] = self._writes()

    def _writes(self) -> tuple[int, ...]:
        return tuple(write_count(self.part._buffers[name]) or 0 for name in _INDEX)

    def prepare_load(self, state_dict: dict[str, Any], prefix: str) -> None:
        names = (prefix + "row_start", prefix + "receiver_of")
        if not all(name in state_dict for name in names):
            return
        start, receiver_of = (state_dict[name].cpu().clone() for name in names)
        saved = Connections(self.shape, start.long(), receiver_of.int())
        saved._check(f"{self.label}: the saved connections")
        self._connect(saved)
        if len(saved) != self.count():  # All that is kept per synapse starts anew.
            kept = [
                (declared(p), v) for p, v in steppable(self.part).members() if v.per == "synapse"
            ]
            for part, variable in kept:
                _refit(part.tensor(variable.name), len(saved))
            for part, variable in kept:
                if variable.kind != "constant":
                    part.initialise(variable.name)
        self.recount()

    @property
    def _connections(self) -> Connections:
        assert self.geometry.sparse is not None
        return self.geometry.sparse

    def _mark(self, connections: Connections) -> None:
        self._connect(self._connections)  # The geometry has them, without any weights.

    def _connect(self, connections: Connections) -> None:
        geometry, device = self.geometry, self.tensor("_dt").device
        geometry.sparse = connections
        geometry.shapes["synapse"] = geometry.views["synapse"] = (len(connections),)
        self.part._buffers["row_start"] = connections.row_start.to(device)
        self.part._buffers["receiver_of"] = connections.receiver_of.to(device)
        vars(self.part)["_index_writes"] = self._writes()

    def _splice(self, splice: Splice, keys: np.ndarray, new: dict[Member, Any]) -> None:
        """Change the list. Every buffer is replaced, so a graph that holds the old ones stays right."""
        self._connect(splice.connections(self._connections, keys))
        self.part._cache = {"keys": splice.array(self.keys(), keys)}
        for (part, name), more in new.items():
            holder = declared(part)
            old = holder.tensor(name)
            change = splice.parameter if name in part._parameters else splice.tensor
            holder.adopt(name, change(old, more))


def _refit(tensor: Tensor, count: int) -> None:
    """Give a tensor ``count`` synapses through ``.data``, so that an optimiser still holds it."""
    first = tensor.detach()[..., :1] if tensor.shape[-1] else tensor.new_ones(*tensor.shape[:-1], 1)
    tensor.grad = None
    tensor.data = first.expand(*tensor.shape[:-1], count).clone()
