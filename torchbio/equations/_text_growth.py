"""A synapse's ``creating`` and ``pruning``, as the growth rule of one projection."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._core import State, declared, wiring
from ..synapses import GrowthRule
from ._formulas import Scope, flatten
from ._model import Model
from ._tree import Read


class TextGrowth(GrowthRule):
    def __init__(self, model: Model) -> None:
        delay = model.expressions.get("creating.d")
        given = {} if delay is None else {"delay": float(delay.value)}
        super().__init__(self_connections=True, **given)
        self._text = model
        self._formulas = {name: flatten(tree) for name, tree in model.expressions.items()}

    def _has(self, method: str) -> bool:
        in_use = getattr(getattr(self._projection, "synapse", None), "_text", None)
        return method in self._formulas and in_use is not None and in_use.texts == self._text.texts

    def _scope(self, s: State) -> Scope:
        synapse = self._projection.synapse

        def load(s: State, what: Read) -> Any:
            # The clock has moved on, but the turn belongs to the step that has ended.
            return s.step - 1 if what == ("clock", "t", "") else synapse._load(s, what)

        return Scope(s[synapse], load)

    def _probability(self, s: State, section: str) -> Tensor:
        scope = self._scope(s)
        holds = scope.real(scope.truth(scope.evaluate(self._formulas[section])))
        chance = self._formulas.get(section + ".proba")
        return holds if chance is None else holds * scope.real(scope.evaluate(chance))

    def creating(self, s: State) -> Tensor:
        return self._probability(s, "creating")

    def pruning(self, s: State) -> Tensor:
        return self._probability(s, "pruning")

    def newborn(self, s: State) -> Mapping[str, Any]:
        """Where the projection's synapses differ in a parameter, a new one has the text's value."""
        projection, weight = self._projection, self._formulas.get("creating.w")
        values = {"weight": 0.0 if weight is None else self._scope(s).evaluate(weight)}
        if wiring(projection).delay_line.differs and "delay" not in self._values:
            values["delay"] = 0.0
        synapse = projection.synapse
        for name, stored in synapse._stored.items():
            variable = declared(synapse).variables.get(stored)
            if variable is not None and (variable.kind, variable.per) == ("constant", "synapse"):
                first = self._text.names[name].first
                values[declared(synapse).path + stored] = dict(synapse._usual).get(name, first)
        return values


def growth_of(model: Model) -> TextGrowth | None:
    return TextGrowth(model) if {"creating", "pruning"} & model.expressions.keys() else None
