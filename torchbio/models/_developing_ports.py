"""The sensors and outputs of a developing network."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Sense = Callable[[int, Mapping[str, float]], Any]


class Sensor(nn.Module):
    """Nodes that the world writes to at the end of each cycle.

    Attributes:
        nodes: Their flat numbers.
        on: While it is False, nothing is written. It is part of the ``state_dict``.
        function: None to write ones. Or it is called with the cycle's number and the outputs by name,
            and returns True to write ones, False or None to write nothing, or a value for each node.
    """

    nodes: Tensor
    switch: Tensor

    def __init__(self, nodes: np.ndarray, function: Sense | None) -> None:
        super().__init__()
        self.register_buffer("nodes", torch.from_numpy(nodes))
        self.register_buffer("switch", torch.tensor(True))
        self.function = function

    @property
    def on(self) -> bool:
        return bool(self.switch)

    @on.setter
    def on(self, on: bool) -> None:
        self.switch.fill_(bool(on))

    def write(self, name: str, x: Tensor, cycle: int, outputs: Mapping[str, float]) -> float:
        """Returns the share of the nodes that were set to 1."""
        given = self.on and (self.function is None or self.function(cycle, outputs))
        values = torch.as_tensor(False if given is None else given, device="cpu")
        if values.shape not in ((), self.nodes.shape) or not ((values == 0) | (values == 1)).all():
            raise ValueError(
                f"{name}: a sensor's function must return True, False, None, or 0 or 1 for each of its "
                f"{len(self.nodes)} nodes, not {given!r}."
            )
        if values.dim() or values:
            x[self.nodes] = values.to(x)
        return float(values.double().mean())


class Output(nn.Module):
    """A weighted sum of what some nodes did, before sensors wrote to them.

    Attributes:
        nodes: Their flat numbers.
        weight: Each one's strength, with its sign.
    """

    nodes: Tensor
    weight: Tensor

    def __init__(self, nodes: np.ndarray, weight: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("nodes", torch.from_numpy(nodes))
        self.register_buffer("weight", torch.from_numpy(weight))

    def forward(self, fired: Tensor) -> Tensor:
        return fired.index_select(0, self.nodes) @ self.weight
