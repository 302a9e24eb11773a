"""Writes down the torch calls of one step, where it can be shown that they are all that it does."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._core import RowCursor
from ..graph.operations import OPERATIONS

Slot = tuple[dict[str, Any], str]  # A module's buffers or parameters, and a name among them.

# Their results depend on the arguments alone, and the shapes of those on no value.
_PURE = {
    *OPERATIONS,
    *("rsub", "rdiv", "rtruediv", "rpow", "rshift", "sum", "mean", "amax", "amin", "any", "all"),
    *("reshape", "view", "expand", "flatten", "unflatten", "narrow", "squeeze", "unsqueeze"),
    *("t", "T", "mT", "transpose", "permute", "movedim", "getitem", "flip", "cat", "stack", "pad"),
    *("arange", "new_full", "new_zeros", "new_ones", "index_select", "gather", "sort"),
    *("index_add", "index_copy", "index_put", "scatter_reduce", "broadcast_tensors", "unfold"),
    *("linear", "matmul", "contiguous", "conv1d", "conv2d", "conv3d"),
}
_IN_PLACE = {"copy_", "add_", "index_copy_"}
_QUERIES = {"shape", "dim", "size", "numel", "len", "dtype", "device", "requires_grad", "is_meta"}
_HARMLESS = {
    *_QUERIES,
    "_set_grad_enabled",
    "is_cuda",
    "is_floating_point",
    "promote_types",
    "untyped_storage",
}


@dataclass(eq=False)
class Value:
    """A tensor of the step.

    Attributes:
        layout: Its shape, strides and type.
        origin: The slot, cursor or tensor from outside that it is, unless a call made it.
        base: The value whose memory it shares, if any.
    """

    layout: tuple[tuple[int, ...], tuple[int, ...], torch.dtype]
    requires_grad: bool
    origin: Slot | RowCursor | Tensor | None = None
    base: Value | None = None

    @property
    def memory(self) -> Value:
        return self.base or self


@dataclass(eq=False)
class Line:
    """One call. In ``args``, ``kwargs`` and ``result``, tensors are replaced by values."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    grad: bool
    writes: Value | None = None

    def reads(self) -> list[Value]:
        return list(values_in((self.args, tuple(self.kwargs.values()))))


def values_in(tree: Any) -> Iterator[Value]:
    if isinstance(tree, Value):
        yield tree
    elif type(tree) in (tuple, list):
        for branch in tree:
            yield from values_in(branch)


def rebuilt(tree: Any, change: Callable[[Any], Any]) -> Any:
    """Nested tuples and lists, with each leaf changed."""
    if type(tree) in (tuple, list):
        return type(tree)([rebuilt(branch, change) for branch in tree])
    return change(tree)


def frozen(tree: Any) -> Hashable:
    """Equal for arguments that mean the same. 1, 1.0 and True do not, and nor do 0.0 and -0.0."""
    if type(tree) in (tuple, list):
        return tuple([frozen(branch) for branch in tree])
    return tree if isinstance(tree, Value) else repr(tree)


@dataclass
class Transcript:
    """
    Attributes:
        rebound: The slots that hold another tensor after the step.
    """

    lines: list[Line] = field(default_factory=list)
    inputs: list[Value] = field(default_factory=list)
    rebound: list[tuple[Slot, Value]] = field(default_factory=list)

    def gist(self) -> Any:
        """Equal for two transcripts of the same calls on the same things."""
        made = (value for line in self.lines for value in values_in(line.result))
        numbers = {value: f"#{n}" for n, value in enumerate((*self.inputs, *made))}

        def plain(tree: Any) -> Hashable:
            return frozen(rebuilt(tree, lambda x: numbers[x] if isinstance(x, Value) else x))

        def place(origin: Any) -> Hashable:
            return (id(origin[0]), origin[1]) if isinstance(origin, tuple) else id(origin)

        return (
            [place(value.origin) for value in self.inputs],
            [(x.function, plain((x.args, *x.kwargs.items())), x.grad) for x in self.lines],
            [(place(slot), numbers[value]) for slot, value in self.rebound],
        )


