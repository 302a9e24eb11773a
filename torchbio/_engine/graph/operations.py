"""The elementwise operations of torch that symbols know, by name."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from .authors import Author, author
from .symbols import Symbol, cast, sharpen
from .values import DTYPES, KINDS, Unfusable

_RANK = list(DTYPES)
# These are rare in a model, so every back end takes them from its C library.
C_FUNCTIONS = (
    *(
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "atan2",
        "sinh",
        "cosh",
        "exp2",
        "log2",
        "log10",
    ),
    *("asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "fmod", "hypot", "pow"),
)
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_ROUNDINGS = ("floor", "ceil", "round", "trunc")
# Among whole numbers, `quotient` and `leftover` are those of a division that rounds toward zero.
WHOLE_DIVISIONS = ("remainder", "floor_divide", "quotient", "leftover")
_JUMPS = {*_COMPARISONS, *_ROUNDINGS, *WHOLE_DIVISIONS, "fmod", "copysign"}


def _real_of(args: tuple[Any, ...]) -> str:
    return next(a.real for a in args if isinstance(a, Symbol))


def _floating(kind: str, real: str) -> str:
    """The kind in which a result that need not be whole is computed."""
    if kind[0] == "f":
        return kind
    default = torch.get_default_dtype() if author() else DTYPES[real]
    if default not in KINDS:
        raise Unfusable(f"the default type {default}")
    return KINDS[default]


def _common(args: tuple[Any, ...], real: str) -> str:
    """Promote as torch does: what has no dimensions decides only between bool, whole and real."""
    symbols = [a for a in args if isinstance(a, Symbol)]
    kind = max((a.kind for a in symbols), key=_RANK.index, default="bool")
    sized = [a.kind for a in symbols if not a.scalar and a.kind[0] == kind[0]]
    if sized and kind not in sized and author():
        kind = sized[0]
    if any(isinstance(a, float) for a in args):
        return _floating(kind, real)
    return "i64" if kind == "bool" and any(type(a) is int for a in args) else kind


def _arithmetic(
    op: str, arity: int = 1, *, to_real: bool = False, result: str | None = None
) -> Any:
    def build(*args: Any) -> Symbol:
        if len(args) != arity or not all(isinstance(a, Symbol | int | float) for a in args):
            raise TypeError
        real = _real_of(args)
        kind = _floating(_common(args, real), real) if to_real else _common(args, real)
        if op in _JUMPS and not (op == "ne" and args[0] is args[1]):  # That only asks for NaN.
            sharpen(*args)
        typed = tuple(cast(a, kind) if isinstance(a, Symbol) else a for a in args)
        symbol = Symbol(op, typed, result or kind, real)
        symbol.author = author() if op in WHOLE_DIVISIONS else Author.LIBRARY
        return symbol

    return build


def _short_cut(fast: Symbol, op: str, args: tuple[Any, ...]) -> Symbol:
    """Note what a user's operation must become if it turns out to lead to a jump."""
    if fast.kind[0] == "f" and (who := author()):
        fast.author, fast.strict = who, (op, args)
    return fast


def _is_flag(x: Any) -> bool:
    return isinstance(x, bool) or (isinstance(x, Symbol) and x.kind == "bool")


def _is_whole(*args: Any) -> bool:
    return _common(args, _real_of(args))[0] != "f"


def _scaled(a: Any, b: Any, alpha: Any) -> Any:
    """The second term of a sum, times ``alpha`` in the type of that sum."""
    if not isinstance(alpha, Symbol) and alpha == 1:
        return b
    real = _real_of((a, b))
    return cast(b, _common((a, b), real), real) * alpha


def _add(a: Any, b: Any, alpha: Any = 1) -> Any:
    if _is_flag(a) and _is_flag(b):
        return a | (b if alpha == 1 else b & bool(alpha))
    return _arithmetic("add", 2)(a, _scaled(a, b, alpha))


