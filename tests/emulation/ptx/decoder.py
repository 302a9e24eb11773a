"""Turns each statement into a function that acts on the machine."""

import operator

import numpy as np

from ..driver import LAUNCH_FAILED
from .arithmetic import find_formula, multiply_high
from .layout import Layout, Writer, callee_of
from .machine import Instruction, Machine, Reader
from .memory import WINDOWS, LaneFault
from .syntax import TYPES, Function, Statement, Unsupported, split_list

_PRED, _U32, _U64 = TYPES["pred"], TYPES["u32"], TYPES["u64"]
_SPACES = dict(shared="shared", local="local", param="local", const="global") | {"global": "global"}
_ATOMICS = {
    "add": operator.add,
    "min": min,
    "max": max,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "exch": lambda old, new: new,
    "cas": lambda old, expected, new: new if old == expected else old,
}
_LANE_BITS = np.uint32(1) << np.arange(32, dtype=_U32)


def decode_kernel(kernel: Function, layout: Layout) -> list[Instruction]:
    code = [Instruction(lambda m: m.send(m.lanes, layout.starts[kernel]), jumps=True)]
    for function in layout.starts:
        for statement in function.statements:
            code.append(_Decoder(statement, function, layout, len(code)).decode())
    return code


def _per_lane(m: Machine, value: np.ndarray) -> np.ndarray:
    return value if len(value) == len(m.lanes) else value.repeat(len(m.lanes))


