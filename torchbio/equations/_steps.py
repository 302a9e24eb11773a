"""Runs statements in order. Differential equations that follow each other advance together."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch

from .._numerics.integration import Derivatives, integrate
from ._formulas import Formula, Scope, flatten
from ._model import SENT, Model, Update
from ._source import MAX_IMPLICIT
from ._terms import ELAPSED, blocks
from ._tree import own

_ONE_BY_ONE = ("exponential", "event-driven")


class Step:
    """An assignment, or a system of differential equations.

    Attributes:
        systems: Each method, with the derivatives that it advances jointly. They may include
            those of another step, which then takes its results from this one.
    """

    def __init__(self, model: Model, updates: list[Update]) -> None:
        self.names = tuple(update.name for update in updates)
        self.types = {n: "float" if n == SENT else model.names[n].type for n in self.names}
        self.bounds = {u.name: flatten(u.bounded) for u in updates if u.bounded is not None}
        self.unless_post = updates[0].unless_post
        self.assignment = (
            None if updates[0].method else flatten(updates[0].formula or updates[0].value)
        )
        systems: dict[tuple[str, str], dict[str, Formula]] = {}
        for update in (update for update in updates if update.method):
            method = str(update.method)
            key = ("exponential", update.name) if method in _ONE_BY_ONE else (method, "")
            if update.system is None:
                systems.setdefault(key, {})[update.name] = flatten(update.formula or update.value)
            elif key not in systems:
                systems[key] = {name: flatten(tree) for name, tree in update.system.items()}
            if method == "implicit" and len(systems[key]) > MAX_IMPLICIT:
                raise update.span.error(
                    f"the implicit method solves at most {MAX_IMPLICIT} equations jointly."
                )
        self.systems = [(method, system) for (method, _), system in systems.items()]

    def values(self, scope: Scope, dt: Any) -> dict[str, Any]:
        if self.assignment is not None:
            return {self.names[0]: scope.evaluate(self.assignment)}
        new = scope.advanced
        for method, system in self.systems:
            if not any(name in new for name in system if name != ELAPSED):
                state = {n: 0.0 if n == ELAPSED else scope.read(own(n)) for n in system}
                new.update(integrate(_derivatives(scope, system), state, dt, method))
        return new


def _derivatives(scope: Scope, system: Mapping[str, Formula]) -> Derivatives:
    return lambda state: {name: scope.evaluate(f, state) for name, f in system.items()}


def plan(model: Model, updates: Iterable[Update]) -> list[Step]:
    return [Step(model, block) for block in blocks(list(updates))]


def run(
    steps: list[Step],
    scope: Scope,
    *,
    dt: Any = None,
    free: Any = None,
    skip: Collection[str] = (),
    only: Collection[str] | None = None,
) -> None:
    """Leave the results in ``scope.written``, and the sum of what is sent as ``g_target``.

    Args:
        dt: The time to advance by, if it is not one step.
        free: Where this is false, all but the conductances stand still.
        skip: Variables that are not written.
        only: The only variables that are.
    """
    for step in steps:
        names = [n for n in step.names if n not in skip and (only is None or n in only)]
        if not names:
            continue
        new = step.values(scope, scope.dt if dt is None else dt)
        old = {
            name: scope.written.get(SENT, 0.0) if name == SENT else scope.read(own(name))
            for name in names
            if name == SENT or step.unless_post or (free is not None and name[:2] != "g_")
        }
        for name in names:
            value = scope.typed(new[name], step.types[name])
            if name == SENT and SENT in scope.written:
                value = old[name] + value
            held = free is not None and name in old
            scope.written[name] = torch.where(free, value, old[name]) if held else value
        for name in names:
            if name in step.bounds:
                bounded = scope.evaluate(step.bounds[name])
                scope.written[name] = scope.typed(bounded, step.types[name])
            if step.unless_post:
                apart = scope.read(("clock", "t_pre", "")) != scope.read(("clock", "t_post", ""))
                scope.written[name] = torch.where(apart, scope.written[name], old[name])
