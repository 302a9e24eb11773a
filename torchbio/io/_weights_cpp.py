"""The text weight files of C++ emergent."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import torch

from .._support.files import FilePath
from ._errors import FileFormatError, fault, shown
from ._saved import BIAS, Gathered, SavedLayer, SavedWeights, check_index, numerals
from ._source import LINE_END, too_large

_TAG = re.compile(r"<(/?\w+)(?:\s(.*))?>")
_AVERAGES = {"acts_m_avg": "ActMAvg", "acts_p_avg": "ActPAvg"}
_STRUCTURE = ("fmt", "name", "lay", "ug", "ugun", "un", "cg", "cn")


def _escape(text: str) -> str:
    """Keep a name inside its tag. The format has no escapes, so these are XML's."""
    unsafe = r"[<>\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]|&(?=#)|\A\s|\s\Z"
    return re.sub(unsafe, lambda found: f"&#{ord(found[0])};", text)


def _unescape(text: str) -> str:
    return re.sub(r"&#([0-9]{1,5});", lambda found: chr(int(found[1])), text.strip())


class CppReader:
    def __init__(self, path: FilePath, max_bytes: int) -> None:
        self.path, self.max_bytes = path, max_bytes
        self.line = self.units = 0
        self.lines: Iterator[tuple[int, str]] = iter(())

    def fault(self, cause: str) -> FileFormatError:
        return fault(self.path, self.line, cause)

    def next(self) -> str:
        """The next line that is not blank, or nothing at the end."""
        for line, text in self.lines:
            if text := text.strip():
                self.line = line
                return text
        return ""

    def tag(self, text: str) -> tuple[str, str]:
        match = _TAG.fullmatch(text)
        if not match:
            cause = f"expected a tag, not {shown(text)}." if text else "the file is cut short."
            raise self.fault(cause)
        return match[1], (match[2] or "").strip()

    def number(self, text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or "_" in text:
            raise self.fault(f"{shown(text)} is not a finite number.")
        return value

    def index(self, text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 100):
            raise self.fault(f"{shown(text)} is not an index or a count.")
        check_index(self.path, self.line, "the line", int(text), self.max_bytes)
        return int(text)

    def note(self, metadata: dict[str, str], tag: str, value: str) -> None:
        if tag.lower() in _STRUCTURE:
            raise self.fault(f"<{tag}> is out of place here.")
        if value:
            metadata[_AVERAGES.get(tag.lower(), tag)] = _unescape(value)

    def read(self, text: str) -> SavedWeights:
        self.lines = enumerate(LINE_END.split(text), 1)
        saved = SavedWeights()
        tag, value = self.tag(self.next())
        if tag.lower() != "fmt" or value.upper() != "TEXT":
            raise self.fault(
                f"C++ emergent weights must begin <Fmt TEXT>, not <{tag} {value[:20]}>."
            )
        # Emergent's own reader does without closing tags. Where they are used, they show a cut.
        closes = "</" in text
        line = self.next()
        while line:
            tag, value = self.tag(line)
            if tag.lower() == "lay":
                if _unescape(value) in saved.layers:
                    raise self.fault(f"two layers are named {shown(value)}.")
                saved.layers[_unescape(value)], line = self.layer(closes)
                continue
            if tag.lower() == "name":
                saved.name = _unescape(value)
            elif (tag.lower(), value) != ("epoch", "0"):  # Which is written where there is none.
                self.note(saved.metadata, tag, value)
            line = self.next()
        return saved

    def layer(self, closes: bool) -> tuple[SavedLayer, str]:
        """Also returns the line that follows the layer."""
        layer = SavedLayer()
        biases: dict[int, float] = {}
        groups: dict[tuple[int, str], Gathered] = {}
        unit, group, line = None, None, self.next()
        while line or closes:
            tag, value = self.tag(line)
            kind, (first, rest) = tag.lower(), [*value.split(None, 1), "", ""][:2]
            if kind == "lay":
                break
            if kind == "ugun":
                unit, group = self.index(first), None
                if unit in biases:
                    raise self.fault(f"the unit {unit} is listed twice.")
                biases[unit] = 0.0
                if rest:
                    layer.unit_names[unit] = _unescape(rest)
            elif kind == "un" and unit is not None:
                line = self.next()
                if not line or line.startswith("<"):
                    continue
                biases[unit] = self.number(line.split()[0])
            elif kind == "cg" and unit is not None:
                if not (source := re.match(r"(?i)(?:Fm|From):", rest)):
                    raise self.fault(f"{shown(line)} names no sender, as <Cg 0 Fm:Input> does.")
                sender = _unescape(rest[source.end() :])
                group = groups.setdefault((self.index(first), sender), Gathered(sender))
            elif kind == "cn" and unit is not None and group is not None:
                self.synapses(group, unit, self.index(value))
            elif kind.startswith("/"):
                unit = unit if kind in ("/cn", "/cg") else None
                group = group if kind == "/cn" else None
            elif kind != "ug":
                self.note(layer.metadata if group is None else group.metadata, tag, value)
            line = self.next()
            if kind == "/lay":
                break
        layer.size = max(biases, default=-1) + 1
        self.units += layer.size
        if 8 * self.units > self.max_bytes:
            raise too_large(self.path, self.line, f"{self.units:,} units take", self.max_bytes)
        if biases:
            # Lesioned units are left out of the file.
            layer.units[BIAS] = torch.zeros(layer.size, dtype=torch.float64)
            values = torch.tensor(list(biases.values()), dtype=torch.float64)
            layer.units[BIAS][list(biases)] = values
        layer.projections = [groups[key].finish() for key in sorted(groups, key=lambda k: k[0])]
        return layer, line

    def synapses(self, group: Gathered, unit: int, count: int) -> None:
        opening, senders = self.line, []
        numbers: dict[str, list[float]] = {}
        for n in range(count):
            text = self.next()
            if not text or text.startswith("<"):
                raise self.fault(f"<Cn {count}> of line {opening} is cut short after {n} synapses.")
            sender, *values = text.split()
            if not 1 <= len(values) <= 3 or (numbers and len(values) != len(numbers)):
                raise self.fault(f"expected a sender and a weight like the others: {shown(text)}.")
            senders.append(self.index(sender))
            for key, value in zip(("Wt", "Wt1", "Wt2"), values, strict=False):
                numbers.setdefault(key, []).append(self.number(value))
        if wrong := group.add(unit, senders, numbers):
            raise fault(self.path, opening, f"the unit {unit} {wrong}.")


def _tags(metadata: dict[str, str]) -> Iterator[str]:
    names = {ours: theirs for theirs, ours in _AVERAGES.items()}
    for key, value in metadata.items():
        if not re.fullmatch(r"\w+", key) or key.lower() in _STRUCTURE:
            raise ValueError(f"The metadata {key!r} cannot be a C++ emergent tag. Write JSON.")
        yield f"<{names.get(key, key)} {_escape(value)}>\n"


def left_out(saved: SavedWeights) -> list[str]:
    """What has no place in the format: C++ emergent stops reading at a tag that it does not expect."""
    names = set(saved.metadata) - {"Epoch"}
    for layer in saved.layers.values():
        names |= set(layer.units) - {BIAS}
        for path in layer.projections:
            names |= {*path.metadata, *path.values} - {"GScale"}  # That is computed in every trial.
    return sorted(names)


def cpp_text(saved: SavedWeights) -> Iterator[str]:
    yield f"<Fmt TEXT>\n<Name {_escape(saved.name)}>\n"
    yield f"<Epoch {_escape(saved.metadata.get('Epoch', '0'))}>\n"
    for name, layer in saved.layers.items():
        yield f"<Lay {_escape(name)}>\n"
        yield from _tags(layer.metadata)
        yield "<Ug>\n"
        biases = numerals(layer.units.get(BIAS, torch.zeros(layer.size)))
        rows = [path._rows(layer.size) for path in layer.projections]
        for unit, bias in enumerate(biases):
            yield f"<UgUn {unit} {_escape(layer.unit_names.get(unit, ''))}>\n<Un>\n{bias}\n"
            for k, path in enumerate(layer.projections):
                row = next(rows[k])
                yield f"<Cg {k} Fm:{_escape(path.sender)}>\n"
                yield f"<Cn {row.stop - row.start}>\n"
                columns = [numerals(x[row]) for x in (path._listed, *path._extras.values())]
                lines = zip(map(str, path._pre[row].tolist()), *columns, strict=True)
                yield "".join(" ".join(line) + "\n" for line in lines) + "</Cn>\n</Cg>\n"
            yield "</Un>\n</UgUn>\n"
        yield "</Ug>\n</Lay>\n"
