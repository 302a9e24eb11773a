"""The forms of a batch of sequences: stacked or step by step, padded or packed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from .._core import as_tensor


def combine(function: Callable[[list[Tensor]], Tensor], trees: list[Any]) -> Any:
    """Apply a function to the corresponding tensors of several like mappings, tuples or tensors."""
    first = trees[0]
    if isinstance(first, Mapping):
        return {key: combine(function, [tree[key] for tree in trees]) for key in first}
    if isinstance(first, (tuple, list)):
        return tuple(combine(function, list(column)) for column in zip(*trees, strict=True))
    return function(trees)


def each(function: Callable[[Tensor], Any], tree: Any) -> Any:
    return combine(lambda tensors: function(tensors[0]), [tree])


def unstack(sequence: Any) -> list[Any]:
    if isinstance(sequence, Mapping):
        return [dict(zip(sequence, xs, strict=True)) for xs in unstack(tuple(sequence.values()))]
    if isinstance(sequence, tuple):
        return list(zip(*map(unstack, sequence), strict=True))
    return list(sequence.unbind(0))


class Lengths:
    """The number of steps of each row of a padded batch.

    Attributes:
        steps: The number of steps with padding.
        ends: The distinct lengths, in rising order.
    """

    def __init__(self, lengths: Any, shapes: list[tuple[int, ...]]) -> None:
        given = as_tensor("Unroll: lengths", lengths).cpu()
        if given.is_floating_point() or given.dtype == torch.bool:
            raise TypeError(f"Unroll: lengths takes whole numbers, not values of {given.dtype}.")
        rows = max(shape[1] if len(shape) > 1 else 0 for shape in shapes)
        if given.shape != (rows,) or not rows:
            raise ValueError(
                f"Unroll: lengths has shape {tuple(given.shape)}, but the batch has {rows} rows. "
                "Pass one length for each."
            )
        self.given, self.steps, self.ends = given, shapes[0][0], sorted(set(given.tolist()))
        if self.ends[0] < 1 or self.ends[-1] > self.steps:
            wrong = self.ends[0] if self.ends[0] < 1 else self.ends[-1]
            raise ValueError(f"Unroll: each length must be from 1 to {self.steps}, not {wrong}.")

    def inside(self, x: Tensor) -> Tensor:
        """Return ``[time, batch]`` booleans that are false for the padding of a sequence."""
        return (torch.arange(len(x), device="cpu")[:, None] < self.given).to(x.device)

    def blanked(self, x: Tensor) -> Tensor:
        """Put zeros in place of the padding, whatever it holds. No gradient passes through them."""
        if x.dim() < 2 or x.shape[1] not in (1, len(self.given)):
            raise ValueError(
                f"Unroll: with lengths, inputs and outputs must be [time, {len(self.given)}, ...], "
                f"not {tuple(x.shape)}."
            )
        inside = self.inside(x)
        return torch.where(inside.reshape(*inside.shape, *[1] * (x.dim() - 2)), x, x.new_zeros(()))

    def padded(self, x: Tensor) -> Tensor:
        """Add the steps that no row has."""
        return torch.cat([x, x.new_zeros(self.steps - len(x), *x.shape[1:])])

    def packed(self, x: Tensor, like: PackedSequence) -> PackedSequence:
        """Pack a sequence with its rows in the order of another's."""
        inside, order = self.inside(x), like.sorted_indices
        data = x[inside] if order is None else x[:, order][inside[:, order]]
        return PackedSequence(data, like.batch_sizes, order, like.unsorted_indices)
