"""Tells who wrote the operation that is being traced, which decides how it may be rounded.

The library's own equations were written for both engines, and take every short cut. Those of a user
must give what torch gives wherever that is exact. They may take short cuts only in a derivative, whose
integral is an approximation anyway.
"""

from __future__ import annotations

import functools
import sys
from enum import IntEnum
from types import FrameType

from ..._core import is_text, is_users

_PACKAGE = __name__.partition(".")[0] + "."
# These pass on what their caller asks for.
_GO_BETWEENS = tuple(_PACKAGE + name for name in ("_core", "_engine.graph", "_numerics.duals"))
_ADJOINTS, _INTEGRATION = _PACKAGE + "_engine.graph.adjoints", _PACKAGE + "_numerics.integration"


class Author(IntEnum):
    LIBRARY = 0
    USER = 1
    TEXT = 2  # A user, in equation text.
    DERIVATIVE = 3  # A user, in a function that a numerical method is integrating.

    @property
    def is_exact(self) -> bool:
        """Whether a quotient or a power is exact even where it leads to no jump."""
        return self in (Author.USER, Author.TEXT)


@functools.cache
def _author_of(name: str) -> Author | None:
    """Tell who wrote a Python module, or None if it only passes on what its caller asks for."""
    if is_users(name) or is_text(name):
        return Author.USER if is_users(name) else Author.TEXT
    own = name == _ADJOINTS or (name.startswith(_PACKAGE) and not name.startswith(_GO_BETWEENS))
    return Author.LIBRARY if own else None


def author() -> Author:
    frame: FrameType | None = sys._getframe(1)
    found = Author.LIBRARY
    while frame is not None:
        name = frame.f_globals.get("__name__") or ""
        if found:
            if name == _INTEGRATION:
                return Author.DERIVATIVE
        elif (who := _author_of(name)) is not None:
            if not (found := who):
                break
        frame = frame.f_back
    return found
