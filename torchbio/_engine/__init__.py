"""The two engines. They run scripts of operations, and know no model by name."""

from . import _operations  # noqa: F401  It gives symbols their operations.
from ._control import Control
from ._replaying import is_hooked
from ._runner import Runner
from ._symbols import Unfusable

__all__ = ["Control", "Runner", "Unfusable", "is_hooked"]
