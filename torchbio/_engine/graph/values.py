"""The expressions of the middle form. Each has a kind: one of the keys of ``DTYPES``."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

KINDS = {
    torch.bool: "bool",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "f32",
    torch.float64: "f64",
}
DTYPES = {kind: dtype for dtype, kind in KINDS.items()}


class Unfusable(RuntimeError):
    """Something in a model that only the torch engine can run."""


class Memory:
    """What stands behind a buffer. ``key`` is equal for two that are the same array."""

    kind = "i64"
    key: Hashable = None
    local = False

    def resolve(self, workspace: Any) -> Any:
        raise NotImplementedError


class Value:
    """An expression. Sums and products of whole numbers are written with ``+`` and ``*``."""

    kind = "i64"

    def __add__(self, other: Value) -> Index:
        return Index(_terms(self) + _terms(other))

    def __mul__(self, other: Value) -> Index:
        return Index((_factors(self) + _factors(other),))


@dataclass(frozen=True)
class Number(Value):
    value: float
    kind: str = "i64"


@dataclass(frozen=True)
class Name(Value):
    """The variable of a loop, or a value that a statement has computed."""

    name: str
    kind: str = "i64"


@dataclass(frozen=True)
class Size(Value):
    """A whole number that is looked up before a run, such as the number of units."""

    name: str
    get: Callable[[], int] = field(compare=False, repr=False)


@dataclass(frozen=True)
class Index(Value):
    """A sum of products of whole numbers, such as ``row * units + unit``."""

    terms: tuple[tuple[Value, ...], ...]


@dataclass(frozen=True)
class Buffer:
    """An array, under its name in one kernel."""

    name: str
    memory: Memory = field(repr=False)

    def __getitem__(self, index: Value) -> Load:
        return Load(self, index, self.memory.kind)


@dataclass(frozen=True)
class Load(Value):
    buffer: Buffer
    index: Value
    kind: str = "i64"


@dataclass(frozen=True)
class Apply(Value):
    """An elementwise operation. Its operands have one kind, except in ``cast``, ``where`` and noise."""

    op: str
    args: tuple[Value, ...]
    kind: str = "i64"


@dataclass(frozen=True)
class KthLargest(Value):
    """The k-th largest element of a local buffer, counting from 1. It may reorder the buffer."""

    buffer: Buffer
    count: Value
    k: Value
    kind: str = "i64"


ZERO, ONE = Index(()), Index(((),))


def _terms(value: Value) -> tuple[tuple[Value, ...], ...]:
    return value.terms if isinstance(value, Index) else ((value,),)


def _factors(value: Value) -> tuple[Value, ...]:
    terms = _terms(value)
    return terms[0] if len(terms) == 1 else (value,)


def whole(value: Value) -> Value:
    """A value as a whole number of 64 bits."""
    return value if value.kind == "i64" else Apply("cast", (value,))


def measure(count: Value, known: Mapping[str, Any] | None = None) -> int:
    """What a count that is made of sizes comes to now. ``known`` takes the place of some sizes."""
    if isinstance(count, Size):
        return known[count.name] if known and count.name in known else count.get()
    if isinstance(count, Number):
        return int(count.value)
    assert isinstance(count, Index)
    return sum(math.prod(measure(factor, known) for factor in term) for term in count.terms)
