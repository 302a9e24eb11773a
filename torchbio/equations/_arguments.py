"""Turns the forms in which a model can be given into plain text."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._support.errors import check_choice, suggest
from ._source import MAX_LENGTH, EquationError

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_LOCALITIES = ("local", "semiglobal", "global")


def _flags(locality: str, kind: type | str) -> list[str]:
    name = getattr(kind, "__name__", kind)
    check_choice("locality", locality, _LOCALITIES)
    check_choice("type", name, ("float", "int", "bool"))
    return [flag for flag in (locality, str(name)) if flag not in ("local", "float")]


def _written(value: Any) -> str | None:
    """A number or text as it would be typed, or None for anything else."""
    if isinstance(value, bool | str):
        return str(value)
    if isinstance(value, int | float) and abs(value) < 10**308:
        return repr(float(value))
    return None


@dataclass(frozen=True)
class Parameter:
    """A value in a dict of ``parameters``, with flags.

    Args:
        value: A number, or a tensor.
        locality: ``"local"``, ``"semiglobal"`` (the flag ``postsynaptic``) or ``"global"``.
        type: ``float``, ``int`` or ``bool``.
    """

    value: Any
    locality: str = "local"
    type: type | str = float


@dataclass(frozen=True)
class Variable:
    """One equation of a list, with its flags as arguments. ``locality`` is as in ``Parameter``."""

    equation: str
    init: float | str | None = None
    min: float | str | None = None
    max: float | str | None = None
    method: str | None = None
    type: type | str = float
    locality: str = "local"

    def __str__(self) -> str:
        flags = _flags(self.locality, self.type) + ([self.method] if self.method else [])
        for name in ("init", "min", "max"):
            value = getattr(self, name)
            if value is not None:
                if _written(value) is None:
                    raise TypeError(
                        f"Variable: {name} takes a finite number or a parameter's name, not "
                        f"{value!r}. Give a tensor to a parameter, and name that here."
                    )
                flags.append(f"{name}={_written(value)}")
        text = self.equation.rstrip()
        opening = "\n: " if "#" in text.rpartition("\n")[2] else " : "
        return text + opening + ", ".join(flags) if flags else text


Text = str | Variable | Sequence[str | Variable] | None
Parameters = str | Mapping[str, Any] | None


def _as_text(owner: str, section: str, given: Any) -> str:
    lines = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for line in lines:
        if not isinstance(line, str | Variable):
            raise TypeError(
                f"{owner}: {section} takes text or a list of lines, not {type(line).__name__}."
            )
    return "\n".join(map(str, lines))


def _from_dict(owner: str, given: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    lines, values = [], {}
    for name, entry in given.items():
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise EquationError(
                f"{owner}: {name!r} cannot name a parameter. Use a letter, then letters, digits "
                "and underscores."
            )
        if not isinstance(entry, Parameter):
            entry = Parameter(entry, type=bool if isinstance(entry, bool) else float)
        text = _written(entry.value)
        if text is None:
            text, values[name] = "0", entry.value
        flags = _flags(entry.locality, entry.type)
        lines.append(f"{name} = {text}" + "".join(f" : {flag}" for flag in flags))
    return "\n".join(lines), values


def as_texts(owner: str, **sections: Any) -> tuple[dict[str, str], dict[str, Any]]:
    """The text of each section, and those values of parameters that text cannot hold."""
    values: dict[str, Any] = {}
    if isinstance(sections["parameters"], Mapping):
        sections["parameters"], values = _from_dict(owner, sections["parameters"])
    texts = {section: _as_text(owner, section, given) for section, given in sections.items()}
    length = sum(map(len, texts.values()))
    if length > MAX_LENGTH:
        raise EquationError(
            f"{owner}: the text is too long: {length} characters, where the limit is {MAX_LENGTH}."
        )
    return texts, values


def refuse_arguments(kind: type[Any], given: Mapping[str, Any], unsupported: Sequence[str]) -> None:
    """For arguments beyond the class's own. ANNarchy's unsupported ones pass if they are empty."""
    owner = kind.__name__
    hints = {**dict.fromkeys(unsupported, ""), "extra_values": " Declare them in parameters."}
    for name, value in given.items():
        if name not in hints:
            _, *known, _ = inspect.signature(kind.__init__).parameters
            raise TypeError(f"{owner} has no argument {name!r}. {suggest(name, known)}")
        if value:
            raise EquationError(f"{owner}: {name} is not supported.{hints[name]}")
