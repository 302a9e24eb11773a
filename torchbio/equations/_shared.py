"""Constants and functions that any definition can name.

ANNarchy's notation finds them by name alone, so they are kept in tables of this module. A definition
copies what it names when it is made, and from then on depends on these tables no more.
"""

from __future__ import annotations

import math
import operator
import weakref
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ._declarations import check_name
from ._meaning import Meaning
from ._parser import parse_statements
from ._source import MAX_LENGTH, EquationError
from ._tokens import statements, tokenise

_CONSTANTS: dict[str, Constant] = {}
_FUNCTIONS: dict[str, str] = {}


class Constant:
    """A number that every ``Neuron`` and ``Synapse`` defined after it can use by its name.

    A parameter or variable of the same name hides it. A later constant of the same name takes its
    place for later definitions only. In arithmetic it stands for its present value.

    Args:
        name: Its name in equation text.
        value: A finite number.
    """

    _value: float
    _followers: weakref.WeakSet[Any]

    def __init__(self, name: str, value: float) -> None:
        check_name("Constant", name)
        self.__setstate__((name, value))
        _CONSTANTS[name] = self

    @property
    def value(self) -> float:
        """Its present value. Assigning to it is the same as ``set``."""
        return self._value

    @value.setter
    def value(self, value: float) -> None:
        self.set(value)

    def set(self, value: float) -> None:
        """Change it in every layer and projection that uses it, and in their copies."""
        if not isinstance(value, Real) and not hasattr(value, "__array__"):
            raise TypeError(f"The constant {self.name} takes a number, not {value!r}.")
        if not math.isfinite(value):
            raise ValueError(f"The constant {self.name} must be finite, not {value!r}.")
        places = [(part, name) for part in self._followers for name in part._following(self)]
        for part, name in places:
            part._check_constant(name, float(value))
        self._value = float(value)
        for part, name in places:
            setattr(part, name, self._value)

    def __float__(self) -> float:
        return self._value

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._value, dtype)

    def __repr__(self) -> str:
        return f"Constant({self.name!r}, {self._value!r})"

    def __deepcopy__(self, memo: Any) -> Constant:
        return self

    def __getstate__(self) -> tuple[str, float]:
        return self.name, self._value

    def __setstate__(self, state: tuple[str, float]) -> None:
        self.name, self._followers = state[0], weakref.WeakSet()
        self.set(state[1])


def _add_operator(name: str) -> None:
    do = getattr(operator, name)
    setattr(Constant, f"__{name}__", lambda self, *other: do(self.value, *other))
    setattr(Constant, f"__r{name}__", lambda self, other: do(other, self.value))


for _name in ("add", "sub", "mul", "truediv", "pow", "mod", "neg", "abs", "lt", "le", "gt", "ge"):
    _add_operator(_name)


def add_function(function: str) -> None:
    """Define functions that every ``Neuron`` and ``Synapse`` defined afterwards can call.

    Args:
        function: Lines such as ``logistic(x) = 1 / (1 + exp(-x))``, as in a model's ``functions``.
            They see their arguments, each ``Constant`` and each other.

    Raises:
        EquationError: For a mistake in the text. A name that is unknown is refused only when a
            definition calls the function, since it may yet be declared.
    """
    if not isinstance(function, str):
        raise TypeError(f"add_function takes text, not {type(function).__name__}.")
    if not 0 < len(function.strip()) <= MAX_LENGTH:
        raise EquationError(f"add_function takes from 1 to {MAX_LENGTH} characters.")
    checker = Meaning("rate", {}, [])
    for statement in parse_statements("add_function", function):
        checker.define(statement)
    lines = statements(tokenise("add_function", function))
    for name, tokens in zip(checker.functions, lines, strict=True):
        _FUNCTIONS[name] = function[tokens[0].span.start : tokens[-1].span.stop]


def _names(section: str, text: str) -> list[str]:
    return [token.text for token in tokenise(section, text) if token.kind == "name"]


def named_in(texts: Mapping[str, str]) -> tuple[dict[str, str], dict[str, Constant]]:
    """The shared functions and constants that some texts name, as sections, and those constants."""
    own = {s.left.value for s in parse_statements("functions", texts["functions"])}
    waiting = [name for section, text in texts.items() for name in _names(section, text)]
    functions: dict[str, str] = {}
    for name in waiting:
        if name in _FUNCTIONS and name not in own and name not in functions:
            functions[name] = _FUNCTIONS[name]
            waiting += _names("add_function", functions[name])
    constants = {name: _CONSTANTS[name] for name in waiting if name in _CONSTANTS}
    sections = {
        "add_function": ";\n".join(functions.values()),
        "constants": "\n".join(f"{name} = {c.value!r} : global" for name, c in constants.items()),
    }
    return {section: text for section, text in sections.items() if text}, constants
