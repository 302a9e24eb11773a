"""From the Neuromorphic Intermediate Representation, whose times are in seconds."""

from __future__ import annotations

import itertools
import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core import Component, reset_state, steppable
from .._support.devices import made_on_host
from .._support.files import FilePath
from ..layers import LIF, LeakyIntegrator
from ..layers._integrators import IF, Integrator
from ..synapses import OneToOne, Projection
from .circuit import Circuit, Edge
from .flow import Shape, prefixed
from .modules import Scale, Threshold, holding
from .optional import require

MS = 1000.0  # In a second.
STEP = "torchbio_dt"  # The key of the step, in seconds, in the metadata of a graph of ours.


def _flattened(graph: Any, prefix: str = "") -> tuple[dict[str, Any], list[Edge]]:
    """With the nodes of inner graphs under dotted names."""

    def port(name: str, side: str) -> str:
        inner = graph.nodes.get(name)
        if type(inner).__name__ != "NIRGraph":
            return prefix + name
        ports = list(getattr(inner, side))
        if len(ports) != 1:
            raise ValueError(f"the inner graph {name!r} has {len(ports)} {side}, not one.")
        return f"{prefix}{name}.{ports[0]}"

    nodes, edges = {}, [(port(a, "outputs"), port(b, "inputs")) for a, b in graph.edges]
    for name, node in graph.nodes.items():
        is_graph = type(node).__name__ == "NIRGraph"
        inner, more = (
            _flattened(node, f"{prefix}{name}.") if is_graph else ({prefix + name: node}, [])
        )
        nodes.update(inner)
        edges += more
    return nodes, edges


