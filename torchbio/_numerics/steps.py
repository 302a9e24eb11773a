"""The one rule by which a duration becomes a whole number of steps."""

from __future__ import annotations

from typing import Any

import numpy as np

# A duration and a step that were each rounded to float32 have a quotient within this share of the true
# one. The slack is the same in float64, so that the type does not change the number of steps.
_SLACK, _MOST_SLACK = 2.0**-22, 2.0**-7


def nearest_step(steps: Any) -> Any:
    """Round a tensor, or what stands in for one, to whole numbers. Halves go up.

    What falls short of a half by no more than rounding counts as one: 0.15 / 0.1 is 1.4999999999999998.
    """
    whole = steps.floor()
    return whole + (steps - whole >= 0.5 - (steps * _SLACK).clamp(0.0, _MOST_SLACK))


def whole_steps(duration: Any, dt: float) -> Any:
    """The same rule for a number, which gives an ``int``, and for an array, which gives int64."""
    steps = np.asarray(duration, dtype=np.float64) / dt
    whole = np.floor(steps)
    whole += steps - whole >= 0.5 - np.clip(steps * _SLACK, 0.0, _MOST_SLACK)
    return whole.astype(np.int64) if np.ndim(whole) else int(whole)