def _multiply(a: Any, b: Any) -> Any:
    # A back end may join a `mul` with a sum and round only once. It rounds a `product` by itself.
    fast = _arithmetic("mul", 2)(a, b)
    if fast.kind[0] == "f" and author() == Author.USER:
        return _arithmetic("product", 2)(*fast.args)
    return _short_cut(fast, "product", fast.args)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return _arithmetic("floor_divide", 2)(a, b)
    if rounding_mode == "trunc" and _is_whole(a, b):
        return _arithmetic("quotient", 2)(a, b)
    exact = _arithmetic("div", 2, to_real=True)(a, b)
    if rounding_mode == "trunc":
        return exact.trunc()
    # Division is slow. A divisor that varies less than the dividend is inverted outside the loop.
    shared = b.domain < exact.domain if isinstance(b, Symbol) else bool(b) and bool(exact.domain)
    if not shared or not isinstance(a, Symbol) or author().is_exact:
        return exact
    top, bottom = exact.args
    fast = _arithmetic("mul", 2)(top, 1.0 / bottom)
    fast.divided = exact
    return _short_cut(fast, "div", exact.args)


def _number_divided(a: Any, b: Any) -> Any:
    """Torch takes ``number / tensor`` as the number times the tensor's reciprocal."""
    return _divide(1.0, b) * a if author().is_exact and a != 1 else _divide(a, b)


