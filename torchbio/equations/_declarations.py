"""Finds the parameters and variables that statements declare, and reads their flags."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from .._numerics.integration import METHODS
from .._support.errors import suggest
from ._algebra import differentials
from ._meaning import TYPES
from ._parser import Flag, Statement
from ._source import MAX_NAME, EquationError, Span
from ._tokens import KEYWORDS
from ._tree import Node

LOCAL, POST, GLOBAL = "local", "postsynaptic", "global"
_NEURON_LOCALITIES = {"population": GLOBAL, "global": GLOBAL}
_SYNAPSE_LOCALITIES = {
    "projection": GLOBAL,
    "global": GLOBAL,
    "postsynaptic": POST,
    "semiglobal": POST,
}
_VALUED = ("init", "min", "max")
_TAKEN = ("t", "dt", "t_last", "t_pre", "t_post", "g_target", "True", "False")


@dataclass
class Declaration:
    """A parameter or variable.

    Attributes:
        first: A parameter's value or a variable's first: a number, or the name of a parameter.
        drawn: The distribution from which that value comes instead, if any.
        limits: A parameter's ``min`` and ``max``.
        pinned: It has no flag, but a coarser variable reads it, so it must be one number.
        flags: The ``locality``, ``type`` and ``init`` that the text gives.
    """

    name: str
    span: Span
    is_parameter: bool
    locality: str = LOCAL
    type: str = "float"
    first: float | str = 0.0
    limits: dict[str, float] = field(default_factory=dict)
    pinned: bool = False
    flags: dict[str, Flag] = field(default_factory=dict)
    drawn: Any = None


def check_name(owner: str, name: object) -> None:
    """For a name that is given outside the text."""
    valid = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
    if not valid or len(str(name)) > MAX_NAME:
        raise EquationError(
            f"{owner}: {name!r} cannot name a parameter. Use a letter, then letters, digits "
            "and underscores."
        )
    if name in _TAKEN or name in KEYWORDS:
        raise EquationError(f"{owner}: {name!r} is predefined, and cannot be given a value.")


def _says(flag: Flag) -> object:
    return flag.name, [(node.op, node.value) for node in flag.value.walk()] if flag.value else None


def _note(found: dict[str, Flag], role: str, flag: Flag) -> None:
    if _says(found.setdefault(role, flag)) != _says(flag):
        raise flag.span.error(f"this contradicts the flag {found[role].name!r} before it.")


def read_flags(statement: Statement, kind: str, roles: Collection[str]) -> dict[str, Flag]:
    """A statement's flags by their role, of which only some are allowed where it stands."""
    localities = _SYNAPSE_LOCALITIES if kind == "synapse" else _NEURON_LOCALITIES
    role_of = {
        **dict.fromkeys(localities, "locality"),
        **dict.fromkeys(TYPES, "type"),
        **dict.fromkeys((*METHODS, "semiimplicit", "event-driven"), "method"),
        **{name: name for name in (*_VALUED, "unless_post", "held")},
    }
    allowed = [name for name, role in role_of.items() if role in roles]
    found: dict[str, Flag] = {}
    for flag in statement.flags:
        if flag.name == "method" and flag.value is not None:
            raise flag.span.error("write the method's name alone, as in ': exponential'.")
        if flag.name not in allowed:
            if flag.name in role_of or flag.name in _NEURON_LOCALITIES | _SYNAPSE_LOCALITIES:
                choices = f" Choose from: {', '.join(allowed)}." if allowed else ""
                raise flag.span.error(f"the flag {flag.name!r} is not supported here.{choices}")
            raise flag.span.error(f"unknown flag {flag.name!r}. {suggest(flag.name, allowed)}")
        if (flag.value is None) == (flag.name in _VALUED):
            needs = f"a value, as in {flag.name}=0.0" if flag.value is None else "no value"
            raise flag.span.error(f"the flag {flag.name!r} takes {needs}.")
        _note(found, role_of[flag.name], flag)
    return found


def declare(
    known: dict[str, Declaration], name: str, span: Span, flags: dict[str, Flag], *, parameter: bool
) -> None:
    """Add a name, or more flags for a variable that several statements write."""
    if "." in name:
        raise span.error(f"writing to {name} is not supported. A synapse adds to g_target.")
    if name in _TAKEN:
        raise span.error(f"{name!r} is predefined, and cannot be given a value here.")
    if parameter and name in known:
        raise span.error(f"{name!r} is declared twice.")
    entry = known.setdefault(name, Declaration(name, span, parameter))
    for role in ("locality", "type", "init"):
        if role in flags:
            _note(entry.flags, role, flags[role])
    if "locality" in flags:
        entry.locality = (_NEURON_LOCALITIES | _SYNAPSE_LOCALITIES)[flags["locality"].name]
    if "type" in flags:
        entry.type = flags["type"].name


def assigned_name(statement: Statement) -> Node:
    """The name on the left of an assignment."""
    left = statement.left
    if statement.sign is None:
        hint = "not '=='" if left.op == "==" else "or an operator to join it to the line before"
        raise left.span.error(f"this needs '=', {hint}.")
    if left.op != "name":
        if differentials(left):
            raise left.span.error("a differential equation can only stand in equations.")
        raise left.span.error("the left side must be one name, or hold a derivative such as dx/dt.")
    return left


def derivative_in(statement: Statement, plain: Collection[str]) -> Node | None:
    """The ``dx`` that makes this a differential equation.

    Args:
        plain: Names that are declared as they stand, so that ``delta/dt`` is only a quotient.
    """
    if statement.sign is None or statement.right is None:
        return None
    left, right = differentials(statement.left), differentials(statement.right)
    if statement.sign.kind != "=":
        if left:
            raise statement.sign.span.error("a differential equation takes '='.")
        return None
    found = [top for top in left + right if top.value not in plain] or left
    for top in found:
        if top.value != found[0].value:
            raise top.span.error(
                f"an equation can hold only one derivative, and this has {found[0].value}/dt too."
            )
    return found[0] if found else None
