"""To the Neuromorphic Intermediate Representation."""

from __future__ import annotations

import io
import itertools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core import Component, as_shape, declared, steppable, wiring
from .._core import Shape as AnyShape
from .._network import Network, Unroll
from .._numerics.steps import nearest_step
from .._support.devices import on_host
from .._support.files import FilePath, write_atomically
from ..layers import ExponentialDecay, Impulse, Instantaneous, Layer
from ..layers._cell import Cell
from ..synapses import Projection
from ..synapses._convolution.patterns import PoolingProjection
from ..synapses._projection.wiring import ProjectionWiring
from .circuit import Circuit
from .flow import Shape, describe, follow, prefixed
from .modules import Scale, first_real, holding
from .nir_import import MS
from .nir_nodes import Draft, array


def _naming(name: str, module: nn.Module) -> AbstractContextManager[None]:
    return prefixed(f"{describe(name, module)} cannot be exported")


def _waits(projection: Projection, delay: Tensor) -> Tensor:
    """In steps, beyond the one that any projection takes."""
    return (nearest_step(delay / steppable(projection).model) - 1).clamp(min=0)


def _each_wait(projection: Any) -> Tensor:
    return _waits(
        projection,
        wiring(projection).layout.as_list(ProjectionWiring(projection).per_synapse_now("delay")),
    )


def _delayed(draft: Draft, source: str, steps: Tensor, shape: Shape, dt: float) -> str:
    if not steps.any():
        return source
    node = draft.nir.Delay(array(steps.cpu().double() * dt / MS, shape))
    return draft.add(f"{source}_delay", node, [source])


def _as_window(projection: Any, factor: float) -> list[nn.Module] | None:
    """The same map from torch's own modules, if it is a plain 2-D convolution or average."""
    windows, ends = wiring(projection).windows, map(wiring(projection).end, ("pre", "post"))
    if windows is None or len(windows.size) != 2 or projection.delay.numel() > 1:
        return None
    if any(len(end.shape) != 3 or not end.is_whole for end in ends):
        return None
    weight, padding = factor * projection.weight, tuple(before for before, _ in windows.padding)
    if padding != tuple(after for _, after in windows.padding):
        return None
    if projection.storage == "shared":
        options = {"stride": windows.stride, "padding": padding, "dilation": windows.dilation}
        return [holding(nn.Conv2d, weight, None, **options)]
    weights = wiring(projection).layout.as_list(weight)
    if not isinstance(projection, PoolingProjection) or (weights != weights[0]).any():
        return None
    return [
        nn.AvgPool2d(windows.size, windows.stride, padding, divisor_override=1),
        Scale(weights[0]),
    ]


def _projection(
    draft: Draft,
    name: str,
    projection: Any,
    source: str,
    shapes: tuple[Shape, Shape],
    factor: float,
) -> list[str]:
    """Returns the nodes whose sum it delivers."""
    if projection.synapse is not None:
        raise ValueError(f"NIR has no synapse like {type(projection.synapse).__name__}.")
    if declared(projection).variables["delay"].batched:
        raise ValueError("its delay differs between rows of the batch.")
    factor *= 1.0 if projection.scaling is None else float(projection.scale)
    (before, after), dt = shapes, projection.dt
    if len(after) > 1:
        modules = _as_window(projection, factor)
        if modules is None:
            raise ValueError(f"NIR cannot give a matrix's output the shape {after}.")
        for module, shape in zip(modules, (before, after), strict=False):
            source = draft.add(name, draft.node(module, shape, after), [source])
        return [_delayed(draft, source, _waits(projection, projection.delay), after, dt)]
    post, pre = (index.cpu() for index in projection.indices())
    post, pre = wiring(projection).post.numbers()[post], wiring(projection).pre.numbers()[pre]
    weight = factor * wiring(projection).layout.as_list(projection.weight).cpu()
    waits = _each_wait(projection).cpu()
    source, ends = draft.flat(source, before), []
    for wait in waits.unique() if len(waits) else torch.zeros(1):
        matrix, chosen = weight.new_zeros(*after, int(np.prod(before))), waits == wait
        matrix[post[chosen], pre[chosen]] = weight[chosen]
        linear = draft.add(name, draft.nir.Linear(array(matrix)), [source])
        ends.append(_delayed(draft, linear, wait, after, dt))
    return ends


