"""The two engines. They run scripts of operations, and know no model by name."""

from .control import Control
from .eager.replaying import is_hooked
from .graph import operations  # noqa: F401  It gives symbols their operations.
from .graph.values import Unfusable
from .runner import Runner, obstacle_for
from .trust import trust

__all__ = ["Control", "Runner", "Unfusable", "is_hooked", "obstacle_for", "trust"]
