"""What is declared about a constant or a state variable, and the shapes that it can take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .guard import Guard

Shape = int | Sequence[int]
Constant = float | Sequence[float] | Tensor
NO_SHAPE = (0,)  # A layer has no units until it knows its shape.


@dataclass(frozen=True)
class Variable:
    """One declared tensor of a part, laid out as ``[depth?, batch?, *shape of per]``."""

    name: str
    kind: Literal["constant", "learned", "carried"]
    per: str | None  # None until the part knows whether it serves units or synapses.
    batched: bool
    dtype: torch.dtype | None = None  # None follows the module's floating-point type.
    init: float | str = 0.0
    depth: int | None = None
    restarts: bool = True
    positive: bool = False
    minimum: float = -math.inf
    maximum: float = math.inf

    @property
    def batch_dim(self) -> int:
        return 0 if self.depth is None else 1

    def check(self, owner: str, value: Tensor) -> None:
        if value.is_meta or value.numel() == 0 or value.dtype == torch.bool:
            return
        low, high = (float(x) for x in torch.aminmax(value.detach()))
        what = f"{owner}: {self.name}"
        if math.isnan(low) or (self.kind != "constant" and math.isinf(high - low)):
            raise ValueError(f"{what} must be finite, but holds {'NaN' if low != low else 'inf'}.")
        if self.positive and low <= 0:
            raise ValueError(f"{what} must be positive, not {low:g}.")
        if low < self.minimum:
            raise ValueError(f"{what} must be at least {self.minimum:g}, not {low:g}.")
        if high > self.maximum:
            raise ValueError(f"{what} must be at most {self.maximum:g}, not {high:g}.")


def as_tensor(what: str, value: Any) -> Tensor:
    """Convert a value to a tensor, without losing any of its precision."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.array(value, order="C")
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError, RuntimeError):
        shown = repr(value) if len(repr(value)) < 60 else f"a {type(value).__name__}"
        raise TypeError(f"{what} must be a number or a tensor of numbers, not {shown}.") from None
    return torch.from_numpy(array)


def as_shape(owner: str, shape: Shape) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    whole = all(hasattr(n, "__index__") and not isinstance(n, bool) for n in sizes)
    if not sizes or not whole or min(sizes) < 1:
        raise ValueError(f"{owner}: a shape is one or more positive whole numbers, not {shape!r}.")
    return tuple(int(n) for n in sizes)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    spare = len(target) - len(shape)
    return spare >= 0 and all(n in (1, m) for n, m in zip(shape, target[spare:], strict=True))


@dataclass
class Geometry:
    """The shapes and the batch that a layer or projection shares with its parts.

    Attributes:
        shapes: How a variable is stored, for each ``per``, from the coarsest to the finest.
        views: The same shapes, with ones added so that they broadcast against each other.
        constant_pers: The values of ``per`` that a constant can have.
        running: A step was taken since the last reset, so the batch size is fixed.
        used: A step was ever taken.
        in_graph: Autograd may hold state tensors, so they must not be written in place.
        share: This process's rows, while several processes share each batch.
        revision: Counts the changes to the structure of any of the parts.
        demands: Batch sizes that were fixed by setting a variable row by row.
        lends: Someone may keep the state of each step, so the next step must leave those tensors alone.
        lent: Someone may have kept the present state in that way.
        severed: A reentrant checkpoint has left the state, which therefore lacks its gradient.
        traced: ``torch.export`` or ``torch.func`` has run it, and may have left stand-ins behind.
        displaced: Tensors were made contiguous for a tool, and need ``lay_out`` again.
        stepper: While ``Unroll`` calls a module step by step, what may take a cell's step for it.
        upkeep: What must be looked after before each call, as of some revision.
        guard: Whoever runs or changes the parts holds it. The members of a network share one.
    """

    label: str
    shapes: dict[str, tuple[int, ...]]
    views: dict[str, tuple[int, ...]]
    constant_pers: tuple[str, ...]
    aliases: dict[str, str] = field(default_factory=dict)
    batch: int = 1
    running: bool = False
    in_graph: bool = False
    revision: int = 0
    share: Any = None
    demands: dict[str, int] = field(default_factory=dict)
    lends: bool = False
    lent: bool = False
    severed: bool = False
    traced: bool = False
    displaced: bool = False
    used: bool = False
    stepper: Any = field(default=None, repr=False, compare=False)
    guard: Guard = field(default_factory=Guard, repr=False, compare=False)
    upkeep: Any = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "upkeep": None, "stepper": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release had neither.
        vars(self).update({"guard": Guard(), "used": True, **state})

    @property
    def shapeless(self) -> bool:
        """Whether it is that of a layer which is waiting for its first input to learn its shape."""
        return self.shapes.get("unit") == NO_SHAPE

    @property
    def coarsest(self) -> str:
        return next(iter(self.shapes))

    @property
    def finest(self) -> str:
        return next(reversed(self.shapes))

    @property
    def rank(self) -> int:
        return len(self.views[self.finest])

    def shape_of(self, variable: Variable, batch: int) -> tuple[int, ...]:
        depth = () if variable.depth is None else (variable.depth,)
        return (*depth, *((batch,) if variable.batched else ()), *self.shapes[str(variable.per)])

    def lay_out(self, tensor: Tensor, per: str | None) -> Tensor:
        """Put a tensor in the memory order that the fused engine reads. It is copied only if need be."""
        if per == "synapse" and self.rank == 2:
            # Memory goes sender by sender, as events are sent, although the shape is [post, pre].
            return tensor.mT.contiguous().mT
        return tensor.contiguous()

    def conform(self, name: str, value: Tensor, lead: int = 0) -> tuple[Tensor, str, bool]:
        """Return a constant in the coarsest shape that holds it, its ``per``, and whether it has rows."""
        front, given = tuple(value.shape[:lead]), tuple(value.shape[lead:])
        full = self.views[self.finest]
        if math.prod(given) == 1:
            return value.reshape(front), self.coarsest, False
        if self.shapeless:
            return value, self.finest, False
        if given == (math.prod(full),) and self.finest == "unit":
            return value.reshape(front + full), self.finest, False
        for per in self.constant_pers:
            rows = given[:1] if len(given) == self.rank + 1 else ()
            view = self.views[per]
            if per == "pool" and given == self.shapes[per] and not broadcasts_to(given, full):
                return value.reshape(front + view), per, False
            if broadcasts_to(given[len(rows) :], view):
                padded = value.reshape(front + (1,) * (len(view) - len(given)) + given)
                whole = padded.expand(front + rows + view)
                return (
                    (whole.squeeze(lead), per, False) if rows == (1,) else (whole, per, bool(rows))
                )
        raise ValueError(
            f"{self.label}: {name} has shape {given}, which does not broadcast to {full}. "
            f"Pass one number, or one per {self.finest}."
        )


def layer_geometry(label: str, shape: tuple[int, ...]) -> Geometry:
    ones = (1,) * len(shape)
    if shape == NO_SHAPE:  # It may turn out to have pools.
        shapes = {"layer": (), "pool": shape, "unit": shape}
        return Geometry(label, shapes, {**shapes, "layer": ones}, tuple(shapes))
    if len(shape) == 4:
        shapes = {"layer": (), "pool": shape[:2], "unit": shape}
        views = {"layer": ones, "pool": (*shape[:2], 1, 1), "unit": shape}
        return Geometry(label, shapes, views, tuple(shapes))
    shapes, views = {"layer": (), "unit": shape}, {"layer": ones, "unit": shape}
    return Geometry(label, shapes, views, tuple(shapes), {"pool": "layer"})