def _is_delay_line(projection: Any) -> bool:
    same = (
        wiring(projection).pre.shape == wiring(projection).post.shape and projection.synapse is None
    )
    if not same or projection.size != wiring(projection).pre.size or projection.scaling is not None:
        return False
    ones = (wiring(projection).layout.as_list(projection.weight) == 1).all()
    return bool(ones) and torch.equal(*projection.indices()) and projection.delay.any()


def _module(draft: Draft, model: Any, sources: list[str], shape: Shape, prefix: str) -> list[str]:
    """Returns the nodes whose sum is the output."""
    like = first_real(itertools.chain(model.parameters(), model.buffers()))
    try:
        flow = follow(model, like.new_zeros(1, *shape))
    except RuntimeError as error:
        raise ValueError(f"the model does not take an input of shape {shape}: {error}") from error
    ends, cells = {"": sources}, []
    for node in flow.nodes:
        module, inputs = node.module, [end for name in node.inputs for end in ends[name]]
        name = prefix + ("" if prefix and node.name == "model" else "." * bool(prefix) + node.name)
        with _naming(name, module):
            if isinstance(module, Component):
                if module in cells:
                    raise ValueError("it is called twice in a step.")
                cells.append(module)
            if isinstance(module, Projection):
                if len(inputs) > 1:
                    ones = draft.nir.Scale(np.ones(node.before, np.float32))
                    inputs = [draft.add(f"{name}_sum", ones, inputs)]
                ends[node.name] = _lone_projection(draft, name, module, inputs[0], node.before)
            else:
                made = draft.node(module, node.before, node.after)
                ends[node.name] = inputs if made is None else [draft.add(name, made, inputs)]
    return ends[flow.output]


def _lone_projection(draft: Draft, name: str, line: Any, source: str, before: Shape) -> list[str]:
    if not _is_delay_line(line):
        if wiring(line).pre.layer is not None or wiring(line).post.layer is not None:
            raise ValueError("it belongs to layers; export their Network.")
        return _projection(draft, name, line, source, (before, wiring(line).post.shape), 1.0)
    waits = _each_wait(line).reshape(before)
    return [_delayed(draft, source, waits, before, line.dt)]


def _output(draft: Draft, name: str, sources: list[str]) -> None:
    shape = np.array(draft.nodes[sources[0]].output_type["output"])
    draft.add(name, draft.nir.Output(shape), sources)


def _circuit(draft: Draft, circuit: Circuit) -> None:
    """A loop's edges are known only at the end, so each node first gets a stand-in for its input."""
    ends, entries = {}, {}
    for name, module in circuit.nodes.items():
        if name in circuit.inputs:
            ends[name] = [draft.add(name, draft.nir.Input(np.array(circuit.shapes[name])))]
            continue
        shape = circuit.shapes[circuit.sources[name][0]]
        entries[name] = draft.add(f"{name} in", draft.nir.Input(np.array(shape)))
        ends[name] = _module(draft, module, [entries[name]], shape, name)
    for name in circuit.outputs:
        _output(draft, name, ends[name])
    feeds = {
        entry: [e for a in circuit.sources[name] for e in ends[a]]
        for name, entry in entries.items()
    }
    edges, draft.edges = draft.edges, []
    for source, name in edges:
        waiting = [source]
        for end in waiting:
            if end in feeds:
                waiting += feeds[end]
            else:
                draft.link(end, name)
            if len(waiting) > len(edges) ** 2:
                raise ValueError("the graph has a loop with nothing in it.")
    for entry in feeds:
        del draft.nodes[entry]


def _layer_shapes(net: Network, projections: list[Any]) -> dict[Layer, Shape]:
    """NIR cannot undo flattening, so a layer is flat unless only windows over maps lead to it."""
    shapes = {layer: layer.shape for layer in net.layers.values()}
    for _ in net.layers:
        for p in projections:
            if len(shapes[wiring(p).pre.layer]) == 1 or _as_window(p, 1.0) is None:
                shapes[wiring(p).post.layer] = (wiring(p).post.layer.size,)
    return shapes


