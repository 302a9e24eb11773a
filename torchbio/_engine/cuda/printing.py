"""Prints one nest of the middle form as a CUDA function, which teams of threads run.

The outer loops are dealt out to the teams. Within a team, one loop on each path is spread over the
lanes. All lanes compute what lies outside that loop, and the first lane stores it.
"""

from __future__ import annotations

import itertools
import math
import struct

from ..graph.memory import CurrentRow, Inbox, Member, Scratch
from ..graph.values import ZERO, Apply, Buffer, KthLargest, Load, Memory, Number, Size
from ..kernels import tree
from ..kernels.printing import OPERATORS, Printer, indent
from ..kernels.tree import Accumulate, Body, If, Let, Loop, Reduction, Store
from .progress import CLOCK, Late, Moving, counter, current_row

_HELPERS = {
    **{"max": "larger", "min": "smaller", "remainder": "modulo"},
    **{op: op for op in ("maximum", "minimum", "floor_divide", "sigmoid", "power")},
    **{
        op: op for op in ("uniform", "normal", "exact_power", "whole_power", "quotient", "leftover")
    },
    **{"max_or_nan": "maximum", "min_or_nan": "minimum"},
}
_INTEGER_HELPERS = {
    **{op: f"wrapping_{op}" for op in ("add", "sub", "mul", "lshift")},
    **{"div": "quotient", "abs": "magnitude"},
}
_C_NAMES = {"abs": "fabs", "round": "rint"}


class Flag(Memory):
    """A word that any thread may raise to the value that it stores."""

    def __init__(self, place: int) -> None:
        self.place = place


def takes_lanes(loop: Loop) -> bool:
    return not loop.only and (not tree.loops_in(loop.body) or tree.follows_memory(loop))


def dealt_loops(nest: Body) -> list[Loop]:
    """The loops that teams share. The last may be spread over their lanes too."""
    loops = tree.shareable(nest)
    return loops[: next((n + 1 for n, loop in enumerate(loops) if takes_lanes(loop)), None)]


def _literal(value: float, kind: str) -> str:
    if kind == "bool":
        return "true" if value else "false"
    if kind[0] == "i":
        bits = int(kind[1:])
        if abs(value) < 2 ** (bits - 1):
            return f"{int(value)}{'ll' if kind == 'i64' else ''}"
        return f"({kind}){int(value) % 2**bits}ull"
    if kind == "f32":
        try:
            value = struct.unpack("f", struct.pack("f", value))[0]
        except OverflowError:
            value = math.copysign(math.inf, value)
    if math.isfinite(value):
        return f"{float(value)!r}{'f' if kind == 'f32' else ''}"
    return f"{kind}_from_bits(0x{struct.pack('>f' if kind == 'f32' else '>d', value).hex()}u)"


