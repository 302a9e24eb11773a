"""Pattern tables, as emergent and spreadsheets save them. docs/files.md describes the format."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, Literal

from .._support.devices import on_host
from .._support.files import FilePath
from ._cells import read_grid
from ._dump import OPENING, DumpReader
from ._errors import fault
from ._header import read_header
from ._labels import as_task, find_label, is_named_as_label, named_label
from ._source import MAX_BYTES, read_text, too_large
from ._values import Values


@on_host
def read_patterns(
    path: FilePath,
    *,
    label: str | int | Literal[False] | None = None,
    classes: Sequence[str | int] | None = None,
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> dict[str, Any]:
    """Read a table: each column's name, with a tensor ``[rows, *shape]`` or a list of strings.

    A plain table of numbers and a label is a classification task. It comes back as ``"input"``
    (float32 ``[rows, features]``, not rescaled), ``"output"`` (int64 class numbers) and ``"label"``
    (the labels as text), beside any columns that only name the rows.

    Args:
        path: A ``.tsv``, ``.csv``, ``.dat`` or ``.dtbl`` file, gzipped or not.
        label: The name or position of the label column. By default it is looked for; ``False``
            returns the columns as they are.
        classes: The labels in the order of their numbers, to number two files alike.
        header: Whether there is a header row. By default there is, unless it looks like data.
        decimal: The decimal mark, where the numbers leave it open.
        encoding: The code page of a file that is not Unicode.
        max_bytes: The most that a gzip may unpack to, and that declared shapes may take.

    Raises:
        FileFormatError: The file is damaged, ambiguous or over the limit.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if label is True or not isinstance(label, str | int | None):
        raise TypeError(f"label must be a column's name or position, or False, not {label!r}.")
    if classes is not None and (isinstance(classes, str) or len(set(classes)) < len(classes)):
        raise ValueError(f"classes must list each label once, not {classes!r}.")
    values = read_table(path, header, decimal, encoding, max_bytes)
    if label is None:
        found = find_label(values)
        if found and not is_named_as_label(found) and values.plain(values.cells(found)[0]):
            warnings.warn(
                f"{path}: the last column, {found.name!r}, is taken as the label. To choose, pass "
                "label=, or label=False for none.",
                stacklevel=3,
            )
    else:
        found = None if label is False else named_label(values, label)
    if found:
        return as_task(values, found, classes)
    if classes is not None:
        cause = "classes= needs a label column. Name it with label=."
        raise fault(path, values.grid.header.line, cause)
    return {column.name: values.read(column) for column in values.columns}


def read_table(
    path: FilePath,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Values:
    """The columns and their cells, before any is given a type or a meaning."""
    text = read_text(path, encoding, max_bytes)
    if text.lstrip()[:5].lower().startswith(("{", "<fmt ", "<!doc", "<html", "<?xml")):
        raise fault(path, 1, "this is JSON or markup, not a table. For weights, use read_weights.")
    if dump := OPENING.match(text):
        return Values(*DumpReader(path, text, max_bytes).read(dump.end()), ".")
    grid = read_grid(path, text, header)
    columns = read_header(grid, max_bytes)
    absent = sum(len(grid.header.cells) - len(row.cells) for row in grid.rows)
    if 8 * absent > max_bytes:
        raise too_large(path, grid.header.line, "filling out the short rows takes", max_bytes)
    values = Values(grid, columns, decimal)
    if not grid.rows and not values.is_typed:
        raise fault(path, grid.header.line, "the table has one row only: a header and no data.")
    return values
