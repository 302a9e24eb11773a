"""A plain table of features and a label, as a classification task."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._cells import is_numeral
from ._errors import fault, shown
from ._header import Column
from ._values import MISSING, Values, is_identifier

_NAMES = ("label", "labels", "class", "target", "category", "species", "digit", "outcome", "output")
_SAMPLE = 100  # Rows that tell a column of text from one of numbers.
NO_LABEL = (MISSING - {"none"}) | {"nan"}
_MAYBE_LABEL = {"-", "na", "null"}  # These could also be classes, such as North America.


def _whole(values: Values, cell: str) -> int | None:
    number = values.plain(cell) if is_numeral(cell) else None
    return int(float(number)) if number and float(number).is_integer() else None


def _could_be_classes(values: Values, column: Column) -> bool:
    cells = set(values.cells(column))
    numerals = (cell for cell in cells if is_numeral(cell) and cell.lower() not in NO_LABEL)
    return all(_whole(values, cell) is not None for cell in numerals)


def is_named_as_label(column: Column) -> bool:
    return column.name.casefold() in _NAMES


def series(names: Iterable[str]) -> dict[str, list[str]]:
    """Columns that count through a stem, such as ``Output_0`` and ``Output_1``, by that stem."""
    found: dict[str, list[str]] = {}
    for name in names:
        stem = name.rstrip("])").rstrip("0123456789")
        if stem != name.rstrip("])") and (stem := stem.rstrip("0123456789_.,[( -")):
            found.setdefault(stem, []).append(name)
    return {stem: members for stem, members in found.items() if members[1:]}


def find_label(values: Values) -> Column | None:
    """The column of classes, where the table leaves little doubt."""
    columns = [column for column in values.columns if not is_identifier(column.name)]
    named = {column.name.casefold(): column for column in columns}
    if values.is_typed or "input" in named or len(columns) < 2:
        return None
    texts = {c.name: c for c in columns if not any(map(values.plain, values.cells(c, _SAMPLE)))}
    for name in _NAMES:
        if name in named:
            features = any(c.name not in texts and c is not named[name] for c in columns)
            return named[name] if features and _could_be_classes(values, named[name]) else None
    # Text that is the same in every row is a remark.
    remarks = {name for name, c in texts.items() if len(set(values.cells(c))) == 1}
    columns = [c for c in columns if c.name not in remarks]
    choices = [c for c in columns if c.name in texts]
    if len(columns) < 2 or len(choices) == len(columns):
        return None
    column = choices[0] if len(choices) == 1 else columns[-1]
    cells = values.cells(column)
    if column.name in texts:
        likely = column is columns[-1] or len(set(cells)) < len(cells)
    else:
        # One unit of a pattern is no label. Columns that are all numbered alike say nothing.
        groups = series(c.name for c in columns if c.name not in texts).values()
        unit = any(
            column.name in group and len(group) < len(columns) - len(texts.keys() - remarks)
            for group in groups
        )
        repeats = 2 <= len(set(cells)) <= len(cells) / 2
        likely = repeats and not unit and _could_be_classes(values, column)
    features = any(c.name not in texts and c is not column for c in columns)
    return column if likely and features else None


def named_label(values: Values, label: str | int) -> Column:
    columns = values.columns
    if isinstance(label, int):
        found = [columns[label]] if -len(columns) <= label < len(columns) else []
    else:
        found = [column for column in columns if column.name == label]
        found = found or [
            column for column in columns if column.name.casefold() == label.casefold()
        ]
    if len(found) != 1 or found[0].shape:
        names = [column.name for column in columns if not column.shape]
        cause = f"label={label!r} must name one of the columns {shown(names)}."
        raise fault(values.grid.path, values.grid.header.line, cause)
    return found[0]


def _canonical(label: str) -> str:
    """One spelling for labels that look the same: accents composed, and any kind of space plain."""
    return " ".join(unicodedata.normalize("NFKC", label).split())


def _check_distinct(values: Values, column: Column, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        key = _canonical(label)
        other = seen.setdefault(key.casefold().rstrip("."), key)
        if other != key and len(key) > 2:  # Letters and genotypes do differ by case alone.
            cause = (
                f"{shown(label)} is nearly the label {shown(other)}. Spell them alike or, if they "
                "are two classes, pass classes=."
            )
            raise values.fault(column, labels.index(label), cause)


def _check_classes(values: Values, column: Column, labels: list[str]) -> None:
    """Neither measurements nor missing values become classes without a word."""
    distinct = set(labels)
    if not _could_be_classes(values, column):
        if 2 * sum(map(is_numeral, distinct)) > len(labels):
            cause = (
                f"{shown(column.name)} holds measurements, not classes. Read the columns as they "
                "are with label=False or, if they are classes, pass classes=."
            )
            raise fault(values.grid.path, values.grid.header.line, cause)
    if doubtful := sorted(label for label in distinct if label.lower() in _MAYBE_LABEL):
        warnings.warn(
            f"{values.grid.path}: under {column.name!r}, {doubtful[0]!r} is taken as a class. If it "
            "means that the label is missing, delete those rows; if not, pass classes=.",
            stacklevel=5,
        )


def class_numbers(values: Values, column: Column, classes: Sequence[str | int] | None) -> list[int]:
    labels = values.text(column)
    known = None if classes is None else [_canonical(str(name)) for name in classes]
    for n, label in enumerate(labels):
        if label.lower() in NO_LABEL - _MAYBE_LABEL and label not in (known or ()):
            raise values.fault(column, n, f"the label is missing ({label!r}).")
    whole = {label: _whole(values, label) for label in dict.fromkeys(labels)}
    keys = {
        label: _canonical(label) if number is None else str(number)
        for label, number in whole.items()
    }
    if known is None:
        numbers = sorted({number for number in whole.values() if number is not None})
        if None in whole.values():
            _check_distinct(values, column, labels)
            known = sorted(set(keys.values()), key=_natural)
        elif numbers and numbers[0] >= 0 and numbers[-1] < max(2 * len(numbers), 10):
            known = list(map(str, range(numbers[-1] + 1)))
        else:
            known = list(map(str, numbers))
    place = {name: n for n, name in enumerate(known)}
    numbered = {label: place.get(label, place.get(key, -1)) for label, key in keys.items()}
    for label, number in numbered.items():
        if number < 0:
            cause = f"{shown(label)} is not among the classes {shown(known)}."
            raise values.fault(column, labels.index(label), cause)
    return [numbered[label] for label in labels]


def _natural(label: str) -> tuple[list[tuple[int, str]], str]:
    """Sorts ``class2`` before ``class10``."""
    parts = re.split(r"(\d+)", label.casefold())
    return [(len(part) if n % 2 else 0, part) for n, part in enumerate(parts)], label


def as_task(values: Values, label: Column, classes: Sequence[str | int] | None) -> dict[str, Any]:
    path, line, rows = values.grid.path, values.grid.header.line, len(values.grid.rows)
    features, others, unused = [], {}, []
    for column in values.columns:
        if column is label:
            continue
        read = values.read(column)
        if isinstance(read, Tensor) and not is_identifier(column.name):
            flat = read.reshape(rows, len(column.places)).float()
            for n in (~flat.isfinite()).flatten().nonzero()[:1]:
                raise values.fault(column, int(n), "a feature is not a finite number.")
            features.append(flat)
        elif column.name.casefold() in ("input", "output", "label"):
            cause = f"the text column {column.name!r} has a name that the task needs. Rename it."
            raise fault(path, line, cause)
        else:
            others[column.name] = read
            unused += [] if is_identifier(column.name) else [column.name]
    if not features:
        raise fault(path, line, f"there is no column of numbers beside the label {label.name!r}.")
    if unused:
        warnings.warn(f"{path}: the text columns {unused} are not part of 'input'.", stacklevel=3)
    numbers = class_numbers(values, label, classes)
    if classes is None:
        _check_classes(values, label, values.text(label))
    return {
        "input": torch.cat(features, 1),
        "output": torch.tensor(numbers, dtype=torch.int64),
        "label": values.text(label),
        **others,
    }