def _power(x: Any, exponent: Any) -> Any:
    p, real = exponent, _real_of((x, exponent))
    x = cast(x, kind := _common((x, p), real), real)
    if not isinstance(p, Symbol) and p == -0.5 and author():
        return 1.0 / x.sqrt()  # As in torch, so that it is NaN for all negative numbers.
    if isinstance(p, Symbol) or not (p == 0.5 or (abs(p) <= 16 and p == int(p))):
        args = (x, cast(p, kind, real))
        if kind[0] != "f":
            return _arithmetic("whole_power", 2)(*args)
        if author().is_exact:
            return _arithmetic("exact_power", 2)(*args)
        return _short_cut(_arithmetic("power", 2)(*args), "exact_power", args)
    if p == 0.5:
        return x.sqrt()
    if p <= 0:
        return 1.0 / _power(x, -p) if p else _filled(x, 1)
    half = _power(x, int(p) // 2) if p > 1 else None
    return x if half is None else half * half * x if p % 2 else half * half


def _shift_left(x: Any, places: Any) -> Any:
    """A shift by less than nothing, or by more than there are bits, leaves 0."""
    real = _real_of((x, places))
    kind = _common((x, places), real)
    if kind[0] != "i":
        raise TypeError
    x, places, last = cast(x, kind, real), cast(places, kind, real), int(kind[1:]) - 1
    return _where((places & last) == places, _arithmetic("lshift", 2)(x, places & last), 0)


def _where(condition: Any, a: Any, b: Any) -> Any:
    real = _real_of((condition, a, b))
    kind = _common((a, b), real)
    args = (cast(condition, "bool", real), cast(a, kind, real), cast(b, kind, real))
    return Symbol("where", args, kind, real)


def _may_be_nan(bound: Any) -> bool:
    """The library's bounds are trusted not to be NaN, which saves a test for each element."""
    if isinstance(bound, Symbol) and bound.op != "number":
        return bound.kind[0] == "f" and bool(author())
    return math.isnan(bound.args[0] if isinstance(bound, Symbol) else bound)


def _extreme(name: str) -> Any:
    def build(a: Any, b: Any) -> Any:
        sizes = [len(x.domain) if isinstance(x, Symbol) else -1 for x in (a, b)]
        if sizes[0] < sizes[1]:
            a, b = b, a
        careful = sizes[0] == sizes[1] or _may_be_nan(b)
        return _arithmetic(name + ("imum" if careful else "_with_bound"), 2)(a, b)

    return build


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    if getattr(min, "requires_grad", False) and max is not None:
        min = _where(min < max, min, min.detach())  # Torch gives it none where the bounds meet.
    bounds = {op: bound for op, bound in (("max", min), ("min", max)) if bound is not None}
    x = cast(x, _common((x, *bounds.values()), x.real))
    for op, bound in bounds.items():
        bound = cast(bound, x.kind) if isinstance(bound, Symbol) else bound
        x = _arithmetic(op + "_or_nan" * _may_be_nan(bound), 2)(x, bound)
    return x


def _hardtanh(x: Any, min_val: float = -1.0, max_val: float = 1.0) -> Any:
    """Unlike ``clamp``, it passes no gradient at its bounds."""
    low, high = (cast(bound, x.kind, x.real) for bound in (min_val, max_val))
    return _where(x <= low, low, _where(x >= high, high, x))


def _lerp(start: Any, end: Any, weight: Any) -> Any:
    real = _real_of((start, end, weight))
    start, end = (cast(x, _common((start, end, weight), real), real) for x in (start, end))
    near_start = start + weight * (end - start)
    if not author().is_exact:
        return near_start
    # Torch starts from the nearer end, so that a weight of 1 gives exactly the end.
    weight = cast(weight, start.kind) if isinstance(weight, Symbol) else weight
    near_end = end - (end - start) * (1 - weight)
    if isinstance(weight, Symbol):
        return _where(weight.abs() < 0.5, near_start, near_end)
    return near_start if abs(weight) < 0.5 else near_end


def _add_product(x: Any, a: Any, b: Any, value: Any = 1) -> Any:
    real = _real_of((x, a, b))
    x, a, b = (cast(each, _common((x, a, b), real), real) for each in (x, a, b))
    return x + cast(value, x.kind, real) * a * b


def _sign(x: Any) -> Any:
    return x if x.kind == "bool" else cast(x > 0, x.kind) - cast(x < 0, x.kind)


def _rounding(name: str) -> Any:
    return lambda x: _arithmetic(name)(x.exact) if x.kind[0] == "f" else x


def _logical(op: str) -> Any:
    def build(a: Any, b: Any) -> Any:
        real = _real_of((a, b))
        return OPERATIONS[op](cast(a, "bool", real), cast(b, "bool", real))

    return build


def _to(x: Symbol, *args: Any, **kwargs: Any) -> Symbol:
    for target in (*args, *kwargs.values()):
        dtype = getattr(target, "dtype", target)
        if isinstance(dtype, torch.dtype | type):
            return cast(x, _kind_of(dtype))
    return x


def _kind_of(dtype: Any) -> str:
    dtype = torch.empty(0, dtype=dtype, device="cpu").dtype  # It may be given as `int` or `float`.
    if dtype not in KINDS:
        raise Unfusable(f"the type {dtype}")
    return KINDS[dtype]


def _filled(x: Symbol, fill_value: Any, dtype: Any = None) -> Symbol:
    filled: Symbol = cast(fill_value, _kind_of(dtype or x.dtype), x.real)
    if filled.op == "number" and filled is not fill_value:
        filled.scalar = x.scalar
    return filled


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
    **{n: _arithmetic(n, 2, to_real=True) for n in ("atan2", "hypot", "copysign")},
    **{n: _rounding(n) for n in _ROUNDINGS},
    **{n: _arithmetic(n, 2, result="bool") for n in _COMPARISONS},
    **{n: _arithmetic(n, 2) for n in ("and", "or", "xor")},
    **{f"logical_{op}": _logical(op) for op in ("and", "or", "xor")},
    "add": _add,
    "sub": lambda a, b, alpha=1: _arithmetic("sub", 2)(a, _scaled(a, b, alpha)),
    "mul": _multiply,
    "div": _divide,
    "rdiv": _number_divided,
    "lshift": _shift_left,
    "fmod": lambda a, b: _arithmetic("leftover" if _is_whole(a, b) else "fmod", 2)(a, b),
    "pow": _power,
    "neg": _arithmetic("neg"),
    "abs": _arithmetic("abs"),
    "remainder": _arithmetic("remainder", 2),
    "floor_divide": _arithmetic("floor_divide", 2),
    "where": _where,
    "maximum": _extreme("max"),
    "minimum": _extreme("min"),
    "fmax": lambda a, b: _where((a >= b) | (b != b), a, b),
    "fmin": lambda a, b: _where((a <= b) | (b != b), a, b),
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
    "masked_fill": lambda x, mask, value: _where(mask, cast(value, x.kind, x.real), x),
    "square": lambda x: _power(x, 2),
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.sqrt(),
    "frac": lambda x: x - x.trunc(),
    "sign": _sign,
    "heaviside": lambda x, values: _where(x == 0, values, cast(x > 0, x.kind)),
    "isnan": lambda x: x != x,
    "isinf": lambda x: cast(x, _floating(x.kind, x.real)).abs() == math.inf,
    "isfinite": lambda x: cast(x, _floating(x.kind, x.real)).abs() < math.inf,
    "lerp": _lerp,
    "addcmul": _add_product,
    "sigmoid": _arithmetic("sigmoid", to_real=True),
    "relu": lambda x: _where(x <= 0, 0, x),
    "relu6": lambda x: _hardtanh(x, 0, 6),
    "hardtanh": _hardtanh,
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
