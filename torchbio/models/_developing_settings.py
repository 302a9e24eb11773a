"""The switches and constants of the developing network."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from .._core import State
from .._support.errors import suggest

Amount = float | Callable[[State], Tensor]

PRESETS: dict[str, dict[str, Any]] = {
    "source": {},
    "paper": {
        "signs": "node",
        "excitatory": 2 / 3,
        "sticky": False,
        "rounding": "nearest",
        "moving_centres": True,
        "mirrored_priming": False,
    },
}
_CHOICES = {"signs": ("synapse", "node"), "rounding": ("truncate", "nearest")}
_SHARES = ("excitatory", "output_excitatory", "priming")
_POSITIVE = ("slots", "axon_spread", "synapse_spread", "max_interval")
_WHOLE = ("slots", "max_interval", "first_draws", "candidates")
_AMOUNTS = ("growth", "loss", "decay")


@dataclass(frozen=True)
class Settings:
    """With the values of the ``"source"`` preset. docs/growth.md explains each."""

    signs: str = "synapse"
    excitatory: float = 0.5
    sticky: bool = True
    rounding: str = "truncate"
    moving_centres: bool = False
    pruning_moves_centres: bool = False
    mirrored_priming: bool = True
    priming: float = 0.5
    slots: int = 8
    axon_spread: float = 4.0
    synapse_spread: float = 2.0
    first_draws: tuple[int, int] = (1, 4)
    candidates: tuple[int, int] = (5, 9)
    first_strength: tuple[float, float] = (0.75, 1.25)
    new_strength: tuple[float, float] = (0.5, 1.0)
    output_strength: tuple[float, float] = (0.75, 1.75)
    output_excitatory: float = 0.8
    threshold: float = 1.0
    lr: float = 1.0
    growth: Amount = 0.1
    loss: Amount = 0.1
    decay: Amount = 0.05
    w_min: float = 0.25
    w_max: float = 1.75
    fatigue: float = 0.0
    recovery: float = 0.08
    max_interval: int = 1

    @classmethod
    def of(cls, preset: str, changes: dict[str, Any]) -> Settings:
        if preset not in PRESETS:
            raise ValueError(
                f"DevelopingNetwork: preset must be 'source' or 'paper', not {preset!r}."
            )
        names = [field.name for field in fields(cls)]
        for name in changes.keys() - names:
            raise TypeError(f"DevelopingNetwork has no setting {name!r}. {suggest(name, names)}")
        return cls(**(PRESETS[preset] | changes))

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if wanted := _fault(field.name, value, field.default):
                raise ValueError(
                    f"DevelopingNetwork: {field.name} must be {wanted}, not {value!r}."
                )
        if self.w_min > self.w_max:
            raise ValueError(
                f"DevelopingNetwork: w_min is {self.w_min}, above w_max, {self.w_max}."
            )


def _fault(name: str, value: Any, default: Any) -> str | None:
    """What a setting should be, if it is not."""

    def fits(x: Any) -> bool:
        kind = Integral if name in _WHOLE else Real
        if isinstance(x, bool) or not isinstance(x, kind) or not 0 <= float(x) < math.inf:
            return False
        return not (name in _POSITIVE and x == 0) and not (name in _SHARES and float(x) > 1)

    number = "whole number" if name in _WHOLE else "number"
    if name in _CHOICES:
        return None if value in _CHOICES[name] else " or ".join(map(repr, _CHOICES[name]))
    if isinstance(default, bool):
        return None if isinstance(value, bool) else "True or False"
    if isinstance(default, tuple):
        pair = isinstance(value, tuple | list) and len(value) == 2 and all(map(fits, value))
        return None if pair and value[0] <= value[1] else f"(least, most), two {number}s from 0 up"
    if fits(value) or (name in _AMOUNTS and callable(value)):
        return None
    span = "above 0" if name in _POSITIVE else "from 0 to 1" if name in _SHARES else "from 0 up"
    return f"a {number} {span}" + ", or a function" * (name in _AMOUNTS)
