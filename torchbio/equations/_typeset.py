"""Shows a model as LaTeX. Sympy gets trees that were built here, and is asked to compute nothing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

from ._parser import BINDING, COMPARISONS, SUMS, Statement
from ._tree import Node

_SIGNS = {
    "<=": r"\le",
    ">=": r"\ge",
    "==": "=",
    "!=": r"\ne",
    "and": r"\land",
    "or": r"\lor",
    "*": r"\,",
}
_ENCLOSING = {
    "sqrt": r"\sqrt{%s}",
    **dict.fromkeys(("abs", "fabs"), r"\left|%s\right|"),
    **dict.fromkeys(("pos", "positive"), r"\left(%s\right)^+"),
    **dict.fromkeys(("neg", "negative"), r"\left(%s\right)^-"),
    "floor": r"\left\lfloor %s\right\rfloor",
    "ceil": r"\left\lceil %s\right\rceil",
}
_EVENTS = {"reset": "then", "pre_spike": "when a spike arrives", "post_spike": "at a post spike"}
_TIGHT = 9


def _upright(name: str) -> str:
    return r"\mathrm{" + name.replace("_", r"\_") + "}"


def _symbol(name: str) -> str:
    side, dot, member = name.partition(".")
    if dot:
        return f"{{{_symbol(member)}}}^{{{_upright(side)}}}"
    stem, _, index = name.partition("_")
    # Sympy knows the Greek letters and numbered names, but reads endings such as "dot" as accents.
    head = sympy.latex(sympy.Symbol(stem))
    letters = stem.rstrip("0123456789")
    if len(letters) > 1 and head.partition("_")[0] != "\\" + letters:
        head = _upright(stem)
    if not index:
        return head if name == stem else _upright(name)
    return f"{{{head}}}_{{{_symbol(index) if index.isalnum() else _upright(index)}}}"


def _number(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    return str(LatexPrinter({"min": -5, "max": 7}).doprint(sympy.Float(value, 15)))


class _Writer:
    """Keeps the order and the grouping of the text."""

    def __init__(self, moving: str = "") -> None:
        self.derivative = rf"\frac{{d{_symbol(moving)}}}{{dt}}" if moving else ""

    def __call__(self, node: Node, binding: int = 0) -> str:
        text, binds = self.bare(node)
        return text if binds >= binding else rf"\left({text}\right)"

    def bare(self, node: Node) -> tuple[str, int]:
        op, args = node.op, node.args
        if op == "call" and node.value in ("ite", "pow", "power"):
            op = "ite" if node.value == "ite" else "^"
        if op == "number":
            text = _number(node.value)
            return text, BINDING["*"] if "10^" in text else _TIGHT
        if op == "read":
            return self.derivative, BINDING["negate"]
        if op == "name":
            return "dt" if node.value == "dt" else _symbol(node.value), _TIGHT
        if op == "call":
            return self.call(node), BINDING["^"]
        if op == "ite":
            condition, a, b = (self(arg) for arg in args)
            rows = rf"{a} & \text{{if }} {condition} \\ {b} & \text{{otherwise}}"
            return rf"\begin{{cases}} {rows} \end{{cases}}", 0
        if op == "/":
            return rf"\frac{{{self(args[0])}}}{{{self(args[1])}}}", BINDING["negate"]
        if op == "^":
            return f"{{{self(args[0], _TIGHT)}}}^{{{self(args[1])}}}", BINDING[op]
        if op == "negate":
            return "-" + self(args[0], BINDING["*"]), BINDING["*"]
        if op == "not":
            return rf"\lnot {self(args[0], _TIGHT)}", BINDING[op]
        left, right = (
            self(args[0], BINDING[op] + (op in COMPARISONS)),
            self(args[1], BINDING[op] + 1),
        )
        right = rf"\left({right}\right)" if right[0] == "-" and op in ("+", "-") else right
        digits = op == "*" and right.lstrip("{")[0].isdigit()
        sign = r"\cdot" if digits or (op == "*" and right.startswith(r"\frac{1")) else None
        return f"{left} {sign or _SIGNS.get(op, op)} {right}", BINDING[op]

    def call(self, node: Node) -> str:
        if node.value in SUMS:
            side = node.value.rpartition(".")[0]
            sigma = r"\Sigma_{" + "".join(_upright(arg.value) for arg in node.args) + "}"
            return f"{sigma}^{{{_upright(side)}}}" if side else sigma
        inner = ", ".join(self(arg) for arg in node.args)
        if node.value in _ENCLOSING:
            return _ENCLOSING[node.value] % inner
        name = node.value.replace("_", r"\_")
        return rf"\operatorname{{{name}}}\left({inner}\right)"


def _row(statement: Statement, moving: str = "", *, event: bool = False) -> str:
    assert statement.sign is not None and statement.right is not None
    write = _Writer(moving)
    right, op = statement.right, statement.sign.kind[0]
    if op != "=":
        right = Node(op, right.span, statement.left, right)
    sign = r"\leftarrow" if event or op != "=" else "="
    notes = [
        f"{write(statement.left) if not moving else _symbol(moving)} "
        f"{_SIGNS['>=' if flag.name == 'min' else '<=']} {write(flag.value)}"
        for flag in statement.flags
        if flag.name in ("min", "max") and flag.value is not None
    ]
    notes += [r"\text{unless post}" for flag in statement.flags if flag.name == "unless_post"]
    return f"{write(statement.left)} &{sign} {write(right)}" + "".join(
        rf", \quad {n}" for n in notes
    )


def typeset(
    functions: Iterable[Statement], updates: Mapping[str, Any], written: Mapping[str, Node]
) -> str:
    rows = [_row(function) for function in functions]
    rows += [_row(u.statement, u.name if u.method else "") for u in updates["equations"]]
    labels = {"spike": "spike if", "psp": "psp", "refractory": "refractory"}
    for section, label in (labels | {"creating": "create if", "pruning": "prune if"}).items():
        if section in written:
            rows.append(rf"\text{{{label}:}} \quad & {_Writer()(written[section])}")
        for event in _EVENTS if section == "spike" else ():
            rows += [rf"\text{{{_EVENTS[event]}:}} \quad &"] if updates[event] else []
            rows += [_row(update.statement, event=True) for update in updates[event]]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"
