"""Evaluates trees with torch operations, on tensors or on whatever an engine puts in their place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._core import State, frame_of
from .._support.devices import float64_home
from ._parser import COMPARISONS
from ._tree import Node, Read, own
from ._vocabulary import OPERATIONS

# A tree in the order of evaluation: (operation, its value, the places of its arguments). Being flat
# and made of constants, it needs no recursion, and torch.compile unrolls it.
Formula = tuple[tuple[str, Any, tuple[int, ...]], ...]

# Ends a formula that reads the time. Such a formula is computed in float64, because float32 counts
# in quarters of a ms after an hour.
_NARROW = ("narrow", None, ())
_STEP_GRID = 300_000.0  # Parts of a ms: this holds five decimal places, and thirds.

# Each try succeeds more than 95 times in 100, so fewer than one draw in a million is left over.
_GAMMA_TRIES = 5


def flatten(tree: Node) -> Formula:
    """Equal parts of the tree are computed once."""
    places: dict[Node, int] = {}
    steps: dict[Any, int] = {}
    for node in tree.walk():
        step = (node.op, node.value, tuple(places[arg] for arg in node.args))
        places[node] = steps.setdefault((step, type(node.value)), len(steps))
    # A difference of two times is taken in whole steps, and so stays exact in any type.
    late = any(node.op == "*" and _is_clock(node.args[0]) for node in places)
    return (*(step for step, _ in steps), *([_NARROW] if late else []))


def _is_clock(node: Node) -> bool:
    return node.op == "read" and node.value[0] == "clock"


def _in_float64(dt: Any) -> Any:
    """The step with the digits that a narrower type has dropped, if it is a round number of ms."""
    if dt.dtype == torch.float64 or (
        isinstance(dt, torch.Tensor) and not dt.is_cpu and float64_home(dt.device) != dt.device
    ):
        return dt
    wide = dt.to(torch.float64)
    nearest = torch.round(wide * _STEP_GRID) / _STEP_GRID
    return torch.where(nearest.to(dt.dtype) == dt, nearest, wide)


def _is_number(x: Any) -> bool:
    return isinstance(x, (int, float))


def _is_whole(x: Any) -> bool:
    return isinstance(x, int) if _is_number(x) else x.dtype in (torch.int32, torch.int64)


class Scope:
    """The values that the statements of one method see. They reach the state only when asked to.

    Args:
        load: Gives a value that has not been read or written yet.
        units: What ``s.index`` calls the elements that the method runs over.

    Attributes:
        written: The variables that were set, with their values.
        advanced: The new values that numerical methods have found.
        shared_noise: A draw is one number for all elements.
    """

    def __init__(self, s: State, load: Callable[[State, Read], Any], units: str = "unit") -> None:
        self.s, self.load, self.units = s, load, units
        self.dt = s.dt
        self.stored = self.dt.dtype
        self.loaded: dict[Read, Any] = {}
        self.written: dict[str, Any] = {}
        self.advanced: dict[str, Any] = {}
        self.draws: dict[Any, Any] = {}
        self.shared_noise = False

    def read(self, what: Read) -> Any:
        source, name, pooling = what
        if source == "dt":
            return self.dt
        if source == "own" and not pooling and name in self.written:
            return self.written[name]
        if what not in self.loaded:
            self.loaded[what] = self.load(self.s, what)
        return self.loaded[what]

    def real(self, x: Any) -> Any:
        if _is_number(x):
            # Filling refuses a number that the type cannot hold, where adding makes it infinite.
            small = abs(x) < 6e4
            return torch.full_like(self.dt, x) if small else torch.zeros_like(self.dt) + float(x)
        return x if x.dtype == self.dt.dtype else x.to(self.dt.dtype)

    def whole(self, x: Any) -> Any:
        return torch.full_like(self.dt, int(x), dtype=torch.int64) if _is_number(x) else x

    def truth(self, x: Any) -> Any:
        x = self.real(x) if _is_number(x) else x
        return x if x.dtype == torch.bool else x != 0

    def typed(self, x: Any, kind: str) -> Any:
        if kind == "int":
            return (self.whole(x) if _is_whole(x) else self.real(x)).to(torch.int32)
        return self.truth(x) if kind == "bool" else self.real(x)

    def evaluate(self, formula: Formula, trying: Mapping[str, Any] | None = None) -> Any:
        """A tensor or a Python number. ``trying`` holds the values that a numerical method tries."""
        if formula[-1] == _NARROW:
            narrow, self.dt = self.dt, _in_float64(self.dt)
            result = self.evaluate(formula[:-1], trying)
            self.dt = narrow
            return self.real(result) if result.dtype.is_floating_point else result
        values: list[Any] = []
        for op, value, places in formula:
            args = [values[place] for place in places]
            if op == "number":
                result = int(value) if isinstance(value, bool) else value
            elif op == "read":
                tried = trying.get(value[1]) if trying and value == own(value[1]) else None
                result = self.read(value) if tried is None else tried
            elif op == "draw":
                result = self.draw(value, args)
            else:
                result = OPERATIONS[op].apply(*self.convert(op, args))
            values.append(result)
        return values[-1]

    def convert(self, op: str, args: list[Any]) -> list[Any]:
        takes = OPERATIONS[op].takes
        if takes == "truth":
            return [self.truth(x) for x in args]
        if op in COMPARISONS and self.dt.dtype != self.stored:
            # A time that was stored has lost digits, so the clock must lose the same to meet it.
            if any(not _is_number(x) and x.dtype == self.stored for x in args):
                return [x if _is_number(x) else x.to(self.stored) for x in args]
        first = [self.truth(args[0])] if op == "ite" else []
        args = args[len(first) :]
        whole = takes != "real" and op not in ("/", "^") and all(_is_whole(x) for x in args)
        if takes == "numbers":
            return args if whole else [x if _is_number(x) else self.real(x) for x in args]
        return first + [self.whole(x) if whole else self.real(x) for x in args]

    def uniform(self) -> Any:
        u = self.s.uniform()
        if not self.shared_noise:
            return u
        return self.s.sum(torch.where(self.s.index(self.units) == 0, u, 0.0))

    def normal(self) -> Any:
        return frame_of(self.s).normal(self.uniform(), self.uniform())

    def draw(self, identity: tuple[str, int], args: list[Any]) -> Any:
        """One value in a step, however often a numerical method or a function asks for it."""
        if identity not in self.draws:
            if identity[0] == "gamma":
                self.draws[identity] = self.gamma(self.real(args[0]))
            else:
                self.draws[identity] = self.normal() if identity[0] == "normal" else self.uniform()
        return self.draws[identity]

    def gamma(self, shape: Any) -> Any:
        """Marsaglia and Tsang's (2000) rejection method at ``shape + 1``, scaled back down."""
        d = shape + 2 / 3
        found = d
        for _ in range(_GAMMA_TRIES):
            z = self.normal()
            cube = (1 + z / torch.sqrt(9 * d)).clamp(min=1e-6) ** 3
            fits = torch.log(self.uniform()) < z * z / 2 + d * (1 - cube + torch.log(cube))
            found = torch.where(fits, d * cube, found)
        return found * torch.exp(torch.log(self.uniform()) / shape)


def pool(s: State, pooling: str, x: Any) -> Any:
    """One number for the layer, or for the senders or receivers."""
    x = x.to(s.dt.dtype)
    if pooling == "norm1":
        return s.sum(torch.abs(x))
    if pooling == "norm2":
        squares = s.sum(x * x)
        # The root has no finite gradient at 0.
        return torch.where(squares > 0, torch.sqrt(torch.where(squares > 0, squares, 1.0)), squares)
    return s.mean(x) if pooling == "mean" else s.max(x) if pooling == "max" else s.min(x)
