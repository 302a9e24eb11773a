"""A neuron or synapse, read from its text and checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._support.errors import suggest
from ._algebra import check_linear, mark_derivative, solve_for_derivative
from ._declarations import (
    GLOBAL,
    LOCAL,
    POST,
    Declaration,
    assigned_name,
    declare,
    derivative_in,
    read_flags,
)
from ._distributions import BY_NAME
from ._meaning import Meaning, combine, is_conductance
from ._parser import LARGEST_WHOLE, Flag, Statement, parse_expression, parse_statements
from ._source import Span
from ._terms import Spelling
from ._tree import Node, Read, number, own, read

SENT = "g_target"
_EVENTS = ("reset", "pre_spike", "post_spike")
_SHARED = ("add_function", "constants")
_EXPRESSIONS = ("spike", "refractory", "psp")
_GROWTH = {"creating": ("proba", "w", "d"), "pruning": ("proba",)}  # With their flags.
_DECLARING = ("locality", "type", "init", "min", "max")


@dataclass(frozen=True, eq=False)
class Update:
    """One statement, understood.

    Attributes:
        value: The variable's new value; with a ``method``, its derivative; for ``g_target``, what
            is added.
        bounded: The variable within its ``min`` and ``max``, if it has either.
        statement: As it was parsed, with any derivative marked.
        formula: What is evaluated in place of ``value``, with named terms written out.
        system: For a method with stages, all the derivatives that it advances together.
    """

    name: str
    value: Node
    method: str | None
    bounded: Node | None
    unless_post: bool
    statement: Statement
    span: Span
    formula: Node | None = None
    system: dict[str, Node] | None = None

    @property
    def trees(self) -> list[Node]:
        return [self.value] if self.bounded is None else [self.value, self.bounded]

    @property
    def reads(self) -> frozenset[Read]:
        return frozenset().union(*(tree.reads for tree in self.trees))


class Model:
    """It never changes, so that copies can share it, and it pickles as its text.

    Attributes:
        kind: ``"rate"``, ``"spiking"`` or ``"synapse"``.
        names: The parameters and variables.
        updates: The statements of ``equations`` and of each event.
        expressions: Those of the sections that are one expression, and are not blank.
        targets: For each input, whether it is read as ``"sum"`` or ``"g"``.
        inputs: The ``g_`` variables that have no equation, and hold one step's input.
        constants: The parameters that stand for a ``Constant``.
        doubts: What the user should be warned of.
    """

    def __init__(self, kind: str, texts: Mapping[str, str]) -> None:
        self.texts = dict(texts)
        parsed = {
            section: parse_statements(section, texts.get(section, ""))
            for section in ("parameters", "functions", "equations", *_EVENTS, *_SHARED)
        }
        found = {s: parse_expression(s, texts.get(s, "")) for s in _EXPRESSIONS}
        self.written = {section: tree for section, tree in found.items() if tree is not None}
        for section in _GROWTH:
            self.written |= self._read_growth(section, texts.get(section, ""))
        self.functions = parsed["add_function"] + parsed["functions"]
        self.doubts: list[str] = []
        self.kind = "spiking" if "spike" in self.written else kind
        self.names: dict[str, Declaration] = {}
        valued = [self._declare_parameter(statement) for statement in parsed["parameters"]]
        heads = self._declare_variables(parsed["equations"])
        if kind == "synapse":
            declare(self.names, "w", Span("equations", "w", 0, 1), {}, parameter=False)
            self.names["w"].is_parameter = False
        events = {section: self._declare_in_event(section, parsed) for section in _EVENTS}
        shared = [s for s in parsed["constants"] if s.left.value not in self.names]
        self.constants = [statement.left.value for statement in shared]
        valued = [*map(self._declare_parameter, shared), *valued]

        types = {name: entry.type for name, entry in self.names.items()}
        self._meaning = Meaning(self.kind, types, self.functions, self.constants)
        for entry, value, flags in valued:
            self._give_value(entry, value, flags)
        self.updates = {
            section: [self._update(*head) for head in found]
            for section, found in {"equations": heads, **events}.items()
        }
        self.expressions = {s: self._meaning.of(tree) for s, tree in self.written.items()}
        for entry in self.names.values():
            self._give_first(entry)
        self.reads = frozenset().union(*(tree.reads for tree in self.trees()))
        self.inputs = self._declare_inputs()
        self.targets = self._meaning.targets
        del self._meaning
        self._check_localities()
        self._check_growth()
        self._write_terms_out(types)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.kind, self.texts)

    def __deepcopy__(self, memo: Any) -> Model:
        return self

    def latex(self) -> str:
        from ._typeset import typeset  # It imports sympy, which is slow.

        return typeset(self.functions, self.updates, self.written)

    def given(self) -> list[str]:
        """The sections that are not blank, as arguments."""
        return [
            f"{s}={text!r}" for s, text in self.texts.items() if text.strip() and s not in _SHARED
        ]

    def trees(self) -> list[Node]:
        updates = [update for section in self.updates.values() for update in section]
        return [*(tree for update in updates for tree in update.trees), *self.expressions.values()]

    def leaf(self, what: Read) -> Node:
        """The first place that reads something."""
        return next(n for tree in self.trees() for n in tree.leaves() if n.value == what)

    def equations(self, locality: str) -> list[Update]:
        """Those that run in every step."""
        return [
            update
            for update in self.updates["equations"]
            if self.names[update.name].locality == locality and update.method != "event-driven"
        ]

    def _write_terms_out(self, types: Mapping[str, str]) -> None:
        equations = self.updates["equations"]
        kept = {u.name for u in equations if any(f.name == "held" for f in u.statement.flags)}
        kept |= {"w"} if self.kind == "synapse" else set()  # It stands still in eval().
        disturbed = {update.name for section in _EVENTS for update in self.updates[section]}
        disturbed |= {"r"} if self.kind == "rate" else {"g_" + target for target in self.targets}
        stages = [self.equations(locality) for locality in (GLOBAL, POST, LOCAL)]
        spelling = Spelling(stages, types, kept, disturbed)
        self.updates["equations"] = [spelling.of(update) for update in equations]
        self.doubts += spelling.doubts

    @staticmethod
    def _read_growth(section: str, text: str) -> dict[str, Node]:
        """The condition under the section's name, and each flag's value as in ``creating.w``."""
        statements = parse_statements(section, text)
        if not statements:
            return {}
        if len(statements) > 1:
            raise statements[1].left.span.error("give one condition. Join two with 'or'.")
        if statements[0].sign is not None:
            raise statements[0].sign.span.error("this must be a condition. Write '==' to compare.")
        found = {section: statements[0].left}
        for flag in statements[0].flags:
            if flag.name not in _GROWTH[section]:
                hint = suggest(flag.name, _GROWTH[section])
                raise flag.span.error(f"unknown flag {flag.name!r}. {hint}")
            if flag.value is None or f"{section}.{flag.name}" in found:
                raise flag.span.error(
                    f"the flag {flag.name!r} takes one value, as in {flag.name}=1.0."
                )
            found[f"{section}.{flag.name}"] = flag.value
        return found

    def _check_growth(self) -> None:
        for key, tree in self.expressions.items():
            if key == "creating.d" and (tree.op != "number" or tree.value < 0):
                raise self.written[key].span.error("d must be a constant number of ms, from 0 up.")
            if key.endswith(".proba") and tree.op == "number" and not 0 <= tree.value <= 1:
                raise self.written[key].span.error("proba must be from 0 to 1.")
            for leaf in tree.leaves() if key.startswith("creating") else ():
                entry = self.names.get(leaf.value[1]) if leaf.value[0] == "own" else None
                if entry is not None and entry.locality == LOCAL:
                    if not entry.is_parameter:
                        raise leaf.span.error(
                            f"a synapse that is not there yet has no {entry.name}."
                        )
                    entry.pinned = True

    def _declare_parameter(self, statement: Statement) -> tuple[Declaration, Node, dict[str, Flag]]:
        flags = read_flags(statement, self.kind, _DECLARING)
        left, sign, value = statement.left, statement.sign, statement.right
        if "init" in flags:
            if value is not None:
                raise flags["init"].span.error("this parameter has a value already.")
            value = flags.pop("init").value
        if left.op != "name" or value is None or (sign is not None and sign.kind != "="):
            raise left.span.error("a parameter is declared as in 'tau = 10.0'.")
        declare(self.names, left.value, left.span, flags, parameter=True)
        return self.names[left.value], value, flags

    def _declare_variables(self, statements: list[Statement]) -> list[Any]:
        plain = {*self.names, *(s.left.value for s in statements if s.left.op == "name")}
        heads, moving = [], set()
        for statement in statements:
            top = derivative_in(statement, plain)
            head = top or assigned_name(statement)
            name = head.value[1:] if top else head.value
            flags = read_flags(statement, self.kind, (*_DECLARING, *["method" if top else "held"]))
            if name in self.names and self.names[name].is_parameter:
                if (self.kind, name) != ("synapse", "w"):
                    raise head.span.error(
                        f"{name!r} is a parameter. Take it out of parameters, and give it init=."
                    )
            if top and name in moving:
                raise head.span.error(f"{name} has a differential equation already.")
            moving |= {name} if top else set()
            declare(self.names, name, head.span, flags, parameter=False)
            heads.append((name, head.span, statement, flags, top is not None))
        return heads

    def _declare_in_event(self, section: str, parsed: Mapping[str, list[Statement]]) -> list[Any]:
        """An event may write a parameter, which makes it a variable, or bring a variable of its own."""
        if not parsed[section]:
            return []
        statements = [s for key in ("equations", *_EVENTS) for s in parsed[key]]
        sides = [*self.written.values(), *(s.right for s in statements if s.right is not None)]
        sides += [s.left for s in parsed["equations"]]
        used = {node.value for side in sides for node in side.walk() if node.op == "name"}
        heads = []
        for statement in parsed[section]:
            head = assigned_name(statement)
            name, more = head.value, ["unless_post"] if section == "pre_spike" else []
            if (section, name) == ("pre_spike", SENT):
                flags = read_flags(statement, self.kind, more)
            else:
                flags = read_flags(statement, self.kind, ("type", "init", "min", "max", *more))
                is_new = name not in self.names
                declare(self.names, name, head.span, flags, parameter=False)
                counts = statement.sign is not None and statement.sign.kind != "="
                if is_new and name not in used and "init" not in flags:
                    others = [other for other in self.names if other != name]
                    hint = suggest(name, [*others, *([SENT] if counts and more else [])])
                    error = head.span.error(
                        f"unknown name {name!r}. {hint} To make it a variable, add ': init=0.0'."
                    )
                    # ANNarchy makes a variable of it, which is right unless it looks like a slip.
                    if counts or hint.startswith("Did you mean") or section == "reset":
                        raise error
                    self.doubts.append(f"nothing reads the new variable {name}.\n{error}")
                self.names[name].is_parameter = False
            heads.append((name, head.span, statement, flags, False))
        return heads

    def _number(self, written: Node, instead: str) -> float:
        """A constant expression, in which a ``Constant`` has its present value."""
        present = {
            name: number(float(self.names[name].first), written.span) for name in self.constants
        }
        self._meaning.fixed = present
        tree = self._meaning.of(written)
        self._meaning.fixed = {}
        if tree.op != "number":
            at = next(iter(tree.leaves()), written)
            raise at.span.error(f"anything but a constant is not supported here. {instead}")
        return float(tree.value)

    def _take_first(self, entry: Declaration, written: Node, instead: str) -> None:
        if written.op != "call" or written.value not in BY_NAME:
            entry.first = self._constant(entry, written, instead)
            return
        arguments = [self._number(argument, "") for argument in written.args]
        try:
            entry.drawn = BY_NAME[written.value](*arguments)
        except TypeError:
            raise written.span.error(f"{written.value} does not take these arguments.") from None
        except ValueError as error:
            raise written.span.error(str(error)) from None

    def _constant(self, entry: Declaration, written: Node, instead: str) -> float:
        value = self._number(written, instead)
        if entry.type == "int" and (value != int(value) or abs(value) > LARGEST_WHOLE):
            raise written.span.error(f"{entry.name} is an int, which {value:g} is not.")
        if entry.type == "bool" and value not in (0, 1):
            raise written.span.error(f"{entry.name} is a bool, which {value:g} is not.")
        return float(value)

    def _give_value(self, entry: Declaration, value: Node, flags: dict[str, Flag]) -> None:
        instead = "Set the parameter to a tensor, or compute it in equations."
        self._take_first(entry, value, instead)
        for flag, key, sign in (("min", "minimum", 1), ("max", "maximum", -1)):
            limit = flags[flag].value if flag in flags else None
            if limit is not None:
                entry.limits[key] = self._constant(entry, limit, "")
                if entry.drawn is None and sign * float(entry.first) < sign * entry.limits[key]:
                    raise value.span.error(f"{entry.name} is beyond its own {flag}.")

    def _give_first(self, entry: Declaration) -> None:
        value = entry.flags["init"].value if "init" in entry.flags else None
        if value is None:
            return
        source = self.names.get(value.value) if value.op == "name" else None
        if source is None or not source.is_parameter:
            instead = "init takes a distribution, a constant or a parameter's name."
            self._take_first(entry, value, instead)
        elif source.locality == POST:
            raise value.span.error("init from a postsynaptic parameter is not supported.")
        else:
            entry.first = source.name
            source.pinned |= entry.locality != LOCAL

    def _update(
        self, name: str, span: Span, statement: Statement, flags: dict[str, Flag], moves: bool
    ) -> Update:
        assert statement.right is not None and statement.sign is not None
        of, sign, method = self._meaning.of, statement.sign.kind[0], None
        shown = statement
        if moves:
            left, right = (mark_derivative(x, name) for x in (statement.left, statement.right))
            shown = Statement(left, statement.sign, right, statement.flags)
            value = solve_for_derivative(of(left), of(right), name)
            method = flags["method"].name if "method" in flags else "explicit"
            method = method.removeprefix("semi")  # On linear equations, the two are one method.
            if self.names[name].type != "float":
                raise span.error(f"{name} has a derivative, so it must be a float.")
            if method == "event-driven" and self.kind != "synapse":
                raise flags["method"].span.error("event-driven is for synapses. Use exponential.")
            if method in ("implicit", "exponential", "event-driven"):
                check_linear(value, name, method)
        elif name == SENT:
            if sign not in ("+", "-"):
                raise statement.sign.span.error("for g_target, only += and -= are supported.")
            value = of(statement.right)
            value = value if sign == "+" else combine("negate", span, value)
        elif sign == "=":
            value = of(statement.right)
        else:
            value = of(Node(sign, statement.sign.span, statement.left, statement.right))
        bounded = None
        for flag, op in (("min", "at_least"), ("max", "at_most")):
            limit = flags[flag].value if flag in flags else None
            if limit is not None:
                bounded = Node(op, span, bounded or read(own(name), span), of(limit))
        return Update(name, value, method, bounded, "unless_post" in flags, shown, span)

    def _declare_inputs(self) -> tuple[str, ...]:
        if self.kind != "spiking":
            return ()
        advanced = {update.name for update in self.updates["equations"]}
        for name, entry in self.names.items():
            if is_conductance(name) and not entry.is_parameter:
                if (entry.locality, entry.type) == (LOCAL, "float"):
                    self._meaning.add_target(name[2:], "g", entry.span)
        conductances = [f"g_{t}" for t, how in self._meaning.targets.items() if how == "g"]
        for name in conductances:
            if name not in self.names:
                self.names[name] = Declaration(name, self._meaning.places[name[2:]], False)
        return tuple(name for name in conductances if name not in advanced)

    def _check_localities(self) -> None:
        """A variable can only read what varies no more than it does."""
        fineness = {GLOBAL: 0, POST: 1, LOCAL: 2}
        outside = {"t": GLOBAL, "dt": GLOBAL, "post": POST, "t_post": POST}
        for section, updates in self.updates.items():
            for update in updates:
                locality = LOCAL if update.name == SENT else self.names[update.name].locality
                if locality == LOCAL:
                    continue
                what = f"{update.name}, which is {locality}"
                if section != "equations" or update.method == "event-driven":
                    raise update.span.error(f"changing {what}, at a spike is not supported.")
                for leaf in (leaf for tree in update.trees for leaf in tree.leaves()):
                    source, name, pooling = leaf.value
                    entry = self.names.get(name) if source == "own" else None
                    has = outside.get(name if source == "clock" else source, LOCAL)
                    has = GLOBAL if pooling else has if entry is None else entry.locality
                    if entry is not None and entry.is_parameter and has == LOCAL:
                        entry.pinned = True
                    elif fineness[has] > fineness[locality]:
                        raise leaf.span.error(f"this has more values than {what}.")
