"""Which synapses exist, in compressed rows: sender by sender, and each sender's by receiver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Connections:
    """What a ``Pattern`` returns. Make it with ``from_pairs`` or ``from_mask``.

    Attributes:
        shape: ``(receivers, senders)``.
        row_start: Sender ``i`` has the synapses from ``row_start[i]`` up to ``row_start[i + 1]``.
        receiver_of: Each synapse's receiver.
        weight: Each synapse's weight, if the pattern gives one.
    """

    shape: tuple[int, int]
    row_start: Tensor
    receiver_of: Tensor
    weight: Tensor | None = None

    @classmethod
    def from_pairs(
        cls, shape: tuple[int, int], post: Tensor, pre: Tensor, weight: Tensor | None = None
    ) -> Connections:
        """From each synapse's flat receiver and sender, in any order."""
        keys = pre.long() * shape[0] + post
        if not bool((keys[1:] > keys[:-1]).all()):
            keys, order = keys.sort()
            if bool((keys[1:] == keys[:-1]).any()):
                raise ValueError("A pair of units is connected twice; use a second projection.")
            post, weight = post[order], None if weight is None else weight[order]
        if len(keys) and not (
            0 <= post.min() <= post.max() < shape[0] and 0 <= pre.min() <= pre.max() < shape[1]
        ):
            raise ValueError(
                f"A synapse lies outside the {shape[0]} receivers and {shape[1]} senders."
            )
        return cls.from_counts(shape, torch.bincount(pre, minlength=shape[1]), post, weight)

    @classmethod
    def from_mask(cls, mask: Tensor, weight: Tensor | None = None) -> Connections:
        """From a boolean matrix ``[post, pre]``, and optionally weights of the same shape."""
        pre, post = mask.T.nonzero(as_tuple=True)
        shape = (mask.shape[0], mask.shape[1])
        return cls.from_counts(
            shape, mask.sum(0), post, None if weight is None else weight[post, pre]
        )

    @classmethod
    def from_counts(
        cls,
        shape: tuple[int, int],
        counts: Tensor,
        receiver_of: Tensor,
        weight: Tensor | None = None,
    ) -> Connections:
        """From each sender's number of synapses, and receivers that are in order already."""
        row_start = torch.zeros(shape[1] + 1, dtype=torch.int64, device="cpu")
        torch.cumsum(counts, 0, out=row_start[1:])
        return cls(shape, row_start, receiver_of.to(torch.int32).contiguous(), weight)

    def __len__(self) -> int:
        return len(self.receiver_of)

    def sender_of(self) -> Tensor:
        senders = torch.arange(self.shape[1], dtype=torch.int32, device="cpu")
        return senders.repeat_interleave(self.row_start.diff(), output_size=len(self))

    def _columns(self) -> tuple[Tensor, Tensor, Tensor]:
        """The same synapses receiver by receiver: where each starts, their numbers, their senders."""
        order = torch.from_numpy(np.argsort(self.receiver_of.numpy(), kind="stable"))
        start = torch.zeros(self.shape[0] + 1, dtype=torch.int64, device="cpu")
        torch.cumsum(torch.bincount(self.receiver_of, minlength=self.shape[0]), 0, out=start[1:])
        return start, order, self.sender_of()[order]

    def _check(self, what: str, shape: tuple[int, int] | None = None) -> None:
        """Kernels trust these indices, so those from a file or from a user's pattern are checked."""
        start, receiver_of, shape = self.row_start, self.receiver_of, shape or self.shape
        sound: object = (
            tuple(self.shape) == shape
            and (start.dtype, start.shape) == (torch.int64, (shape[1] + 1,))
            and (receiver_of.dtype, receiver_of.dim()) == (torch.int32, 1)
            and start.is_contiguous()
            and receiver_of.is_contiguous()
            and (self.weight is None or self.weight.shape == receiver_of.shape)
            and start[0] == 0
            and start[-1] == len(self)
            and bool((start.diff() >= 0).all())
        )
        if sound and len(self):
            rising = receiver_of[1:] > receiver_of[:-1]
            rising[start[(start > 0) & (start < len(self))] - 1] = True
            sound = bool(rising.all() and receiver_of.min() >= 0 and receiver_of.max() < shape[0])
        if not sound:
            raise ValueError(f"{what} do not fit {shape[1]} senders and {shape[0]} receivers.")
