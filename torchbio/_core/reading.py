"""Finds a user's own code in a part, and the Python values that this code can read.

Tracing writes such values into generated code, so the engine must notice when one changes. The search
starts at the methods and functions that the library may call. It follows every name that their byte
code mentions, through globals, closures and attributes, and goes into every container on the way. A
part with no code of a user's in it yields nothing, and so costs nothing.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import inspect
import itertools
import random
import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .modes import is_hooked, write_count
from .part import Part

_LIBRARIES = {__name__.partition(".")[0], "torch", "numpy", "scipy", *sys.stdlib_module_names}
_SEQUENCES = (list, tuple, set, frozenset, deque)
_PLAIN = (int, str, bytes, type(None))
_LOGGING = ("append", "extend")  # A list that is only added to is not read.
_UNCALLED = ("init", "post_init", "repr", "str", "eq", "hash", "setattr", "getstate", "setstate")
# A larger tensor is judged by torch's count of its writes. Other containers have no such count.
_MOST_ENTRIES = 4096
_MISSING = object()
_OF_TORCH = frozenset(vars(nn.Module()))


def is_users(module_name: str | None) -> bool:
    """Tell whether a Python module is none of ours, torch's, NumPy's or Python's own."""
    return (module_name or "").partition(".")[0] not in _LIBRARIES


def is_text(module_name: str) -> bool:
    """Tell whether a Python module is one that carries out a user's equation text."""
    return module_name.split(".")[:2] == [__name__.partition(".")[0], "equations"]


def _is_users_class(kind: type) -> bool:
    """A class that was made by a call, and not by a statement, takes its maker's module for its own."""
    made = (
        kind.__module__ in ("abc", "types")
        and kind not in vars(sys.modules[kind.__module__]).values()
    )
    return made or is_users(kind.__module__)


class _Code(NamedTuple):
    variables: frozenset[str]  # The globals and the variables of closures that it reads.
    names: frozenset[str]  # The attributes that it reads, and its strings, which may name more.
    augments: bool  # It has an assignment such as `+=`.
    logs: bool


@functools.lru_cache(maxsize=4096)
def _scanned(code: CodeType) -> _Code:
    inner = [_scanned(each) for each in code.co_consts if isinstance(each, CodeType)]
    lines = list(dis.get_instructions(code))
    variables: set[str] = set()
    names: set[str] = set()
    for line, after in itertools.pairwise(lines):
        loads = line.opname.startswith("LOAD_") and "FAST" not in line.opname
        if loads and isinstance(line.argval, str) and after.argval not in _LOGGING:
            is_variable = line.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME")
            (variables if is_variable else names).add(line.argval)
    augments = any(line.opname == "BINARY_OP" and line.argrepr.endswith("=") for line in lines)
    return _Code(
        frozenset(variables).union(*(each.variables for each in inner)),
        frozenset(names).union(*(each.names for each in inner)),
        augments or any(each.augments for each in inner),
        any(line.argval in _LOGGING for line in lines) or any(each.logs for each in inner),
    )


class _Same:
    """Equal to another that holds the very same object. Holding it keeps its id its own."""

    __slots__ = ("thing",)

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)


def _gist(x: Any) -> Any:
    """Equal for two values that equations cannot tell apart, short of looking inside an object."""
    if isinstance(x, _PLAIN):
        return type(x), x
    return x.hex() if isinstance(x, float) else _Same(x)


def _contents(x: Any) -> Hashable:
    if isinstance(x, Tensor):
        if x.is_cpu and x.numel() <= _MOST_ENTRIES:
            with contextlib.suppress(RuntimeError, TypeError):  # NumPy cannot show every tensor.
                return x.requires_grad, x.detach().numpy().tobytes()
        return x.requires_grad, write_count(x)
    if isinstance(x, np.ndarray):
        return x.tobytes()
    if len(x) > _MOST_ENTRIES:  # It has grown, which calls for a new search.
        return None
    return tuple(map(_gist, [*x, *x.values()] if isinstance(x, dict) else x))


def _size(x: Any) -> int:
    """Count the entries of a container that can change and does not count its changes."""
    if isinstance(x, np.ndarray):
        return x.size // 32  # Its entries are that much quicker to compare.
    return len(x) if isinstance(x, list | dict | set | deque) else 0


def _refill(container: Any, old: Any) -> None:
    if isinstance(container, Tensor | np.ndarray):
        with torch.no_grad():
            container[...] = old
    else:
        container.clear()
        (container.update if isinstance(container, dict | set) else container.extend)(old)


