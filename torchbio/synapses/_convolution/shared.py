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

from ..._core import Part, Row, State, StepValues, Variable, as_tensor, broadcasts_to
from ..._numerics.random import sample
from .._patterns.basic import AllToAll
from .._patterns.connections import Connections
from .._projection.projection import Projection, _as_view
from .._projection.storage import SynapseGeometry
from .._synapse_frame import SynapseFrame
from .windows import Windows

_AT_ONCE = 1 << 18  # Elements of a rule's term that the torch engine computes together.


def windows_of(sender: Any, receiver: Any, pattern: Any, options: dict[str, Any]) -> Windows:
    shapes = _as_view(sender).shape, _as_view(receiver).shape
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
        if values.shape[-1] != getattr(self.component, "_" + end).size:
            return self.view(values[:, 0].repeat_interleave(windows.positions), "projection")
        rows = values.expand(self.geometry.batch // windows.positions, values.shape[-1])
        return self.view(windows.gather(rows, end), end)

    def row_mean(self, term: Callable[[State], Tensor], path: str) -> Tensor:
        rows, step = self.geometry.batch, max(_AT_ONCE // math.prod(self.extent()), 1)
        total = self.constant(0.0)
        for start in range(0, rows, step):
            count = min(step, rows - start)
            value = term(State(_Rows(self, slice(start, start + count)), path))  # type: ignore[arg-type]
            total = total + count * (value.mean(0) if self.is_batched(value) else value)
        return self.over_ranks("sum", total) / self.count("batch")

    def count(self, over: str) -> int:
        spread = over == "batch" and self.geometry.share is not None  # Its total counts whole rows.
        return super().count(over) * int(self.component._windows.positions if spread else 1)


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
        super().__init__(sender, receiver, AllToAll(), **options)

    def _make_geometry(
        self, label: str, shape: tuple[int, int], sparse: Connections | None
    ) -> SynapseGeometry:
        kernel = self._windows.kernel
        geometry = KernelGeometry.of(label, (kernel[0], math.prod(kernel[1:])), None)
        geometry.shapes["synapse"] = kernel
        geometry.batch = geometry.positions = self._windows.positions
        return geometry

    @property
    def storage(self) -> str:
        return "shared"

    @property
    def size(self) -> int:
        return self._windows.count()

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

    def _for_each_row(self, name: str, value: Any) -> Any:
        rows, geometry = as_tensor(f"{self._label}: {name}", value), self._geometry
        if rows.dim() != 1 or len(rows) == 1 or (geometry.running and len(rows) == geometry.batch):
            return value
        return rows.repeat_interleave(self._windows.positions)

    def _transmit(self, step_values: StepValues) -> None:
        weight = self._weight_for_graph() if step_values.wants_grad else self._tensor("weight")
        if "_signal" in self._variables:  # It is kept window by window.
            totals = nn.functional.linear(self._tensor("_signal"), weight.flatten(1))
            totals = self._windows.scatter(totals)
        else:
            given = step_values.given.get("pre.signal")
            signal = self._pre._read("signal") if given is None else given
            totals = self._windows.convolve(signal, weight)
        scaled = totals if self.scaling is None else totals * self.scaling.scale
        super()._deliver(step_values, self.target, scaled)

    def _deliver(self, step_values: StepValues, target: str, totals: Tensor) -> None:
        super()._deliver(step_values, target, self._windows.scatter(totals))

    def _window_table(self) -> Tensor:
        """For the fused engine: the senders at each position, with -1 for padding."""
        if "window" not in self._cache:
            self._cache["window"] = self._windows.units("pre").int().contiguous()
        return self._cache["window"]

    def _drawn(self, name: str, value: Any, generator: torch.Generator) -> Any:
        if isinstance(value, Distribution):
            return sample(value, self._windows.kernel, generator)
        return super()._drawn(name, value, generator)

    def _per_synapse(self, name: str, value: Any) -> Tensor:
        tensor, kernel = as_tensor(f"{self._label}: {name}", value), self._windows.kernel
        shape, matrix = tuple(tensor.shape), (self._post.size, self._pre.size)
        if broadcasts_to(shape, kernel):
            return tensor
        if shape in (matrix, self._post.shape + self._pre.shape):
            post, pre, _ = self._windows.synapses()
            return self._from_list(tensor.reshape(matrix)[post, pre], name)
        if shape == (self.size,):
            return self._from_list(tensor, name)
        return tensor.reshape(kernel) if shape == self._geometry.views["synapse"] else tensor

    def _is_per_synapse(self, value: Any, shared: Tensor) -> bool:
        kernel = self._windows.kernel
        return tuple(np.shape(value))[-len(kernel) :] == kernel

    def _per_synapse_now(self, name: str) -> Tensor:
        return super()._per_synapse_now(name).unflatten(-1, self._windows.kernel[1:])

    def _for_each_synapse(self, values: Tensor, per: str) -> Tensor:
        return super()._for_each_synapse(values, per).unflatten(-1, self._windows.kernel[1:])

    def indices(self) -> tuple[Tensor, Tensor]:
        post, pre, _ = self._windows.synapses()
        return post.to(self.weight.device), pre.to(self.weight.device)

    def _as_list(self, values: Tensor) -> Tensor:
        windows = self._windows
        post, _, places = (index.to(values.device) for index in windows.synapses())
        if values.dim() == len(windows.kernel):
            return values.flatten()[places]
        position = windows.units("post").flatten().argsort() // windows.post.channels
        rows = values.reshape(-1, windows.positions, math.prod(windows.kernel))
        return rows[:, position.to(post.device)[post], places]

    def _as_matrix(self, values: Tensor) -> Tensor:
        listed = self._as_list(values)
        matrix = listed.new_zeros(*listed.shape[:-1], self._post.size, self._pre.size)
        matrix[(..., *self.indices())] = listed
        return matrix

    def _from_list(self, values: Tensor, name: str = "weight") -> Tensor:
        """An element of the kernel that only ever meets padding becomes 0."""
        kernel, places = self._windows.kernel, self._windows.synapses()[2].to(values.device)
        flat = values.new_zeros(math.prod(kernel)).index_put((places,), values)
        if not values.is_meta and not torch.allclose(flat[places], values, equal_nan=True):
            raise ValueError(
                f"{self._label}: {name} is shared, but the values differ between positions. Pass a "
                f"kernel of shape {kernel}, or use Convolution(..., shared=False)."
            )
        return flat.reshape(kernel)

    def _take_mirrored(self, values: Tensor) -> None:
        places, start = self._windows.synapses()[2], self.weight.detach().cpu().flatten()
        mean = start.scatter_reduce(0, places, values, "mean", include_self=False)
        self.set_weight(mean.reshape(self._windows.kernel))

    def __getitem__(self, receiver: int) -> NoReturn:
        raise TypeError(
            f"{self._label} shares its weights, so no receiver has its own. Use weight[channel], or "
            f"dense()[{receiver}]."
        )
