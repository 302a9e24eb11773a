"""Checks a synapse's text, and works out the cheapest way to run it that gives the same numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ._algebra import NotLinear, split
from ._declarations import GLOBAL, LOCAL, POST
from ._formulas import flatten
from ._model import SENT, Model, Update
from ._steps import plan
from ._tree import Node, Read, own

WEIGHT, RATE = own("w"), ("pre", "r", "")


def _own_names(reads: Iterable[Read]) -> set[str]:
    return {name for source, name, _ in reads if source == "own"}


class SynapsePlan:
    """
    Attributes:
        sending: How spikes are sent: as the ``"weight"``, as the weight times an ``"efficacy"``,
            ``"on_pre"`` as any other amount, or with ``"nothing"``.
        plain_psp: The ``psp`` is the weight times the rate, and is summed.
        defaults: What it asks of its projection.
        lazy: The event-driven variables.
        shared: Those of them that are the same for all synapses of a sender or of a receiver, as
            long as the names that they read are: the side, and those names.
        transmitting: The variables on which transmission depends, other than through the weight.
        learned: The slow variables of learning, which are kept like the weight.
    """

    def __init__(self, model: Model, operation: str) -> None:
        self.model, self.operation = model, operation
        updates = model.updates
        relaxing = [u for u in updates["equations"] if u.method == "event-driven"]
        self.lazy = tuple(update.name for update in relaxing)
        self._check(relaxing)
        psp = model.expressions.get("psp")
        product = psp is not None and psp.op == "*" and [a.op for a in psp.args] == ["read"] * 2
        reads_both = psp is not None and psp.reads == {WEIGHT, RATE}
        self.plain_psp = operation == "sum" and product and reads_both
        self.psp = None if psp is None else flatten(psp)
        self.sending, on_pre = self._sending(psp is not None)
        # What flows in every step is a current. As an impulse, it would grow as the step shrinks.
        self.defaults: dict[str, Any] = {} if psp is None else {"target": "current"}
        if any(update.name == SENT for update in on_pre):
            self.defaults = {}
        self.on_pre, self.on_post = plan(model, on_pre), plan(model, updates["post_spike"])
        self.relax = [plan(model, [update])[0] for update in relaxing]
        self.steps = {where: plan(model, model.equations(where)) for where in (GLOBAL, POST, LOCAL)}
        self.shared = self._shared(relaxing)

        everything = [update for section in updates.values() for update in section]
        self.learns = any(update.name == "w" for update in everything)
        sent = _own_names(psp.reads) if psp is not None else set()
        self.transmitting = self._sources(everything, (sent | {SENT}) - {"w"}) - {"w"}
        teaching = self._sources(everything, {"w"}) - self.transmitting
        coarse = [*model.equations(GLOBAL), *model.equations(POST)]
        self.learned = {u.name for u in coarse if u.method and u.name in teaching}
        continuous = [
            tree for where in self.steps for u in model.equations(where) for tree in u.trees
        ]
        continuous += [] if psp is None else [psp]
        reads = {what for tree in continuous for what in tree.reads}
        self.delayed = sorted(name for side, name, pooled in reads if side == "pre" and not pooled)
        self.pooled = sorted(what for what in model.reads if what[2])
        clocks = {name for source, name, _ in model.reads if source == "clock"} - {"t"}
        guarded = any(update.unless_post for update in everything)
        self.clocks = ("t_post", "t_pre") if guarded else tuple(sorted(clocks))

    def __reduce__(self) -> tuple[Any, ...]:
        return SynapsePlan, (self.model, self.operation)

    def __deepcopy__(self, memo: Any) -> SynapsePlan:
        return self

    def _check(self, relaxing: list[Update]) -> None:
        model, weight = self.model, self.model.names["w"]
        if (weight.locality, weight.type) != (LOCAL, "float"):
            raise weight.span.error("flags of type or locality are not supported on the weight w.")
        for update in relaxing:
            if update.name == "w":
                raise update.span.error("an event-driven w is not supported. Use exponential.")
            for node in (node for tree in update.trees for node in tree.walk()):
                source, name, _ = node.value if node.op == "read" else ("dt", "", "")
                steady = source == "own" and (name == update.name or model.names[name].is_parameter)
                if node.op == "draw" or not (steady or source == "dt"):
                    raise node.span.error(
                        f"this changes between spikes, so {update.name} cannot be event-driven. "
                        "Use exponential."
                    )
        stepped = [u for u in model.updates["equations"] if u.method != "event-driven"]
        places = [(update.name, update.span) for update in stepped]
        trees = [
            *(tree for update in stepped for tree in update.trees),
            *model.expressions.values(),
        ]
        leaves = [leaf for tree in trees for leaf in tree.leaves() if leaf.value[0] == "own"]
        for name, span in places + [(leaf.value[1], leaf.span) for leaf in leaves]:
            if name in self.lazy:
                raise span.error(
                    f"{name} is event-driven, so it has a value only at spikes. To use it in every "
                    "step, make it exponential."
                )

    def _sending(self, has_psp: bool) -> tuple[str, list[Update]]:
        """The way of sending, and the statements of ``pre_spike`` that are then left to run."""
        updates = self.model.updates["pre_spike"]
        sends = [update for update in updates if update.name == SENT]
        if not sends:
            return ("nothing" if updates or has_psp else "weight"), updates
        send, earlier = sends[0], updates[: updates.index(sends[0])]
        if has_psp or len(sends) > 1 or send.unless_post or any(u.name == "w" for u in earlier):
            return "on_pre", updates
        if send.value.op == "read" and send.value.value == WEIGHT:
            return "weight", [update for update in updates if update is not send]
        factor = _factor_of_weight(send.value)
        reads = [u.reads for u in updates if u is not send] + [send.reads - {WEIGHT}]
        per_synapse = any(what == WEIGHT or what[0] == "post" for each in reads for what in each)
        noisy = any(tree.random for update in updates for tree in update.trees)
        if factor is None or per_synapse or noisy or any(u.name == "w" for u in updates):
            return "on_pre", updates
        return "efficacy", [replace(u, value=factor) if u is send else u for u in updates]

    def _shared(self, relaxing: list[Update]) -> dict[str, tuple[str, set[str]]]:
        """A trace qualifies if only one side's spikes change it, by amounts that all agree on."""
        model, found = self.model, {}
        for side, event, other in (
            ("arrival", "pre_spike", "post_spike"),
            ("post", "post_spike", "pre_spike"),
        ):
            reads: dict[str, set[str]] = {}
            for update in relaxing:
                name, first = update.name, model.names[update.name].first
                jumps = [u for u in model.updates[event] if u.name == name]
                sources = {what[0] for jump in jumps for what in jump.reads}
                irregular = any(u.unless_post or any(t.random for t in u.trees) for u in jumps)
                both = any(u.name == name for u in model.updates[other])
                if jumps and sources <= {"own", "dt"} and not (irregular or both or update.bounded):
                    names = _own_names(what for u in (update, *jumps) for what in u.reads)
                    reads[name] = (names | ({first} if isinstance(first, str) else set())) - {name}
            steady = {n for n, e in model.names.items() if e.is_parameter and e.locality != POST}
            while unfit := [name for name in reads if not reads[name] <= steady | set(reads)]:
                reads = {name: names for name, names in reads.items() if name not in unfit}
            found.update({name: (side, names) for name, names in reads.items()})
        return found

    @staticmethod
    def _sources(updates: list[Update], names: set[str]) -> set[str]:
        """These names and all that they depend on. The search goes through ``w`` only from ``w``."""
        reads: dict[str, set[str]] = {}
        for update in updates:
            reads.setdefault(update.name, set()).update(_own_names(update.reads) - {"w"})
        found, waiting = set(names), list(names)
        while waiting:
            more = reads.get(waiting.pop(), set()) - found
            found |= more
            waiting += more
        return found


def _factor_of_weight(amount: Node) -> Node | None:
    try:
        factor, rest = split(amount, WEIGHT)
    except NotLinear:
        return None
    return factor if rest is None else None
