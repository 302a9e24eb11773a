"""Turns a step's transcript into a function that gives the same bits with fewer calls.

What no step changes is computed once, and so is what a step computes twice. What nobody reads is
dropped, and a result that is only copied to a buffer is written there at once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import torch

from ..._core import RowCursor
from .transcript import Line, Transcript, Value, frozen, rebuilt, values_in

_BINARY = {"add", "sub", "mul", "div", "lt", "le", "gt", "ge", "eq", "ne"}
_TAKE_OUT = {"add", "sub", "mul", "div", "lerp", "addcmul", "clamp", "maximum", "minimum"}
_WIDE = (torch.float32, torch.float64)


def _without_repeats(transcript: Transcript) -> Transcript:
    same: dict[Value, Value] = {}
    seen: dict[Hashable, Line] = {}
    writes: dict[Value, int] = {line.writes: 0 for line in transcript.lines if line.writes}
    lines = []

    def first(x: Any) -> Any:
        return same.get(x, x) if isinstance(x, Value) else x

    for old in transcript.lines:
        kwargs = {key: rebuilt(x, first) for key, x in old.kwargs.items()}
        line = replace(old, args=rebuilt(old.args, first), kwargs=kwargs)
        made = list(values_in(line.result))
        for value in made:
            value.base = first(value.base)
        if line.writes is not None:
            writes[line.writes] += 1
        elif not any(value in writes for value in made):
            # A view shows whatever is in its memory, so writes to that do not make it another.
            ages = [writes.get(x.memory) for x in line.reads() if not _is_view(line)]
            key = (line.function, frozen((line.args, *kwargs.items())), line.grad, *ages)
            if seen.setdefault(key, line) is not line:
                same.update(zip(made, values_in(seen[key].result), strict=True))
                continue
        lines.append(line)
    rebound = [(slot, first(value)) for slot, value in transcript.rebound]
    return replace(transcript, lines=lines, rebound=rebound)


def _is_view(line: Line) -> bool:
    made = list(values_in(line.result))
    return bool(made) and all(x.base is not None and not x.requires_grad for x in made)


def _needed(transcript: Transcript) -> list[Line]:
    wanted, lines = {value for _, value in transcript.rebound}, []
    for line in reversed(transcript.lines):
        if line.writes is not None or wanted.intersection(values_in(line.result)):
            wanted.update(line.reads())
            lines.append(line)
    return lines[::-1]


def _hoisted(lines: list[Line], fixed: set[Value]) -> tuple[list[Line], list[Line]]:
    """The lines to run once, and those for each step. Adds the results of the first to ``fixed``."""
    written = {line.writes for line in lines}
    once, each = [], []
    for line in lines:
        reads, made = line.reads(), list(values_in(line.result))
        steady = _is_view(line) or not any(x.memory in written for x in (*reads, *made))
        if line.writes is None and steady and fixed.issuperset(reads):
            once.append(line)
            fixed.update(made)
        else:
            each.append(line)
    return once, each


def _with_tensors(line: Line) -> Line:
    """On the CPU, making a tensor of a Python number costs more than a small operation does."""
    if line.name == "rsub" and len(line.args) == 2 and not line.kwargs:
        line = replace(line, name="sub", function=torch.sub, args=line.args[::-1])
    is_where = line.function is torch.where
    operands = line.args[is_where:]
    types = {x.layout[2] for x in operands if isinstance(x, Value)}
    if not (is_where or line.name in _BINARY) or line.kwargs or len(types) != 1:
        return line
    (dtype,) = types
    kinds = (int, float) if dtype in _WIDE else (int,) if dtype == torch.int64 else ()

    def tensor(x: Any) -> Any:
        if type(x) not in kinds or (dtype == torch.int64 and line.name == "div"):
            return x
        return torch.tensor(x, dtype=dtype, device="cpu")

    return replace(line, args=line.args[:is_where] + tuple(map(tensor, operands)))


def _written_directly(lines: list[Line], fixed: set[Value]) -> list[Line]:
    makers = {line.result: n for n, line in enumerate(lines) if isinstance(line.result, Value)}
    makers = {value: n for value, n in makers.items() if value.base is None}
    touches: dict[Value, list[int]] = {}
    for n, line in enumerate(lines):
        for memory in {x.memory for x in line.reads()}:
            touches.setdefault(memory, []).append(n)
    written = [line.writes for line in lines]
    kept = dict(enumerate(lines))
    homes: dict[Value, Value] = {}  # The buffers in which results now lie.
    for n, line in enumerate(lines):
        if line.name != "copy_" or line.args[0] not in fixed or line.args[1] not in makers:
            continue
        buffer, value = line.args
        start = makers[value]
        maker = lines[start]
        tensors = all(isinstance(x, Value | torch.Tensor) for x in maker.args)
        able = maker.name in _TAKE_OUT or (maker.function is torch.where and tensors)
        # The buffer changes sooner, so none may look meanwhile; and it must last as the value would.
        meanwhile = any(start < at < n for at in touches[buffer.memory])
        spoilt = buffer.memory in written[n + 1 : touches[value][-1] + 1] or value in written
        views = (x for x in maker.reads() if x is not buffer and x not in homes)
        overlaps = any(homes.get(x.memory, x.memory) is buffer.memory for x in views)
        if able and value.layout == buffer.layout and not (meanwhile or spoilt or overlaps):
            function, kwargs = getattr(torch, maker.name), {**maker.kwargs, "out": buffer}
            kept[start] = replace(maker, function=function, kwargs=kwargs)
            del kept[n], makers[value]
            homes[value] = buffer.memory
            touches[buffer.memory] += [start, *touches[value]]
    return list(kept.values())


class _Source:
    """Python text, and the objects that it names."""

    def __init__(self) -> None:
        self.objects: dict[str, Any] = {"grad": torch.set_grad_enabled}
        self.names: dict[Value, str] = {}
        self.count = 0

    def object(self, thing: Any) -> str:
        self.objects[f"o{len(self.objects)}"] = thing
        return f"o{len(self.objects) - 1}"

    def new(self, value: Value, free: list[str]) -> str:
        self.count += 1
        self.names[value] = free.pop() if free else f"v{self.count}"
        return self.names[value]

    def text(self, tree: Any) -> str:
        if type(tree) in (tuple, list):
            inside = "".join(self.text(branch) + ", " for branch in tree)
            return f"({inside})" if type(tree) is tuple else f"[{inside}]"
        return self.names[tree] if isinstance(tree, Value) else self.object(tree)

    def fetch(self, value: Value) -> str:
        origin = value.origin
        if isinstance(origin, tuple):
            return f"{self.new(value, [])} = {self.object(origin[0])}[{origin[1]!r}]"
        return f"{self.new(value, [])} = {self.object(origin)}" + ".current()" * (
            isinstance(origin, RowCursor)
        )

    def calls(self, lines: list[Line], keep: set[Value], grad: bool) -> list[str]:
        """A name is used again once its value is dead, which frees that one's memory."""
        last = {value: line for line in lines for value in line.reads()}
        texts, mode = [], grad
        free: list[str] = []
        for line in lines:
            texts += [f"grad({line.grad})"] * (line.grad != mode)
            mode = line.grad
            named = [f"{key}={self.text(x)}" for key, x in line.kwargs.items()]
            call = (
                f"{self.object(line.function)}({', '.join([*map(self.text, line.args), *named])})"
            )
            dead = (x for x in dict.fromkeys(line.reads()) if last[x] is line and x not in keep)
            free += [self.names[value] for value in dead]
            targets = ", ".join(self.new(value, free) for value in values_in(line.result))
            targets += "," * isinstance(line.result, tuple)
            texts.append(f"{targets} = {call}" if targets else call)
        return texts + [f"grad({grad})"] * (mode != grad)


