"""Turns the forms in which a model can be given into plain text, and reads that."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch.distributions import Distribution

from .._support.errors import check_choice, suggest
from ._declarations import check_name
from ._distributions import BY_NAME
from ._members import check_names
from ._model import Model
from ._shared import Constant, named_in
from ._source import MAX_LENGTH, EquationError, Span

_LOCALITIES = ("local", "semiglobal", "global", "population", "projection", "postsynaptic")
_QUOTED = re.compile(r"#[^\n]*|\b([A-Za-z]\w{0,63})([ \t]*=[ \t]*)'([^'\n]*)'")


def _flags(locality: str, kind: type | str) -> list[str]:
    name = getattr(kind, "__name__", kind)
    check_choice("locality", locality, _LOCALITIES)
    check_choice("type", name, ("float", "int", "bool"))
    return [flag for flag in (locality, str(name)) if flag not in ("local", "float")]


def _written(value: Any) -> str | None:
    """A number, distribution or text as it would be typed, or None for anything else."""
    if isinstance(value, bool | str) or type(value) in BY_NAME.values():
        return str(value)
    if isinstance(value, Real | Constant) and abs(value) < 10**308:  # type: ignore[arg-type,operator,unused-ignore]
        return repr(float(value))
    return None


def _flagged(line: Any, flags: list[str], valued: Sequence[str]) -> str:
    """A line's equation, followed by flags and by those of its fields that have a value."""
    for name in valued:
        value = getattr(line, name)
        if value is not None:
            if _written(value) is None:
                raise TypeError(
                    f"{type(line).__name__}: {name} takes a finite number, a parameter's name or a "
                    f"distribution of torchbio.equations, not {value!r}. Give a tensor to a "
                    "parameter, and name that here."
                )
            flags = [*flags, f"{name}={_written(value)}"]
    if not isinstance(line.equation, str):
        raise TypeError(f"{type(line).__name__} takes text first, not {line.equation!r}.")
    text = line.equation.rstrip()
    opening = "\n: " if "#" in text.rpartition("\n")[2] else " : "
    return text + opening + ", ".join(flags) if flags else text


@dataclass(frozen=True)
class Parameter:
    """A value in a dict of ``parameters``, with flags.

    Args:
        value: A number, a tensor or a distribution.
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
    init: float | str | Distribution | None = None
    min: float | str | None = None
    max: float | str | None = None
    method: str | None = None
    type: type | str = float
    locality: str = "local"

    def __str__(self) -> str:
        flags = _flags(self.locality, self.type) + ([self.method] if self.method else [])
        return _flagged(self, flags, ("init", "min", "max"))


@dataclass(frozen=True)
class Creating:
    """A synapse's ``creating``, with its flags as arguments.

    Args:
        equation: The condition on which a pair of units gets a synapse.
        proba: The chance of that in a step in which the condition holds; 1 by default.
        w: The new synapse's weight; 0 by default.
        d: Its delay, in ms.
    """

    equation: str
    proba: float | str | None = None
    w: float | str | Distribution | None = None
    d: float | None = None

    def __str__(self) -> str:
        return _flagged(self, [], ("proba", "w", "d"))


@dataclass(frozen=True)
class Pruning:
    """A synapse's ``pruning``: the condition on which it goes, and ``proba`` as in ``Creating``."""

    equation: str
    proba: float | str | None = None

    def __str__(self) -> str:
        return _flagged(self, [], ("proba",))


Text = str | Variable | Sequence[str | Variable] | None
Parameters = str | Mapping[str, Any] | None


def _as_text(owner: str, section: str, given: Any) -> str:
    lines = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for line in lines:
        if not isinstance(
            line, (str, {"creating": Creating, "pruning": Pruning}.get(section, str), Variable)
        ):
            raise TypeError(
                f"{owner}: {section} takes text or a list of lines, not {type(line).__name__}."
            )
    return "\n".join(map(str, lines))


def _from_dict(owner: str, given: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    lines, values = [], {}
    for name, entry in given.items():
        check_name(owner, name)
        if not isinstance(entry, Parameter):
            entry = Parameter(entry, type=bool if isinstance(entry, bool) else float)
        text = _written(entry.value)
        if text is None:
            text, values[name] = "0", entry.value
        flags = _flags(entry.locality, entry.type)
        lines.append(f"{name} = {text}" + "".join(f" : {flag}" for flag in flags))
    return "\n".join(lines), values


def _fill_in(text: str, extra: Mapping[str, Any], values: dict[str, Any]) -> str:
    """Put the value of each ``name = 'key'`` in the text or, if text cannot hold it, in ``values``."""

    def filled(found: re.Match[str]) -> str:
        name, sign, key = found.groups()
        if name is None:
            return found[0]
        if key not in extra:
            span = Span("parameters", text, *found.span(3))
            raise span.error(f"extra_values has no {key!r}. {suggest(key, map(str, extra))}")
        written = _written(extra[key])
        if written is None:
            values[name] = extra[key]
        return f"{name}{sign}{written or 0}"

    return _QUOTED.sub(filled, text)


def read_model(
    owner: str, kind: str, extra: Mapping[str, Any] | None, **sections: Any
) -> tuple[Model, dict[str, Any]]:
    """The model, and those values of its names that are not plain numbers."""
    values: dict[str, Any] = {}
    if isinstance(sections["parameters"], Mapping):
        sections["parameters"], values = _from_dict(owner, sections["parameters"])
    texts = {section: _as_text(owner, section, given) for section, given in sections.items()}
    length = sum(map(len, texts.values()))
    if length > MAX_LENGTH:
        raise EquationError(
            f"{owner}: the text is too long: {length} characters, where the limit is {MAX_LENGTH}."
        )
    if extra:
        if not isinstance(extra, Mapping):
            raise TypeError(f"{owner}: extra_values takes a dict, not {type(extra).__name__}.")
        texts["parameters"] = _fill_in(texts["parameters"], extra, values)
    shared, constants = named_in(texts)
    model = Model(kind, texts | shared)
    for doubt in model.doubts:
        warnings.warn(f"{owner}: {doubt}", stacklevel=3)
    check_names(owner, model, values, ())
    drawn = {name: entry.drawn for name, entry in model.names.items() if entry.drawn is not None}
    return model, {**{name: constants[name] for name in model.constants}, **drawn, **values}


def refuse_arguments(kind: type[Any], given: Mapping[str, Any], unsupported: Sequence[str]) -> None:
    """For arguments beyond the class's own. ANNarchy's unsupported ones pass if they are empty."""
    owner = kind.__name__
    for name, value in given.items():
        if name not in unsupported:
            _, *known, _ = inspect.signature(kind.__init__).parameters
            raise TypeError(f"{owner} has no argument {name!r}. {suggest(name, known)}")
        if value:
            raise EquationError(f"{owner}: {name} is not supported.")
