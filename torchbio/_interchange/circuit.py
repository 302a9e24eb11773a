"""Modules wired as a graph, which may have loops."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from .._core import Part, declared
from .._network import Named
from ..layers import RateSource
from ..layers._base import LayerSteps

Edge = tuple[str, str]


def _closing_edges(edges: list[Edge], inputs: list[str]) -> set[Edge]:
    """Those by which a walk from the inputs comes back to where it has been."""
    closing, seen = set(), set(inputs)
    for start in inputs:
        path = {start: [edge for edge in edges if edge[0] == start]}
        while path:
            waiting = path[next(reversed(path))]
            if not waiting:
                path.popitem()
            elif (edge := waiting.pop(0))[1] in path:
                closing.add(edge)
            elif edge[1] not in seen:
                seen.add(edge[1])
                path[edge[1]] = [onward for onward in edges if onward[0] == edge[1]]
    return closing


class Circuit(nn.Module):
    """Takes one step. Each node gets the sum of the outputs of those that lead to it.

    A loop carries what its cells gave in the step before. With several inputs or outputs, it takes or
    gives a mapping by name.

    Attributes:
        nodes: The modules by name.
    """

    def __init__(
        self,
        nodes: Mapping[str, nn.Module],
        edges: list[Edge],
        shapes: Mapping[str, tuple[int, ...]],
        inputs: list[str],
        outputs: list[str],
        dt: float,
    ) -> None:
        super().__init__()
        self.edges, self.shapes, self.inputs, self.outputs = edges, dict(shapes), inputs, outputs
        self.late = {self._nearest_to_cells(edge, nodes) for edge in _closing_edges(edges, inputs)}
        self.sources = {name: [a for a, b in edges if b == name] for name in nodes}
        prompt = {b: [a for a in self.sources[b] if (a, b) not in self.late] for b in nodes}
        self.nodes: Named[nn.Module] = Named()
        for name in graphlib.TopologicalSorter(prompt).static_order():
            self.nodes._insert(name, nodes[name])
        self.memory: Named[RateSource] = Named()
        for name in sorted({a for a, _ in self.late}):
            self.memory._insert(name, RateSource(shapes[name], dt=dt))

    def _nearest_to_cells(self, edge: Edge, nodes: Mapping[str, nn.Module]) -> Edge:
        """The step's wait belongs before a loop's weights, so that their bias acts from the start."""
        while True:
            before = [other for other in self.edges if other[1] == edge[0]]
            branches = sum(other[0] == edge[0] for other in self.edges) > 1
            has_state = any(isinstance(m, Part) for m in nodes[edge[0]].modules())
            if has_state or branches or len(before) != 1:
                return edge
            edge = before[0]

    def forward(self, x: Tensor | Mapping[str, Tensor]) -> Tensor | dict[str, Tensor]:
        given = x if isinstance(x, Mapping) else {self.inputs[0]: x}
        if set(given) != set(self.inputs):
            raise ValueError(f"The graph takes a mapping of its inputs, {self.inputs}.")
        for name, value in given.items():
            if tuple(value.shape[1:]) != self.shapes[name]:
                wanted = ", ".join(map(str, self.shapes[name]))
                raise ValueError(f"{name} has shape {tuple(value.shape)}, not (batch, {wanted}).")
        before = {
            name: LayerSteps(memory).output()
            if declared(memory).geometry.running
            else torch.zeros_like(memory.r[:1]).expand(len(value), *memory.shape)
            for name, memory in self.memory.items()
        }
        now: dict[str, Tensor] = {}
        for name, module in self.nodes.items():
            terms = [(before if (a, name) in self.late else now)[a] for a in self.sources[name]]
            terms += [given[name]] if name in given else []
            now[name] = module(sum(terms[1:], terms[0]))
        for name, memory in self.memory.items():
            memory(now[name])
        return {n: now[n] for n in self.outputs} if len(self.outputs) > 1 else now[self.outputs[0]]
