"""Takes a projection's transmission backward."""

from __future__ import annotations

from typing import Any

from ..._core import Operation, Transmit
from ..graph.memory import Inbox, Member
from ..graph.spaces import SynapseSpace
from ..graph.tracing import Write
from ..kernels.lowering import kernel_of
from ..kernels.operations import Product, RunKernel
from .ledger import Ledger
from .reversal import Keys, Reversal
from .tracing import GradientTrace


def _signal(trace: GradientTrace) -> Any:
    kept = "_signal" in trace.own.variables
    return trace.read("", "_signal") if kept else trace.read_end("pre", "signal")


def reverse_transmission(operation: Transmit, trace: GradientTrace, ledger: Ledger) -> Reversal:
    """Weights that lie as a matrix and stand still give matrix products. Others are traced."""
    assert isinstance(trace.space, SynapseSpace)
    weight = Member(operation.projection, "weight")
    if not trace.space.sparse and weight.key not in ledger.changing:
        return MatrixReversal(operation, trace, ledger)
    trace.send(trace.read("", "weight") * _signal(trace), None)
    return Reversal(operation, trace, *trace.writes(), ledger)


class MatrixReversal(Reversal):
    """The trace ends at the amounts that the weights multiply. Products do the rest."""

    space: SynapseSpace

    def __init__(self, operation: Transmit, trace: GradientTrace, ledger: Ledger) -> None:
        projection, space = operation.projection, trace.space
        self.weight = Member(projection, "weight")
        trace.send(_signal(trace), None)
        amount: Any = trace.sends[0][1]
        domain = space.domain("pre", True)
        amounts = space.scratch("amounts", trace.kind, domain)
        self.amounts = Write(amounts, space.index(domain), domain, amount)
        super().__init__(operation, trace, [self.amounts], [], ledger)
        self.touched.append(self.weight)
        self.inbox = Inbox.of(self.space.wiring.post.layer, projection.target)
        self.flows.append((self.inbox.key, {amounts.memory.key, self.weight.key}))

    def derive(self, live: Keys) -> list[list[Write]]:
        """The amounts are computed again for the weights' gradient."""
        return [[self.amounts] * (self.weight.key in live), *super().derive(live)]

    def choose_saves(self, whole: Any) -> None:
        super().choose_saves(whole)
        if self.amounts.buffer.memory.key in self.ledger.active:
            self.steady.append(self.weight)

    def forward(self) -> list[Operation]:
        assert self.operation is not None
        saving = [RunKernel(kernel_of("save", self.trace, self.saves, []))] if self.saves else []
        return [*saving, self.operation]

    def backward(self, live: Keys) -> list[Operation]:
        if self.inbox.key not in live:
            return []
        space, amounts = self.space, self.amounts.buffer.memory
        batch, senders, receivers = (space.extents[axis] for axis in "bij")
        domain = space.domain("post", True)
        arrived = self.gradient_of(space.buffer("inbox", self.inbox))
        totals = space.scratch("d_totals", self.trace.kind, domain)
        gather = self.load(arrived, *space.layer_index("post", "unit", True))
        again, *onward = self.derive(live)
        operations = [self.run([Write(totals, space.index(domain), domain, gather), *again])]
        if self.weight.key in live:
            gradient = self.ledger.gradient(self.weight)
            sizes = (senders, batch, receivers)
            operations.append(Product(gradient, amounts, totals.memory, *sizes, True))
        if amounts.key in live:
            gradient, weight = (
                self.ledger.gradient(amounts),
                self.ledger.array("transposed", self.weight),
            )
            operations.append(Product(gradient, totals.memory, weight, batch, receivers, senders))
        return operations + [self.run(writes) for writes in onward if writes]