def _sizes(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return value if isinstance(value, str) else value.decode()
    sizes = tuple(int(n) for n in np.ravel(value))
    return sizes[0] if len(sizes) == 1 else sizes


def _cells(kind: str, get: Any, shape: Shape) -> list[nn.Module]:
    def leaky(tau: str, gain: str, offset: Tensor | float) -> list[nn.Module]:
        cell = LeakyIntegrator(shape, tau=MS * get(tau), i_offset=offset)
        return [cell] if (get(gain) == 1).all() else [Scale(get(gain)), cell]

    if kind == "I":
        return [Integrator(shape, gain=get("r") / MS)]
    if kind == "IF":
        return [IF(shape, gain=get("r") / MS, threshold=get("v_threshold"), reset=get("v_reset"))]
    synapse, tau = (leaky("tau_syn", "w_in", 0.0), "tau_mem") if "Cuba" in kind else ([], "tau")
    if kind.endswith("LI"):
        return [*synapse, *leaky(tau, "r", get("v_leak"))]
    potentials = {"threshold": get("v_threshold"), "reset": get("v_reset"), "v_rest": get("v_leak")}
    return [*synapse, LIF(shape, tau=MS * get(tau), gain=get("r"), **potentials)]


def _modules(node: Any, shape: Shape, dt: float) -> list[nn.Module]:
    def get(name: str) -> Tensor:
        value = torch.from_numpy(np.array(getattr(node, name), np.float64))
        if value.isnan().any():
            raise ValueError(f"its {name} holds NaN.")
        return value

    kind = type(node).__name__
    if kind in ("Input", "Output", "Identity"):
        return []
    if kind in ("LIF", "CubaLIF", "IF", "LI", "CubaLI", "I"):
        return _cells(kind, get, shape)
    if kind in ("Linear", "Affine"):
        if get("weight").dim() != 2:
            raise ValueError(f"its weight has shape {tuple(get('weight').shape)}, not [out, in].")
        return [holding(nn.Linear, get("weight"), get("bias") if kind == "Affine" else None)]
    if kind in ("Conv1d", "Conv2d"):
        options = {n: _sizes(getattr(node, n)) for n in ("stride", "padding", "dilation", "groups")}
        bias = None if node.bias is None else get("bias")
        return [holding(getattr(nn, kind), get("weight"), bias, **options)]
    if kind in ("AvgPool2d", "SumPool2d"):
        window = (_sizes(getattr(node, name)) for name in ("kernel_size", "stride", "padding"))
        return [nn.AvgPool2d(*window, divisor_override=1 if kind == "SumPool2d" else None)]  # type: ignore[misc]
    if kind == "Flatten":
        return [nn.Flatten(*(int(n) + int(n >= 0) for n in (node.start_dim, node.end_dim)))]
    if kind == "Scale":
        return [Scale(get("scale"))]
    if kind == "Threshold":
        return [Threshold(get("threshold"))]
    if kind == "Delay":
        delay = MS * get("delay").expand(shape).flatten()
        if (delay < 0).any():
            raise ValueError("a delay is negative.")
        # A projection's delay includes the step in which it is called.
        delay = dt + (delay[0] if (delay == delay[0]).all() else delay)
        line = Projection(shape, shape, OneToOne(), storage="sparse").double()
        steppable(line).take_dt(dt, "from_nir's")
        line.delay = delay
        return [line]
    raise ValueError("this kind of node is not supported.")


def _node(name: str, node: Any, shape: Shape, dt: float) -> tuple[nn.Sequential, Shape]:
    """Its modules, and the shape of their output."""
    try:
        chain = nn.Sequential(*_modules(node, shape, dt)).double()
        for component in (m for m in chain if isinstance(m, Component)):
            steppable(component).take_dt(dt, "from_nir's")
        with torch.no_grad():
            after = tuple(chain(torch.zeros(1, *shape, dtype=torch.float64)).shape[1:])
    except (ValueError, RuntimeError, IndexError) as error:
        label = f"the {type(node).__name__} node {name!r}, whose input has shape {shape}"
        raise ValueError(f"{label}: {error}") from None
    reset_state(chain)
    return chain, after


def _build(graph: Any, dt: float) -> nn.Module:
    nodes, edges = _flattened(graph)
    inputs, outputs = list(graph.inputs), list(graph.outputs)
    if not inputs or not outputs:
        raise ValueError("the graph needs an Input node and an Output node.")
    for name in itertools.chain(*edges):
        if name not in nodes:
            raise ValueError(f"an edge names {name!r}, which is no node.")
    arriving = {name: tuple(map(int, nodes[name].input_type["input"])) for name in inputs}
    modules, shapes, waiting = {}, {}, list(inputs)
    for name in waiting:
        modules[name], shapes[name] = _node(name, nodes[name], arriving[name], dt)
        for after in (b for a, b in edges if a == name):
            if after not in arriving:
                waiting.append(after)
            if arriving.setdefault(after, shapes[name]) != shapes[name]:
                raise ValueError(
                    f"{after!r} gets inputs of two shapes, {arriving[after]} and {shapes[name]}."
                )
    if unreached := [name for name in nodes if name not in modules]:
        raise ValueError(f"no input leads to {unreached}.")
    if sorted(edges) == sorted(itertools.pairwise(waiting)) and outputs == waiting[-1:]:
        return nn.Sequential(*itertools.chain(*modules.values()))
    plain = {n: nn.Identity() if not m else m[0] if len(m) == 1 else m for n, m in modules.items()}
    return Circuit(plain, edges, shapes, inputs, outputs, dt)


@made_on_host
def from_nir(
    graph: Any | FilePath, *, dt: float | None = None, dtype: torch.dtype | None = None
) -> nn.Module:
    """A module that takes one step of a NIR graph per call. It needs the extra ``nir``.

    A chain becomes an ``nn.Sequential``. Any other graph becomes a module whose ``nodes`` has each
    node by name, and in which a loop takes one step. Cells advance by forward Euler, and a spike is an
    output of 1 for one step.

    Args:
        graph: A ``nir.NIRGraph``, or the path of a file that holds one.
        dt: The step in ms. It must be the one that the graph was made for, which NIR does not record.
            Only a graph from ``to_nir`` brings its own.
        dtype: By default, torch's default type.
    """
    nir, where = require("nir"), "from_nir"
    if isinstance(graph, str | os.PathLike):
        where = os.fspath(graph)
        with open(graph, "rb") as file:
            try:
                # The shapes are checked below: the package misjudges those of some convolutions.
                graph = nir.read(file, type_check=False)
            except (OSError, KeyError, ValueError, TypeError, AssertionError) as error:
                raise ValueError(f"{where} is damaged, or is no NIR file: {error}") from error
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"from_nir takes a NIRGraph or a path, not a {type(graph).__name__}.")
    if dt is None and STEP not in graph.metadata:
        raise ValueError(f"{where}: the graph does not tell its time step. Pass dt=, in ms.")
    dt = round(MS * float(graph.metadata[STEP]), 12) if dt is None else dt
    if isinstance(dt, bool) or not isinstance(dt, int | float) or not 0 < dt < math.inf:
        raise ValueError(f"{where}: dt must be a positive number of ms, not {dt!r}.")
    with prefixed(where):
        return _build(graph, dt).to(dtype or torch.get_default_dtype())
