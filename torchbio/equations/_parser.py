"""The grammar. It turns tokens into trees, and knows the meaning of no name."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ._source import MAX_NESTING, EquationError, Span
from ._tokens import ASSIGNMENTS, Token, statements, tokenise
from ._tree import Node, number

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# How tightly each sign binds.
BINDING = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys((*COMPARISONS, "is"), 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "negate": 7,
    "^": 8,
}
LARGEST_WHOLE = 2**31 - 1
SUMS = ("sum", "pre.sum", "post.sum")


@dataclass(frozen=True)
class Flag:
    name: str
    value: Node | None
    span: Span


@dataclass(frozen=True)
class Statement:
    """``left sign right : flags``. A parameter may come without sign and right side."""

    left: Node
    sign: Token | None
    right: Node | None
    flags: tuple[Flag, ...]


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        last = tokens[-1].span
        self.tokens = [*tokens, Token("end", "", replace(last, start=last.stop))]
        self.position = self.nesting = 0

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def accept(self, *kinds: str) -> Token | None:
        if self.ahead.kind not in kinds:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, kind: str, wanted: str) -> Token:
        token = self.accept(kind)
        if token is None:
            raise self.unexpected(wanted)
        return token

    def unexpected(self, wanted: str) -> EquationError:
        token, hint = self.ahead, ""
        before = self.tokens[self.position - 1].kind if self.position else ""
        if before in ("name", "number", ")"):
            if token.kind in ("name", "number", "("):
                hint = " Write '*' for a product."
            elif token.kind == "=":
                hint = " Write '==' to compare, or ';' between equations."
            elif token.kind == "if":
                hint = " Write 'if condition: a else: b'."
        found = "the end" if token.kind == "end" else repr(token.text)
        return token.span.error(f"expected {wanted}, but found {found}.{hint}")

    def expression(self, binding: int = 0) -> Node:
        """As much as holds together by signs that bind tighter than ``binding``."""
        self.nesting += 1
        if self.nesting > MAX_NESTING + 1:
            raise self.ahead.span.error(f"this is nested more than {MAX_NESTING} deep.")
        left, compared = self.operand(), False
        while BINDING.get(self.ahead.kind, 0) > binding and self.ahead.kind != "not":
            op, _, span = self.ahead
            self.position += 1
            if op == "is":
                op = "!=" if self.accept("not") else "=="
            if compared and op in COMPARISONS:
                # C and Python read a chain differently.
                raise span.error("chained comparisons are not supported. Join two with 'and'.")
            compared = op in COMPARISONS
            self.nesting -= op != "^"  # Only powers pile up without brackets.
            right = self.expression(BINDING[op] - (op == "^"))
            self.nesting += op != "^"
            left = Node(op, span, left, right).shallow()
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        span = self.ahead.span
        if token := self.accept("number"):
            return _number(token)
        if token := self.accept("name"):
            return self.named(token)
        if self.accept("("):
            inner = self.expression()
            self.expect(")", "')'")
            return inner
        if self.accept("+"):
            return self.expression(BINDING["negate"])
        if token := self.accept("-", "not"):
            op = "negate" if token.kind == "-" else "not"
            return Node(op, span, self.expression(BINDING[op])).shallow()
        if self.accept("if"):
            condition = self.expression()
            self.expect(":", "':' after the condition")
            then = self.expression()
            self.expect("else", "'else'")
            self.expect(":", "':' after 'else'")
            return Node("ite", span, condition, then, self.expression()).shallow()
        raise self.unexpected("a number, a name or '('")

    def named(self, token: Token) -> Node:
        name, span = token.text, token.span
        if self.accept("."):
            member = self.expect("name", f"a name after '{name}.'")
            name, span = f"{name}.{member.text}", replace(span, stop=member.span.stop)
        if ("." in name and name not in SUMS) or not self.accept("("):
            return Node("name", span, value=name)
        args: list[Node] = []
        while not self.accept(")"):
            if args:
                self.expect(",", "',' or ')'")
            args.append(self.expression())
        return Node("call", span, *args, value=name).shallow()

    def flag(self) -> Flag:
        token = self.expect("name", "a flag")
        name, span = token.text, token.span
        if self.accept("-"):
            rest = self.expect("name", "the rest of the flag")
            name, span = f"{name}-{rest.text}", replace(span, stop=rest.span.stop)
        return Flag(name, self.expression() if self.accept("=") else None, span)

    def statement(self) -> Statement:
        left = self.expression()
        sign = self.accept(*ASSIGNMENTS)
        right = None if sign is None else self.expression()
        flags: list[Flag] = []
        while self.accept(":") or (flags and self.accept(",")):
            if self.ahead.kind != "end":
                flags.append(self.flag())
        self.expect("end", "',' or the end of the line" if flags else "an operator")
        return Statement(left, sign, right, tuple(flags))


def _number(token: Token) -> Node:
    value = float(token.text)
    if math.isinf(value):
        raise token.span.error("this constant is too large.")
    whole = token.text.isdigit() and value <= LARGEST_WHOLE
    return number(int(value) if whole else value, token.span)


def parse_statements(section: str, text: str) -> list[Statement]:
    return [_Parser(tokens).statement() for tokens in statements(tokenise(section, text))]


def parse_expression(section: str, text: str) -> Node | None:
    """One expression over any number of lines, or None if the text is blank."""
    tokens = [token for token in tokenise(section, text) if token.kind != "\n"]
    if not tokens:
        return None
    parser = _Parser(tokens)
    tree = parser.expression()
    parser.accept(";")
    parser.expect("end", "an operator")
    return tree
