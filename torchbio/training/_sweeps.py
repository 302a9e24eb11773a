"""Runs one experiment for many settings."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor, nn

from .._core import Part, Units, View, declared, steppable
from .._network import Driver, Network

_OWN_WAYS = frozenset([*vars(nn.Module()), "_revision", "_sealed"]) - {"training"}


def sweep(
    build: Callable[..., Network],
    experiment: Callable[[Network], Any],
    settings: Sequence[Mapping[str, Any]],
    *,
    executor: Executor | None = None,
) -> list[Any]:
    """``[experiment(build(**setting)) for setting in settings]``, as fast as the settings allow.

    If the networks differ only in constants and learn nothing, they run as one batch, each row with
    its own constants and noise. For that, give the network a ``seed``, give it unbatched inputs, and
    return a tensor, or a mapping of tensors, with the batch as the first dimension; each setting gets
    its own row, with that dimension kept. Otherwise each setting is built and run by itself.

    Args:
        build: Makes the network from one setting.
        experiment: Runs it, and returns the result.
        settings: The keyword arguments of each.
        executor: Any ``concurrent.futures`` executor, for settings that cannot share a batch. By
            default they run one after another. A process pool needs functions that can be pickled.
    """
    if not all(isinstance(setting, Mapping) for setting in settings):
        raise TypeError("sweep takes a list of settings, such as [{'tau': 10.0}, {'tau': 20.0}].")
    with torch.random.fork_rng(devices=[]):
        results = _as_batch(build, experiment, settings) if len(settings) > 1 else None
    if results is not None:
        return results
    one = functools.partial(_run_one, build, experiment)
    return list(map(one, settings) if executor is None else executor.map(one, settings))


def _run_one(build: Callable[..., Network], experiment: Any, setting: Mapping[str, Any]) -> Any:
    return experiment(build(**setting))


def _plain(module: nn.Module) -> tuple[Any, ...]:
    """What a module is, beside its tensors."""
    kinds = (bool, int, float, str, tuple, type(None))
    values = {n: v for n, v in vars(module).items() if n not in _OWN_WAYS and n != "_names"}
    simple = {
        n: v for n, v in values.items() if isinstance(v, kinds) or (n[0] != "_" and callable(v))
    }
    ends = [Units(view) for view in values.values() if isinstance(view, View)]
    views = [(end.layer and steppable(end.layer).name, end.numbers().tolist()) for end in ends]
    geometry = declared(module).geometry if isinstance(module, Part) else None
    shapes = geometry and geometry.shapes
    return type(module), simple, views, shapes, [*module._buffers, *module._parameters]


def _differences(first: Network, other: Network) -> set[tuple[int, str]] | None:
    """The constants, and the state that starts from them, that differ; None if anything else does."""
    ours, theirs = list(first.modules()), list(other.modules())
    if list(map(_plain, ours)) != list(map(_plain, theirs)):
        return None
    found = set()
    for number, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        for name, tensor in (*a._buffers.items(), *a._parameters.items()):
            twin = b._buffers.get(name, b._parameters.get(name))
            if (
                tensor is None
                or twin is None
                or (tensor.shape == twin.shape and tensor.equal(twin))
            ):
                continue
            variable = declared(a).variables.get(name) if isinstance(a, Part) else None
            if variable is None or variable.depth is not None or name[0] == "_":
                return None
            constant = variable.kind == "constant" and not variable.batched
            if not constant and not (variable.kind == "carried" and variable.batched):
                return None
            found.add((number, name))
    return found


def _merged(nets: list[Network], differing: set[tuple[int, str]]) -> Network:
    modules: list[list[Any]] = [list(net.modules()) for net in nets]
    for number, name in sorted(differing):
        part = declared(modules[0][number])
        values = [declared(each[number]).tensor(name).detach() for each in modules]
        if part.variables[name].kind == "carried":
            part.set(name, torch.cat(values))
            continue
        values = [v.reshape((1,) * (part.geometry.rank - v.dim()) + v.shape) for v in values]
        part.set(name, torch.stack(torch.broadcast_tensors(*values)))
    return nets[0]


def _as_batch(
    build: Callable[..., Network], experiment: Any, settings: Sequence[Mapping[str, Any]]
) -> list[Any] | None:
    nets: list[Network] = []
    differing: set[tuple[int, str]] = set()
    for setting in settings:
        net = build(**setting)
        if not isinstance(net, Network):
            raise TypeError(f"sweep: build must return a Network, not {type(net).__name__}.")
        learns = net.training and Driver(net).learns
        more = _differences(nets[0], net) if nets else set()
        if learns or more is None or Driver(net).started or Driver(net).batch > 1:
            return None
        nets.append(net)
        differing |= more
    try:
        net = _merged(nets, differing)
        learned = copy.deepcopy(net.state_dict())
        result = experiment(net)
    except ValueError:  # A constant that cannot differ by row, or an input with rows of its own.
        return None
    after = net.state_dict()
    parts = result if isinstance(result, Mapping) else {None: result}
    if not all(isinstance(x, Tensor) and x.shape[:1] == (len(nets),) for x in parts.values()):
        return None
    if Driver(net).batch != len(nets) or not all(x.equal(after[k]) for k, x in learned.items()):
        return None
    rows = [{key: x[row : row + 1] for key, x in parts.items()} for row in range(len(nets))]
    return rows if parts is result else [row[None] for row in rows]
