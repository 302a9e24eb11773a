"""A window that slides over a layer: which senders it covers at each position."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

Sizes = tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """A layer's units as channels at the places of a grid."""

    channels: int
    places: Sizes
    channels_last: bool

    @classmethod
    def of(cls, shape: Sizes, dimensions: int, who: str) -> Grid:
        if len(shape) == dimensions:
            return cls(1, shape, False)
        if len(shape) == dimensions + 1:
            return cls(shape[0], shape[1:], False)
        if (dimensions, len(shape)) == (2, 4):
            return cls(shape[2] * shape[3], shape[:2], True)
        pools = ", or four for pools" if dimensions == 2 else ""
        raise ValueError(
            f"the {who} have shape {shape}, but a {dimensions}-D window needs {dimensions} "
            f"dimension(s), or one more with the channels first{pools}."
        )

    def shape_with(self, places: Sizes, like: Sizes) -> Sizes:
        """The shape ``like``, which is this grid's, with other places."""
        return (*places, *like[2:]) if self.channels_last else (*like[: -len(places)], *places)

    def arrange(self, flat: Tensor) -> Tensor:
        """``[batch, units]`` as ``[batch, channels, *places]``."""
        if self.channels_last:
            return flat.reshape(-1, *self.places, self.channels).movedim(-1, 1)
        return flat.reshape(-1, self.channels, *self.places)

    def flatten(self, arranged: Tensor) -> Tensor:
        return (arranged.movedim(1, -1) if self.channels_last else arranged).flatten(1)


@dataclass(frozen=True)
class Windows:
    """Every position of a window over the senders. Each position is a place of the receivers."""

    pre: Grid
    post: Grid
    size: Sizes
    stride: Sizes
    padding: tuple[tuple[int, int], ...]
    dilation: Sizes

    @property
    def positions(self) -> int:
        return math.prod(self.post.places)

    @property
    def kernel(self) -> Sizes:
        return (self.post.channels, self.pre.channels, *self.size)

    def _padded(self, arranged: Tensor) -> Tensor:
        return functional.pad(arranged, [n for sides in reversed(self.padding) for n in sides])

    def gather(self, flat: Tensor, side: str) -> Tensor:
        """``[batch, units]`` as ``[batch * positions, units at a position]``. Padding reads as 0."""
        if side == "post":
            return self.post.arrange(flat).movedim(1, -1).reshape(-1, self.post.channels)
        x = self._padded(self.pre.arrange(flat))
        for axis, size in enumerate(self.size):
            span = self.dilation[axis] * (size - 1) + 1
            x = x.unfold(2 + axis, span, self.stride[axis])[..., :: self.dilation[axis]]
        return x.movedim(1, 1 + len(self.size)).reshape(-1, math.prod(self.kernel[1:]))

    def scatter(self, rows: Tensor) -> Tensor:
        """The reverse of ``gather`` for the receivers."""
        rows = rows.reshape(-1, *self.post.places, self.post.channels)
        return self.post.flatten(rows.movedim(-1, 1))

    def convolve(self, flat: Tensor, kernel: Tensor) -> Tensor:
        """``[batch, senders]`` to ``[batch, receivers]``."""
        x, padding = self.pre.arrange(flat), [before for before, _ in self.padding]
        if any(before != after for before, after in self.padding):
            x, padding = self._padded(x), [0] * len(padding)
        convolve = (functional.conv1d, functional.conv2d, functional.conv3d)[len(self.size) - 1]
        return self.post.flatten(convolve(x, kernel, None, self.stride, padding, self.dilation))

    def units(self, side: str) -> Tensor:
        """The flat numbers of the units at each position, with -1 for padding."""
        grid = self.pre if side == "pre" else self.post
        count = grid.channels * math.prod(grid.places)
        return self.gather(torch.arange(1, count + 1, device="cpu")[None], side) - 1

    def count(self) -> int:
        """The number of synapses, if every channel reaches every other."""
        return int((self.units("pre") >= 0).sum()) * self.post.channels

    def synapses(self, *, across_channels: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """Each synapse's receiver, sender and flat place in the kernel, sender by sender."""
        post, pre = self.units("post")[:, :, None], self.units("pre")
        pre = pre.unflatten(1, (1 if across_channels else self.pre.channels, -1))
        places = torch.arange(post.shape[1] * pre.shape[2], device="cpu").reshape(post.shape[1], -1)
        post, pre, places = torch.broadcast_tensors(post, pre, places)
        inside = pre >= 0
        post, pre, places = post[inside], pre[inside], places[inside]
        order = (pre * (self.positions * self.post.channels) + post).argsort()
        return post[order], pre[order], places[order]
