"""The two engines. They run scripts of operations, and know no model by name."""

from .control import Control, check_finite
from .graph import operations  # noqa: F401  It gives symbols their operations.
from .graph.values import Unfusable
from .runner import Runner, obstacle_for
from .trust import trust

__all__ = ["Control", "Runner", "Unfusable", "check_finite", "obstacle_for", "trust"]