def _target(draft: Draft, layer: Any, target: str, name: str, shape: Shape) -> tuple[str, float]:
    """The node to deliver to, and the factor on the weights."""
    part = layer.inputs[target]
    if "reversal" in declared(part).variables or part.block is not None:
        raise ValueError(f"NIR has only currents, and {target!r} depends on the potential.")
    sign = float(part._sign_on(target))
    if type(part) in (Impulse, Instantaneous):
        return name, sign / layer.dt if type(part) is Impulse else sign
    if type(part) is not ExponentialDecay:
        raise ValueError(f"NIR has no input like the {type(part).__name__} at {target!r}.")
    tau = array(part.tau, layer.shape).reshape(shape)
    synapse = draft.add(f"{name}_{target}", draft.nir.LI(tau / MS, tau / layer.dt, 0 * tau))
    draft.link(synapse, name)
    return synapse, sign


def _network(draft: Draft, net: Network) -> None:
    projections: list[Any] = [p for p in net.projections.values() if not p.lesioned]
    shapes, names = _layer_shapes(net, projections), {}
    receivers = {wiring(p).post.layer for p in projections}
    for key, layer in net.layers.items():
        is_source = not isinstance(layer, Cell) and layer not in receivers
        with _naming(key, layer):
            given = draft.nir.Input(np.array(shapes[layer]))
            names[layer] = draft.add(key, given if is_source else draft.cell(layer, shapes[layer]))
        if not is_source and (layer.role == "input" or layer not in receivers):
            draft.link(draft.add(f"{key}_input", given), names[layer])
    targets: dict[tuple[Layer, str], tuple[str, float]] = {}
    for p in projections:
        pre, post = wiring(p).pre.layer, wiring(p).post.layer
        with _naming(steppable(p).name, p):
            if (post, p.target) not in targets:
                targets[post, p.target] = _target(draft, post, p.target, names[post], shapes[post])
            into, factor = targets[post, p.target]
            for end in _projection(
                draft, steppable(p).name, p, names[pre], (shapes[pre], shapes[post]), factor
            ):
                draft.link(end, into)
    senders = {
        wiring(p).pre.layer for p in projections if wiring(p).pre.layer is not wiring(p).post.layer
    }
    outputs = [layer for layer in names if layer.role == "target" or layer not in senders]
    for layer in outputs or list(names)[-1:]:
        _output(draft, f"{steppable(layer).name}_output", [names[layer]])
    if not any(isinstance(node, draft.nir.Input) for node in draft.nodes.values()):
        raise ValueError('a NIR graph needs an input; give a layer role="input".')


def _first_shape(model: nn.Module) -> Shape:
    first = model
    while isinstance(first, nn.Sequential) and len(first):
        first = first[0]
    if isinstance(first, nn.Linear):
        return (first.in_features,)
    if isinstance(first, Layer | Projection):
        return first.shape if isinstance(first, Layer) else wiring(first).pre.shape
    raise ValueError("pass shape=, that of one input without the batch.")


@on_host
def to_nir(model: nn.Module, path: FilePath | None = None, *, shape: AnyShape | None = None) -> Any:
    """A ``nir.NIRGraph`` of a model as it is now, without its learning rules. It needs the extra ``nir``.

    What NIR cannot express is refused by name.

    Args:
        model: A ``Network``; a module that takes one step, such as an ``nn.Sequential`` with cells in
            it; or an ``Unroll`` of either.
        path: A file to write it to as well.
        shape: That of one input, for a module that does not start with a cell or an ``nn.Linear``.
    """
    model = model.step if isinstance(model, Unroll) else model
    if not isinstance(model, nn.Module):
        raise TypeError(f"to_nir takes an nn.Module, not a {type(model).__name__}.")
    draft, steps = Draft(), {m.dt for m in model.modules() if isinstance(m, Component)}
    with prefixed("to_nir"), torch.no_grad():
        if len(steps) > 1:
            raise ValueError(f"the cells have different steps, {sorted(steps)}; give them one dt.")
        if isinstance(model, Network):
            _network(draft, model)
        elif isinstance(model, Circuit):
            _circuit(draft, model)
        else:
            shape = _first_shape(model) if shape is None else as_shape("shape", shape)
            start = draft.add("input", draft.nir.Input(np.array(shape)))
            _output(draft, "output", _module(draft, model, [start], shape, ""))
    graph = draft.finish(steps.pop() if steps else Component.default_dt)
    if path is not None:
        buffer = io.BytesIO()  # HDF5 reads back what it writes.
        draft.nir.write(buffer, graph)
        with write_atomically(path) as file:
            file.write(buffer.getvalue())
    return graph
