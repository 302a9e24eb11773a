"""A NIR graph in the making, and the nodes that stand for single modules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from .._core import declared
from ..layers import LIF, LeakyIntegrator
from ..layers._integrators import IF, Integrator
from ..layers._spiking.lif import BiophysicalLIF
from . import modules
from .circuit import Edge
from .flow import Shape, Sum
from .modules import Scale, Threshold, holding
from .nir_import import MS, STEP
from .optional import require

_CELLS = (LIF, BiophysicalLIF, IF, LeakyIntegrator, Integrator)


def array(value: Tensor | float, shape: Shape | None = None) -> np.ndarray:
    tensor = torch.as_tensor(value).detach().cpu()
    tensor = tensor if tensor.dtype == torch.float64 else tensor.float()
    return np.array((tensor if shape is None else tensor.expand(shape)).numpy(), order="C")


def _pair(value: Any) -> np.ndarray:
    return np.broadcast_to(value, 2).copy()


class Draft:
    def __init__(self) -> None:
        self.nir = require("nir")
        self.nodes: dict[str, Any] = {}
        self.edges: list[Edge] = []

    def add(self, name: str, node: Any, inputs: Sequence[str] = ()) -> str:
        """Returns its name, which is unique and has no character that HDF5 gives a meaning."""
        name = name.replace("/", "_")
        while name in self.nodes or not name.strip("."):
            name += "_"
        self.nodes[name] = node
        for source in inputs:
            self.link(source, name)
        return name

    def link(self, source: str, name: str) -> None:
        if (source, name) in self.edges:  # NIR has at most one edge between two nodes.
            ones = np.ones(self.nodes[source].output_type["output"], np.float32)
            source = self.add(f"{source}_again", self.nir.Scale(ones), [source])
        self.edges.append((source, name))

    def _only_source(self, name: str, kind: str) -> Any:
        sources = [a for a, b in self.edges if b == name]
        alone = len(sources) == 1 and sum(a == sources[0] for a, _ in self.edges) == 1
        return sources[0] if alone and type(self.nodes[sources[0]]).__name__ == kind else None

    def _absorb(self, source: str, name: str) -> Any:
        self.edges = [(a, name if b == source else b) for a, b in self.edges if a != source]
        return self.nodes.pop(source)

    def finish(self, dt: float) -> Any:
        """Join what NIR has one node for, as other libraries look for those."""
        for name, node in list(self.nodes.items()):
            if isinstance(node, self.nir.LI) and (source := self._only_source(name, "Scale")):
                node.r = node.r * self._absorb(source, name).scale
        for name in list(self.nodes):
            node, source = self.nodes.get(name), self._only_source(name, "LI")
            if isinstance(node, self.nir.LIF | self.nir.LI) and source:
                if source != name and not self.nodes[source].v_leak.any():
                    synapse = self._absorb(source, name)
                    common = (synapse.tau, node.tau, node.r, node.v_leak)
                    self.nodes[name] = (
                        self.nir.CubaLIF(*common, node.v_threshold, node.v_reset, synapse.r)
                        if isinstance(node, self.nir.LIF)
                        else self.nir.CubaLI(*common, synapse.r)
                    )
        # Every node has its true shapes, which the package misjudges for oblong kernels.
        return self.nir.NIRGraph(self.nodes, self.edges, {STEP: dt / MS}, type_check=False)

    def cell(self, layer: Any, shape: Shape) -> Any:
        kind, nir = type(layer), self.nir
        if kind not in _CELLS:
            raise ValueError("NIR has no such cell.")

        def get(name: str) -> np.ndarray:
            if declared(layer).variables[name].batched:
                raise ValueError(f"its {name} differs between rows of the batch.")
            return array(getattr(layer, name), layer.shape).reshape(shape)

        lacking = ["noise", "refractory", "v_init", *["i_offset"] * (kind in (IF, Integrator))]
        found = [name for name in lacking if name in declared(layer).variables and get(name).any()]
        found += ["an adaptive threshold"] * (layer.intrinsic is not None)
        found += ["lesions"] * bool(getattr(layer, "lesioned", torch.zeros(())).any())
        if not isinstance(getattr(layer, "activation", None), nn.Identity | None):
            found.append("an activation function")
        if layer.sends == "spikes" and "reset" not in declared(layer).variables:
            found.append("a reset by subtraction")
        if found:
            raise ValueError(f"NIR cannot express {' or '.join(found)}.")
        if kind is Integrator:
            return nir.I(MS * get("gain"))
        if kind is IF:
            return nir.IF(MS * get("gain"), get("threshold"), get("reset"))
        if kind is LeakyIntegrator:
            return nir.LI(get("tau") / MS, np.ones_like(get("tau")), get("i_offset"))
        if kind is LIF:
            tau, gain = get("tau"), get("gain")
        elif get("g_leak").all():
            tau, gain = get("c_m") / get("g_leak"), 1 / get("g_leak")
        else:
            raise ValueError("it has no leak; use IF.")
        leak = get("v_rest") + gain * get("i_offset")
        return nir.LIF(tau / MS, gain, leak, get("threshold"), get("reset"))

    def convolution(self, conv: Any, before: Shape, after: Shape) -> Any:
        if conv.padding_mode != "zeros":
            raise ValueError(f"NIR pads only with zeros, not by {conv.padding_mode!r}.")
        weight = array(conv.weight)
        if conv.groups > 1:  # The package's own checks fail on groups.
            blocks = torch.block_diag(*conv.weight.flatten(1).chunk(conv.groups))
            weight = array(blocks.unflatten(1, (-1, *weight.shape[2:])))
        bias = np.zeros(len(weight), weight.dtype) if conv.bias is None else array(conv.bias)
        sizes = [before[1:], conv.stride, conv.padding, conv.dilation]
        if weight.ndim == 3:
            sizes = [size if isinstance(size, str) else size[0] for size in sizes]
        kind = self.nir.Conv1d if weight.ndim == 3 else self.nir.Conv2d
        node = kind(sizes[0], weight, *sizes[1:], 1, bias)
        node.output_type = {"output": np.array(after)}
        return node

    def pooling(self, pool: Any, before: Shape, after: Shape) -> Any:
        if isinstance(pool, nn.AdaptiveAvgPool2d):
            if any(n % m for n, m in zip(before, after, strict=True)):
                raise ValueError("its windows differ in size.")
            pool = nn.AvgPool2d((before[1] // after[1], before[2] // after[2]))
        padded = _pair(pool.padding).any() and not pool.count_include_pad
        if pool.ceil_mode or padded or pool.divisor_override not in (None, 1):
            raise ValueError("NIR has no ceil_mode, count_include_pad=False or divisor_override.")
        kind = self.nir.SumPool2d if pool.divisor_override else self.nir.AvgPool2d
        node = kind(_pair(pool.kernel_size), _pair(pool.stride), _pair(pool.padding))
        node.input_type, node.output_type = {"input": np.array(before)}, {"output": np.array(after)}
        return node

    def scale(self, scale: Scale, shape: Shape) -> Any:
        """With a bias, it takes a diagonal map of the channels."""
        if scale.bias is None:
            return self.nir.Scale(array(scale.weight, shape))
        weight, bias = (x.expand(shape).reshape(shape[0], -1) for x in (scale.weight, scale.bias))
        if len(shape) > 3 or (weight != weight[:, :1]).any() or (bias != bias[:, :1]).any():
            raise ValueError("NIR has no bias for each element of a map.")
        diagonal = torch.diag(weight[:, 0])[(..., *[None] * (len(shape) - 1))]
        return self.node(
            holding(modules.LINEAR_MAPS[len(shape) - 1], diagonal, bias[:, 0]), shape, shape
        )

    def node(self, module: Any, before: Shape, after: Shape) -> Any:
        """None for a module that only passes its input on."""
        kind, nir = type_before_parametrizations(module), self.nir
        if kind in (*modules.INERT, Sum) or (kind is nn.Flatten and before == after):
            return None
        if hasattr(module, "sends"):
            if before != after:
                raise ValueError(f"NIR cannot reshape its input from {before} to {after}.")
            return self.cell(module, after)
        if kind is nn.Linear:
            if len(before) != 1:
                raise ValueError(f"its input has shape {before}, but NIR needs it flat.")
            weight = array(module.weight)
            return (
                nir.Linear(weight)
                if module.bias is None
                else nir.Affine(weight, array(module.bias))
            )
        if kind in (nn.Conv1d, nn.Conv2d):
            return self.convolution(module, before, after)
        if kind in (nn.AvgPool2d, nn.AdaptiveAvgPool2d):
            return self.pooling(module, before, after)
        if kind is nn.Flatten:
            start, end = (n % (len(before) + 1) - 1 for n in (module.start_dim, module.end_dim))
            return nir.Flatten({"input": np.array(before)}, start, end)
        if kind in modules.BATCH_NORMS:
            return self.scale(modules.frozen_norm(module, "it", len(before)), before)
        if kind is Scale:
            return self.scale(module, before)
        if kind is Threshold:
            return nir.Threshold(array(module.threshold, before))
        raise ValueError("NIR has no such node.")

    def flat(self, source: str, shape: Shape) -> str:
        node = self.node(nn.Flatten(), shape, (math.prod(shape),))
        return source if node is None else self.add(f"{source}_flat", node, [source])
