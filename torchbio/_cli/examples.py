"""What every kind of data becomes, before a network is built for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

Data = dict[str, Tensor]
_FEW_CLASSES = 20
_ROWS_PER_CLASS = 5


@dataclass
class Wish:
    """What the user asked for, and what is to be said about all that was chosen for them."""

    targets: list[str]
    task: str | None = None
    notes: list[str] = field(default_factory=list)


@dataclass
class Examples:
    """Inputs, each with a class or with numbers to predict.

    Attributes:
        inputs: Features ``[rows, n]``, which are NaN where missing, or images ``[rows, height, width]``.
        outputs: Whole class numbers ``[rows]``, or real numbers ``[rows, targets]``.
        targets: The names of those.
        tests: How many rows at the end the data itself holds out.
    """

    inputs: Tensor
    outputs: Tensor
    targets: list[str]
    tests: int = 0


@dataclass
class Patterns:
    """Columns of activity, to be associated."""

    inputs: Data
    targets: Data


def listed(names: Sequence[Any], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (
        ", ".join(repr(name) if isinstance(name, str) else f"{name:g}" for name in names[:most])
        + more
    )


def are_measurements(names: list[str], values: np.ndarray, wish: Wish) -> bool:
    """Whether known targets ``[rows, len(names)]`` are to be predicted as numbers. It says which."""
    numeric = values.dtype.kind in "biuf"
    if not len(values):
        raise ValueError(f"no row has a value for {listed(names)}.")
    if names[1:] and (not numeric or wish.task == "classify"):
        raise ValueError(f"only one column can hold the classes, not {listed(names)}.")
    if wish.task == "regress" and not numeric:
        raise ValueError(f"{listed(names)} holds text, so there are no numbers to predict.")
    if numeric and np.isinf(values).any():
        raise ValueError(f"{listed(names)} holds an infinite value.")
    distinct = np.unique(values)
    measured = wish.task == "regress" or bool(names[1:])
    if numeric and wish.task is None and not measured:
        numbers = distinct.astype(float)
        counted = numbers[-1] - numbers[0] < len(numbers)
        repeated = len(values) >= _ROWS_PER_CLASS * len(numbers)
        many = len(numbers) > _FEW_CLASSES and not (counted and repeated)
        measured = (
            many or bool((numbers % 1).any()) or 2 * len(numbers) > len(values) + _ROWS_PER_CLASS
        )
    if len(distinct) < 2:
        raise ValueError(f"{listed(names)} is the same in every row, so there is nothing to learn.")
    other = "" if wish.task or names[1:] or not numeric else " To choose, pass --task."
    if measured:
        span = f"from {distinct[0]:g} to {distinct[-1]:g}"
        wish.notes.append(f"Predicting {listed(names)} as numbers, {span}.{other}")
    else:
        shown = listed(distinct.tolist())
        wish.notes.append(f"Learning {listed(names)} as {len(distinct)} classes: {shown}.{other}")
    return measured


def as_outputs(names: list[str], values: np.ndarray, wish: Wish) -> Tensor:
    if are_measurements(names, values, wish):
        return torch.from_numpy(values.astype(float))
    return torch.from_numpy(np.unique(values.ravel(), return_inverse=True)[1].astype(np.int64))


def note_left_out(names: list[str], gaps: Sequence[str], wish: Wish) -> None:
    """``gaps`` is what stands in the place of each target that is missing."""
    if gaps:
        spelt = ", ".join(sorted({gap or "an empty cell" for gap in gaps}))
        wish.notes.append(
            f"Left out {len(gaps):,} rows in which {listed(names)} is missing ({spelt})."
        )