class _Decoder:
    """The method ``_on_NAME`` decodes the instruction NAME. The others have formulas."""

    def __init__(self, statement: Statement, function: Function, layout: Layout, position: int):
        self.statement, self.function, self.layout = statement, function, layout
        self.position = position
        self.operands, self.modifiers = statement.operands, statement.modifiers
        self.space = next((_SPACES[m] for m in self.modifiers if m in _SPACES), None)

    def decode(self) -> Instruction:
        name = self.statement.name
        if "cc" in self.modifiers or name in ("addc", "subc", "madc"):
            instruction = self._with_carry()
        else:
            instruction = getattr(self, f"_on_{name}", self._from_formula)()
        if self.statement.guard:
            instruction.guard = self._reader(self.statement.guard, _PRED)
        instruction.text = self.statement.text
        return instruction

    def _unknown(self) -> Unsupported:
        return Unsupported(f"The interpreter of PTX does not know `{self.statement.text}`")

    @property
    def dtype(self) -> np.dtype:
        if not self.statement.types:
            raise self._unknown()
        return self.statement.types[0]

    def _reader(self, text: str, dtype: np.dtype) -> Reader:
        return self.layout.reader(text, dtype, self.statement.scope)

    def _writer(self, text: str, dtype: np.dtype) -> Writer:
        return self.layout.writer(text, dtype, self.statement.scope)

    def _address(self, text: str) -> Reader:
        return self.layout.address_reader(text, self.space, self.statement.scope)

    def _from_formula(self) -> Instruction:
        formula = find_formula(self.statement)
        if formula is None or len(formula.inputs) != len(self.operands) - 1:
            raise self._unknown()
        compute, write = formula.compute, self._writer(self.operands[0], formula.output)
        reads = list(map(self._reader, self.operands[1:], formula.inputs))
        return Instruction(lambda m: write(m, compute(*[read(m) for read in reads])))

    def _with_carry(self) -> Instruction:
        name, dtype = self.statement.name, self.dtype
        unsigned, carry_slot = np.dtype(f"u{dtype.itemsize}"), self.layout.slot("carry")
        multiply = multiply_high if "hi" in self.modifiers else np.multiply
        write = self._writer(self.operands[0], unsigned)
        reads = [self._reader(text, dtype) for text in self.operands[1:]]

        def execute(m: Machine) -> None:
            *factors, b = (read(m) for read in reads)
            a = multiply(*factors) if name.startswith("mad") else factors[0]
            a, b, flags = a.astype(unsigned), b.astype(unsigned), m.registers[_PRED][carry_slot]
            carry = flags[m.active] & name.endswith("c")
            if name.startswith("sub"):
                result, overflow = a - b - carry, (a < b) | (a == b) & carry
            else:
                result = a + b + carry
                overflow = (result < a) | (result == a) & carry
            write(m, result)
            if "cc" in self.modifiers:
                flags[m.active] = overflow

        return Instruction(execute)

    def _on_mov(self) -> Instruction:
        dtype = self.dtype
        targets, sources = map(split_list, self.operands)
        if len(targets) == len(sources) == 1:
            write, read = self._writer(targets[0], dtype), self._reader(sources[0], dtype)
            return Instruction(lambda m: write(m, read(m)))
        # One side is a list of parts of the other, with the lowest bits first.
        writes = [self._writer(t, np.dtype(f"u{dtype.itemsize // len(targets)}")) for t in targets]
        reads = [self._reader(s, np.dtype(f"u{dtype.itemsize // len(sources)}")) for s in sources]
        bits = 8 * dtype.itemsize

        def execute(m: Machine) -> None:
            whole = sum(r(m).astype(_U64) << i * bits // len(reads) for i, r in enumerate(reads))
            for i, write in enumerate(writes):
                write(m, whole >> i * bits // len(writes))

        return Instruction(execute)

    def _on_cvta(self) -> Instruction:
        window = np.uint64(WINDOWS[self.space])
        move = np.subtract if "to" in self.modifiers else np.add
        write, read = self._writer(self.operands[0], _U64), self._reader(self.operands[1], _U64)
        return Instruction(lambda m: write(m, move(read(m), window)))

    def _on_ld(self) -> Instruction:
        dtype, space, address = self.dtype, self.space, self._address(self.operands[1])
        # An integer fills the whole of its register, which may be wider than its type.
        extended = dtype if dtype.kind == "f" else np.dtype(f"{dtype.kind}8")
        writes = [self._writer(text, extended) for text in split_list(self.operands[0])]

        def execute(m: Machine) -> None:
            values = np.empty((len(writes), len(m.lanes)), extended)
            parts = m.memory.locate(space, address(m), m.lanes, dtype, len(writes))
            for which, items, indices in parts:
                for i, row in enumerate(values):
                    row[which] = items[i:][indices]
            for write, row in zip(writes, values, strict=True):
                write(m, row)

        return Instruction(execute)

    _on_ldu = _on_ld

    def _on_st(self) -> Instruction:
        dtype, space, address = self.dtype, self.space, self._address(self.operands[0])
        reads = [self._reader(text, dtype) for text in split_list(self.operands[1])]

        def execute(m: Machine) -> None:
            parts = m.memory.locate(space, address(m), m.lanes, dtype, len(reads))
            for which, items, indices in parts:
                for i, read in enumerate(reads):
                    items[i:][indices] = _per_lane(m, read(m))[which]

        return Instruction(execute)

    def _on_atom(self) -> Instruction:
        dtype, space = self.dtype, self.space
        update = next((_ATOMICS[m] for m in self.modifiers if m in _ATOMICS), None)
        if update is None or dtype.kind == "f":
            raise self._unknown()
        target, place, *values = ["_"] * (self.statement.name == "red") + self.operands
        write, address = self._writer(target, dtype), self._address(place)
        reads = [self._reader(text, dtype) for text in values]

        def execute(m: Machine) -> None:
            olds = np.empty(len(m.lanes), dtype)
            operands = [_per_lane(m, read(m)) for read in reads]
            for which, items, indices in m.memory.locate(space, address(m), m.lanes, dtype, 1):
                found = []
                for index, *given in zip(indices, *(x[which] for x in operands), strict=True):
                    found.append(items[index])
                    items[index] = update(found[-1], *given)
                olds[which] = found
            write(m, olds)

        return Instruction(execute)

    _on_red = _on_atom

    def _position_of(self, label: str) -> int:
        return self.layout.starts[self.function] + self.statement.scope[label].position

    def _on_bra(self) -> Instruction:
        target = self._position_of(self.operands[0])
        return Instruction(lambda m: m.send(m.lanes, target), jumps=True)

    def _on_brx(self) -> Instruction:
        labels = self.statement.scope[self.operands[1]].targets
        targets = np.array([self._position_of(label) for label in labels])
        read = self._reader(self.operands[0], _U32)
        return Instruction(lambda m: m.scatter(targets[_per_lane(m, read(m))]), jumps=True)

    def _on_call(self) -> Instruction:
        callee, layout, scope = callee_of(self.statement), self.layout, self.statement.scope
        results = split_list(self.operands[0]) if callee.results else []
        arguments = split_list(self.operands[-1]) if callee.parameters else []
        copies = [
            (layout.bytes_of(parameter), layout.bytes_of(scope[name]))
            for parameter, name in zip(callee.parameters, arguments, strict=True)
        ]
        # The caller reads the result from where the callee wrote it.
        for name, result in zip(results, callee.results, strict=True):
            scope[name] = result
        link, start, after = layout.slot(callee), layout.starts[callee], self.position + 1

        def execute(m: Machine) -> None:
            local = m.memory.rows["local"]
            for target, source in copies:
                local[m.active, target] = local[m.active, source]
            m.registers[_U32][link][m.active] = after
            m.send(m.lanes, start)

        return Instruction(execute, jumps=True)

    def _on_ret(self) -> Instruction:
        if self.function.is_kernel:
            return self._on_exit()
        link = self.layout.slot(self.function)
        return Instruction(lambda m: m.scatter(m.registers[_U32][link][m.active]), jumps=True)

    def _on_exit(self) -> Instruction:
        return Instruction(lambda m: None, jumps=True)

    def _on_trap(self) -> Instruction:
        def execute(m: Machine) -> None:
            raise LaneFault(LAUNCH_FAILED, m.lanes[0], "trap")

        return Instruction(execute, jumps=True)

    def _on_bar(self) -> Instruction:
        if "sync" not in self.modifiers or len(self.operands) != 1:
            raise self._unknown()
        if "warp" in self.modifiers:
            return self._across_warp(lambda m: None)
        return Instruction(lambda m: None, meets="block")

    _on_barrier = _on_bar

    def _across_warp(self, act) -> Instruction:
        """An instruction that runs on whole warps, and whose last operand is the mask of lanes."""
        mask = self._reader(self.operands[-1], _U32)

        def execute(m: Machine) -> None:
            if (mask(m) != 0xFFFFFFFF).any():
                what = "partial warp: only full masks in full warps are emulated"
                raise LaneFault(LAUNCH_FAILED, m.lanes[0], what)
            act(m)

        return Instruction(execute, meets="warp")

    def _on_shfl(self) -> Instruction:
        target, _, flag = self.operands[0].partition("|")
        write, write_flag = self._writer(target, _U32), self._writer(flag or "_", _PRED)
        value, step, control = (self._reader(text, _U32) for text in self.operands[1:4])
        mode = self.modifiers[1]

        def act(m: Machine) -> None:
            lane, n, segment = m.lanes % 32, step(m) & 31, control(m) >> 8 & 31
            bound = lane & segment | control(m) & 31 & ~segment
            if mode == "idx":
                source = lane & segment | n & ~segment
            else:
                source = lane ^ n if mode == "bfly" else lane - n if mode == "up" else lane + n
            valid = source >= bound if mode == "up" else source <= bound
            indices = np.arange(len(lane)) + np.where(valid, source - lane, 0)
            write(m, _per_lane(m, value(m))[indices])
            write_flag(m, valid)

        return self._across_warp(act)

    def _on_vote(self) -> Instruction:
        write = self._writer(self.operands[0], self.dtype)
        read = self._reader(self.operands[1], _PRED)
        tally = {
            "ballot": lambda votes: (votes * _LANE_BITS).sum(1, dtype=_U32),
            "all": lambda votes: votes.all(1),
            "any": lambda votes: votes.any(1),
            "uni": lambda votes: votes.all(1) == votes.any(1),
        }[self.modifiers[1]]
        return self._across_warp(
            lambda m: write(m, tally(_per_lane(m, read(m)).reshape(-1, 32)).repeat(32))
        )
