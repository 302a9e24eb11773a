"""The codes in which the networks of ``torchbio train`` get their input. None of them sees a label."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from .._numerics.random import derive_seed

_UNITS_PER_FEATURE = 10
LARGEST_SIDE = 28
_POOLS_PER_SIDE = 7
_POOL = (6, 8)  # One unit for each filter.


def _patches(images: Tensor) -> Tensor:
    """The surround of each pixel, less its mean and at even contrast: ``[n, height, width, patch]``."""
    pixels = images[:, None].float()
    if max(images.shape[1:]) > LARGEST_SIDE:
        size = [min(side, LARGEST_SIDE) for side in images.shape[1:]]
        pixels = functional.interpolate(pixels, size, mode="area")
    pixels = pixels - pixels.amin((2, 3), keepdim=True)
    pixels = pixels / pixels.amax((2, 3), keepdim=True).clamp(min=1e-9)
    side = 5 if min(images.shape[1:]) >= 16 else 3
    padded = functional.pad(pixels[:, 0], (side // 2,) * 4)
    patches = padded.unfold(1, side, 1).unfold(2, side, 1).flatten(3)
    patches = patches - patches.mean(3, keepdim=True)
    return patches * (patches.square().sum(3, keepdim=True) + 0.1).rsqrt()


def learn_filters(images: Tensor, seed: int) -> Tensor:
    """Competitive Hebbian learning: each patch pulls the filter that answers it most toward itself."""
    generator = torch.Generator().manual_seed(derive_seed(seed, "filters"))
    patches = _patches(images[torch.randperm(len(images), generator=generator)[:300]]).flatten(0, 2)
    patches = patches[patches.norm(dim=1) > 0.15]
    if not len(patches):
        raise ValueError("the training images are blank.")
    first = torch.randint(len(patches), (math.prod(_POOL),), generator=generator)
    filters = functional.normalize(patches[first])
    for _ in range(10):
        answers, winners = (patches @ filters.T).max(1)
        filters = functional.normalize(filters.index_add(0, winners, answers[:, None] * patches))
    return filters


def code_images(images: Tensor, filters: Tensor) -> Tensor:
    """``[n, height, width]`` as a grid of about 7 by 7 pools of activity, from 0 to 1.

    Like simple and complex cells: the filters compete at each pixel, and are then pooled. Each image
    is normalised by itself, so that all excite the network about equally.
    """
    coded = []
    for part in images.split(64):
        answers = _patches(part) @ filters.T
        answers = (answers - 0.6 * answers.amax(3, keepdim=True)).relu_().permute(0, 3, 1, 2)
        stride = [math.ceil(side / _POOLS_PER_SIDE) for side in answers.shape[2:]]
        window = [math.ceil(1.5 * step) for step in stride]
        pooled = functional.avg_pool2d(answers, window, stride, 1, ceil_mode=True).sqrt()
        pooled = (pooled / (4 * pooled.mean((1, 2, 3), keepdim=True) + 1e-6)).clamp(max=1)
        coded.append(pooled.permute(0, 2, 3, 1).unflatten(3, _POOL))
    return torch.cat(coded)


def code_features(features: Tensor, known: Tensor) -> Tensor:
    """Measurements as activity, with each one's range taken from the rows in ``known``.

    A Leabra unit is nearly binary, so unless there are many, each becomes a bump over several units.
    One that is missing, as NaN, leaves its units silent.
    """
    low, high = known.nan_to_num(math.inf).amin(0), known.nan_to_num(-math.inf).amax(0)
    scaled = ((features - low) / (high - low).clamp(min=1e-12)).clamp(0, 1).float()
    if features.shape[1] > 100:
        return scaled.nan_to_num(0.0)
    distance = scaled[..., None] * (_UNITS_PER_FEATURE - 1) - torch.arange(_UNITS_PER_FEATURE)
    return torch.exp(-distance.square() / 2).nan_to_num(0.0)
