"""Symbols that stand in for tensors, so that running plain torch code records its graph."""

from __future__ import annotations

import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor

from .authors import Author, author
from .values import DTYPES, KINDS, Unfusable

# These pass no gradient.
_FLAT = ("detach", "floor", "ceil", "round", "trunc", "floor_divide")


class Symbol:
    """A node of the graph.

    Attributes:
        op: What it is: ``"load"``, ``"reduce"``, ``"number"``, ``"given"`` for an expression that needs
            no other symbol, or the name of an elementwise operation.
        args: Its operands: symbols, plain numbers, and expressions of the middle form. Those of a load
            add up to its index.
        real: The model's floating-point kind, which a plain number takes where nothing else decides.
        domain: The axes along which it varies.
        level: How many reductions must end, one after another, before it can be computed.
        source: For a load, the buffer that it reads. For a reduction, ``(how, axes)``.
        scalar: The tensor that it stands for has no dimensions, and so has less say in a result's type.
        author: Who wrote it, where that was a user and it matters.
        strict: The operation and operands that round as torch does, if it takes a user's short cut.
    """

    device = torch.device("cpu")
    # The module `operations` fills this in, because it needs this class first.
    operations: ClassVar[dict[str, Callable[..., Any]]]

    def __init__(
        self,
        op: str,
        args: tuple[Any, ...],
        kind: str,
        real: str,
        domain: frozenset[str] = frozenset(),
        source: Any = None,
    ) -> None:
        self.op, self.args, self.kind, self.real = op, args, kind, real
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
        self.scalar: bool = (
            not self.domain and op != "reduce" and all(a.scalar for a in self.inputs)
        )
        self.author = Author.LIBRARY
        self.strict: tuple[str, tuple[Any, ...]] | None = None
        # Nothing that it depends on has a short cut up to this rank.
        self.sharpened = Author.LIBRARY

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
        return _call(function, getattr(function, "__name__", repr(function)), args, kwargs or {})

    def with_gradient_of(self, proxy: Symbol) -> Symbol:
        result = Symbol("through", (self,), self.kind, self.real, proxy.domain)
        result.proxy, result.requires_grad = proxy, True
        return result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name not in Symbol.operations:
            raise Unfusable(f"Tensor.{name}")
        if name == "where":
            return lambda condition, other: _call(torch.where, name, (condition, self, other), {})
        method = getattr(Tensor, name, None)
        return lambda *args, **kwargs: _call(method, name, (self, *args), kwargs)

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
    if key not in Symbol.operations:
        raise Unfusable(f"torch.{name}")
    if kwargs.pop("inplace", False):
        raise Unfusable(f"torch.{name} in place")
    real = next(x.real for x in (*args, *kwargs.values()) if isinstance(x, Symbol))

    def operand(x: Any) -> Any:
        if isinstance(x, Tensor) and x.dtype in KINDS and author():
            number = cast(x, KINDS[x.dtype], real)
            number.scalar = not x.dim()
            return number
        return _plain(x)

    try:
        return Symbol.operations[key](
            *map(operand, args), **{k: operand(v) for k, v in kwargs.items()}
        )
    except TypeError as error:
        raise Unfusable(f"torch.{name} with these arguments") from error


def _call(function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """Trace a call of torch. For a user's, torch itself says if it is allowed and what type it gives."""
    if not any(isinstance(x, Symbol) for x in (*args, *kwargs.values())):
        raise Unfusable(f"torch.{name}")  # It takes a list of tensors.
    result = apply(name, *args, **kwargs)
    # One operation may be made of others, and then only the whole needs to be asked about.
    if sys._getframe(2).f_globals.get("OPERATIONS") is Symbol.operations or not author():
        return result
    try:
        sample = function(*map(_sample, args), **{k: _sample(v) for k, v in kwargs.items()})
    except (RuntimeError, TypeError, OverflowError) as error:
        refusal = f"torch.{name} in a way that torch refuses ({error})"
        if name != "where" and not any(getattr(x, "kind", None) == "bool" for x in args):
            raise Unfusable(refusal) from error
        # Booleans that stand for numbers, and the reverse, have one plain meaning.
        message = f"The equations use {refusal}, so only the fused engine can run them."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return result
    if not isinstance(sample, Tensor) or sample.dtype not in KINDS:
        raise Unfusable(f"the type {getattr(sample, 'dtype', type(sample))}")
    result = cast(result, KINDS[sample.dtype])
    if result.scalar != (not sample.dim()):
        result = Symbol("cast", (result,), result.kind, result.real)
        result.scalar = not sample.dim()
    return result


def _sample(x: Any) -> Any:
    if not isinstance(x, Symbol):
        return x
    return torch.ones(() if x.scalar else (1,), dtype=x.dtype, device="cpu")


def _plain(x: Any) -> Any:
    if isinstance(x, Tensor):
        if x.numel() != 1 or x.requires_grad:
            raise Unfusable("a tensor that was not declared with add_constant or add_state")
        return x.item()
    return x.item() if type(x).__module__ == "numpy" and not isinstance(x, type) else x


def cast(x: Any, kind: str, real: str | None = None) -> Any:
    if not isinstance(x, Symbol):
        assert real is not None
        return Symbol("number", (_plain(x),), kind, real)
    if x.kind == kind:
        return x
    if kind[0] != "f":
        sharpen(x)
    return Symbol("cast", (x.exact,), kind, x.real)


def sharpen(*values: Any) -> None:
    """Undo the short cuts in a user's arithmetic that leads to a jump, where the last bit can count.

    The symbols change in place, so that all their uses still agree. A derivative keeps its short cuts
    unless the jump is within it.
    """
    rank = max(author(), Author.TEXT)
    roots = [x for x in values if isinstance(x, Symbol) and x.kind[0] == "f"]
    for symbol in walk(roots, lambda s: s.inputs if s.sharpened < rank else []):
        symbol.sharpened = max(symbol.sharpened, rank)
        if symbol.strict is not None and symbol.author <= rank:
            (symbol.op, symbol.args), symbol.strict = symbol.strict, None
            symbol.inputs = [a for a in symbol.args if isinstance(a, Symbol)]
            symbol.divided = None


def _add_operator(name: str, *, reflected: bool) -> None:
    function = getattr(operator, f"__{name}__")

    def forward(self: Symbol, *other: Any) -> Any:
        for x in other:
            if not isinstance(x, Symbol | Tensor) and hasattr(x, "__torch_function__"):
                return NotImplemented
        return _call(function, name, (self, *other), {})

    def backward(self: Symbol, other: Any) -> Any:
        return _call(function, "rdiv" if name == "truediv" else name, (other, self), {})

    setattr(Symbol, f"__{name}__", forward)
    if reflected:
        setattr(Symbol, f"__r{name}__", backward)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    _add_operator(_name, reflected=True)
for _name in ("and", "or", "xor", "lshift"):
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
