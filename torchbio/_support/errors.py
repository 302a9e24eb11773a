"""Wording shared by error messages."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Iterable


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = [n for n in known if not n.startswith("_")]
    lowered = {n.lower(): n for n in names}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {lowered[nearest[0]]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "There is none to choose from."


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{what} is {value!r}, which is unknown. {suggest(value, choices)}")


def callers_level() -> int:
    """The ``stacklevel`` at which a warning points to the user's own line."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchbio."):
        level, frame = level + 1, frame.f_back
    return level


def check_count(what: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise ValueError(f"{what} must be a whole number of at least {minimum}, not {value!r}.")
