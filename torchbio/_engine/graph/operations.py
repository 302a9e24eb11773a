"""The elementwise operations of torch that symbols know, by name."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from .symbols import Symbol, apply, cast
from .values import DTYPES, KINDS, Unfusable

_RANK = list(DTYPES)
# These are rare in a model, so every back end takes them from its C library.
C_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "fmod", "hypot"),
)


def _real_of(args: tuple[Any, ...]) -> str:
    return next(a.real for a in args if isinstance(a, Symbol))


def _common(args: tuple[Any, ...], real: str) -> str:
    kind = max((a.kind for a in args if isinstance(a, Symbol)), key=_RANK.index, default="bool")
    if kind[0] != "f" and any(isinstance(a, float) for a in args):
        return real
    return "i64" if kind == "bool" and any(type(a) is int for a in args) else kind


def _arithmetic(
    op: str, arity: int = 1, *, to_real: bool = False, result: str | None = None
) -> Any:
    def build(*args: Any) -> Symbol:
        if len(args) != arity or not all(isinstance(a, Symbol | int | float) for a in args):
            raise TypeError
        real = _real_of(args)
        kind = _common(args, real)
        kind = real if to_real and kind[0] != "f" else kind
        typed = tuple(cast(a, kind) if isinstance(a, Symbol) else a for a in args)
        return Symbol(op, typed, result or kind, real)

    return build


def _is_flag(x: Any) -> bool:
    return isinstance(x, bool) or (isinstance(x, Symbol) and x.kind == "bool")


def _add(a: Any, b: Any, alpha: float = 1) -> Any:
    if _is_flag(a) and _is_flag(b):
        return a | b
    return _arithmetic("add", 2)(a, b if alpha == 1 else b * alpha)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return a // b
    exact = _arithmetic("div", 2, to_real=True)(a, b)
    if rounding_mode == "trunc":
        return cast(exact.trunc(), _common((a, b), exact.real))
    # Division is slow. A divisor that varies less than the dividend is inverted outside the loop.
    shared = b.domain < exact.domain if isinstance(b, Symbol) else bool(b) and bool(exact.domain)
    if not shared or not isinstance(a, Symbol):
        return exact
    fast = apply("mul", a, 1.0 / (cast(b, exact.kind) if isinstance(b, Symbol) else b))
    fast.divided = exact
    return fast


def _power(x: Any, p: Any) -> Any:
    if isinstance(p, Symbol) or not (p == 0.5 or (abs(p) <= 16 and p == int(p))):
        kind = _common((x, p, 0.0), _real_of((x, p)))
        real = _real_of((x, p))
        return _arithmetic("power", 2)(cast(x, kind, real), cast(p, kind, real))
    if p == 0.5:
        return x.sqrt()
    if p <= 0:
        return 1.0 / _power(x, -p) if p else cast(1, x.kind, x.real)
    half = _power(x, int(p) // 2) if p > 1 else None
    return x if half is None else half * half * x if p % 2 else half * half


def _where(condition: Any, a: Any, b: Any) -> Any:
    real = _real_of((condition, a, b))
    kind = _common((a, b), real)
    args = (cast(condition, "bool", real), cast(a, kind, real), cast(b, kind, real))
    return Symbol("where", args, kind, real)


def _extreme(name: str) -> Any:
    def build(a: Any, b: Any) -> Any:
        sizes = [len(x.domain) if isinstance(x, Symbol) else -1 for x in (a, b)]
        if sizes[0] < sizes[1]:
            a, b = b, a
        # A bound that varies less is trusted not to be NaN, which saves a test for each element.
        return _arithmetic(name + ("imum" if sizes[0] == sizes[1] else "_with_bound"), 2)(a, b)

    return build


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else _arithmetic("max", 2)(x, min)
    return x if max is None else _arithmetic("min", 2)(x, max)


def _rounding(name: str) -> Any:
    return lambda x: _arithmetic(name)(x.exact) if x.kind[0] == "f" else x


def _logical(op: str) -> Any:
    def build(a: Any, b: Any) -> Any:
        real = _real_of((a, b))
        return OPERATIONS[op](cast(a, "bool", real), cast(b, "bool", real))

    return build


def _to(x: Symbol, *args: Any, **kwargs: Any) -> Symbol:
    for target in (*args, *kwargs.values()):
        dtype = target.dtype if isinstance(target, Symbol) else target
        if isinstance(dtype, torch.dtype):
            if dtype not in KINDS:
                raise Unfusable(f"the type {dtype}")
            return cast(x, KINDS[dtype])
    return x


def _filled(x: Symbol, fill_value: Any, dtype: torch.dtype | None = None) -> Symbol:
    return cast(fill_value, KINDS[dtype or x.dtype], x.real)


def _invert(x: Any) -> Any:
    return Symbol("not", (x,), "bool", x.real) if x.kind == "bool" else -1 - x


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    return _where(x * beta > threshold, x, (x * beta).clamp(max=threshold).exp().log1p() / beta)


def _gelu(x: Any, approximate: str = "none") -> Any:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh())
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).erf())


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{n: _arithmetic(n, to_real=True) for n in ("exp", "expm1", "log", "log1p", "tanh", "sqrt")},
    **{n: _arithmetic(n, to_real=True) for n in C_FUNCTIONS},
    **{n: _arithmetic(n, 2, to_real=True) for n in ("atan2", "fmod", "hypot", "copysign")},
    **{n: _rounding(n) for n in ("floor", "ceil", "round", "trunc")},
    **{n: _arithmetic(n, 2, result="bool") for n in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{n: _arithmetic(n, 2) for n in ("mul", "and", "or", "xor", "lshift")},
    **{f"logical_{op}": _logical(op) for op in ("and", "or", "xor")},
    "add": _add,
    "sub": lambda a, b, alpha=1: _arithmetic("sub", 2)(a, b if alpha == 1 else b * alpha),
    "div": _divide,
    "pow": _power,
    "neg": _arithmetic("neg"),
    "abs": _arithmetic("abs"),
    "remainder": _arithmetic("remainder", 2),
    "floor_divide": _arithmetic("floor_divide", 2),
    "where": _where,
    "maximum": _extreme("max"),
    "minimum": _extreme("min"),
    "clamp": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "invert": _invert,
    "logical_not": lambda x: _invert(cast(x, "bool")),
    "to": _to,
    "float": lambda x: cast(x, "f32"),
    "double": lambda x: cast(x, "f64"),
    "int": lambda x: cast(x, "i32"),
    "long": lambda x: cast(x, "i64"),
    "bool": lambda x: cast(x, "bool"),
    "detach": lambda x: Symbol("detach", (x,), x.kind, x.real),
    "clone": lambda x: x,
    "expand_as": lambda x, other: x,
    "full_like": _filled,
    "zeros_like": lambda x, dtype=None: _filled(x, 0, dtype),
    "ones_like": lambda x, dtype=None: _filled(x, 1, dtype),
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.sqrt(),
    "exp2": lambda x: (x * math.log(2)).exp(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "frac": lambda x: x - x.trunc(),
    "sign": lambda x: cast(x > 0, x.kind) - cast(x < 0, x.kind),
    "heaviside": lambda x, values: _where(x == 0, values, cast(x > 0, x.kind)),
    "isnan": lambda x: x != x,
    "isinf": lambda x: x.abs() == math.inf,
    "isfinite": lambda x: x.abs() < math.inf,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "sigmoid": _arithmetic("sigmoid", to_real=True),
    "relu": lambda x: _where(x <= 0, 0, x),
    "relu6": lambda x: _clamp(x, 0, 6),
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0, inplace=False: _clamp(x, min_val, max_val),
    "leaky_relu": lambda x, negative_slope=0.01: _where(x > 0, x, x * negative_slope),
    "elu": lambda x, alpha=1.0: _where(x > 0, x, alpha * x.clamp(max=0).expm1()),
    "softplus": _softplus,
    "softsign": lambda x: x / (1 + x.abs()),
    "silu": lambda x: x * x.sigmoid(),
    "gelu": _gelu,
}
_SYNONYMS = {
    "sub": ("subtract",),
    "mul": ("multiply",),
    "div": ("truediv", "true_divide", "divide"),
    "neg": ("negative",),
    "abs": ("absolute",),
    "remainder": ("mod",),
    "floor_divide": ("floordiv",),
    "maximum": ("fmax",),
    "minimum": ("fmin",),
    "clamp": ("clip",),
    "to": ("type_as", "type"),
    "clone": ("pos", "positive", "contiguous"),
    "sigmoid": ("expit",),
    "invert": ("bitwise_not",),
    **{op: (f"bitwise_{op}",) for op in ("and", "or", "xor")},
    **{op: ("arc" + op[1:],) for op in ("asin", "acos", "atan", "atan2")},
}
OPERATIONS.update({alias: OPERATIONS[op] for op, names in _SYNONYMS.items() for alias in names})


def _pairwise(name: str) -> Any:
    def build(a: Any, b: Any = None, **options: Any) -> Any:
        if not isinstance(b, Symbol) or options:
            raise Unfusable(f"torch.{name} over a dimension (use s.{name})")
        return OPERATIONS[name + "imum"](a, b)

    return build


OPERATIONS.update(max=_pairwise("max"), min=_pairwise("min"))
Symbol.operations = OPERATIONS
