"""Symbols that stand in for tensors, so that running plain torch code records its graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor

from .values import DTYPES, Unfusable

_FLAT = ("detach", "floor", "ceil", "round", "trunc", "floor_divide")  # These pass no gradient.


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
        result = Symbol("through", (self,), self.kind, self.real, proxy.domain)
        result.proxy, result.requires_grad = proxy, True
        return result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name not in Symbol.operations:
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
    if key not in Symbol.operations:
        raise Unfusable(f"torch.{name}")
    if kwargs.pop("inplace", False):
        raise Unfusable(f"torch.{name} in place")
    try:
        return Symbol.operations[key](
            *map(_plain, args), **{k: _plain(v) for k, v in kwargs.items()}
        )
    except TypeError as error:
        raise Unfusable(f"torch.{name} with these arguments") from error


def _plain(x: Any) -> Any:
    if isinstance(x, Tensor):
        if x.numel() != 1 or x.requires_grad:
            raise Unfusable("a tensor that was not declared with add_constant or add_state")
        return x.item()
    return x.item() if type(x).__module__ == "numpy" else x


def cast(x: Any, kind: str, real: str | None = None) -> Any:
    if isinstance(x, Symbol):
        return x if x.kind == kind else Symbol("cast", (x.exact,), kind, x.real)
    assert real is not None
    return Symbol("number", (_plain(x),), kind, real)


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
