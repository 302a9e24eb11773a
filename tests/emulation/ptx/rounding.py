"""Floating-point arithmetic that NumPy lacks: a fused multiply-add, and directed rounding."""

import ctypes
import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

DIRECTED = ("rz", "rm", "rp")


def _two_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum, and exactly what the rounding lost."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled = x * (2.0**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high


def _sum_to_odd(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum with its last bit set if it is inexact, so that a second rounding is still right."""
    total, lost = _two_sum(a, b)
    inexact = np.abs(lost) > 0
    rounded_away = inexact & ((lost < 0) != (total < 0))
    return ((total.view(np.int64) - rounded_away) | inexact).view(np.float64)


@functools.cache
def _library_fma() -> Callable[[float, float, float], float]:
    function = ctypes.CDLL("libm.so.6").fma
    function.restype, function.argtypes = ctypes.c_double, [ctypes.c_double] * 3
    return function


def _fma_in_double(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Follows Boldo and Melquiond, and leaves what might overflow or underflow to the C library."""
    product = a * b
    (a_high, a_low), (b_high, b_low) = _split(a), _split(b)
    error = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    total, lost = _two_sum(c, product)
    result = total + _sum_to_odd(lost, error)
    doubtful = ~np.isfinite(result) | (np.abs(product) < 1e-270)
    if doubtful.any():
        a, b, c = np.broadcast_arrays(a, b, c)
        trivial = (a == 0) | (b == 0)
        result = np.where(trivial, product + c, result)
        for lane in np.flatnonzero(doubtful & ~trivial):
            result[lane] = _library_fma()(a[lane], b[lane], c[lane])
    return result


def narrow(wide: np.ndarray, mode: str) -> np.ndarray:
    """Rounds float64 to float32."""
    nearest = wide.astype(np.float32)
    if mode == "rn":
        return nearest
    if mode == "rz":
        overshot, target = np.abs(nearest) > np.abs(wide), 0
    elif mode == "rm":
        overshot, target = nearest > wide, -np.inf
    else:
        overshot, target = nearest < wide, np.inf
    return np.where(overshot, np.nextafter(nearest, np.float32(target)), nearest)


def redirect(nearest: np.ndarray, mode: str, exact: Callable, *operands: np.ndarray) -> np.ndarray:
    """Turns results that were rounded to nearest into directed ones, slowly, with fractions."""
    result = nearest.copy()
    rows = zip(*(x.tolist() for x in np.broadcast_arrays(*operands)), strict=True)
    for lane, row in enumerate(rows):
        rounded = float(nearest[lane])
        if not all(map(math.isfinite, (rounded, *row))):
            continue
        true = exact(*map(Fraction, row))
        downward = mode == "rm" or (mode == "rz" and true > 0)
        if rounded > true if downward else rounded < true:
            target = nearest.dtype.type(-np.inf if downward else np.inf)
            result[lane] = np.nextafter(nearest[lane], target)
    return result


def fma(a: np.ndarray, b: np.ndarray, c: np.ndarray, mode: str = "rn") -> np.ndarray:
    if a.dtype == np.float32:
        # The product of two float32 numbers is exact in float64.
        return narrow(_sum_to_odd(a.astype(np.float64) * b, c.astype(np.float64)), mode)
    nearest = _fma_in_double(a, b, c)
    return nearest if mode == "rn" else redirect(nearest, mode, lambda x, y, z: x * y + z, a, b, c)
