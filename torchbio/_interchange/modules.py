"""Stateless modules that other libraries have and ``torch.nn`` lacks."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor, nn


class Scale(nn.Module):
    """``weight * x + bias``, element by element."""

    def __init__(self, weight: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.detach().clone())
        self.bias = None if bias is None else nn.Parameter(bias.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weight if self.bias is None else torch.addcmul(self.bias, x, self.weight)


class MoveAxis(nn.Module):
    """Moves the channels from last to first, or back."""

    def __init__(self, source: int, destination: int) -> None:
        super().__init__()
        self.source, self.destination = source, destination

    def forward(self, x: Tensor) -> Tensor:
        return x.movedim(self.source, self.destination)

    def extra_repr(self) -> str:
        return f"{self.source}, {self.destination}"


class Threshold(nn.Module):
    """1 where the input exceeds the threshold, and 0 elsewhere."""

    threshold: Tensor

    def __init__(self, threshold: Tensor) -> None:
        super().__init__()
        self.register_buffer("threshold", threshold)

    def forward(self, x: Tensor) -> Tensor:
        return (x > self.threshold).to(x.dtype)


def holding(
    kind: type[nn.Module], weight: Tensor, bias: Tensor | None, **options: object
) -> nn.Module:
    """A linear or convolution module with copies of these parameters. It draws no random numbers."""
    inputs = weight.shape[1] * int(options.get("groups", 1))  # type: ignore[call-overload]
    size = (tuple(weight.shape[2:]),) if weight.dim() > 2 else ()
    module = kind(inputs, len(weight), *size, bias=bias is not None, device="meta", **options)
    module.weight = nn.Parameter(weight.detach().clone(memory_format=torch.contiguous_format))
    if bias is not None:
        module.bias = nn.Parameter(bias.detach().clone())
    return module


LINEAR_MAPS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)  # By the number of spatial axes.
MAX_POOLS = (nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d)
AVERAGE_POOLS = (nn.AvgPool1d, nn.AvgPool2d, nn.AvgPool3d)
ADAPTIVE_MAX_POOLS = (nn.AdaptiveMaxPool1d, nn.AdaptiveMaxPool2d, nn.AdaptiveMaxPool3d)
ADAPTIVE_AVERAGE_POOLS = (nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d)
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
ZERO_PADS = (nn.ZeroPad1d, nn.ZeroPad2d, nn.ZeroPad3d)
# In evaluation, these pass their input on.
INERT = (nn.Identity, nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout)


def frozen_norm(norm: nn.BatchNorm1d, name: str, dimensions: int) -> Scale:
    """What a batch norm does in evaluation, to inputs of so many dimensions beside the batch."""
    if norm.running_mean is None or norm.running_var is None:
        raise ValueError(
            f"{name} is a batch norm without running statistics, so it is no fixed map."
        )
    factor = (norm.weight if norm.affine else 1) / torch.sqrt(norm.running_var + norm.eps)
    shift = (norm.bias if norm.affine else 0) - norm.running_mean * factor
    shape = (-1, *[1] * (dimensions - 1))
    return Scale(factor.reshape(shape), shift.reshape(shape))


def first_real(tensors: Iterable[Tensor]) -> Tensor:
    """One that shows a model's device and floating-point type."""
    return next((t for t in tensors if t.is_floating_point()), torch.empty(0))


def agree(ours: Tensor, theirs: object) -> bool:
    """Whether two outputs differ by no more than rounding can explain."""
    if not isinstance(theirs, Tensor) or ours.shape != theirs.shape:
        return False
    tolerance = max(2e-3, 8 * torch.finfo(theirs.dtype).eps)  # A GPU may convolve in TF32.
    return bool((ours - theirs).abs().max() <= tolerance * theirs.abs().max())
