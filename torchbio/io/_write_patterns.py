"""Writing pattern tables in the form of Go emergent."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import as_tensor
from .._support.devices import on_host
from .._support.files import FilePath
from ._cells import guard, quote
from ._header import DAMAGED_INDEX, indices
from ._saved import numerals
from ._source import write_text

_SIGILS = {torch.float64: "#", torch.uint8: "@", torch.bool: "^"}
_SPECIAL = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}


def _as_column(name: Any, values: Any) -> Tensor | np.ndarray:
    """A tensor, or an array of strings."""
    if not isinstance(name, str) or not name or "\0" in name or DAMAGED_INDEX.search(name):
        raise ValueError(f"A column's name must be text with no index like [1:0] in it: {name!r}.")
    what = f"The column {name!r}"
    column: Tensor | np.ndarray
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        if any(getattr(row, "shape", None) != values[0].shape for row in values):
            raise ValueError(f"{what} has rows of different shapes.")
        values = torch.stack(list(values))
    listed = isinstance(values, list | tuple | str)
    if listed or (not isinstance(values, Tensor) and np.asarray(values).dtype.kind in "OU"):
        column = np.array(values, dtype=object)
        if column.size and not any(isinstance(cell, str) for cell in column.flat):
            column = as_tensor(what, column.tolist())
        elif not all(isinstance(cell, str) and "\0" not in cell for cell in column.flat):
            raise ValueError(f"{what} must be all numbers, or all text without zero bytes.")
    else:
        column = as_tensor(what, values if isinstance(values, Tensor) else np.array(values))
    if isinstance(column, Tensor):
        if column.is_complex():
            raise ValueError(f"{what} holds complex numbers, which a table cannot.")
        column = column.detach().cpu().to_dense()
    if not column.shape or 0 in column.shape[1:]:
        raise ValueError(f"{what} must be [rows, *shape], not of shape {tuple(column.shape)}.")
    return column


def _headings(name: str, column: Tensor | np.ndarray, separator: str) -> Iterator[str]:
    def listed(numbers: tuple[int, ...]) -> str:
        return f"{len(numbers)}:{','.join(map(str, numbers))}"

    sigil = "$"
    if isinstance(column, Tensor):
        sigil = _SIGILS.get(column.dtype, "%" if column.is_floating_point() else "|")
    # The sigil of bytes opens a formula too, but before a plain word it calls nothing.
    title = sigil + name if re.fullmatch(r"\w+", name) else guard(sigil + name)
    shape = tuple(column.shape[1:])
    for n, index in enumerate(indices(shape)):
        cell = title + (f"[{listed(index)}]" if shape else "")
        cell += f"<{listed(shape)}>" if shape and not n else ""
        yield cell if separator == "\t" and quote(title) == title else quote(cell)


def _cells(column: Tensor | np.ndarray, row: int) -> list[str]:
    if not isinstance(column, Tensor):
        return [quote(guard(text)) for text in column[row : row + 1].flat]
    if column.is_floating_point():
        return [_SPECIAL.get(text, text) for text in numerals(column[row])]
    return [str(int(number)) for number in column[row].flatten().tolist()]


@on_host
def write_patterns(data: Mapping[str, Any], path: FilePath) -> None:
    """Write a table that emergent and ``read_patterns`` read, with each column's type and shape.

    Text that a spreadsheet would run as a formula gets an apostrophe before it, which
    ``read_patterns`` takes off again. The file is replaced only once the new one is whole.

    Args:
        data: Each column's name, with a tensor or array ``[rows, *shape]`` or a list of strings.
        path: Cells are separated by commas in a ``.csv``, else by tabs. ``.gz`` gzips either.
    """
    if not isinstance(data, Mapping) or not isinstance(path, str | os.PathLike):
        raise TypeError(
            "write_patterns takes a mapping from name to column, and then the path; "
            f"not a {type(data).__name__} and a {type(path).__name__}."
        )
    columns = {name: _as_column(name, values) for name, values in data.items()}
    counts = {name: len(column) for name, column in columns.items()}
    if len(set(counts.values())) != 1:
        raise ValueError(f"A table needs columns with one number of rows, not {counts}.")
    separator = "," if os.fspath(path).lower().endswith((".csv", ".csv.gz")) else "\t"

    def lines() -> Iterator[str]:
        header = (cell for item in columns.items() for cell in _headings(*item, separator))
        yield separator.join(["_H:", *header]) + "\n"
        for row in range(max(counts.values())):
            cells = (cell for column in columns.values() for cell in _cells(column, row))
            yield separator.join(["_D:", *cells]) + "\n"

    write_text(path, lines())