class CudaPrinter(Printer):
    """
    Args:
        whole_block: A team is a block, and not a warp.
        timed: The nest is part of a run, in which the clocks move on unseen by their tensors.
    """

    def __init__(self, nest: Body, *, whole_block: bool, timed: bool) -> None:
        super().__init__()
        self.nest, self.timed, self.team = nest, timed, "Block" if whole_block else "Warp"
        self.dealt, self.teams, self.in_lanes = dealt_loops(nest), "team", False
        self.wide: set[Reduction] = set()  # Those that have one accumulator for each lane.
        self.numbers = itertools.count()

    def function(self) -> tuple[list[str], list[Buffer | Size]]:
        """The function's body, and what each word of its arguments stands for."""
        body = self.body(self.nest)
        pointers = {b.name: self.pointer(b) for b in [*self.used.values()] if isinstance(b, Buffer)}
        sizes = [size for size in self.used.values() if isinstance(size, Size)]
        words: list[Buffer | Size] = [*sizes]
        lines = []
        for n, size in enumerate(sizes):
            word = f"__ldg(words + {n})"
            word = f"__ldg(team.late + {word})" if isinstance(size, Late) else word
            lines.append(f"const i64 {size.name} = {word};")
        for name, (kind, address, offset) in pointers.items():
            if address is None:
                address = f"__ldg(words + {len(words)})"
                words.append(self.used[name])
            lines.append(f"{kind}* const {name} = ({kind}*){address}{offset};")
        return lines + body, words

    def pointer(self, buffer: Buffer) -> tuple[str, str | None, str]:
        """A buffer's type, its address unless that is an argument, and what is added to that."""
        memory = buffer.memory
        memory = current_row(buffer.name, memory) if isinstance(memory, CurrentRow) else memory
        if isinstance(memory, Moving):
            offset = "" if memory.offset == ZERO else f" + {self.operand(memory.offset)}"
            return memory.kind, self.value(memory.address), offset
        if isinstance(memory, Scratch) and memory.local:
            return memory.kind, None, f" + team.worker * {self.operand(memory.count)}"
        special = {Inbox: "ExactSum", Flag: "Word"}
        return special.get(type(memory), memory.kind), None, ""

    def number(self, number: Number) -> str:
        text = _literal(number.value, number.kind)
        return f"({text})" if text[0] == "-" else text

    def load(self, load: Load) -> str:
        element, memory = super().load(load), load.buffer.memory
        if isinstance(memory, Inbox):
            return f"total<{load.kind}>({element})"
        if self.timed and isinstance(memory, Member) and memory.name == "_tick":
            return f"({element} + {self.value(counter('clock_', CLOCK, int))})"
        return element

    def kth_largest(self, value: KthLargest) -> str:
        arguments = f"{self.use(value.buffer)}, {self.value(value.count)}, {self.value(value.k)}"
        return f"kth_largest<{self.team}>({arguments})"

    def apply(self, value: Apply) -> str:
        op, kind, first = value.op, value.args[-1].kind, value.args[0]
        if op == "where":
            return "({} ? {} : {})".format(*map(self.operand, value.args))
        if op == "product":  # The compiler is told never to join a product with a sum.
            return f"({self.apply(Apply('mul', value.args, kind))})"
        if op == "neg" and kind[0] == "i":
            return self.apply(Apply("sub", (Number(0, kind), first), kind))
        if op in ("cast", "neg", "not"):
            sign = {"cast": f"({value.kind})", "neg": "-", "not": "!"}[op]
            return f"({sign}{self.operand(first)})"
        if helper := _HELPERS.get(op) or (kind[0] != "f" and _INTEGER_HELPERS.get(op)):
            name = helper if kind[0] == "f" else f"{helper}<{kind}>"
        elif op in OPERATORS:
            return super().apply(value)
        else:
            name = _C_NAMES.get(op, op) + ("f" if kind == "f32" else "")
        return f"{name}({', '.join(map(self.value, value.args))})"

    def body(self, body: Body) -> list[str]:
        lines = []
        for stores, group in itertools.groupby(body, lambda each: isinstance(each, Store)):
            printed = super().body(tuple(group))
            if stores and not self.in_lanes:  # All lanes must have read the old values first.
                meet = f"{self.team}::meet();"
                printed = [meet, f"if ({self.team}::lane() == 0) {{", *indent(printed), "}", meet]
            lines += printed
        return lines

    def block(self, head: str, body: Body) -> list[str]:
        return [f"{head} {{", *indent(self.body(body)), "}"]

    def conditional(self, statement: If) -> list[str]:
        return self.block(f"if ({self.value(statement.condition)})", statement.body)

    def let(self, let: Let) -> list[str]:
        return [f"const {let.name.kind} {let.name.name} = {self.value(let.value)};"]

    def store(self, store: Store) -> list[str]:
        element, memory = self.element(store.buffer, store.index), store.buffer.memory
        if isinstance(memory, Inbox) and not store.adds:
            return [f"clear({element});"]
        value = self.value(store.value)
        if isinstance(memory, Flag):
            return [f"atomicMax(&{element}, (Word)({value}));"]
        assert store.adds == isinstance(memory, Inbox)
        return [f"add({element}, {value});" if store.adds else f"{element} = {value};"]

    def accumulate(self, step: Accumulate) -> list[str]:
        if self.in_lanes:
            self.wide.add(step.reduction)
        name, how = step.reduction.name.name, step.reduction.how.title()
        return [f"{name} = {how}::of({name}, {self.value(step.value)});"]

    def loop(self, loop: Loop) -> list[str]:
        outside, teams = self.in_lanes, self.teams
        dealt = any(loop is each for each in self.dealt)
        lanes = not outside and takes_lanes(loop)
        before, start, stop = self.bounds(loop, dealt)
        self.in_lanes = outside or lanes
        if (
            loop.only
            and not outside
            and self.team == "Warp"
            and not tree.uses_local(loop.only.body)
        ):
            lines = self.balloted(loop, dealt, start, stop)
        else:
            first, step = self.deal(loop, f"{stop} - {start}", before) if dealt else ("0", "1")
            if lanes:
                count, lane = f"{self.team}::lanes()", f"{self.team}::lane()"
                first, step = (f"{first} * {count} + {lane}", f"{step} * {count}")
            name, only = loop.variable.name, loop.only
            head = f"for (i64 {name} = {start} + {first}; {name} < {stop}; {name} += {step})"
            head = head.replace("= 0 + ", "= ").replace(" + 0;", ";").replace("+= 1 * ", "+= ")
            lines = self.block(
                head, (*only.body, If(only.condition, loop.body)) if only else loop.body
            )
        self.in_lanes, self.teams = outside, teams
        for each in loop.reductions:
            name, kind = each.name.name, each.name.kind
            limit = math.inf if kind[0] == "f" else 2 ** (int(kind[1:]) - 1) - 1
            neutral = Number({"sum": 0, "max": -limit - 1, "min": limit}[each.how], kind)
            before.append(f"{kind} {name} = {self.value(neutral)};")
            if each in self.wide and not outside:
                lines.append(f"{name} = {self.team}::combine<{each.how.title()}>({name});")
        return before + lines + [f"{self.team}::meet();"] * (lanes and not dealt)

    def bounds(self, loop: Loop, dealt: bool) -> tuple[list[str], str, str]:
        """The lines that must come before a loop, and its start and stop."""
        n = next(self.numbers)
        if dealt and loop.axis == "b":
            each = f"const i64 rows{n} = (int){self.operand(loop.stop)} / team.rows;"
            return [each], f"team.row * rows{n}", f"(team.row + 1) * rows{n}"
        if loop.start == ZERO:
            return [], "0", self.operand(loop.stop)
        named = f"const i64 start{n} = {self.value(loop.start)}, stop{n} = {self.value(loop.stop)};"
        return [named], f"start{n}", f"stop{n}"

    def deal(self, loop: Loop, iterations: str, before: list[str]) -> tuple[str, str]:
        """This team's first iteration and its step. Teams to spare go to the next loop inside."""
        teams = self.teams
        if loop is self.dealt[-1]:
            return f"(i64){teams}.index", f"(i64){teams}.count"
        self.teams = f"share{next(self.numbers)}"
        before.append(
            f"const Share {self.teams} = share({iterations}, {teams}.index, {teams}.count);"
        )
        return f"{self.teams}.first", f"{self.teams}.step"

    def balloted(self, loop: Loop, dealt: bool, start: str, stop: str) -> list[str]:
        """The lanes test a group of iterations at once, and the warp runs those that have work."""
        assert loop.only is not None and start == "0"
        n, name = next(self.numbers), loop.variable.name
        # If the work cannot be split further, smaller groups keep more teams busy.
        last = dealt and loop is self.dealt[-1]
        size = f"smaller<i64>((int)({stop} - 1) / {self.teams}.count + 1, 32)" if last else "32"
        before = [f"const i64 size{n} = {size};"]
        first, step = self.deal(loop, f"({stop} + 31) / 32", before) if dealt else ("0", "1")
        self.in_lanes = True
        test = [*self.body(loop.only.body), f"wanted{n} = {self.value(loop.only.condition)};"]
        self.in_lanes = False
        group = [
            f"bool wanted{n} = false;",
            f"if (Warp::lane() < size{n} && group{n} + Warp::lane() < {stop}) {{",
            *indent([f"const i64 {name} = group{n} + Warp::lane();", *test]),
            "}",
            f"unsigned left{n} = __ballot_sync(ALL_LANES, wanted{n});",
            f"for (; left{n}; left{n} &= left{n} - 1) {{",
            *indent([f"const i64 {name} = group{n} + __ffs(left{n}) - 1;", *self.body(loop.body)]),
            "}",
        ]
        head = f"for (i64 group{n} = {first} * size{n}; group{n} < {stop}; group{n} += {step} * size{n})"
        return [*before, f"{head} {{", *indent(group), "}"]