@functools.lru_cache(maxsize=32)
def _compiled(text: str) -> Any:
    return compile(text, "<replayed step>", "exec")


def shorten(
    transcript: Transcript, moving: list[RowCursor], *, on_cpu: bool
) -> Callable[[], Callable[[], None]]:
    """A function that does what is needed once, and returns the function that takes a step.

    Args:
        transcript: It is used up.
        moving: The cursors that advance between steps.
        on_cpu: Elsewhere a Python number travels with the kernel, and costs nothing.
    """
    grad = torch.is_grad_enabled()
    transcript = _without_repeats(transcript)
    changing = {(id(home), name) for (home, name), _ in transcript.rebound}

    def is_fixed(origin: Any) -> bool:
        if isinstance(origin, tuple):
            return (id(origin[0]), origin[1]) not in changing
        return not any(origin is cursor for cursor in moving)

    fixed = {value for value in transcript.inputs if is_fixed(value.origin)}
    once, each = _hoisted(_needed(transcript), fixed)
    each = [_with_tensors(line) for line in each] if on_cpu else each
    each = each if grad else _written_directly(each, fixed)
    source = _Source()
    opening = [source.fetch(value) for value in transcript.inputs if value in fixed]
    opening += source.calls(once, fixed, grad)
    step = [source.fetch(value) for value in transcript.inputs if value not in fixed]
    step += source.calls(each, fixed | {value for _, value in transcript.rebound}, grad)
    for (home, name), value in transcript.rebound:
        step.append(f"{source.object(home)}[{name!r}] = {source.text(value)}")
    body = [*opening, "def step():", *("    " + text for text in step), "return step"]
    exec(_compiled("\n    ".join(["def begin():", *body])), source.objects)
    begin: Callable[[], Callable[[], None]] = source.objects.pop("begin")
    return begin
