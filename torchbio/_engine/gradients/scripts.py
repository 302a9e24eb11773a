"""Turns a script into two: one that also saves what gradients need, and one that runs backward."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from ... import _core as core
from ..._core import Advance, Block, Context, MethodCall, Operation, Script, steppable
from ..graph.memory import CurrentRow, Member
from ..graph.values import Apply, Buffer, Memory, Number, Unfusable, Value
from ..kernels.lowering import Lowering, naming
from ..kernels.operations import Product, RunKernel, over_elements
from ..kernels.tree import Body, Kernel, Store
from .ledger import Ledger
from .reversal import Reversal
from .sections import Output, Section
from .tracing import GradientTrace
from .transmission import reverse_transmission

# What a back end writes by itself, unseen by any trace.
_KEPT_BY_BACK_ENDS = ("_tick", "_seen", "_sums", "_fingerprint", "_written")
WATCHING = (core.Sample, core.MakeRoom, core.HaltAtSpike, core.Restructure)


def _members(memories: Iterable[Memory]) -> list[Member]:
    return list({memory.key: memory for memory in memories if isinstance(memory, Member)}.values())


@dataclass
class Backward:
    """The backward pass from the gradients of some results.

    Attributes:
        closing: Runs once after the script, if there is any need.
        live: All that gets a gradient.
        members: The tensors among that.
        transposed: The weights that it multiplies by, and needs receiver by receiver.
        masked: The weights whose gradient it leaves unmasked.
        sizes: The derivative's, as they were when it last ran.
    """

    script: Script
    closing: Script | None
    live: set[Hashable]
    members: list[Member]
    transposed: list[Member]
    masked: list[Member]
    sizes: Any = None


class Derivative:
    """A script's passes, for one choice of what requires gradients.

    Args:
        wanting: The keys of the tensors, and the cursors over inputs, that require gradients.

    Attributes:
        forward: The script, which now also saves.
        again: The same without its recording, for a stretch that is computed a second time.
        tables: What ``forward`` fills, with the rows for one pass. The ``outputs`` come first.
        inputs: The cursors over its inputs.
        sources: The tensors whose gradients are wanted.
        finals: Those that have a gradient at the end of the run.
        changed: Those that a run writes.
        unchanged: The others that it reads.
        steady: Those of them that the backward pass reads too.
        parameters: Those that it reads and that are parameters.
        state: All that is no constant, whether it is read or not.
    """

    def __init__(
        self,
        script: Script,
        components: list[Any],
        lowering: Lowering,
        wanting: Collection[Hashable],
    ) -> None:
        self.ledger = ledger = Ledger()
        self.tracing = Lowering(lowering.fed, lowering.single, GradientTrace)
        self.blocks = [block for block in script.blocks if block.operations and block.repeats]
        operations = [operation for block in self.blocks for operation in block.operations]
        self.halts = [o for o in operations if isinstance(o, core.HaltAtSpike)]
        self.geometries = [steppable(component).geometry for component in components]
        self.device = steppable(components[0]).model.device
        declared = (pair for component in components for pair in steppable(component).members())
        self.state = [Member(part, v.name) for part, v in declared if v.kind != "constant"]
        traces = (self.tracing.trace(o) for o in operations if isinstance(o, MethodCall))
        written = [write.buffer.memory for traced in traces for write in traced.writes]
        self.changed = _members(
            [*written, *(m for m in self.state if m.name in _KEPT_BY_BACK_ENDS)]
        )
        self.state = _members(self.state + self.changed)
        ledger.changing = {member.key for member in self.changed}
        self.sections = self.in_sections()
        self.distinct = list(dict.fromkeys(self.sections))
        self.reversals = [reversal for section in self.distinct for reversal in section.reversals]
        self.follow_gradients(wanting)
        self.write_forward()
        self.backwards: dict[frozenset[Hashable], Backward] = {}

    def in_sections(self) -> list[Section]:
        """Give each block its section. The quarters of a phase, for one, all share theirs."""
        known: dict[Hashable, Section] = {}
        sections = []
        for block in self.blocks:
            key = tuple(map(self.identity, block.operations))
            if key not in known:
                kept = (o for o in block.operations if not isinstance(o, core.Restructure))
                known[key] = Section([(o, self.reversal(o)) for o in kept], self.ledger)
            known[key].repeats += block.repeats
            sections.append(known[key])
        return sections

    def identity(self, operation: Operation) -> Any:
        match operation:
            case MethodCall():
                return type(operation), self.tracing.trace(operation)
            case core.Transmit():
                return operation.projection
            case Advance():
                return tuple(operation.cursors)
        return type(operation) if isinstance(operation, core.Tick | core.MakeRoom) else operation

    def reversal(self, operation: Operation) -> Reversal | Output | None:
        tracing = self.tracing
        match operation:
            case core.Forget() | core.Rederive():
                return None
            case MethodCall():
                traced: Any = tracing.trace(operation)
                return Reversal(operation, traced.trace, traced.writes, traced.gates, self.ledger)
            case core.Transmit():
                call = MethodCall(operation.projection, "transmit", Context(), "synapse")
                with naming(operation.projection):
                    trace = GradientTrace(call, tracing.fed, tracing.single)
                    return reverse_transmission(operation, trace, self.ledger)
            case core.Store() | core.Sample():
                return Output(operation, tracing, self.ledger)
        return None

    def follow_gradients(self, wanting: Collection[Hashable]) -> None:
        """Find all that depends on what requires gradients."""
        touched = [memory for reversal in self.reversals for memory in reversal.touched]
        self.members, ledger = _members(touched), self.ledger
        self.flows = [flow for reversal in self.reversals for flow in reversal.flows]
        ledger.gathered = {b.memory.key for r in self.reversals for b in r.trace.gathered}
        active = ledger.active = set(wanting)
        while more := {key for key, needs in self.flows if key not in active and needs & active}:
            active |= more
        read = (load.source.memory for reversal in self.reversals for load in reversal.loads)
        self.inputs = list({row.cursor: None for row in read if isinstance(row, CurrentRow)})
        self.sources = [m for m in self.members if m.key in wanting]
        self.finals = [m for m in self.changed if m.key in active and m.is_carried]
        self.unchanged = [m for m in self.members if m.key not in ledger.changing]
        self.rings = [m for m in self.members if m.variable and m.variable.depth is not None]
        self.parameters = [m for m in self.members if m.is_parameter]

    def write_forward(self) -> None:
        for section in self.distinct:
            section.choose_saves()
        self.outputs = [output for section in self.distinct for output in section.outputs]
        if len({output.operation for output in self.outputs}) < len(self.outputs):
            raise Unfusable("it gives no gradients of a recording over phases that differ")
        self.tables = [(o.saved, s.repeats) for s in self.distinct for o in s.outputs]
        self.tables += [(saved, s.repeats) for s in self.distinct for saved in s.saved]
        self.steady = _members(member for reversal in self.reversals for member in reversal.steady)
        self.forward = self.again = self.script_of({s: s.forward for s in self.distinct})
        quiet = {s: [o for o in s.forward if not isinstance(o, WATCHING)] for s in self.distinct}
        if any(len(quiet[section]) < len(section.forward) for section in self.distinct):
            self.again = self.script_of(quiet)

    def script_of(self, operations: dict[Section, list[Operation]]) -> Script:
        pairs = zip(self.sections, self.blocks, strict=True)
        return Script([Block(operations[section], block.repeats) for section, block in pairs])

    def sizes(self) -> Any:
        """Return what may change between runs without a new structure: lengths of rings, and synapses."""
        indices = [getattr(geometry, "sparse", None) for geometry in self.geometries]
        return [member.tensor().shape for member in self.rings], list(map(id, indices)), indices

    def backward(self, roots: frozenset[Hashable]) -> Backward:
        """Return the pass for gradients of just these results. It leaves out what they do not need."""
        if roots not in self.backwards:
            live, ledger = set(roots), self.ledger
            while (
                more := {n for key, needs in self.flows if key in live for n in needs}
                & ledger.active - live
            ):
                live |= more
            script = self.script_of({section: section.backward(live) for section in self.distinct})
            script.blocks.reverse()
            members = [m for m in _members(self.members + self.finals) if m.key in live]
            script.entry = [self.empty(m, False) for m in members if m.key in ledger.gathered]
            closing = [self.empty(m, True) for m in self.sources if m.key in live & ledger.gathered]
            products = [o for b in script.blocks for o in b.operations if isinstance(o, Product)]
            used = {
                memory.key for product in products for memory in (product.result, product.right)
            }
            weights = [
                (purpose, m) for m in self.parameters for purpose in ("transposed", "gradient")
            ]
            weights = [
                (purpose, m) for purpose, m in weights if ledger.array(purpose, m).key in used
            ]
            transposed = [m for purpose, m in weights if purpose == "transposed"]
            masked = [
                m for purpose, m in weights if purpose == "gradient" and "mask" in m.module._buffers
            ]
            ending = Script([Block(closing)]) if closing else None
            self.backwards[roots] = Backward(script, ending, live, members, transposed, masked)
        return self.backwards[roots]

    def empty(self, member: Member, keeps: bool) -> Operation:
        """Empty the inbox of a tensor's gradient. With ``keeps``, add it to the rest first."""
        inbox = Buffer("gathered_", self.ledger.inbox(member))
        rest = Buffer("gradient_", self.ledger.gradient(member))

        def body(n: Value) -> Body:
            adding = Store(rest, n, Apply("add", (rest[n], inbox[n]), member.kind))
            return (*(adding,) * keeps, Store(inbox, n, Number(0, member.kind)))

        return RunKernel(Kernel("gather" if keeps else "clear", (over_elements(member, body),)))