def _generator_state(x: Any) -> tuple[Callable[[], Any], Callable[[Any], Any]] | None:
    """How to get and to set the state of a generator of random numbers, if this is one."""
    if isinstance(x, np.random.Generator):
        bits = x.bit_generator
        return lambda: bits.state, lambda state: setattr(bits, "state", state)
    if isinstance(x, random.Random) and not isinstance(x, random.SystemRandom):
        return x.getstate, x.setstate
    if isinstance(x, torch.Generator | np.random.RandomState):
        return x.get_state, x.set_state
    return None


def _digest(state: Any) -> str:
    with np.printoptions(threshold=sys.maxsize):
        return repr(state.tolist() if isinstance(state, Tensor) else state)


class Reads:
    """What the user's code in some modules can read, beside their declared variables.

    Attributes:
        found: Whether there is any such code.
        augments: Whether it has an assignment such as ``+=``.
        names: The attributes that it mentions.
        overlooks: Whether it reaches a container that is too large to compare before each run.
        logs: Whether it may add to a list.
        strangers: The state of parts that it can reach other than through a ``State``, with labels.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self.found = self.augments = self.logs = self.overlooks = False
        self.strangers: list[tuple[str, Tensor]] = []
        self.names: set[str] = set()
        self._seen: dict[int, Any] = {}
        self._holders: list[tuple[Any, set[str], bool]] = []
        self._cells: list[Any] = []
        self._slots: list[tuple[Any, str]] = []  # A mapping, and a key that it need not have.
        self._fields: list[tuple[Any, str]] = []  # An object with `__slots__`, and one of them.
        self._containers: list[Any] = []
        self._modules: list[nn.Module] = []
        self._generators: list[tuple[Callable[[], Any], Callable[[Any], Any]]] = []
        self._waiting: list[Any] = []
        for module in modules:
            self._enter(module)
        while self._waiting or any(self.names - tried for _, tried, _ in self._holders):
            while self._waiting:
                self._visit(self._waiting.pop())
            for holder, tried, traced in self._holders:
                for name in sorted(self.names - tried):
                    tried.add(name)
                    self._look_up(holder, name, traced)
        self.watches = bool(self._cells or self._slots or self._containers or self._modules)

    def values(self) -> Hashable:
        """Changes whenever one of the values does."""
        return (
            *[_gist(home.get(name, _MISSING)) for home, name in self._slots],
            *[_gist(getattr(holder, name, _MISSING)) for holder, name in self._fields],
            *[_gist(cell.cell_contents) for cell in self._cells],
            *map(_contents, self._containers),
            *map(is_hooked, self._modules),
        )

    def draws(self) -> list[str]:
        """Changes whenever a number is drawn from a generator that the code can reach."""
        return [_digest(get()) for get, _ in self._generators]

    def keep(self) -> Callable[[], None]:
        """Return a function that puts the values and generators back as they are now."""
        slots = [(home, name, home.get(name, _MISSING)) for home, name in self._slots]
        fields = [(holder, name, getattr(holder, name)) for holder, name in self._fields]
        cells = [(cell, "cell_contents", cell.cell_contents) for cell in self._cells]
        copies = [
            (x, _contents(x), x.detach().clone() if isinstance(x, Tensor) else x.copy())
            for x in self._containers
        ]
        states = [(put, get()) for get, put in self._generators]

        def restore() -> None:
            for home, name, old in slots:
                if isinstance(home, dict) and home.get(name, _MISSING) is not old:
                    home.pop(name) if old is _MISSING else home.update({name: old})
            for holder, name, old in (*fields, *cells):
                if getattr(holder, name) is not old:
                    setattr(holder, name, old)
            for container, contents, old in copies:
                if _contents(container) != contents:
                    _refill(container, old)
            for put, state in states:
                put(state)

        return restore

    def _enter(self, module: nn.Module) -> None:
        """Start from a module that tracing replaces by a stand-in, whose tensors are symbols."""
        classes = type(module).__mro__
        own = [each for each in classes if _is_users_class(each)]
        called = {n for each in classes if each not in own for n in vars(each)} if own else ()
        for each in own:
            self._waiting += [x for n, x in vars(each).items() if n in called and n[:2] != "__"]
        if own:
            self._holders.append((module, set(), True))
        if not isinstance(module, Part) and not all(isinstance(m, Part) for m in module.children()):
            self._containers.append(module._modules)  # Only a part notes that it has a new child.
        self._waiting += [x for x in vars(module).values() if _may_be_users(x)]

    def _visit(self, x: Any) -> None:
        if isinstance(x, (*_PLAIN, float)) or x is _MISSING or id(x) in self._seen:
            return
        self._seen[id(x)] = x
        if generator := _generator_state(x):
            self._generators.append(generator)
        elif isinstance(x, FunctionType):
            self._read_function(x)
        elif _size(x) > _MOST_ENTRIES:
            self.overlooks = True
        elif isinstance(x, Tensor | np.ndarray):
            self._containers.append(x)
        elif isinstance(x, (dict, *_SEQUENCES)):
            self._containers += [] if isinstance(x, tuple | frozenset) else [x]
            self._waiting += x.values() if isinstance(x, dict) else x
        elif isinstance(x, functools.partial):
            self._waiting += [x.func, x.args, x.keywords]
        elif isinstance(x, property | functools.cached_property):
            self._waiting.append(x.fget if isinstance(x, property) else x.func)
        elif isinstance(x, MethodType | staticmethod | classmethod) or inspect.isroutine(x):
            self._waiting += [getattr(x, name, None) for name in ("__func__", "__self__")]
        else:
            self._holders.append((x, set(), False))
            # Python itself calls these, so no code names them.
            for each in type(x).__mro__:
                if _is_users_class(each):
                    special = (n for n in vars(each) if n[:2] == "__" and n[2:-2] not in _UNCALLED)
                    self._waiting += [f for n in special if callable(f := vars(each)[n])]
            if isinstance(x, nn.Module) and not isinstance(x, Part):
                self._modules.append(x)
                self.names.add("forward")
                for name in vars(x).keys() - _OF_TORCH:  # Torch's code may read any of them.
                    self._watch(vars(x), name)
                self._waiting += [x._parameters, x._buffers, x._modules]

    def _read_function(self, function: FunctionType) -> None:
        self._waiting.append(getattr(function, "__wrapped__", None))
        if not is_users(function.__globals__.get("__name__")):
            return
        code = _scanned(function.__code__)
        self.found, self.augments = True, self.augments or code.augments
        self.logs |= code.logs
        self.names |= code.names
        for name in sorted(code.variables & function.__globals__.keys()):
            self._watch(function.__globals__, name)
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            if name in code.variables and name != "__class__" and cell != type(cell)():
                self._cells.append(cell)
                self._waiting.append(cell.cell_contents)
        self._waiting += [function.__defaults__, function.__kwdefaults__]

    def _watch(self, home: Any, name: str) -> None:
        self._slots.append((home, name))
        self._waiting.append(home.get(name))

    def _look_up(self, holder: Any, name: str, traced: bool) -> None:
        """Watch all the places in which Python looks for an attribute."""
        members = getattr(holder, "__dict__", {})
        if isinstance(holder, ModuleType) and not is_users(holder.__name__):
            # Only its generators matter, such as the one behind `numpy.random.normal`.
            found = members.get(name)
            self._waiting.append(found if name == "random" else None)
            self._waiting += filter(_generator_state, [getattr(found, "__self__", None)])
            return
        if isinstance(holder, Part) and not traced and name in holder._variables:
            if holder._variables[name].kind == "constant":
                self._watch(holder._home(name), name)
            else:
                self.strangers.append((f"{holder._label}.{name}", holder._tensor(name)))
        elif isinstance(holder, nn.Module) and not traced and name in holder._modules:
            self._watch(holder._modules, name)
        classes = holder.__mro__ if isinstance(holder, type) else type(holder).__mro__
        homes = [vars(each) for each in classes if _is_users_class(each) and name in vars(each)]
        for home in homes:
            self._watch(home, name)
            if inspect.ismemberdescriptor(home[name]) and hasattr(holder, name):
                self._fields.append((holder, name))
                self._waiting.append(getattr(holder, name))
        if not isinstance(holder, type) and (homes or name in members) and name not in _OF_TORCH:
            self._watch(members, name)


def _may_be_users(x: Any) -> bool:
    """Tell whether an attribute of a module is something to call that may lead to a user's code."""
    if isinstance(x, MethodType):
        return _is_users_class(type(x.__self__)) or _may_be_users(x.__func__)
    if isinstance(x, FunctionType):
        return is_users(x.__globals__.get("__name__")) or hasattr(x, "__wrapped__")
    return isinstance(x, functools.partial) or (callable(x) and _is_users_class(type(x)))
