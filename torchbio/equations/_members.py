"""What layers and synapses made from text share: their constants and state, under safe names."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from .._core import Part, Variable, as_tensor
from .._support.errors import suggest
from ._declarations import GLOBAL, Declaration
from ._model import Model
from ._shared import Constant

DTYPES = {"float": None, "int": torch.int32, "bool": torch.bool}
# The step of the last spike before there is any, as in ANNarchy.
LONG_AGO = -10_000


def check_names(owner: str, model: Model, given: Collection[str], options: Collection[str]) -> None:
    for name in given:
        if name not in model.names and name not in options:
            hint = suggest(name, [*model.names, *options])
            raise TypeError(f"{owner} has no parameter or variable {name!r}. {hint}")


class FromText(Part):
    """A part whose variables are those of a model.

    Attributes:
        _stored: The attribute that holds each name of the text. It is the name itself, with
            underscores added where a module needs that for something else.
        _followed: The attributes that follow a ``Constant``.
    """

    _text: Model
    _stored: dict[str, str]
    _followed: tuple[tuple[str, Constant], ...] = ()

    def _name_members(self, model: Model, taken: Collection[str]) -> None:
        self._text, self._stored = model, {}
        self._entries: dict[str, Declaration] = {}
        for name, entry in model.names.items():
            stored = name
            while (
                stored in taken
                or stored in self.__dict__
                or hasattr(type(self), stored)
                or (stored != name and (stored in model.names or stored in self._entries))
            ):
                stored += "_"
            self._stored[name] = stored
            self._entries[stored] = entry

    def _add_parameter(self, entry: Declaration, values: Mapping[str, Any]) -> None:
        name = self._stored[entry.name]
        limits: dict[str, Any] = entry.limits
        self._declare(Variable(name, "constant", None, False, DTYPES[entry.type], **limits))
        value = values.get(entry.name, entry.first)
        self._set_constant(name, value)
        if isinstance(value, Constant):
            self._followed += ((name, value),)
            value._followers.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        for _, constant in self._followed:
            constant._followers.add(self)

    def _following(self, constant: Constant) -> list[str]:
        return [name for name, followed in self._followed if followed is constant]

    def _check_constant(self, name: str, value: float) -> None:
        self._check_value(name, value)
        self._variables[name].check(self._label, as_tensor(name, value))

    def _draw(self, name: str, distribution: Distribution) -> torch.Tensor:
        """A value for each unit or synapse, or one for all where they share it."""
        raise NotImplementedError

    def _is_shared(self, name: str) -> bool:
        entry = self._entries.get(name)
        return entry is not None and (entry.locality == GLOBAL or entry.pinned)

    def _init_of(self, entry: Declaration) -> float | str:
        """The first value that the text gives: a number, or the attribute that holds it."""
        return self._stored[entry.first] if isinstance(entry.first, str) else entry.first

    def _start_of(self, entry: Declaration, values: Mapping[str, Any]) -> float | str:
        """A variable's ``init``. One that was passed in is kept in a constant of its own."""
        if entry.name not in values:
            return self._init_of(entry)
        name = "_first_" + entry.name
        self._entries[name] = entry
        self._declare(Variable(name, "constant", None, False))
        self._set_constant(name, values[entry.name])
        self._non_persistent_buffers_set.add(name)
        return name

    def _check_value(self, name: str, value: Any) -> None:
        entry = self.__dict__.get("_entries", {}).get(name)
        if entry is None:
            return
        what = f"{self._label}: {entry.name}"
        tensor = as_tensor(what, value)
        if name != self._stored[entry.name] or entry.is_parameter:
            if self._is_shared(name) and math.prod(tensor.shape) != 1:
                why = "is read by a variable that is shared" if entry.pinned else "is shared"
                raise ValueError(
                    f"{what} {why}, so it takes one number, not a tensor of shape "
                    f"{tuple(tensor.shape)}."
                )
        if entry.type != "float" and not tensor.is_meta:
            if tensor.requires_grad or not bool((tensor.to(DTYPES[entry.type]) == tensor).all()):
                raise ValueError(f"{what} is flagged {entry.type}, and takes only such values.")

    def _set_constant(self, name: str, value: Any) -> None:
        value = self._draw(name, value) if isinstance(value, Distribution) else value
        self._check_value(name, value)
        super()._set_constant(name, value)

    def _set_state(self, name: str, value: Any) -> None:
        value = self._draw(name, value) if isinstance(value, Distribution) else value
        self._check_value(name, value)
        super()._set_state(name, value)

    def _set_other(self, name: str, value: Any) -> None:
        stored = self.__dict__.get("_stored", {}).get(name, name)
        if stored != name and self._sealed and name not in ("training", "role", "surrogate"):
            raise AttributeError(f"{self._label}: the text's {name!r} is the attribute {stored!r}.")
        super()._set_other(name, value)

    def _repr_latex_(self) -> str:
        return self._text.latex()
