"""The making of parts: their arguments, and the end of their construction."""

from __future__ import annotations

import inspect
from abc import ABCMeta
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from .._support.devices import default_device
from .._support.errors import suggest


class Sealing(ABCMeta):
    """Catches misspelt arguments, and marks the end of construction."""

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's arguments, which ``inspect`` would otherwise take from ``__call__``."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])

    def _make(cls, /, *args: Any, **kwargs: Any) -> Any:
        device = default_device()
        if device.type != "cpu":  # Connections are drawn, and constants checked, on the host.
            with torch.device("cpu"):
                part = cls(*args, **kwargs)
            # A part without a shape moves later, together with its layer or projection.
            return part if part._geometry is None else part.to(device)
        try:
            with torch.inference_mode(False):
                part = super().__call__(*args, **kwargs)
        except TypeError as error:
            signatures = [inspect.signature(c.__init__) for c in cls.__mro__[:-2]]  # type: ignore[misc]
            named = (
                p for s in signatures for p in s.parameters.values() if "VAR" not in p.kind.name
            )
            known = list({p.name: None for p in named if p.name != "self"})
            for name in kwargs:
                if name not in known and f"keyword argument {name!r}" in str(error):
                    message = f"{cls.__name__} has no argument {name!r}. {suggest(name, known)}"
                    raise TypeError(message) from None
            raise
        part._seal()
        return part

    if not TYPE_CHECKING:  # An editor that saw this would show it in place of the constructor.
        __call__ = _make


def optional_part(what: str, given: Any, kind: type[nn.Module], default: Callable[[], Any]) -> Any:
    """Read an argument that takes a part, True for the usual one, or False or None for none."""
    if given is True:
        return default()
    if given is None or given is False or isinstance(given, kind):
        return None if given is False else given
    if isinstance(given, type):
        raise TypeError(f"{what} takes an instance: write {given.__name__}(), with brackets.")
    raise TypeError(f"{what} takes an instance of {kind.__name__}, not {given!r}.")


def overrides(part: Any, base: type, method: str) -> bool:
    return part is not None and getattr(type(part), method) is not getattr(base, method)
