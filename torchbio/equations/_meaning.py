"""Gives parsed trees their meaning: checks names, writes out functions and folds constants."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from .._support.errors import suggest
from ._parser import LARGEST_WHOLE, SUMS, Statement
from ._source import MAX_DEPTH, MAX_OPERATIONS, EquationError, Span
from ._tree import KEPT_SUM, Node, number, own, read
from ._vocabulary import CONSTANTS, DISTRIBUTIONS, FUNCTIONS, OPERATIONS, POOLINGS, SYNONYMS

TYPES = ("float", "int", "bool")
_BUILT_IN = (*FUNCTIONS, *SYNONYMS, *POOLINGS, *DISTRIBUTIONS, *SUMS)
_UNSUPPORTED = ("Binomial", "Poisson")


def combine(op: str, span: Span, *args: Node) -> Node:
    """An operation, or its result if the arguments are constants."""
    if op == "ite" and args[0].op == "number":
        return args[1 if args[0].value else 2]
    if op == "/" and args[1].op == "number" and args[1].value == 0:
        raise span.error("this divides by zero.")
    if any(arg.op != "number" for arg in args):
        return Node(op, span, *args)
    try:
        value = OPERATIONS[op].fold(*(arg.value for arg in args))
        value = float(value) if abs(value) > LARGEST_WHOLE else value
    except OverflowError:
        value = math.inf
    except (ValueError, ZeroDivisionError):
        raise span.error("this constant has no real value.") from None
    if not math.isfinite(value):
        raise span.error("this constant is too large.")
    return number(value, span)


@dataclass(frozen=True)
class Function:
    arguments: tuple[str, ...]
    body: Node
    types: tuple[str, ...]  # The result's, then each argument's.


class Meaning:
    """What the names of one model stand for.

    Args:
        kind: ``"rate"`` or ``"spiking"`` for a neuron, or ``"synapse"``.
        types: The type of each parameter and variable.
        constants: Those of them that are a ``Constant``, which functions see too.

    Attributes:
        targets: The inputs that the text reads, in order, each with ``"sum"`` or ``"g"``.
    """

    def __init__(
        self,
        kind: str,
        types: Mapping[str, str],
        functions: list[Statement],
        constants: Collection[str] = (),
    ) -> None:
        self.kind, self.types, self.constants = kind, types, constants
        self.targets: dict[str, str] = {}
        self.fixed: dict[str, Node] = {}  # The constants' values, while they are wanted as numbers.
        self.places: dict[str, Span] = {}  # Where each target is first named.
        self.lowered = {name.lower() for name in types}
        self.functions: dict[str, Function] = {}
        self.operations = self.level = 0
        self.calling: list[str] = []
        for statement in functions:
            self.define(statement)
        for name, function in self.functions.items():
            # A function that nothing calls is checked too.
            stand_ins = [read(own("_" + a), function.body.span) for a in function.arguments]
            self.expand(name, function.body.span, stand_ins)

    def define(self, statement: Statement) -> None:
        head, sign, body = statement.left, statement.sign, statement.right
        if head.op != "call" or body is None or sign is None or sign.kind != "=":
            raise head.span.error("a function is defined as in 'f(x, y) = x * y'.")
        if head.value in _BUILT_IN or head.value in self.functions:
            raise head.span.error(f"there is a function {head.value!r} already.")
        names: list[str] = []
        for arg in head.args:
            if arg.op != "name" or "." in arg.value or arg.value in names:
                raise arg.span.error("each argument must be a plain name of its own.")
            names.append(arg.value)
        types = tuple("float" if f.name == "double" else f.name for f in statement.flags)
        for flag, name in zip(statement.flags, types, strict=True):
            if name not in TYPES or flag.value is not None:
                raise flag.span.error(f"unknown type {name!r}. {suggest(name, TYPES)}")
        if types and len(types) != len(names) + 1:
            raise statement.flags[0].span.error(
                f"give {len(names) + 1} types: the result's, then each argument's."
            )
        self.functions[head.value] = Function(tuple(names), body, types)

    def of(self, node: Node, bound: Mapping[str, Node] | None = None) -> Node:
        """The tree with its names understood. In a function, ``bound`` holds the arguments."""
        self.operations += 1
        if self.operations > MAX_OPERATIONS:
            raise node.span.error(
                f"with its functions written out, the model has over {MAX_OPERATIONS} operations."
            )
        if self.level > MAX_DEPTH:
            raise node.span.error(f"with functions written out, this is over {MAX_DEPTH} deep.")
        if node.op in ("number", "read"):
            return node
        if node.op == "name":
            return bound[node.value] if bound and node.value in bound else self.name(node, bound)
        if node.op == "call" and node.value in SUMS:
            return self.input(node, bound)
        self.level += 1
        args = [self.of(arg, bound) for arg in node.args]
        result = self.call(node, args) if node.op == "call" else self.sign(node, args)
        self.level -= 1
        return result.shallow()

    def sign(self, node: Node, args: list[Node]) -> Node:
        if node.op == "/" and all(arg.reads and self.is_whole(arg) for arg in args):
            raise node.span.error(
                "dividing one int by another is not supported, as C would drop the remainder. "
                "Write 1.0 * a / b, or trunc(1.0 * a / b)."
            )
        if node.op == "-" and all(_is_time(arg) for arg in args):
            # Steps are subtracted first, so that an interval stays exact late in a run.
            steps = Node("-", node.span, args[0].args[0], args[1].args[0])
            return Node("*", node.span, steps, args[0].args[1])
        return combine(node.op, node.span, *args)

    def is_whole(self, tree: Node) -> bool:
        def whole(node: Node) -> bool:
            if node.op == "read":
                return node.value == own(node.value[1]) and self.types.get(node.value[1]) == "int"
            return type(node.value) is int or node.op in ("+", "-", "*", "negate")

        return whole(tree) and all(whole(node) for node in tree.walk())

    def clocks(self) -> tuple[str, ...]:
        more = {"spiking": ("t_last",), "synapse": ("t_pre", "t_post")}
        return ("t", *more.get(self.kind, ()))

    def name(self, node: Node, bound: Mapping[str, Node] | None) -> Node:
        name, span = node.value, node.span
        if name in self.constants:
            return self.fixed.get(name) or read(own(name), span)
        if name in CONSTANTS and (bound is not None or name not in self.types):
            return number(CONSTANTS[name], span)
        step = read(("dt", "", ""), span)
        if name == "dt":
            return step
        if bound is not None:
            hint = "Pass it in." if name in self.types else suggest(name, bound)
            raise span.error(f"a function sees only its arguments, and not {name!r}. {hint}")
        if name in self.clocks():
            return Node("*", span, read(("clock", name, ""), span), step)
        side, dot, member = name.partition(".")
        if dot and self.kind == "synapse" and side in ("pre", "post"):
            return read((side, member, ""), span)
        if name in self.types or (self.kind == "spiking" and name == "r"):
            return read(own(name), span)
        if self.kind == "spiking" and is_conductance(name):
            # `g_l` beside a parameter `g_L` is a slip, not an input that stays silent.
            if name.lower() not in self.lowered:
                self.add_target(name[2:], "g", span)
                return read(own(name), span)
        raise self.unknown(name, span)

    def unknown(self, name: str, span: Span) -> EquationError:
        hint = suggest(name, [*self.types, *self.clocks(), "dt"])
        side, dot, member = name.partition(".")
        if dot and self.kind == "synapse":
            hint = suggest(name, [f"pre.{member}", f"post.{member}"])
        elif dot or name in ("t_pre", "t_post"):
            hint = "Only a Synapse has that." if side in ("pre", "post", name) else hint
        elif name == "g_target":
            hint = "It can only be added to, in a Synapse's pre_spike."
        elif name in _BUILT_IN or name in self.functions:
            hint = f"To call the function, write {name}(...)."
        elif self.kind == "rate" and is_conductance(name):
            hint += f" A neuron without a spike condition gets its input as sum({name[2:]})."
        elif name[0] == "d" and name[1:] in self.types:
            hint = f"{name}/dt can only stand in the equation that advances {name[1:]}."
        return span.error(f"unknown name {name!r}. {hint}")

    def add_target(self, target: str, how: str, span: Span) -> None:
        self.places.setdefault(target, span)
        if self.targets.setdefault(target, how) != how:
            raise span.error(
                f"reading both sum({target}) and g_{target} is not supported. Use two targets."
            )

    def input(self, node: Node, bound: Mapping[str, Node] | None) -> Node:
        side = node.value.rpartition(".")[0]
        if (self.kind == "synapse") != bool(side) or bound is not None:
            raise node.span.error(
                "sum(target) can only stand in a neuron's own equations, and post.sum(target) or "
                "pre.sum(target) in a synapse's."
            )
        named = all(a.op == "name" and "." not in a.value for a in node.args)
        if not named or not bool(side) <= len(node.args) <= 1:
            raise node.span.error(f"sum takes the name of one target, as in {node.value}(exc).")
        if side:
            return read((side, KEPT_SUM + node.args[0].value, ""), node.span)
        for arg in node.args:
            self.add_target(arg.value, "sum", arg.span)
        return read(("sum", node.args[0].value if node.args else "", ""), node.span)

    def call(self, node: Node, args: list[Node]) -> Node:
        name, span = node.value, node.span
        if name in self.functions:
            _check_arity(node, len(self.functions[name].arguments))
            return self.expand(name, span, args)
        if name in DISTRIBUTIONS:
            _check_arity(node, len(DISTRIBUTIONS[name]))
            return self.draw(name, span, *args)
        if name in ("min", "max") and len(args) == 2:
            return combine("f" + name, span, *args)
        if name in POOLINGS:
            _check_arity(node, 1)
            return self.pooled(node, args[0])
        if name not in FUNCTIONS and name not in SYNONYMS:
            if name in _UNSUPPORTED:
                choices = ", ".join(DISTRIBUTIONS)
                raise span.error(f"{name} is not supported as noise in each step. Use {choices}.")
            hint = suggest(name, [*self.functions, *_BUILT_IN])
            hint = "Write '*' for a product." if name in self.types else hint
            raise span.error(f"unknown function {name!r}. {hint}")
        op = SYNONYMS.get(name, name)
        _check_arity(node, OPERATIONS[op].arity)
        return combine(op, span, *args)

    def expand(self, name: str, span: Span, args: list[Node]) -> Node:
        if name in self.calling:
            raise span.error(f"recursion is not supported, and {name} calls itself.")
        function = self.functions[name]
        types = function.types or ("float",) * (len(args) + 1)
        typed = [combine("as_" + t, span, arg) for t, arg in zip(types[1:], args, strict=True)]
        self.calling.append(name)
        result = self.of(function.body, dict(zip(function.arguments, typed, strict=True)))
        self.calling.pop()
        return result if types[0] == "float" else combine("as_" + types[0], span, result)

    def pooled(self, node: Node, arg: Node) -> Node:
        sources = ("pre", "post") if self.kind == "synapse" else ("own",)
        if arg.op != "read" or arg.value[0] not in sources or arg.value[2]:
            example = f"{node.value}({'pre.r' if self.kind == 'synapse' else 'v'})"
            raise node.span.error(
                f"{node.value} takes one variable of a population, as in {example}."
            )
        return read((*arg.value[:2], node.value), arg.span)

    def draw(self, name: str, span: Span, *args: Node) -> Node:
        """A distribution, in terms of the standard one of its family."""
        values = {k: a.value for k, a in zip(DISTRIBUTIONS[name], args, strict=True) if not a.args}
        values = {key: value for key, value in values.items() if isinstance(value, int | float)}
        for key, value in values.items():
            if (key in ("rate", "shape", "scale") and value <= 0) or (key == "sigma" and value < 0):
                raise span.error(f"the {key} of {name} must be positive, not {value:g}.")
        if values.get("min", -math.inf) > values.get("max", math.inf):
            raise span.error(f"the min of {name} is above its max.")

        def do(op: str, *operands: Node) -> Node:
            return combine(op, span, *operands)

        family = {"Normal": "normal", "LogNormal": "normal", "Gamma": "gamma"}.get(name, "uniform")
        shape = args[:1] if name == "Gamma" else ()
        x = Node("draw", span, *shape, value=(family, self.operations))
        self.operations += 1
        if name == "Exponential":
            return do("/", do("negate", do("log", x)), args[0])
        first, second = args
        if name == "Gamma":
            return do("*", second, x)
        if name == "Uniform":
            return do("+", first, do("*", do("-", second, first), x))
        if name == "DiscreteUniform":
            count = do("+", do("-", second, first), number(1, span))
            return do("+", first, do("floor", do("*", count, x)))
        normal = do("+", first, do("*", second, x))
        return normal if name == "Normal" else do("exp", normal)


def is_conductance(name: str) -> bool:
    return name.startswith("g_") and name not in ("g_", "g_target") and "." not in name


def _is_time(node: Node) -> bool:
    leaves = [arg.value[0] for arg in node.args if arg.op == "read"]
    return node.op == "*" and leaves == ["clock", "dt"]


def _check_arity(call: Node, count: int) -> None:
    if len(call.args) != count:
        plural = "" if count == 1 else "s"
        raise call.span.error(f"{call.value} takes {count} argument{plural}, not {len(call.args)}.")
