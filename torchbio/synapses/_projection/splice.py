"""Putting synapses into compressed rows, and taking them out."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._patterns.connections import Connections


class Splice:
    """One change to a list of synapses, to be made to each array that has an element per synapse.

    Args:
        count: The length of the list.
        places: In rising order, the synapses that go, or those before which new ones come.
    """

    def __init__(self, count: int, places: np.ndarray, *, inserts: bool = False) -> None:
        self.inserts = inserts
        self.size = count + len(places) if inserts else count - len(places)
        self.places = places + np.arange(len(places)) if inserts else places
        # This marks, along the longer of the two lists, the synapses that are in both.
        self.common = np.ones(max(count, self.size), bool)
        self.common[self.places] = False

    def array(self, old: np.ndarray, new: Any) -> np.ndarray:
        if not self.inserts:
            return old[self.common]
        both = np.empty(self.size, old.dtype)
        both[self.common], both[self.places] = old, new
        return both

    def tensor(self, old: Tensor, new: Tensor | None) -> Tensor:
        plain = old.dim() == 1 and old.is_cpu and not old.requires_grad
        if plain and old.dtype != torch.bfloat16:  # NumPy copies whole runs, several times faster.
            return torch.from_numpy(self.array(old.numpy(), None if new is None else new.numpy()))
        count = old.shape[-1]
        source = self.array(np.arange(count), np.arange(count, self.size))
        both = old if new is None else torch.cat([old, new], -1)
        return both.index_select(-1, torch.from_numpy(source).to(old.device))

    def parameter(self, parameter: Tensor, new: Tensor | None) -> Tensor:
        """Change a parameter and its gradient in place, since an optimiser may hold it."""
        values, gradient = self.tensor(parameter.detach(), new), parameter.grad
        if parameter.requires_grad:
            # Autograd remembers a leaf's shape for as long as a graph lives, unless its type changes.
            parameter.data = values.new_empty(0, dtype=torch.complex64)
        parameter.data = values
        if gradient is not None:
            parameter.grad = self.tensor(gradient, None if new is None else torch.zeros_like(new))
        return parameter

    def connections(self, old: Connections, keys: np.ndarray) -> Connections:
        """Return the changed index of rows. ``keys`` are those of the synapses that come or go."""
        senders, receivers = np.divmod(keys, old.shape[0])
        edges = np.concatenate([(0,), senders + 1, (old.shape[1] + 1,)])
        earlier = np.arange(len(keys) + 1).repeat(edges[1:] - edges[:-1])
        start = old.row_start.numpy() + earlier if self.inserts else old.row_start.numpy() - earlier
        receiver_of = self.array(old.receiver_of.numpy(), receivers)
        return Connections(old.shape, torch.from_numpy(start), torch.from_numpy(receiver_of))
