"""Writes named terms out in the equations that read them, so that the spelling costs no accuracy.

A numerical method tries values within the step. A term on a line of its own would keep the value
that it had at the start, and make any method Euler's. A term that reads the time would be rounded to
the type in which it is stored.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

from ._algebra import NotLinear, split
from ._tree import Node, Read, number, own, read

ELAPSED = "_elapsed"  # The time since the start of the step, as a variable of a system.
STAGED = ("midpoint", "rk4")
_NOW: Read = ("clock", "t", "")

Terms = dict[str, Node]


def _substituted(tree: Node, terms: Mapping[str, Node]) -> Node:
    wanted = {own(name): term for name, term in terms.items()}
    new: dict[Node, Node] = {}
    for node in tree.walk():
        if node.reads.isdisjoint(wanted):
            new[node] = node
        elif node.op == "read":
            new[node] = wanted[node.value]
        else:
            new[node] = Node(node.op, node.span, *map(new.__getitem__, node.args), value=node.value)
    return new[tree]


def _read_by(tree: Node, terms: Terms) -> Terms:
    return {name: terms[name] for name in _own_names(tree) if name in terms}


def _own_names(tree: Node) -> set[str]:
    return {name for source, name, pooling in tree.reads if source == "own" and not pooling}


def _within_step(tree: Node) -> Node:
    """The tree with the time of a stage in the place of ``t``."""
    new: dict[Node, Node] = {}
    for node in tree.walk():
        new[node] = Node(node.op, node.span, *map(new.__getitem__, node.args), value=node.value)
        if node.op == "*" and node.args[1].value == ("dt", "", ""):
            steps = node.args[0]
            clocks = steps.args if steps.op == "-" else (steps,)
            if all(clock.op == "read" and clock.value[0] == "clock" for clock in clocks):
                for sign, clock in zip("+-", clocks, strict=False):
                    if clock.value == _NOW:
                        new[node] = Node(sign, node.span, new[node], read(own(ELAPSED), node.span))
    return new[tree]


def _is_linear(tree: Node, names: Collection[str]) -> bool:
    try:
        for name in _own_names(tree).intersection(names):
            split(tree, own(name))
    except NotLinear:
        return False
    return True


class Spelling:
    """Works out what each statement of ``equations`` evaluates.

    Args:
        stages: The statements in the order in which they run, by locality.
        types: The type of each variable.
        kept: Variables that are never written out.
        disturbed: Variables that something else may write between two steps.

    Attributes:
        doubts: Sentences about equations that still fall short of their method's order.
    """

    def __init__(
        self,
        stages: list[list[Any]],
        types: Mapping[str, str],
        kept: Collection[str],
        disturbed: Collection[str],
    ) -> None:
        self.types, self.kept, self.disturbed = types, kept, disturbed
        self.doubts: list[str] = []
        self.blocks = [(n, block) for n, stage in enumerate(stages) for block in blocks(stage)]
        self.assignments = [u for stage in stages for u in stage if not u.method]
        ending = self.follow({})
        # A term may also stand below its equation, as papers write it.
        self.follow({name: term for name, term in ending.items() if name not in disturbed})
        self.formulas: dict[Any, Node] = {}
        self.systems: dict[Any, Terms] = {}
        for place, (_, block) in enumerate(self.blocks):
            for update in block:
                if update.method in STAGED and update not in self.systems:
                    self.join(place, update.method)
                elif update.method not in STAGED:
                    self.formulas[update] = self.formula(place, update)

    def of(self, update: Any) -> Any:
        """The statement, with its ``formula`` or ``system``."""
        return replace(update, formula=self.formulas.get(update), system=self.systems.get(update))

    def follow(self, earlier: Terms) -> Terms:
        """Note before each block the terms that still equal their definitions."""
        self.fresh: list[Terms] = []
        self.usable: list[Terms] = []
        fresh: Terms = {}
        for place, (stage, block) in enumerate(self.blocks):
            if place and stage != self.blocks[place - 1][0]:  # Another method draws anew.
                fresh = {name: term for name, term in fresh.items() if not term.random}
            self.fresh.append(fresh)
            self.usable.append(earlier | fresh)
            first, written = block[0], {update.name for update in block}
            term = None if first.method or first.name in self.kept else self.term(first, fresh)
            reads = {own(name) for name in written}
            fresh, earlier = (
                {n: t for n, t in terms.items() if n not in written and t.reads.isdisjoint(reads)}
                for terms in (fresh, earlier)
            )
            if term is not None and own(first.name) not in term.reads:
                fresh[first.name] = term
        return fresh

    def term(self, update: Any, fresh: Terms) -> Node:
        cast = "as_" + self.types[update.name]
        value = Node(cast, update.span, _substituted(update.value, _read_by(update.value, fresh)))
        if update.bounded is None:
            return value
        terms = _read_by(update.bounded, fresh) | {update.name: value}
        return Node(cast, update.span, _substituted(update.bounded, terms))

    def formula(self, place: int, update: Any) -> Node:
        """For an assignment, or a method of the first order."""
        terms = _read_by(update.value, self.fresh[place])
        # A conductance goes on in the refractory period, while a term stands still.
        timed = {n: t for n, t in terms.items() if _NOW in t.reads and update.name[:2] != "g_"}
        if update.method in (None, "explicit"):
            return _substituted(update.value, timed)
        joint = [u.name for u in self.blocks[place][1] if u.method == update.method == "implicit"]
        moving = {update.name, *joint}
        # What is not linear is rightly taken at the start of the step.
        linear = {
            name: term
            for name, term in _read_by(update.value, self.usable[place]).items()
            if (_own_names(term) & moving or name in timed) and _is_linear(term, moving)
        }
        found = _substituted(update.value, linear)
        found = found if _is_linear(found, [update.name]) else update.value
        self.note_lagging(
            {update.name: found}, update.method, {*self.usable[place], *self.disturbed}
        )
        return found

    def join(self, first: int, method: str) -> None:
        """Make one system of a method's equations, also where assignments stand between them."""
        later = [
            (place, update)
            for place, (stage, block) in enumerate(self.blocks)
            for update in block
            if place >= first and stage == self.blocks[first][0] and update.method == method
        ]
        system = self.system(first, later)
        if system is None:
            apart = [update.name for place, update in later if place != first]
            self.doubts.append(
                f"{method} cannot advance {later[0][1].name} together with {', '.join(apart)}, "
                "because of what stands between them, and may be no more accurate than explicit. "
                "Write the differential equations next to each other."
            )
            later = [(place, update) for place, update in later if place == first]
            system = self.system(first, later)
        assert system is not None
        self.note_lagging(system, method, ())
        if any(_NOW in tree.reads for tree in system.values()):
            system = {name: _within_step(tree) for name, tree in system.items()}
            system[ELAPSED] = number(1.0, later[0][1].span)
        self.systems.update({update: system for _, update in later})

    def system(self, first: int, members: list[tuple[int, Any]]) -> Terms | None:
        """The derivatives in terms of what is known at the first of them, if they can be."""
        moving, system = {update.name for _, update in members}, {}
        for place, update in members:
            between = {u.name for _, block in self.blocks[first:place] for u in block} - moving
            terms = {
                name: term
                for name, term in _read_by(update.value, self.usable[place]).items()
                if name not in moving
                and (_own_names(term) & moving or _NOW in term.reads or name in between)
            }
            system[update.name] = _substituted(update.value, terms)
            if _own_names(system[update.name]) & between:
                return None
        return system

    def note_lagging(self, system: Terms, method: str, excused: Collection[str]) -> None:
        """Name the terms that a system still reads by name, although they depend on it."""
        plain = [u for u in self.assignments if u.name not in self.kept]
        plain = [u for u in plain if own(u.name) not in u.value.reads]
        reached = {*map(own, system), *([_NOW] if method in STAGED else [])}
        while more := {own(u.name) for u in plain if u.value.reads & reached} - reached:
            reached |= more
        named = set().union(*map(_own_names, system.values())) - set(system)
        self.doubts += [
            f"{name} is computed once in each step, so {method} is no more accurate than explicit "
            f"where it is read. Define {name} below its own terms and above the differential "
            "equations or, if this is meant, flag it 'held'."
            for name in sorted(named.difference(excused))
            if own(name) in reached
        ]


def blocks(updates: list[Any]) -> Iterator[list[Any]]:
    """Each assignment, and each run of differential equations."""
    for moves, run in groupby(updates, lambda update: update.method is not None):
        block = list(run)
        yield from [block] if moves else ([update] for update in block)
