"""Each operation of the notation: on plain numbers, to fold constants, and on tensors."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Operation(NamedTuple):
    """
    Attributes:
        takes: What its arguments are turned into first: ``"real"`` tensors; ``"truth"`` values;
            ``"numbers"``, which stay whole if all are, and may be Python's; or ``"tensors"``, which
            stay whole likewise.
    """

    arity: int
    takes: str
    fold: Callable[..., Any]
    apply: Callable[..., Any]


def _round(x: Tensor) -> Tensor:
    """Halves go away from zero, as in C."""
    whole = torch.trunc(x)
    return whole + torch.trunc(2 * (x - whole))


def _copy_sign(a: Tensor, b: Tensor) -> Tensor:
    """The reciprocal shows the sign of a zero."""
    return torch.where((b < 0) | (1 / b < 0), -torch.abs(a), torch.abs(a))


def _fmod(a: Tensor, b: Tensor) -> Tensor:
    """Torch's own gives NaN where ``a / b`` overflows, so large multiples of ``b`` go first."""
    large = 2.0 ** (3 * math.frexp(torch.finfo(a.dtype).max)[1] // 4)
    return torch.fmod(torch.fmod(torch.fmod(a, b * large * large), b * large), b)


def _cube_root(x: Tensor) -> Tensor:
    return torch.sign(x) * torch.abs(x) ** (1 / 3)


def _gamma_function(x: Tensor) -> Tensor:
    size = torch.exp(torch.lgamma(x))
    return torch.where((x < 0) & (torch.fmod(torch.floor(x), 2.0) != 0), -size, size)


def _modulo(a: Tensor, b: Tensor) -> Tensor:
    """Of the whole parts, with the sign of ``a``, as in C. It is ``a`` where ``b`` is 0."""
    a, b = a.to(torch.int64), torch.abs(b.to(torch.int64))
    return torch.where(b == 0, a, torch.sign(a) * (torch.abs(a) % b.clamp(min=1)))


def _clip(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.clamp(torch.clamp(x, min=low), max=high)


_AS_IN_C = (
    *("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "floor", "ceil", "trunc"),
)

FUNCTIONS: dict[str, Operation] = {
    **{name: Operation(1, "real", getattr(math, name), getattr(torch, name)) for name in _AS_IN_C},
    "atan2": Operation(2, "real", math.atan2, torch.atan2),
    "fmod": Operation(2, "real", math.fmod, _fmod),
    "hypot": Operation(2, "real", math.hypot, torch.hypot),
    "copysign": Operation(2, "real", math.copysign, _copy_sign),
    "cbrt": Operation(1, "real", math.cbrt, _cube_root),
    "tgamma": Operation(1, "real", math.gamma, _gamma_function),
    "round": Operation(1, "real", lambda x: int(x) + int(2 * (x - int(x))), _round),
    "rint": Operation(1, "real", round, torch.round),
    "fdim": Operation(2, "real", lambda a, b: max(a - b, 0), lambda a, b: (a - b).clamp(min=0)),
    "fma": Operation(3, "real", lambda a, b, c: a * b + c, lambda a, b, c: a * b + c),
    "abs": Operation(1, "tensors", abs, torch.abs),
    "sign": Operation(1, "tensors", lambda x: (x > 0) - (x < 0), torch.sign),
    "fmin": Operation(2, "tensors", min, torch.minimum),
    "fmax": Operation(2, "tensors", max, torch.maximum),
    "pos": Operation(1, "tensors", lambda x: max(x, 0), lambda x: x.clamp(min=0)),
    "neg": Operation(1, "tensors", lambda x: min(x, 0), lambda x: x.clamp(max=0)),
    "clip": Operation(3, "tensors", lambda x, low, high: min(max(x, low), high), _clip),
    "modulo": Operation(
        2, "tensors", lambda a, b: math.trunc(math.fmod(math.trunc(a), math.trunc(b))), _modulo
    ),
    "ite": Operation(3, "tensors", lambda c, a, b: a if c else b, torch.where),
}

OPERATIONS: dict[str, Operation] = {
    **FUNCTIONS,
    "+": Operation(2, "numbers", operator.add, operator.add),
    "-": Operation(2, "numbers", operator.sub, operator.sub),
    "*": Operation(2, "numbers", operator.mul, operator.mul),
    "/": Operation(2, "numbers", operator.truediv, operator.truediv),
    "^": Operation(2, "numbers", math.pow, operator.pow),
    "negate": Operation(1, "numbers", operator.neg, operator.neg),
    "<": Operation(2, "numbers", operator.lt, operator.lt),
    "<=": Operation(2, "numbers", operator.le, operator.le),
    ">": Operation(2, "numbers", operator.gt, operator.gt),
    ">=": Operation(2, "numbers", operator.ge, operator.ge),
    "==": Operation(2, "numbers", operator.eq, operator.eq),
    "!=": Operation(2, "numbers", operator.ne, operator.ne),
    "and": Operation(2, "truth", lambda a, b: bool(a and b), torch.logical_and),
    "or": Operation(2, "truth", lambda a, b: bool(a or b), torch.logical_or),
    "not": Operation(1, "truth", operator.not_, torch.logical_not),
    "as_float": Operation(1, "real", float, lambda x: x),
    "as_int": Operation(1, "tensors", math.trunc, lambda x: x.to(torch.int32)),
    "as_bool": Operation(1, "truth", bool, lambda x: x),
    "at_least": Operation(2, "tensors", max, lambda x, low: torch.clamp(x, min=low)),
    "at_most": Operation(2, "tensors", min, lambda x, high: torch.clamp(x, max=high)),
}

SYNONYMS = {
    "ln": "log",
    "fabs": "abs",
    "nearbyint": "rint",
    "positive": "pos",
    "negative": "neg",
    "pow": "^",
    "power": "^",
}
POOLINGS = ("mean", "min", "max", "norm1", "norm2")
DISTRIBUTIONS = {
    "Uniform": ("min", "max"),
    "DiscreteUniform": ("min", "max"),
    "Normal": ("mu", "sigma"),
    "LogNormal": ("mu", "sigma"),
    "Exponential": ("rate",),
    "Gamma": ("shape", "scale"),
}
CONSTANTS = {"pi": math.pi, "True": True, "False": False, "true": True, "false": False}
