"""Gives recorded values the gradients that their runs have kept."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only


def _has_gradient(value: Any) -> bool:
    return type(value) is Tensor and value.requires_grad


class Trace(Tensor):
    """Recorded values with a gradient. To NumPy, plots, copies and files they are plain values."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Results with a gradient are traces too, unless another kind of tensor claims them."""
        if set(types) - {cls, Tensor}:
            args, kwargs = tree_map_only(cls, lambda x: x.as_subclass(Tensor), (args, kwargs or {}))
            return func(*args, **kwargs)
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
            if func in torch.overrides.get_default_nowrap_functions():
                return result
            return tree_map_only(_has_gradient, lambda x: x.as_subclass(cls), result)

    def _plain(self) -> Tensor:
        return self.detach().as_subclass(Tensor)

    def numpy(self, *, force: bool = False) -> Any:
        return self._plain().numpy(force=force)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self._plain().__array__(dtype)

    def __float__(self) -> float:
        return float(self._plain())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self._plain().clone()


class Graphs:
    """The samples of one variable that have gradients, each until a backward pass has used it.

    Args:
        spacing: The steps from one of them to the next.
    """

    def __init__(self, spacing: int) -> None:
        self.spacing = spacing
        self.pieces: dict[int, Tensor] = {}  # By the step of the first row.

    def extend(self, pieces: list[tuple[int, Tensor]]) -> None:
        self.pieces.update(pieces)

    def drop_before(self, step: int) -> None:
        ends = {
            first: first + (len(rows) - 1) * self.spacing for first, rows in self.pieces.items()
        }
        self.pieces = {first: self.pieces[first] for first, end in ends.items() if end >= step}

    def lend(self, values: Tensor, start: int, every: int) -> Tensor:
        """Return ``[samples, ...]`` with their gradients. Sample 0 is of the first steps from ``start``."""
        if not self.pieces or not torch.is_grad_enabled():
            return values
        by_shape: dict[torch.Size, list[int]] = {}
        for first, rows in self.pieces.items():
            by_shape.setdefault(rows.shape[1:], []).append(first)
        for shape, firsts in by_shape.items():
            rows = torch.cat([self.pieces[first] for first in firsts]).to(values)
            rows.register_hook(_Forget(self, firsts))
            counts = ((first, len(self.pieces[first])) for first in firsts)
            steps = [first + n * self.spacing for first, count in counts for n in range(count)]
            places = torch.tensor(steps, device="cpu") // every - start // every
            kept = (places >= 0) & (places < len(values))
            zeros = values.new_zeros(len(values), *shape)
            zeros = zeros.index_add(0, places[kept], (rows - rows.detach())[kept])
            room = [
                n
                for size, full in zip(shape[::-1], values.shape[::-1], strict=False)
                for n in (0, full - size)
            ]
            values = values + torch.nn.functional.pad(zeros, room)
        return values.as_subclass(Trace)


class _Forget:
    """A backward pass frees the graph that it goes through, so later readings must not lead there."""

    def __init__(self, graphs: Graphs, firsts: list[int]) -> None:
        self.graphs, self.firsts = graphs, firsts

    def __call__(self, gradient: Tensor) -> None:
        for first in self.firsts:
            self.graphs.pieces.pop(first, None)
