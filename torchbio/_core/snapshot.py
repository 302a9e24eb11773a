"""The carried state of a module: what a checkpoint holds beside the ``state_dict``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from .component import Component
from .part import Part
from .variables import Variable


def _named_components(module: nn.Module) -> dict[str, Component]:
    return {
        name: component
        for name, component in module.named_modules()
        if isinstance(component, Component)
    }


def _carried(component: Component) -> dict[str, tuple[Part, Variable]]:
    return {p._path + v.name: (p, v) for p, v in component._members() if v.kind == "carried"}


def capture(module: nn.Module) -> dict[str, Any]:
    """A copy, as tensors and plain values."""
    for component in _named_components(module).values():
        if not component._geometry.running:
            component._resize(component._demanded_batch() or component._geometry.batch)
    return {
        name: {
            "batch": component._geometry.batch,
            "running": component._geometry.running,
            "rows_set": "state" in component._geometry.demands,
            "dt": component.dt,
            "state": {
                key: p._tensor(v.name).detach().clone()
                for key, (p, v) in _carried(component).items()
            },
        }
        for name, component in _named_components(module).items()
    }


def restore(module: nn.Module, snapshot: dict[str, Any]) -> None:
    """Private variables that a snapshot lacks start anew; they hold nothing that cannot be rebuilt."""
    components = _named_components(module)
    if set(components) != set(snapshot):
        raise ValueError(f"it holds the state of {sorted(snapshot)}, not of {sorted(components)}")
    for name, component in components.items():
        saved, geometry = snapshot[name], component._geometry
        if saved["dt"] != component.dt:
            raise ValueError(
                f"{component._label} has dt={component.dt:g}, but was saved with {saved['dt']:g}"
            )
        component._restart()
        component._resize(saved["batch"])
        geometry.running = saved["running"]
        if saved["rows_set"]:
            geometry.demands["state"] = saved["batch"]
        for key, (part, variable) in _carried(component).items():
            value = saved["state"].get(key)
            if value is None and not variable.name.startswith("_"):
                raise ValueError(f"it lacks {component._label}.{key}")
            if value is not None:
                part._restore(variable.name, value)


@contextmanager
def in_mode(module: nn.Module, *, training: bool) -> Iterator[None]:
    """For training, a module that is in that mode is left alone, so its frozen parts stay frozen."""
    modes = [] if training and module.training else [(m, m.training) for m in module.modules()]
    for each, _ in modes:
        each.training = training
    try:
        yield
    finally:
        for each, mode in modes:
            each.training = mode


@contextmanager
def borrowed(module: nn.Module) -> Iterator[None]:
    """Whatever happens to the carried state inside is undone, in the same tensors as before."""
    kept = []
    for component in _named_components(module).values():
        geometry = component._geometry
        flags = (geometry.batch, geometry.running, geometry.in_graph, dict(geometry.demands))
        # State that a graph holds is replaced before it is written, so it needs no copy.
        tensors = [(p, v.name, p._tensor(v.name)) for p, v in _carried(component).values()]
        copies = [None if geometry.in_graph else tensor.clone() for _, _, tensor in tensors]
        kept.append((geometry, flags, tensors, copies))
    try:
        yield
    finally:
        for geometry, flags, tensors, copies in kept:
            geometry.batch, geometry.running, geometry.in_graph, geometry.demands = flags
            for (part, name, tensor), copy in zip(tensors, copies, strict=True):
                part._buffers[name] = tensor if copy is None else tensor.copy_(copy)
