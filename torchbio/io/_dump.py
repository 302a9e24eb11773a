"""A data table in C++ emergent's own format, ``.dtbl``."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from .._support.files import FilePath
from ._cells import Grid, Row, guard, unescape
from ._errors import FileFormatError, fault, shown
from ._header import Column
from ._source import line_at, too_large

OPENING = re.compile(r"\s*//\s*ta_Dump File[^\r\n]*", re.I)
_PIECE = re.compile(r'((?:[^"{};]++|"(?:[^"\\]++|\\.)*+")*+)([{};])', re.DOTALL)
_TEXT = re.compile(r'"((?:[^"\\]++|\\.)*+)"', re.DOTALL)
_SIZES = re.compile(r"\[ *+((?:[0-9]{1,18} *+){1,8}+)\]\s*")
_KINDS = {"string": "$", "float": "%", "double": "#", "int": "|", "byte": "@", "bool": "^"}
_KINDS |= {"variant": "&"}


@dataclass
class _Block:
    """``head { entry; entry; inner { ... }; }``, which begins at ``start`` in the text."""

    head: str
    start: int
    entries: list[str] = field(default_factory=list)
    inner: list[_Block] = field(default_factory=list)

    def find(self, head: str) -> _Block | None:
        return next((block for block in self.inner if block.head.lower() == head), None)


def _plain(value: str) -> str:
    quoted = _TEXT.fullmatch(value)
    return unescape(quoted[1]) if quoted else value


class DumpReader:
    def __init__(self, path: FilePath, text: str, max_bytes: int) -> None:
        self.path, self.text, self.max_bytes = path, text, max_bytes

    def fault(self, position: int, cause: str) -> FileFormatError:
        return fault(self.path, line_at(self.text, position), f"in this C++ emergent dump, {cause}")

    def blocks(self, position: int) -> list[_Block]:
        stack, closed = [_Block("", 0)], False
        while piece := _PIECE.match(self.text, position):
            content, position = piece[1].strip(), piece.end()
            if piece[2] == "{":
                stack.append(_Block(content, position))
                stack[-2].inner.append(stack[-1])
            elif content or (piece[2] == ";" and not closed):
                stack[-1].entries.append(content)
            closed = piece[2] == "}"
            if closed and stack.pop() and not stack:
                raise self.fault(position, "a brace closes nothing.")
        if stack[1:] or self.text[position:].strip():
            raise self.fault(position, "the text is damaged or cut short.")
        return stack[0].inner

    def array(self, block: _Block, before: int = 0) -> tuple[tuple[int, ...], list[str]]:
        """The shape, with the rows first, and the values. So many cells of a row come before."""
        for n, entry in enumerate(block.entries):
            if sizes := _SIZES.match(entry):
                shape = tuple(map(int, sizes[1].split()))[::-1]
                values = [entry[sizes.end() :], *block.entries[n + 1 :]]
                if 8 * (before + math.prod(max(size, 1) for size in shape)) > self.max_bytes:
                    line = line_at(self.text, block.start)
                    raise too_large(self.path, line, f"the shape {shape} takes", self.max_bytes)
                values = [] if 0 in shape and values == [""] else values
                if len(values) != math.prod(shape) or 0 in shape[1:]:
                    raise self.fault(block.start, f"an array {shape} has {len(values)} values.")
                return shape, values
        return (0,), []

    def column(self, block: _Block, place: int) -> tuple[Column, list[list[str]]]:
        kind = re.match(r"(\w+)_data\b", block.head.lower())
        names = [_plain(entry[5:]) for entry in block.entries if entry.lower().startswith("name=")]
        array = block.find("ar")
        if not kind or kind[1] not in _KINDS or len(names) != 1 or array is None:
            cause = f"{shown(block.head)} is no column with a known type, a name and an array."
            raise self.fault(block.start, cause)
        shape, values = self.array(array, place)
        if kind[1] == "variant":  # Each value follows the number of its type.
            values = [re.sub(r"\A\d+ \d+=", "", value) for value in values]
        values = [*map(_plain, values)]
        values = [*map(guard, values)] if kind[1] == "string" else values
        size = math.prod(shape[1:])
        column = Column(names[0], _KINDS[kind[1]], shape[1:], list(range(place, place + size)))
        return column, [values[row * size : (row + 1) * size] for row in range(shape[0])]

    def read(self, position: int) -> tuple[Grid, list[Column]]:
        found = [block for block in self.blocks(position) if block.find("data")]
        if len(found) != 1 or not found[0].head.lower().startswith("datatable "):
            raise self.fault(0, "there is not one data table. Save the table by itself.")
        table, header = found[0], Row(line_at(self.text, found[0].start), [])
        columns: list[Column] = []
        parts = []
        for block in (table.find("data") or table).inner:
            column, cells = self.column(block, len(header.cells))
            if any(column.name == other.name for other in columns):
                raise self.fault(block.start, f"two columns are named {shown(column.name)}.")
            columns.append(column)
            parts.append(cells)
            header.cells += [column.name] * len(column.places)
        counts = {column.name: len(part) for column, part in zip(columns, parts, strict=True)}
        if len(set(counts.values())) != 1:
            raise self.fault(table.start, f"the columns' numbers of rows are {shown(counts)}.")
        rows = [
            Row(header.line, [cell for cells in row for cell in cells])
            for row in zip(*parts, strict=True)
        ]
        # A table that was sorted or filtered keeps all its rows, and lists those that it shows.
        if (listed := table.find("row_indexes")) and (order := self.array(listed)[1]):
            places = {str(n): row for n, row in enumerate(rows)}
            if len(order) > len(rows) or not places.keys() >= set(order):
                raise self.fault(listed.start, f"row_indexes names a row beyond the {len(rows)}.")
            rows = [places[n] for n in order]
        return Grid(self.path, "\t", True, header, rows), columns
