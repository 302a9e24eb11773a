"""A convolution with shared weights.

It is kept and run as one small dense projection, from the senders in a window to the channels at one
place, whose batch has a row for each position of the window in each row of the network's batch. So
all rules and synapse models work on it unchanged, and their mean over the batch takes in the positions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._core import Part, Row, State, Variable, as_tensor, broadcasts_to
from ..._numerics.random import sample
from .._patterns.basic import AllToAll
from .._patterns.connections import Connections
from .._projection.ends import as_view
from .._projection.geometry import SynapseGeometry
from .._projection.layouts import Layout
from .._projection.projection import Projection
from .._synapse_frame import SynapseFrame
from .windows import Windows

_AT_ONCE = 1 << 18  # Elements of a rule's term that the torch engine computes together.


def windows_of(sender: Any, receiver: Any, pattern: Any, options: dict[str, Any]) -> Windows:
    shapes = as_view(sender).shape, as_view(receiver).shape
    try:
        return pattern._windows(*shapes)
    except ValueError as error:
        raise ValueError(f"{options.get('name', 'Projection')}: {error}") from None


@dataclass
class KernelGeometry(SynapseGeometry):
    """State per synapse is stored in the shape of the kernel. Equations see it as a matrix."""

    def lay_out(self, tensor: Tensor, per: str | None) -> Tensor:
        kernel = self.shapes["synapse"]
        if per == "synapse" and tuple(tensor.shape[-len(kernel) :]) == kernel:
            return tensor.movedim(-len(kernel), -1).contiguous().movedim(-1, -len(kernel))
        return super().lay_out(tensor, per)

    def conform(self, name: str, value: Tensor, lead: int = 0) -> tuple[Tensor, str, bool]:
        kernel, front, given = self.shapes["synapse"], value.shape[:lead], value.shape[lead:]
        if math.prod(given) == 1:
            return value.reshape(front), "projection", False
        if given == self.views["synapse"]:
            return value, "synapse", False
        value = value if lead else self.projection._per_synapse(name, value)
        given = value.shape[lead:]
        if not broadcasts_to(given, kernel):
            raise ValueError(
                f"{self.label}: {name} has shape {tuple(given)}, which does not broadcast to the "
                f"kernel, {kernel}. With shared weights, it cannot differ between rows of the batch."
            )
        padded = value.reshape(*front, *[1] * (len(kernel) - len(given)), *given)
        return padded.expand(*front, *kernel).flatten(lead + 1), "synapse", False


class _Rows(Row):
    """A frame that shows several rows of the batch."""

    def __init__(self, frame: SharedFrame, rows: slice) -> None:
        super().__init__(frame, rows.start)
        self.rows = rows

    def pick(self, x: Tensor) -> Tensor:
        return x[self.rows] if self.frame.is_batched(x) and len(x) > 1 else x


class SharedFrame(SynapseFrame):
    def load(self, part: Part, variable: Variable) -> Tensor:
        value = super().load(part, variable)
        is_weight = part is self.component and variable.name == "weight"
        return value.flatten(1) if is_weight else value

    def view_end(self, values: Tensor, end: str) -> Tensor:
        windows: Windows = self.component._windows
        if values.shape[-1] != self.wiring.end(end).size:
            return self.view(values[:, 0].repeat_interleave(windows.positions), "projection")
        rows = values.expand(self.geometry.batch // windows.positions, values.shape[-1])
        return self.view(windows.gather(rows, end), end)

    def row_mean(self, term: Callable[[State], Tensor], path: str) -> Tensor:
        rows, step = self.geometry.batch, max(_AT_ONCE // math.prod(self.extent()), 1)
        total = self.constant(0.0)
        for start in range(0, rows, step):
            count = min(step, rows - start)
            value = term(State(_Rows(self, slice(start, start + count)), path))
            total = total + count * (value.mean(0) if self.is_batched(value) else value)
        return self.over_ranks("sum", total) / self.count("batch")

    def count(self, over: str) -> int:
        spread = over == "batch" and self.geometry.share is not None  # Its total counts whole rows.
        return super().count(over) * int(self.component._windows.positions if spread else 1)


class SharedWindows(Layout):
    """A kernel, ``[out channels, in channels, *size]``, that serves every position of a window."""

    name = "shared"

    @property
    def windows(self) -> Windows:
        return self.part._windows

    @property
    def shape(self) -> tuple[int, int]:
        return self.part._post.size, self.part._pre.size  # The geometry has only one window's.

    def count(self) -> int:
        return self.windows.count()

    def indices(self) -> tuple[Tensor, Tensor]:
        post, pre, _ = self.windows.synapses()
        return post.to(self.part.weight.device), pre.to(self.part.weight.device)

    def as_list(self, values: Tensor) -> Tensor:
        windows = self.windows
        post, _, places = (index.to(values.device) for index in windows.synapses())
        if values.dim() == len(windows.kernel):
            return values.flatten()[places]
        position = windows.units("post").flatten().argsort() // windows.post.channels
        rows = values.reshape(-1, windows.positions, math.prod(windows.kernel))
        return rows[:, position.to(post.device)[post], places]

    def from_list(self, values: Tensor, name: str = "weight") -> Tensor:
        """An element of the kernel that only ever meets padding becomes 0."""
        kernel, places = self.windows.kernel, self.windows.synapses()[2].to(values.device)
        flat = values.new_zeros(math.prod(kernel)).index_put((places,), values)
        if not values.is_meta and not torch.allclose(flat[places], values, equal_nan=True):
            raise ValueError(
                f"{self.label}: {name} is shared, but the values differ between positions. Pass a "
                f"kernel of shape {kernel}, or use Convolution(..., shared=False)."
            )
        return flat.reshape(kernel)

    def accept(self, name: str, given: Tensor) -> Tensor:
        shape, kernel = tuple(given.shape), self.windows.kernel
        if broadcasts_to(shape, kernel):
            return given
        if shape in (self.shape, self.part._post.shape + self.part._pre.shape):
            post, pre, _ = self.windows.synapses()
            return self.from_list(given.reshape(self.shape)[post, pre], name)
        if shape == (self.count(),):
            return self.from_list(given, name)
        return given.reshape(kernel) if shape == self.geometry.views["synapse"] else given

    def weigh(self, signal: Tensor, weight: Tensor) -> Tensor:
        if "_signal" in self.variables:  # The delay line keeps it window by window.
            return self.windows.scatter(nn.functional.linear(signal, weight.flatten(1)))
        return self.windows.convolve(signal, weight)

    def draw(self, distribution: Distribution, generator: torch.Generator) -> Tensor:
        return sample(distribution, self.windows.kernel, generator)

    def tells_apart(self, value: Any, shared: Tensor) -> bool:
        return tuple(np.shape(value))[-len(self.windows.kernel) :] == self.windows.kernel

    def window_table(self) -> Tensor:
        cache = self.part._cache
        if "window" not in cache:
            cache["window"] = self.windows.units("pre").int().contiguous()
        return cache["window"]

    def check_rewirable(self) -> None:
        raise ValueError(
            f"{self.label}: synapses that share their weights cannot be created or pruned."
        )

    def as_stored(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, self.windows.kernel[1:])

    def for_each_row(self, name: str, value: Any) -> Any:
        rows, geometry = as_tensor(f"{self.label}: {name}", value), self.geometry
        if rows.dim() != 1 or len(rows) == 1 or (geometry.running and len(rows) == geometry.batch):
            return value
        return rows.repeat_interleave(self.windows.positions)

    def to_receivers(self, totals: Tensor) -> Tensor:
        return self.windows.scatter(totals)

    def from_mirrored(self, values: Tensor) -> Tensor:
        places, start = self.windows.synapses()[2], self.tensor("weight").detach().cpu().flatten()
        mean = start.scatter_reduce(0, places, values, "mean", include_self=False)
        return mean.reshape(self.windows.kernel)


class _WholeKernel(AllToAll):
    """Every pair within a window. The sizes of the two layers say nothing about its memory."""

    def _count(self, ends: Any) -> float:
        return 0


class SharedProjection(Projection):
    """What a ``Convolution`` with shared weights makes.

    ``weight``, like all state per synapse, is ``[out channels, in channels, *size]``. ``dense()``,
    ``indices()`` and ``size`` tell of the synapses between the two layers.
    """

    _frame_type = SharedFrame
    _windows: Windows

    def __init__(self, sender: Any, receiver: Any, pattern: Any, **options: Any) -> None:
        self.__dict__["_windows"] = windows_of(sender, receiver, pattern, options)
        if options.get("storage", "auto") != "auto":
            raise ValueError(
                f"{options.get('name', 'Projection')}: shared weights are stored as a kernel. Leave "
                "out storage=, or use Convolution(..., shared=False)."
            )
        super().__init__(sender, receiver, _WholeKernel(), **options)

    def _make_geometry(self, label: str, shape: Any, rows: Connections | None) -> SynapseGeometry:
        kernel = self._windows.kernel
        geometry = KernelGeometry.of(label, (kernel[0], math.prod(kernel[1:])), None)
        geometry.shapes["synapse"] = kernel
        geometry.batch = geometry.positions = self._windows.positions
        return geometry

    @property
    def _layout(self) -> SharedWindows:
        return SharedWindows(self)

    # Outside this projection, a batch counts the network's rows.

    def _check_batch(self, batch: int, *, restart: bool = False) -> None:
        super()._check_batch(batch * self._windows.positions, restart=restart)

    def _begin(self, batch: int, wants_grad: bool) -> None:
        super()._begin(batch * self._windows.positions, wants_grad)

    def _demanded_batch(self) -> int | None:
        rows = super()._demanded_batch()
        return rows and rows // self._windows.positions

    def _resize(self, batch: int) -> None:
        super()._resize(super()._demanded_batch() or batch)

    def _per_synapse(self, name: str, value: Any) -> Tensor:
        return self._layout.accept(name, as_tensor(f"{self._label}: {name}", value))

    def __getitem__(self, receiver: int) -> NoReturn:
        raise TypeError(
            f"{self._label} shares its weights, so no receiver has its own. Use weight[channel], or "
            f"dense()[{receiver}]."
        )
