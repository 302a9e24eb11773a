"""Prints the middle form as text. A back end's printer overrides what differs in its language."""

from __future__ import annotations

from ..graph.values import ZERO, Apply, Buffer, Index, KthLargest, Load, Name, Number, Size, Value
from .tree import Accumulate, Body, If, Kernel, Let, Loop, Store

OPERATORS = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"},
    **{"lshift": "<<", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
}


def indent(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]


class Printer:
    """Prints in the style of Python, and notes the buffers and sizes that it meets.

    Attributes:
        used: The buffers and sizes so far, by name.
        written: The names of those that are stored to.
    """

    def __init__(self) -> None:
        self.used: dict[str, Buffer | Size] = {}
        self.written: set[str] = set()

    def value(self, value: Value) -> str:
        match value:
            case Name():
                return value.name
            case Apply():
                return self.apply(value)
            case Load():
                return self.load(value)
            case Index():
                terms = (" * ".join(map(self.operand, term)) or "1" for term in value.terms)
                return " + ".join(terms) or "0"
            case Size():
                return self.use(value)
            case Number():
                return self.number(value)
        assert isinstance(value, KthLargest)
        return self.kth_largest(value)

    def operand(self, value: Value) -> str:
        compound = isinstance(value, Index) or (isinstance(value, Apply) and value.op in OPERATORS)
        return f"({self.value(value)})" if compound else self.value(value)

    def use(self, *things: Buffer | Size) -> str:
        """Note that the kernel needs these, and return the name of the first."""
        for thing in things:
            self.used[thing.name] = thing
        return things[0].name

    def number(self, number: Number) -> str:
        return f"{number.kind}({number.value!r})"

    def element(self, buffer: Buffer, index: Value) -> str:
        return f"{self.use(buffer)}[{self.value(index)}]"

    def load(self, load: Load) -> str:
        return self.element(load.buffer, load.index)

    def kth_largest(self, value: KthLargest) -> str:
        return f"kth_largest({self.use(value.buffer)}, {self.value(value.k)})"

    def apply(self, value: Apply) -> str:
        if value.op in OPERATORS:
            return f" {OPERATORS[value.op]} ".join(map(self.operand, value.args))
        name = value.kind if value.op == "cast" else value.op
        return f"{name}({', '.join(map(self.value, value.args))})"

    def body(self, body: Body) -> list[str]:
        lines: list[str] = []
        for statement in body:
            match statement:
                case Let():
                    lines += self.let(statement)
                case Store():
                    self.written.add(statement.buffer.name)
                    lines += self.store(statement)
                case Accumulate():
                    lines += self.accumulate(statement)
                case If():
                    lines += self.conditional(statement)
                case Loop():
                    lines += self.loop(statement)
        return lines

    def block(self, head: str, body: Body) -> list[str]:
        return [f"{head}:", *indent(self.body(body) or ["pass"])]

    def conditional(self, statement: If) -> list[str]:
        return self.block(f"if {self.value(statement.condition)}", statement.body)

    def let(self, let: Let) -> list[str]:
        return [f"{let.name.name} = {self.value(let.value)}"]

    def store(self, store: Store) -> list[str]:
        sign = "+=" if store.adds else "="
        return [f"{self.element(store.buffer, store.index)} {sign} {self.value(store.value)}"]

    def accumulate(self, step: Accumulate) -> list[str]:
        return [f"{step.reduction.name.name} takes {self.value(step.value)}"]

    def loop(self, loop: Loop) -> list[str]:
        bounds = [loop.stop] if loop.start == ZERO else [loop.start, loop.stop]
        order = "parallel" if loop.independent else "range"
        head = f"for {loop.variable.name} in {order}({', '.join(map(self.value, bounds))})"
        head += "".join(f", {each.how} {each.name.name}" for each in loop.reductions)
        only = loop.only
        return self.block(head, (*only.body, If(only.condition, loop.body)) if only else loop.body)


def show(kernel: Kernel) -> str:
    """A kernel as text for people to read."""
    body = tuple(statement for nest in kernel.nests for statement in nest)
    return "\n".join(Printer().block(f"kernel {kernel.name}", body))
