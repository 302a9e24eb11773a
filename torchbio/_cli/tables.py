"""Chooses the inputs and the targets among the columns of a table."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._core import check_input_finite
from .._support.errors import suggest
from ..io._cells import is_numeral
from ..io._header import Column
from ..io._labels import NO_LABEL, class_numbers, find_label, is_named_as_label, series
from ..io._patterns import read_table
from ..io._values import MISSING, Values, is_identifier
from .examples import (
    Data,
    Examples,
    Patterns,
    Wish,
    are_measurements,
    listed,
    note_left_out,
)

_TARGET_NAMES = ("output", "target", "out", "ecout")


def find_name(path: Path, wanted: str, names: list[str], what: str = "column") -> str:
    alike = [wanted] if wanted in names else [n for n in names if n.casefold() == wanted.casefold()]
    if len(alike) != 1:
        raise ValueError(f"{path} has no {what} {wanted!r}. {suggest(wanted, names)}")
    return alike[0]


def from_table(path: Path, wish: Wish) -> Examples | Patterns:
    values = read_table(path)
    if not values.grid.rows:
        raise ValueError(f"{path} has no rows.")
    columns = {column.name: column for column in values.columns}
    shaped = [name for name, column in columns.items() if column.shape and column.sigil != "$"]
    groups = {} if shaped else series(n for n, c in columns.items() if c.sigil != "$")
    groups = {stem: members for stem, members in groups.items() if stem not in columns}
    wanted = [*dict.fromkeys(find_name(path, n, [*columns, *groups]) for n in wish.targets)]
    if not wanted:
        label = find_label(values)
        if "input" in columns and "output" in columns and not columns["output"].shape:
            label = columns["output"]
        if label is None and not shaped:
            label = _last_numbers(values, groups)
        if label is not None:
            wanted = [label.name]
            wish.notes.append(f"The target is the column {label.name!r}. To choose, pass --target.")
    single = [name in columns and not columns[name].shape for name in wanted]
    if wanted and all(single):
        return _examples(path, values, [columns[name] for name in wanted], wish)
    if any(single) or wish.task:
        raise ValueError(f"{path}: patterns go with neither --task nor a --target of one column.")
    patterns = {name: values.read(columns[name]) for name in shaped}
    for stem, members in groups.items():
        members.sort(key=lambda name: [(len(n), n) for n in re.findall("[0-9]+", name)])
        units = [values.read(columns[name]) for name in members]
        if all(isinstance(unit, Tensor) for unit in units):
            patterns[stem] = torch.stack([torch.as_tensor(unit).float() for unit in units], 1)
            wish.notes.append(
                f"The columns {members[0]} to {members[-1]} are the pattern {stem!r}."
            )
    used = {*shaped, *(name for stem in patterns for name in groups.get(stem, ()))}
    _note_unused([name for name in columns if name not in used], wish)
    data = {name: x for name, x in patterns.items() if isinstance(x, Tensor)}
    if not data or (groups and len(data) < 2):
        raise ValueError(
            f"{path} holds neither patterns nor numbers with a label column. Name the column to "
            "learn with --target, or number the inputs and the targets: Input_0, ..., Output_0, ..."
        )
    return _patterns(path, data, wanted)


def _last_numbers(values: Values, groups: dict[str, list[str]]) -> Column | None:
    """A column of measurements to predict, unless the table ends in a pattern."""
    columns = [c for c in values.columns if not is_identifier(c.name)]
    numeric = [c for c in columns if isinstance(values.read(c, gaps=True), Tensor)]
    if len(numeric) < 2:
        return None
    named = next((c for c in numeric if is_named_as_label(c) or c.name in ("y", "Y")), None)
    ending = next((members for members in groups.values() if numeric[-1].name in members), None)
    return named or (None if ending and len(ending) < len(numeric) else numeric[-1])


def _note_unused(names: list[str], wish: Wish) -> None:
    if names:
        wish.notes.append(f"Not used as input: {listed(names)}.")


def _examples(path: Path, values: Values, targets: list[Column], wish: Wish) -> Examples:
    names, rows = [column.name for column in targets], values.grid.rows
    numeric = all(_holds_numbers(values, column) for column in targets)
    absent = NO_LABEL | MISSING if numeric else NO_LABEL
    cells = zip(*map(values.cells, targets), strict=True)
    gaps = [next((cell for cell in row if cell.lower() in absent), None) for row in cells]
    note_left_out(names, [gap for gap in gaps if gap is not None], wish)
    kept = [row for row, gap in zip(rows, gaps, strict=True) if gap is None]
    if not kept:
        raise ValueError(f"{path}: no row has a value for {listed(names)}.")
    values = Values(replace(values.grid, rows=kept), values.columns, values.given)
    known = np.array([values.read(c, gaps=True) if numeric else values.text(c) for c in targets]).T
    if are_measurements(names, known, wish):
        outputs = torch.from_numpy(known)
    else:
        outputs = torch.tensor(class_numbers(values, targets[0], None))
    others = [c for c in values.columns if c not in targets and not is_identifier(c.name)]
    read = {column.name: values.read(column, gaps=True) for column in others}
    features = {n: x.reshape(len(kept), -1) for n, x in read.items() if isinstance(x, Tensor)}
    if not features:
        raise ValueError(f"{path} has no column of numbers beside {listed(names)}.")
    for name, feature in features.items():
        if feature.isinf().any():
            line = kept[int(feature.isinf().any(1).nonzero()[0])].line
            raise ValueError(f"{path}, line {line}: {name!r} is not a finite number.")
    _note_unused([c.name for c in values.columns if c.name not in (*features, *names)], wish)
    return Examples(torch.cat([*features.values()], 1), outputs, names)


def _holds_numbers(values: Values, column: Column) -> bool:
    """A word among numbers is an error, unless they are a few classes such as 1, 2 and many."""
    cells = [cell for cell in values.cells(column) if cell.lower() not in NO_LABEL]
    words = any(not values.plain(cell) and not is_numeral(cell) for cell in set(cells))
    if words and 2 * len(set(cells)) <= len(cells):
        return False
    return isinstance(values.read(column, gaps=True), Tensor)


def _patterns(path: Path, columns: Data, wanted: list[str]) -> Patterns:
    for name, column in columns.items():
        check_input_finite(f"{path}: {name}", column)
    names, by_case = list(columns), {name.casefold(): name for name in columns}
    targets = [find_name(path, name, names, "column of patterns") for name in wanted]
    targets = targets or [by_case[name] for name in _TARGET_NAMES if name in by_case]
    if not targets:
        targets = (
            [n for n in names if n != by_case["input"]] if "input" in by_case else names[1:][-1:]
        )
    inputs = {name: x for name, x in columns.items() if name not in targets}
    if not inputs:
        raise ValueError(f"{path} has no column left to be the input.")
    # With one column there is nothing to associate it with but itself.
    return Patterns(
        inputs, {n: columns[n] for n in targets} or {f"{n} copy": x for n, x in inputs.items()}
    )
