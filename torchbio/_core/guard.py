"""Lets one thread at a time use a network, and keeps code that a step calls from pulling it apart.

Kernels work on raw addresses without the interpreter's lock. So whatever runs modules, or changes
their tensors, holds their guard. A network has one for all its members, and a lone module has its own.
"""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import torch

_Method = TypeVar("_Method", bound=Callable[..., Any])

_LOOK_EVERY = 0.05  # Seconds between two looks at what the thread that has the guard is doing.
_PATIENCE = 100  # After so many looks at a thread that is itself waiting, give up.


class Guard:
    """A lock that its thread may take again. A copy or pickle of it is a new one.

    Attributes:
        stepping: An engine is running, so any call from its thread comes from within a step.
    """

    def __init__(self) -> None:
        self.lock, self.stepping = threading.RLock(), False
        self.holders: list[int] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Guard, ()

    def __enter__(self) -> None:
        if self.lock.acquire(False) or self.wait():
            self.holders.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        if self.holders[-1] == threading.get_ident():
            self.holders.pop()
            self.lock.release()

    def holders_frame(self) -> Any:
        """Return the innermost frame of the thread that has the lock, if there is one."""
        return next(map(sys._current_frames().get, self.holders[:1]), None)

    def wait(self) -> bool:
        """Take the lock, unless its holder is waiting for us, or was left behind by a fork.

        On a GPU, a hook's backward pass runs on a thread of autograd. That goes on without the lock.
        """
        last: Any = None
        looks = 0
        of_autograd = isinstance(threading.current_thread(), threading._DummyThread)
        while True:
            frame = self.holders_frame()
            if frame is None:
                stuck = bool(self.holders)
            elif of_autograd and frame.f_code.co_name == "_engine_run_backward":
                return False
            else:
                stuck = frame is last and frame.f_globals.get("__name__") in ("threading", __name__)
            last, looks = frame, looks + 1 if stuck else 0
            if looks >= _PATIENCE:
                raise RuntimeError(
                    "The network is in use by another thread, which is itself waiting. A hook must "
                    "not wait for a thread that uses its network."
                )
            if self.lock.acquire(timeout=_LOOK_EVERY):
                return True

    def refuse_within_step(self, what: str) -> None:
        if self.stepping:
            raise RuntimeError(
                f"{what} is not possible while the network is running a step, as from a growth rule "
                "or a module's hook. Do it between runs, or from a Trainer's hook."
            )


class Holding:
    """Holds the guards of several components, taken in one order so that no two threads cross.

    Args:
        between_steps: What is about to be done, if that must not happen within a step.
    """

    def __init__(self, components: Iterable[Any], between_steps: str = "") -> None:
        self.guards = sorted({component._geometry.guard for component in components}, key=id)
        self.between_steps = between_steps
        self.held: list[Guard] = []

    def __enter__(self) -> None:
        try:
            for guard in self.guards:
                guard.__enter__()
                self.held.append(guard)
                if self.between_steps:
                    guard.refuse_within_step(self.between_steps)
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        while self.held:
            self.held.pop().__exit__()


def guarded(between_steps: str = "") -> Callable[[_Method], _Method]:
    """Make a method hold its object's ``_guard``, if there is one. The argument is as in ``Holding``."""

    def decorate(method: _Method) -> _Method:
        def holding(self: Any, /, *args: Any, **options: Any) -> Any:
            if torch.compiler.is_compiling() or (guard := self._guard) is None:
                return method(self, *args, **options)
            with guard:
                if between_steps:
                    guard.refuse_within_step(between_steps)
                return method(self, *args, **options)

        # `torch.compile` keeps a limited number of graphs for each code object.
        holding.__code__ = holding.__code__.replace(co_name=method.__name__)
        return cast(_Method, functools.wraps(method)(holding))

    return decorate