class _Listener(TorchFunctionMode):
    def __init__(self, slots: list[Slot], cursors: list[RowCursor]) -> None:
        super().__init__()
        # Holding the tensors keeps their ids their own.
        self.before = [(slot, slot[0][slot[1]]) for slot in slots]
        self.slots = {id(tensor): slot for slot, tensor in self.before}
        self.cursors = {id(cursor.rows): cursor for cursor in cursors}
        self.rows: dict[RowCursor, Value] = {}
        self.known: dict[int, tuple[weakref.ref[Tensor], Value]] = {}
        self.outside: list[tuple[weakref.ref[Tensor], Value]] = []
        self.owners: dict[torch.UntypedStorage, Value] = {}  # An input may be a view of the state.
        self.transcript = Transcript()
        self.sound = True

    def note(self, tensor: Tensor, **more: Any) -> Value:
        layout = (tuple(tensor.shape), tensor.stride(), tensor.dtype)
        value = Value(layout, tensor.requires_grad, **more)
        self.known[id(tensor)] = weakref.ref(tensor), value
        return value

    def take_in(self, tensor: Tensor, origin: Slot | RowCursor | None) -> Value:
        value = self.note(tensor, origin=origin, base=self.owners.get(tensor.untyped_storage()))
        self.owners[tensor.untyped_storage()] = value.memory
        self.transcript.inputs.append(value)
        return value

    def value(self, tensor: Any) -> Any:
        if not isinstance(tensor, Tensor):
            self.sound &= isinstance(tensor, _LITERALS)
            return tensor
        reference, value = self.known.get(id(tensor), (None, None))
        if reference is None or value is None or reference() is not tensor:
            value = self.take_in(tensor, self.slots.get(id(tensor)))
            if value.origin is None:
                self.outside.append((weakref.ref(tensor), value))
        # An autograd.Function gives its result a gradient unseen.
        self.sound &= value.requires_grad == tensor.requires_grad
        return value

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if any(not issubclass(kind, Tensor) for kind in types):
            return (
                NotImplemented  # A wrapper, such as a dual number, goes first. We hear its calls.
            )
        kwargs = kwargs or {}
        result, name = function(*args, **kwargs), getattr(function, "__name__", "")
        if name == "__get__":
            name = function.__self__.__name__
            function = _GETTERS.get(name)
        name = name.strip("_") if name.startswith("__") else name
        if self.sound and name not in _HARMLESS:
            self.hear(name, function, args, kwargs, result)
        return result

    def hear(self, name: str, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        if name == "getitem" and (cursor := self.cursors.get(id(args[0]))) is not None:
            if cursor not in self.rows:
                self.rows[cursor] = self.take_in(result, cursor)
            self.known[id(result)] = weakref.ref(result), self.rows[cursor]
            return
        given = rebuilt(args, self.value)
        named = {key: rebuilt(x, self.value) for key, x in kwargs.items()}
        line = Line(name, function, given, named, None, torch.is_grad_enabled())
        results = result if isinstance(result, tuple) else (result,)
        if name in _IN_PLACE:
            line.writes = given[0].memory
        elif not _is_pure(line) or not all(isinstance(x, Tensor) for x in results):
            self.sound = False
        elif args and result is args[0]:
            return  # Such as a cast to the type that it has.
        else:
            sources = [x for x in args if isinstance(x, Tensor)]
            made = tuple(self.note(x, base=self.base_of(x, sources)) for x in results)
            line.result = made if isinstance(result, tuple) else made[0]
        self.transcript.lines.append(line)

    def base_of(self, result: Tensor, sources: list[Tensor]) -> Value | None:
        memory = result.untyped_storage()
        shared = (self.value(x).memory for x in sources if x.untyped_storage() is memory)
        return next(shared, None)

    def finish(self) -> Transcript | None:
        transcript, kept = self.transcript, set()
        for (home, name), old in self.before:
            if home[name] is not old:
                transcript.rebound.append(((home, name), self.value(home[name])))
                kept.add(transcript.rebound[-1][1].memory)
        for reference, value in self.outside:
            value.origin = reference()
            self.sound &= value.origin is not None  # Or it was made by a call that we cannot hear.
        # What the step made and still lives went somewhere that a replay would miss, such as a list.
        # Under autograd there is no telling, since the graph holds on to values too.
        made = (value for r, value in self.known.values() if r() is not None)
        escaped = any(x.origin is None and x.memory not in kept for x in made)
        return transcript if self.sound and (torch.is_grad_enabled() or not escaped) else None


_LITERALS = (int, float, str, slice, type(None), type(...), torch.Size, torch.dtype, torch.device)
_GETTERS = {"T": lambda x: x.T, "mT": lambda x: x.mT}


def _is_pure(line: Line) -> bool:
    if line.name not in _PURE or "out" in line.kwargs or line.kwargs.get("inplace"):
        return False
    if line.name == "getitem":  # A mask gives a shape that depends on data.
        return all(index.layout[2] != torch.bool for index in line.reads()[1:])
    return line.name != "where" or len(line.args) + len(line.kwargs) > 1


def transcribe(
    step: Callable[[], None], slots: list[Slot], cursors: list[RowCursor]
) -> Transcript | None:
    """Take a step. The result is None if it did anything that a replay of its calls would not."""
    with _Listener(slots, cursors) as listener:
        step()
    return listener.finish()
