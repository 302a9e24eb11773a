"""Symbols that stand in for tensors, so that running plain torch code records its graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from ._builtins import C_FUNCTIONS

KINDS = {
    torch.bool: "bool",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "f32",
    torch.float64: "f64",
}
DTYPES = {kind: dtype for dtype, kind in KINDS.items()}
_RANK = list(DTYPES)
_FLAT = ("detach", "floor", "ceil", "round", "trunc", "floor_divide")  # These pass no gradient.


class Unfusable(RuntimeError):
    """Something in a model that only the torch engine can run."""


class Symbol:
    """A node of the graph.

    Attributes:
        op: What it is: ``"load"``, ``"reduce"``, or the name of an elementwise operation.
        code: For anything but a reduction, its expression, with ``{0}``... for the arguments.
        domain: The axes along which it varies.
        level: How many reductions must end, one after another, before it can be computed.
        source: For a load, the parameter that it reads. For a reduction, ``(how, axes)``.
    """

    device = torch.device("cpu")

    def __init__(
        self,
        op: str,
        code: str,
        args: tuple[Any, ...],
        kind: str,
        real: str,
        domain: frozenset[str] = frozenset(),
        source: Any = None,
    ) -> None:
        self.op, self.code, self.args, self.kind, self.real = op, code, args, kind, real
        self.source = source
        self.inputs: list[Symbol] = [a for a in args if isinstance(a, Symbol)]
        self.level: int = max((a.level for a in self.inputs), default=0) + (op == "reduce")
        self.domain: frozenset[str] = domain
        if op != "reduce":
            self.domain = domain.union(*(a.domain for a in self.inputs))
        self.proxy: Symbol | None = None  # Takes its place in the backward pass.
        smooth = kind[0] == "f" and op not in _FLAT
        self.requires_grad: bool = smooth and any(a.requires_grad for a in self.inputs)
        self.divided: Symbol | None = None  # The same value, without multiplying by a reciprocal.

    __hash__ = object.__hash__

    @property
    def exact(self) -> Symbol:
        return self if self.divided is None else self.divided

    @property
    def dtype(self) -> torch.dtype:
        return DTYPES[self.kind]

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if any(not issubclass(kind, Symbol | Tensor) for kind in types):
            return NotImplemented  # A wrapper of symbols, such as a dual number, goes first.
        return apply(getattr(function, "__name__", repr(function)), *args, **(kwargs or {}))

    def with_gradient_of(self, proxy: Symbol) -> Symbol:
        result = Symbol("through", "{0}", (self,), self.kind, self.real, proxy.domain)
        result.proxy, result.requires_grad = proxy, True
        return result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name not in _OPERATIONS:
            raise Unfusable(f"Tensor.{name}")
        if name == "where":
            return lambda condition, other: apply(name, condition, self, other)
        return lambda *args, **kwargs: apply(name, self, *args, **kwargs)

    def __bool__(self) -> NoReturn:
        raise Unfusable("a Python test of a tensor's value (use torch.where)")

    def __float__(self) -> NoReturn:
        raise Unfusable("a tensor as a Python number (use torch's functions, not math's)")

    def __getitem__(self, index: Any) -> NoReturn:
        raise Unfusable("indexing")

    def __matmul__(self, other: Any) -> NoReturn:
        raise Unfusable("matmul")


def apply(name: str, *args: Any, **kwargs: Any) -> Any:
    key = name.strip("_") if name.startswith("__") else name.removeprefix("special_")
    if key not in _OPERATIONS:
        raise Unfusable(f"torch.{name}")
    if kwargs.pop("inplace", False):
        raise Unfusable(f"torch.{name} in place")
    try:
        return _OPERATIONS[key](*map(_plain, args), **{k: _plain(v) for k, v in kwargs.items()})
    except TypeError as error:
        raise Unfusable(f"torch.{name} with these arguments") from error


def _plain(x: Any) -> Any:
    if isinstance(x, Tensor):
        if x.numel() != 1 or x.requires_grad:
            raise Unfusable("a tensor that was not declared with add_constant or add_state")
        return x.item()
    return x.item() if type(x).__module__ == "numpy" else x


def _real_of(args: tuple[Any, ...]) -> str:
    return next(a.real for a in args if isinstance(a, Symbol))


def _common(args: tuple[Any, ...], real: str) -> str:
    kind = max((a.kind for a in args if isinstance(a, Symbol)), key=_RANK.index, default="bool")
    if kind[0] != "f" and any(isinstance(a, float) for a in args):
        return real
    return "i64" if kind == "bool" and any(type(a) is int for a in args) else kind


def cast(x: Any, kind: str, real: str | None = None) -> Any:
    if isinstance(x, Symbol):
        return x if x.kind == kind else Symbol("cast", kind + "({0})", (x.exact,), kind, x.real)
    assert real is not None
    return Symbol("number", kind + "({0})", (_plain(x),), kind, real)


def _arithmetic(op: str, code: str, *, to_real: bool = False, result: str | None = None) -> Any:
    def build(*args: Any) -> Symbol:
        if not all(isinstance(a, Symbol | int | float) for a in args):
            raise TypeError
        real = _real_of(args)
        kind = _common(args, real)
        kind = real if to_real and kind[0] != "f" else kind
        typed = tuple(cast(a, kind) if isinstance(a, Symbol) else a for a in args)
        return Symbol(op, code, typed, result or kind, real)

    return build


def _function(name: str, arity: int = 1, **options: Any) -> Any:
    return _arithmetic(name, f"{name}({', '.join(f'{{{n}}}' for n in range(arity))})", **options)


def _is_flag(x: Any) -> bool:
    return isinstance(x, bool) or (isinstance(x, Symbol) and x.kind == "bool")


def _add(a: Any, b: Any, alpha: float = 1) -> Any:
    if _is_flag(a) and _is_flag(b):
        return a | b
    return _arithmetic("add", "{0} + {1}")(a, b if alpha == 1 else b * alpha)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return a // b
    exact = _arithmetic("div", "{0} / {1}", to_real=True)(a, b)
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
        return _function("power", 2)(cast(x, kind, real), cast(p, kind, real))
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
    return Symbol("where", "where({0}, {1}, {2})", args, kind, real)


def _extreme(name: str) -> Any:
    def build(a: Any, b: Any) -> Any:
        sizes = [len(x.domain) if isinstance(x, Symbol) else -1 for x in (a, b)]
        if sizes[0] < sizes[1]:
            a, b = b, a
        # max and min keep a NaN in their first argument only; a bound that varies less is trusted.
        function = name + "imum" if sizes[0] == sizes[1] else name
        return _arithmetic(name + "imum", function + "({0}, {1})")(a, b)

    return build


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else _function("max", 2)(x, min)
    return x if max is None else _function("min", 2)(x, max)


def _rounding(name: str) -> Any:
    return lambda x: _function(name)(x.exact) if x.kind[0] == "f" else x


def _logical(op: str) -> Any:
    def build(a: Any, b: Any) -> Any:
        real = _real_of((a, b))
        return _OPERATIONS[op](cast(a, "bool", real), cast(b, "bool", real))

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
    return Symbol("not", "not {0}", (x,), "bool", x.real) if x.kind == "bool" else -1 - x


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    return _where(x * beta > threshold, x, (x * beta).clamp(max=threshold).exp().log1p() / beta)


def _gelu(x: Any, approximate: str = "none") -> Any:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh())
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).erf())


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{n: _function(n, to_real=True) for n in ("exp", "expm1", "log", "log1p", "tanh", "sqrt")},
    **{n: _function(n, to_real=True) for n in C_FUNCTIONS},
    **{n: _function(n, 2, to_real=True) for n in ("atan2", "fmod", "hypot", "copysign")},
    **{n: _rounding(n) for n in ("floor", "ceil", "round", "trunc")},
    **{
        name: _arithmetic(name, f"{{0}} {sign} {{1}}", result="bool")
        for name, sign in dict(lt="<", le="<=", gt=">", ge=">=", eq="==", ne="!=").items()
    },
    **{
        name: _arithmetic(name, f"{{0}} {sign} {{1}}")
        for name, sign in {"mul": "*", "and": "&", "or": "|", "xor": "^", "lshift": "<<"}.items()
    },
    **{f"logical_{op}": _logical(op) for op in ("and", "or", "xor")},
    "add": _add,
    "sub": lambda a, b, alpha=1: _arithmetic("sub", "{0} - {1}")(a, b if alpha == 1 else b * alpha),
    "div": _divide,
    "pow": _power,
    "neg": _arithmetic("neg", "-{0}"),
    "abs": _function("abs"),
    "remainder": _function("remainder", 2),
    "floor_divide": _function("floor_divide", 2),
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
    "detach": lambda x: Symbol("detach", "{0}", (x,), x.kind, x.real),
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
    "sigmoid": _arithmetic("sigmoid", "1.0 / (1.0 + exp(-{0}))", to_real=True),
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
_OPERATIONS.update({alias: _OPERATIONS[op] for op, names in _SYNONYMS.items() for alias in names})


def _pairwise(name: str) -> Any:
    def build(a: Any, b: Any = None, **options: Any) -> Any:
        if not isinstance(b, Symbol) or options:
            raise Unfusable(f"torch.{name} over a dimension (use s.{name})")
        return _OPERATIONS[name + "imum"](a, b)

    return build


_OPERATIONS.update(max=_pairwise("max"), min=_pairwise("min"))
ELEMENTWISE = frozenset(_OPERATIONS)


def _add_operator(name: str, *, reflected: bool) -> None:
    def operator(self: Symbol, *other: Any) -> Any:
        for x in other:
            if not isinstance(x, Symbol | Tensor) and hasattr(x, "__torch_function__"):
                return NotImplemented
        return apply(name, self, *other)

    setattr(Symbol, f"__{name}__", operator)
    if reflected:
        setattr(Symbol, f"__r{name}__", lambda self, other: apply(name, other, self))


for _name in (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "and",
    "or",
    "xor",
    "lshift",
):
    _add_operator(_name, reflected=True)
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
    _add_operator(_name, reflected=False)


def walk(
    roots: list[Symbol], inputs: Callable[[Symbol], list[Symbol]] = lambda s: s.inputs
) -> list[Symbol]:
    """Every symbol that the roots depend on, each after its inputs."""
    order: dict[Symbol, None] = {}
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        symbol, ready = stack.pop()
        if ready:
            order[symbol] = None
        elif symbol not in order:
            stack.append((symbol, True))
            stack.extend((a, False) for a in reversed(inputs(symbol)) if a not in order)
    return list(order)
