"""Dual numbers: plain torch code that is run on them also tells its partial derivatives.

They wrap anything that behaves like a tensor, so they work on both engines and under autograd.
A derivative is computed only when it is asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

Chain = Callable[[Any], Any]  # From an argument's slope to its share of the result's.


class Dual:
    """A value, and how it depends on some named variables.

    Attributes:
        names: The variables on which it depends.
        pairs: Those pairs of them for which the second derivative need not be zero.
    """

    def __init__(
        self,
        value: Any,
        names: set[str],
        pairs: set[tuple[str, str]],
        links: list[tuple[Dual, Chain]],
        known: dict[str, Any],
    ) -> None:
        self.value, self.names, self.pairs = value, names, pairs
        self.links, self.known = links, known

    def slope(self, name: str) -> Any:
        """The partial derivative, or None where it is zero by construction."""
        if name in self.names and name not in self.known:
            total = None
            for argument, chain in self.links:
                inner = argument.slope(name)
                if inner is not None:
                    total = chain(inner) if total is None else total + chain(inner)
            self.known[name] = total
        return self.known.get(name)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return _apply(_name_of(function), function, args, kwargs or {})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in ("dtype", "device", "shape", "requires_grad"):
            return getattr(self.value, name)
        if name == "where":
            return lambda condition, other: _where(condition, self, other)

        def method(x: Any, *args: Any, **kwargs: Any) -> Any:
            return getattr(x, name)(*args, **kwargs)

        return lambda *args, **kwargs: _apply(name, method, (self, *args), kwargs)

    def __add__(self, other: Any) -> Any:
        return _add(self, other)

    def __radd__(self, other: Any) -> Any:
        return _add(other, self)

    def __sub__(self, other: Any) -> Any:
        return _subtract(self, other)

    def __rsub__(self, other: Any) -> Any:
        return _subtract(other, self)

    def __mul__(self, other: Any) -> Any:
        return _multiply(self, other)

    def __rmul__(self, other: Any) -> Any:
        return _multiply(other, self)

    def __truediv__(self, other: Any) -> Any:
        return _divide(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _divide(other, self)

    def __pow__(self, other: Any) -> Any:
        return _power(self, other)

    def __rpow__(self, other: Any) -> Any:
        return _power(other, self)

    def __mod__(self, other: Any) -> Any:
        return _curved(self.value % plain(other), [(self, lambda d: d)])

    def __floordiv__(self, other: Any) -> Any:
        return self.value // plain(other)

    def __neg__(self) -> Any:
        return _linear(-self.value, [(self, lambda d: -d)])

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return self.abs()

    def __bool__(self) -> bool:
        return bool(self.value)

    def __lt__(self, other: Any) -> Any:
        return self.value < plain(other)

    def __le__(self, other: Any) -> Any:
        return self.value <= plain(other)

    def __gt__(self, other: Any) -> Any:
        return self.value > plain(other)

    def __ge__(self, other: Any) -> Any:
        return self.value >= plain(other)

    def __eq__(self, other: Any) -> Any:
        return self.value == plain(other)

    def __ne__(self, other: Any) -> Any:
        return self.value != plain(other)

    __hash__ = object.__hash__


def variable(name: str, value: Any) -> Dual:
    return Dual(value, {name}, set(), [], {name: 1.0})


def plain(x: Any) -> Any:
    return x.value if isinstance(x, Dual) else x


def _linear(value: Any, links: list[tuple[Any, Chain]]) -> Dual:
    links = [(x, chain) for x, chain in links if isinstance(x, Dual)]
    names = {name for x, _ in links for name in x.names}
    return Dual(value, names, {pair for x, _ in links for pair in x.pairs}, links, {})


def _curved(value: Any, links: list[tuple[Any, Chain]]) -> Dual:
    result = _linear(value, links)
    result.pairs = {(a, b) for a in result.names for b in result.names}
    return result


def _add(a: Any, b: Any) -> Dual:
    return _linear(plain(a) + plain(b), [(a, lambda d: d), (b, lambda d: d)])


def _subtract(a: Any, b: Any) -> Dual:
    return _linear(plain(a) - plain(b), [(a, lambda d: d), (b, lambda d: -d)])


def _times(slope: Any, factor: Any) -> Any:
    return factor if isinstance(slope, float) and slope == 1.0 else slope * factor


def _multiply(a: Any, b: Any) -> Dual:
    x, y = plain(a), plain(b)
    result = _linear(x * y, [(a, lambda d: _times(d, y)), (b, lambda d: _times(d, x))])
    if isinstance(a, Dual) and isinstance(b, Dual):
        result.pairs = result.pairs | {(m, n) for m in a.names for n in b.names}
    return result


def _divide(a: Any, b: Any) -> Dual:
    y = plain(b)
    value = plain(a) / y
    result = _linear(value, [(a, lambda d: d / y), (b, lambda d: -d * value / y)])
    if isinstance(b, Dual):
        result.pairs = result.pairs | {(m, n) for m in result.names for n in b.names}
    return result


def _power(a: Any, b: Any) -> Dual:
    x, p = plain(a), plain(b)
    value = x**p

    def by_exponent(d: Any) -> Any:
        return d * value * torch.log(torch.ones_like(value) * x)

    return _curved(value, [(a, lambda d: d * p * x ** (p - 1)), (b, by_exponent)])


def _where(condition: Any, a: Any, b: Any) -> Dual:
    value = torch.where(condition, plain(a), plain(b))
    return _linear(value, _chosen(value, condition, a, b))


def _chosen(value: Any, first: Any, a: Any, b: Any) -> list[tuple[Any, Chain]]:
    return [
        (a, lambda d: torch.where(first, d, torch.zeros_like(value))),
        (b, lambda d: torch.where(first, torch.zeros_like(value), d)),
    ]


_ARITHMETIC: dict[str, Callable[..., Dual]] = {
    "add": _add,
    "sub": _subtract,
    "subtract": _subtract,
    "mul": _multiply,
    "multiply": _multiply,
    "div": _divide,
    "divide": _divide,
    "truediv": _divide,
    "true_divide": _divide,
    "pow": _power,
    "neg": lambda x: -x,
    "negative": lambda x: -x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "clone": lambda x: x,
    "where": _where,
}
# The derivative at x, where the function's value is y.
_DERIVATIVES: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sqrt": lambda x, y: 0.5 / torch.where(y > 0, y, torch.inf),
    "tanh": lambda x, y: 1 - y * y,
    "sigmoid": lambda x, y: y * (1 - y),
    "sin": lambda x, y: x.cos(),
    "cos": lambda x, y: -x.sin(),
    "sinh": lambda x, y: x.cosh(),
    "cosh": lambda x, y: x.sinh(),
    "atan": lambda x, y: 1 / (1 + x * x),
    "abs": lambda x, y: x.sign(),
}
_LIMITS = ("clamp", "clip", "clamp_min", "clamp_max", "relu", "maximum", "minimum")


def _name_of(function: Any) -> str:
    return str(function.__name__).strip("_")


# This is all that torch.compiler.assume_constant_result does, but calling that imports the whole
# compiler, which would add seconds to every start. Without the mark, a step has a graph break.
_name_of._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _apply(name: str, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if name in _ARITHMETIC and not kwargs:
        return _ARITHMETIC[name](*args)
    if name in ("radd", "rsub", "rmul", "rdiv", "rtruediv", "rpow") and not kwargs:
        return _ARITHMETIC[name[1:]](args[1], args[0])  # torch.compile prefers the tensor's side.
    if name in ("add", "sub") and list(kwargs) == ["alpha"]:
        return _ARITHMETIC[name](args[0], args[1] * kwargs["alpha"])
    value = function(*[plain(x) for x in args], **{key: plain(x) for key, x in kwargs.items()})
    if name.endswith("_like") or not value.dtype.is_floating_point:
        return value
    first, rest = args[0], [*args[1:], *kwargs.values()]
    if name in ("to", "type_as", "expand_as"):
        return _linear(value, [(first, lambda d: d)])
    if name in _DERIVATIVES:
        return _curved(value, [(first, lambda d: d * _DERIVATIVES[name](plain(first), value))])
    if name in _LIMITS:
        other = rest[0] if name in ("maximum", "minimum") else None
        return _curved(value, _chosen(value, value == plain(first), first, other))
    # Any other function counts as standing still during the step, which keeps a method's order.
    result = _curved(value, [(x, lambda d: d) for x in (first, *rest)])
    result.links = []
    return result
