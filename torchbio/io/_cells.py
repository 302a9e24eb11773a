"""From the text of a table to its header and rows of cells, and back."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from .._support.files import FilePath
from ._errors import FileFormatError, fault, shown
from ._source import LINE_END, line_at

SIGILS = "$%#|@^&"
_SEPARATORS = "\t;,| "
_SAMPLE = 200  # Rows that are looked at to find the separator and the header.
_PREAMBLE = 1 << 16  # Characters within which a header marked _H: must begin.
_INDEX = r"\[\d+:[\d, ]*+\]|<\d+:[\d, ]*+>"
_MARKED = re.compile(
    r"""(?:^|(?<=[\r\n]))[\t;, "]*+_H:"? *?([\t;,]|\|(?=[$%#|@^&])| (?![\t;, ]))""", re.I
)
_DECLARED = re.compile(r'"?sep=(.)"?[\t;,]*(?=[\r\n])', re.I)
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")
_DOUBLED = r'"((?:[^"]++|"")*+)"'
_ESCAPED = r'"((?:[^"\\\r\n]++|\\[^\r\n])*+)"'
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", '"': '"', "'": "'", "\n": "\n"}
_NUMERAL = re.compile(r"[-+−]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:nan|inf)")


@dataclass
class Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    def opens_with(self, marker: str) -> bool:
        return next(filter(None, self.cells), "").upper() == marker


@dataclass
class Grid:
    """A header and rows no wider than it, without markers, titles or blank rows."""

    path: FilePath
    separator: str
    marked: bool
    header: Row
    rows: list[Row]


def quote(text: str) -> str:
    """A cell that no reader splits or trims, whatever separator it assumes."""
    if text == text.strip() and not re.search(r'[\t\r\n",;]|[\[<]\d+:', text):
        return text
    return '"' + text.replace('"', '""') + '"'


def guard(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def unescape(text: str) -> str:
    """Undo C++ emergent's backslashes."""
    return re.sub(r"(?s)\\(.)", lambda found: _ESCAPES.get(found[1], found[0]), text)


def _has_escapes(text: str, separator: str) -> bool:
    """Whether C++ emergent quoted the rows. Others double a mark, and quote only what needs it."""
    if "\\" not in text or text.lstrip().startswith('"'):
        return False
    ends = re.escape(separator) + r"\r\n"
    doubled, escaped = (
        re.fullmatch(rf'(?:(?:{quoted}|[^"{ends}]*+) *+(?:[{ends}]|\Z))*+', text)
        for quoted in (_DOUBLED.replace("(", "(?:", 1), _ESCAPED.replace("(", "(?:", 1))
    )
    needless = (quote(cell) == cell for cell in re.findall(_DOUBLED, text))
    return bool(escaped) and (not doubled or any(needless))


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def _split(
    path: FilePath, text: str, separator: str, start: int, line: int, escapes: bool = False
) -> Iterator[Row]:
    """The rows that are not blank. Unlike ``csv``, this keeps the commas of an index in their cell."""
    sep = re.escape(separator)
    closing = ("" if separator == " " else "[ ]*+") + rf"(?=[{sep}\r\n]|\Z)"
    quoted, escaped = (re.compile(f"[ ]*+{form}{closing}") for form in (_DOUBLED, _ESCAPED))
    loose = re.compile(f"[ ]*+{_DOUBLED}")
    bare = re.compile(rf"(?:{_INDEX}|[^{sep}\r\n])*+")
    opening, position = re.compile(' *+"'), start
    known: dict[str, str] = {}  # Patterns repeat a few values, which then share their memory.
    while position < len(text):
        end = LINE_END.search(text, position)
        content, first = text[position : end.start() if end else None], line
        if '"' not in content and "[" not in content:
            cells = list(map(str.strip, content.split(None if separator == " " else separator)))
        else:
            cells = []
            while True:
                if not escapes and (match := quoted.match(text, position)):
                    cells.append(match[1].replace('""', '"'))
                    line += len(LINE_END.findall(match[1]))
                elif match := escaped.match(text, position):
                    # R's write.table puts a backslash before a quotation mark, and nothing else.
                    cells.append(unescape(match[1]) if escapes else match[1].replace('\\"', '"'))
                elif opening.match(text, position) and (
                    not (match := loose.match(text, position)) or LINE_END.search(match[1])
                ):
                    raise fault(path, line, "a quotation mark opens a cell and is not closed.")
                else:
                    match = bare.match(text, position)
                    assert match
                    if separator != " " or match[0]:
                        cells.append(match[0].strip())
                position = match.end()
                if not text.startswith(separator, position):
                    break
                position += 1
            end = LINE_END.match(text, position)
        if any(map(str.strip, cells)):
            yield Row(first, list(map(known.setdefault, cells, cells)))
        position, line = end.end() if end else len(text), line + 1


def _is_typed(row: Row) -> bool:
    cells = [unguard(cell) for cell in row.cells if cell]
    return any(re.search(_INDEX, cell) for cell in cells) or all(
        cell[0] in SIGILS and cell[1:2].strip(" #") for cell in cells
    )


def _find_separator(path: FilePath, text: str) -> str:
    """The first that splits most rows. A comma may be a decimal mark, so it comes after the semicolon."""
    for separator in _SEPARATORS:
        rows = _sample(path, text, separator)
        split = [row for row in rows if len(row.cells) > 1]
        if separator in "| " and (len(split) < len(rows) - 1 or not _has_numbers(split)):
            continue
        if separator == "," and rows and _is_typed(rows[0]) and split[:1] != rows[:1]:
            continue
        if split and (2 * len(split) > len(rows) or (_is_typed(split[0]) and split[0].filled > 1)):
            # A first row that it does not split is a title, unless commas split all rows alike.
            widths = (
                {len(row.cells) for row in _sample(path, text, ",")} if split[0] != rows[0] else {1}
            )
            return "," if len(widths) == 1 and 1 not in widths else separator
    return "\t"


def _sample(path: FilePath, text: str, separator: str) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(FileFormatError):
        rows.extend(itertools.islice(_split(path, text, separator, 0, 1), _SAMPLE))
    return [row for row in rows if not _is_comment(row)]


def _has_numbers(rows: list[Row]) -> bool:
    return all(any(map(is_numeral, row.cells)) for row in rows[1:]) and (
        len({len(row.cells) for row in rows}) == 1
    )


def _is_comment(row: Row) -> bool:
    return row.filled == 1 and re.match(r"#(?:[ #]|$)", row.cells[0]) is not None


def _outranks(later: Row, row: Row, sample: list[Row]) -> bool:
    """Whether a later row is the likelier header, so that this one is a title with separators in it."""
    if _is_typed(later):
        return later.filled > 1
    numbers_below = any(map(is_numeral, sample[-1].cells))
    return numbers_below and later.filled > row.filled and not any(map(is_numeral, later.cells))


def _find_header(rows: list[Row]) -> int:
    """Titles and notes above the header fill few cells, and none with a number."""
    sample = rows[:_SAMPLE]
    widths = Counter(row.filled for row in sample if not _is_comment(row))
    width = max(widths, key=lambda n: (widths[n], n), default=1)
    for n, row in enumerate(sample):
        if _is_comment(row) or (row.filled == 1 and width > 1 and row.cells[0]):
            continue
        if not _is_typed(row) and any(_outranks(x, row, sample) for x in sample[n + 1 : n + 4]):
            continue
        if _is_typed(row) or 2 * row.filled > width or is_numeral(row.cells[0]) or not row.cells[0]:
            return n
    return 0


def _is_data(first: Row, others: list[Row]) -> bool:
    """Whether the first row is like the rest, so that the table has no header."""
    numerals = [cell for cell in first.cells if is_numeral(cell)]
    counting = [[str(n + base) for n in range(len(numerals))] for base in (0, 1)]
    if not numerals or not others or _is_typed(first) or (numerals in counting and numerals[2:]):
        return False
    for n, cell in enumerate(first.cells):
        below = [row.cells[n] for row in others if n < len(row.cells) and row.cells[n]]
        if below and all(map(is_numeral, below)) and not is_numeral(cell):
            return False
        if cell.casefold() in ("label", "class", "target", "name"):
            return False
    return True


def read_grid(path: FilePath, text: str, header: bool | None) -> Grid:
    declared, marked = _DECLARED.match(text), _MARKED.search(text, 0, _PREAMBLE)
    if marked:
        separator, start = marked[1], marked.start()
    elif declared:
        separator, start = declared[1], declared.end()
    else:
        separator, start = _find_separator(path, text), 0
    escapes = bool(marked) and _has_escapes(text[start:], separator)
    rows = list(_split(path, text, separator, start, line_at(text, start), escapes))
    top = 0 if marked or not rows else _find_header(rows)
    for row in rows[: top + 1]:
        if row.opens_with("_D:"):
            raise fault(path, row.line, "a row of data (_D:) comes before any header.")
    if marked and re.search(r"(?i)(?:^|[\r\n])\"?_D:", text[:start]):
        raise fault(path, rows[0].line, "rows of data (_D:) come before this header.")
    if not rows:
        raise fault(path, None, "the table has no header and no rows.")
    first = rows[top]
    if header is None:
        header = bool(marked) or not _is_data(first, rows[top + 1 : top + _SAMPLE])
    if header:
        rows = [row for row in rows[top + 1 :] if row.cells != first.cells or not marked]
    else:
        rows = rows[top:]
        width = max(n for n, cell in enumerate(first.cells, 1) if cell)
        first = Row(first.line, [f"column_{n}" for n in range(width)])
    margin = _drop_marker(first, "_H:")
    while first.cells and not first.cells[-1]:
        first.cells.pop()
    if not first.cells:
        raise fault(path, first.line, "the header names no column.")
    rows = [row for row in rows if len(first.cells) == 1 or not _is_comment(row)]
    _check_strays(path, rows)
    for row in rows:
        _fit(path, row, len(first.cells), margin)
    return Grid(path, separator, bool(marked), first, rows)


def _check_strays(path: FilePath, rows: list[Row]) -> None:
    """Notes and totals would otherwise pass for patterns."""
    if rows and rows[0].opens_with("_D:"):
        for row in rows:
            if row.cells[0] and row.cells[0].upper() not in ("_D:", "_H:"):
                cause = f"the row begins with {shown(row.cells[0])}, and the others with _D:."
                raise fault(path, row.line, cause)
    elif rows[2:] and re.fullmatch(r"(?i)(grand )?totals?:?", rows[-1].cells[0]):
        if all(row.cells[0] != rows[-1].cells[0] for row in rows[:-1]):
            cause = (
                "the last row looks like totals. Delete it or, if it is data, begin it with _D:."
            )
            raise fault(path, rows[-1].line, cause)


def _drop_marker(row: Row, marker: str) -> int:
    count = row.cells.index(next(filter(None, row.cells))) + 1 if row.opens_with(marker) else 0
    del row.cells[:count]
    return count


def _fit(path: FilePath, row: Row, width: int, margin: int) -> None:
    if row.opens_with("_H:"):
        raise fault(path, row.line, "a second header, unlike the first. Keep one table to a file.")
    if not _drop_marker(row, "_D:") and not any(row.cells[:margin]):
        del row.cells[:margin]
    extra = next(filter(None, row.cells[width:]), None)
    if extra is not None:
        raise fault(
            path,
            row.line,
            f"the row has {len(row.cells)} cells, but the header has {width}; {shown(extra)} is "
            "left over. A cell that holds the separator needs quotation marks.",
        )
    del row.cells[width:]
