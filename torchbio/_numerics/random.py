"""Random numbers: seeds for building a network, and the counter-based noise of a run.

A draw is a hash of (seed, step, stream, position). So it has no state but the clock, needs no
generator on the device, and is the same on both engines and at any thread count.
"""

from __future__ import annotations

import math
import threading
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._support.devices import CPU, moved

_WORD, _LONG = 0xFFFFFFFF, 0xFFFFFFFFFFFFFFFF
_GOLDEN = 0x9E3779B97F4A7C15
_BORROWING = threading.RLock()  # Threads that build networks take turns at the global generator.


def new_seed(generator: torch.Generator | None = None) -> int:
    """A seed from the generator, or else from torch's global one."""
    return int(torch.randint(2**62, (), generator=generator, device="cpu"))


def derive_seed(seed: int, *keys: object) -> int:
    """A seed for one purpose, which does not depend on what else has drawn from ``seed``."""
    # torch's generator reads only the low 32 bits, so those depend on everything.
    text = repr((seed, *keys)).encode()
    return new_seed(torch.Generator().manual_seed(zlib.crc32(text)))


def sample(
    distribution: Distribution, shape: tuple[int, ...], generator: torch.Generator
) -> Tensor:
    """Draw from a distribution, which takes no generator, and leave the global one as it was."""
    with _BORROWING, torch.random.fork_rng(devices=[]), CPU:  # A device has a generator of its own.
        torch.default_generator.manual_seed(new_seed(generator))
        return moved(distribution, CPU).expand(torch.Size(shape)).sample()


def _mix(x: Tensor) -> Tensor:
    # A 32-bit finaliser from Wellons's hash prospector. The products fit in int64.
    x = x & _WORD
    x = ((x ^ (x >> 16)) * 0x21F0AAAD) & _WORD
    x = ((x ^ (x >> 15)) * 0x735A2D97) & _WORD
    return x ^ (x >> 15)


def uniform(
    seed: Tensor, draws: Tensor, stream: int, position: Tensor, dtype: torch.dtype
) -> Tensor:
    """Uniform on (0, 1), finely spaced near 0, where small probabilities are compared."""
    low = _mix(_mix(seed ^ _mix(draws)) + stream)
    high = _mix(_mix((seed >> 32) ^ low) + (draws >> 32))
    word = _mix(_mix(position ^ low) + high)
    wide = torch.promote_types(dtype, torch.float32)
    return (((word >> 1).to(wide) + 0.5) * 2.0**-31).clamp(max=0.99999994).to(dtype)


def _scramble(x: Any) -> Any:
    """The finaliser of SplitMix64, for a Python integer or an array of uint64."""
    wrap = (lambda y: y & _LONG) if isinstance(x, int) else (lambda y: y)
    x = wrap((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9)
    x = wrap((x ^ (x >> 27)) * 0x94D049BB133111EB)
    return x ^ (x >> 31)


def keyed_words(seed: int, step: int, stream: int, keys: np.ndarray) -> np.ndarray:
    """64 random bits for each key. This is for work between steps, where NumPy has less overhead."""
    start = 0
    for number in (seed, step, stream):
        start = _scramble((start + (int(number) + 1) * _GOLDEN) & _LONG)
    return _scramble(keys.reshape(-1).astype(np.uint64) * _GOLDEN + start).reshape(keys.shape)


def keyed_uniform(seed: int, step: int, stream: int, keys: np.ndarray) -> np.ndarray:
    words = keyed_words(seed, step, stream, keys)
    return np.asarray(((words >> 12).view(np.int64) + 0.5) * 2.0**-52)


def normal(u: Tensor, v: Tensor) -> Tensor:
    """Box and Muller's transform, over half a turn."""
    return torch.sqrt(-2.0 * torch.log(u)) * torch.sin((v - 0.5) * math.pi)
