"""From the cells of a table to typed columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._cells import Grid, is_numeral, unguard
from ._errors import FileFormatError, fault, shown
from ._header import Column

DTYPES = {"%": "float32", "#": "float64", "|": "int64", "@": "uint8", "^": "bool"}
MISSING = {"", "na", "n/a", "#n/a", "?", "null", "none", "-"}
_TRUTHS = {"true": "1", "false": "0"}
_BOOLEANS = {**_TRUTHS, "t": "1", "f": "0", "yes": "1", "no": "0"}
_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}([ ,.'’\u00a0\u202f])\d{3}(?:\1\d{3})*(?!\d)")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Values:
    """Reads the columns of one table, which has one decimal mark."""

    def __init__(self, grid: Grid, columns: list[Column], decimal: str | None) -> None:
        self.grid, self.columns, self.given = grid, columns, decimal

    @property
    def is_typed(self) -> bool:
        """Whether it has emergent's header, which says what each column is."""
        columns = self.columns
        return self.grid.marked or any(c.shape for c in columns) or all(c.sigil for c in columns)

    @cached_property
    def by_place(self) -> list[tuple[str, ...]]:
        """The cells column by column, with short rows filled out."""
        rows = (row.cells for row in (self.grid.header, *self.grid.rows))
        return [cells[1:] for cells in itertools.zip_longest(*rows, fillvalue="")]

    def cells(self, column: Column, most: int | None = None) -> list[str]:
        parts = [self.by_place[n][:most] for n in column.places]
        return list(itertools.chain(*zip(*parts, strict=True)) if parts[1:] else parts[0])

    def fault(self, column: Column, n: int, cause: str) -> FileFormatError:
        row, place = divmod(n, len(column.places))
        name = self.grid.header.cells[column.places[place]] or column.name
        return fault(self.grid.path, self.grid.rows[row].line, f"under {shown(name)}, {cause}")

    def marked_numerals(self) -> Iterator[tuple[Column, int, str]]:
        for column in self.columns:
            if column.sigil != "$":
                for n, cell in enumerate(self.cells(column)):
                    if ("," in cell or "." in cell) and is_numeral(cell):
                        yield column, n, cell

    @cached_property
    def decimal(self) -> str:
        """The mark of the first number that can be read in only one way."""
        if self.given:
            return self.given
        usual, doubt = "," if self.grid.separator == ";" else ".", None
        for column, n, cell in self.marked_numerals():
            mark = max(",.", key=cell.rfind)
            if cell.count(mark) == 1 and not _EITHER.fullmatch(cell):
                return mark
            if doubt is None and mark != usual and cell.count(mark) == 1:
                cause = f"{cell!r} may have a decimal mark or a thousands separator."
                doubt = self.fault(column, n, f"{cause} Pass decimal='.' or decimal=','.")
        if doubt:
            raise doubt
        return usual

    def plain(self, cell: str) -> str | None:
        """A number as Python spells it, or ``None`` for anything else."""
        cell = _TRUTHS.get(cell.lower(), cell).strip().replace("−", "-")
        if not cell.isdigit():
            groups = _GROUPS.match(cell)
            if groups and groups[1] != self.decimal:
                cell = groups[0].replace(groups[1], "") + cell[groups.end() :]
            if "," in cell or "." in cell:
                if not is_numeral(cell) or ",.".replace(self.decimal, "") in cell:
                    return None
                cell = cell.replace(",", ".")
        try:
            float(cell)
        except ValueError:
            return None
        return None if "_" in cell else cell

    def refuse(self, column: Column, cells: list[str], cell: str, kind: str) -> FileFormatError:
        cause = f"{shown(cell)} is not {kind}." if cell else f"the cell is empty, and needs {kind}."
        if is_numeral(cell) and self.plain(cell) is None:
            cause += f" The table's decimal mark is {self.decimal!r}."
        return self.fault(column, cells.index(cell), cause)

    def text(self, column: Column) -> list[Any]:
        texts = np.array(list(map(unguard, self.cells(column))), dtype=object)
        return texts.reshape(-1, *column.shape).tolist()

    def read(self, column: Column, *, gaps: bool = False) -> Tensor | list[Any]:
        """With ``gaps``, numbers are float64, and NaN where they are missing."""
        if column.sigil == "$":
            return self.text(column)
        cells = self.cells(column)
        # Patterns repeat a few values, so each is parsed once.
        spelt = _BOOLEANS if column.sigil == "^" else {}
        numbers = {x: self.plain(spelt.get(x.lower(), x)) for x in dict.fromkeys(cells)}
        sigil = column.sigil if column.sigil in DTYPES else self.infer(column, cells, numbers)
        if sigil == "$":
            return self.text(column)
        if gaps:
            sigil, numbers = (
                "#",
                {x: "nan" if x.lower() in MISSING else n for x, n in numbers.items()},
            )
        values = {}
        for cell, number in numbers.items():
            values[cell] = None if number is None else _convert(number, sigil)
            if values[cell] is None:
                raise self.refuse(
                    column, cells, cell, _KINDS["#" if sigil == "%" and not number else sigil]
                )
        array = np.fromiter(map(values.get, cells), DTYPES[sigil], len(cells))
        return torch.from_numpy(array.reshape(-1, *column.shape))

    def infer(self, column: Column, cells: list[str], numbers: dict[str, str | None]) -> str:
        if None in numbers.values():
            # A gap or a slip among numbers is an error: as text, the column would go unused.
            present = [cell for cell in cells if cell.lower() not in MISSING]
            numeric = sum(numbers[cell] is not None or is_numeral(cell) for cell in present)
            named = column.sigil == "&" or is_identifier(column.name)
            return "%" if 2 * numeric > len(present) and not named else "$"
        if column.shape or not cells:
            return "%"
        if all(cell.lower() in _TRUTHS for cell in numbers):
            return "^"
        whole = all(re.fullmatch(r"[-+]?\d{1,18}", number or "") for number in numbers.values())
        return "|" if whole else "%"


_KINDS = {
    "%": "a number within the range of float32",
    "#": "a number",
    "|": "a whole number of 64 bits",
    "@": "a whole number from 0 to 255",
    "^": "true, false, 1 or 0",
}
_RANGES = {"|": (-(2**63), 2**63 - 1), "@": (0, 255), "^": (0, 1)}
_FLOAT32_OVERFLOW = 2.0**128 - 2.0**103


def _convert(number: str, sigil: str) -> float | None:
    if sigil in "%#":
        value = float(number)
        limit = _FLOAT32_OVERFLOW if sigil == "%" else float("inf")
        return None if abs(value) >= limit and "inf" not in number.lower() else value
    try:
        exact = Decimal(number)
    except InvalidOperation:
        return None
    low, high = _RANGES[sigil]
    return (
        int(exact) if exact.is_finite() and low <= exact <= high and exact == int(exact) else None
    )


def is_identifier(name: str) -> bool:
    """Whether a column of this name tells rows apart, and is no feature or class."""
    return bool(
        re.fullmatch(
            r"(?i:id|index|name|group|sequence|row|unnamed: 0|.*[_ ]id)|.*[a-z]I[dD]", name
        )
    )
