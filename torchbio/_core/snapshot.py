"""The carried state of a module: what a checkpoint holds beside the ``state_dict``."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from .alone import make_host
from .component import Component, named_components
from .interfaces import steppable
from .part import Part
from .shaping import shape_from_saved
from .variables import Variable


def _carried(component: Component) -> dict[str, tuple[Part, Variable]]:
    return {p._path + v.name: (p, v) for p, v in component._members() if v.kind == "carried"}


def capture(module: nn.Module) -> dict[str, Any]:
    """Copy the carried state, as tensors and plain values."""
    snapshot: dict[str, Any] = {}
    modules: dict[str, Any] = dict(module.named_modules())
    for name, component in named_components(module).items():
        component._recover()
        component._upkeep().follow_buffers()
        geometry, carried = component._geometry, _carried(component)
        if not geometry.running:
            component._resize(component._demanded_batch() or geometry.batch)
        snapshot[name] = {
            "batch": geometry.batch,
            "running": geometry.running,
            "rows_set": "state" in geometry.demands,
            "dt": component.dt,
            "state": {key: p._tensor(v.name).detach().clone() for key, (p, v) in carried.items()},
        }
        if component is not modules[name]:
            zeros = component._model().new_zeros(geometry.shapes[geometry.finest])
            like: Any = component._parameters.get("weight", zeros)
            snapshot[name]["host"] = {
                "name": modules[name]._path[:-1],
                "like": like.detach().clone(),
            }
    return snapshot


def restore(module: nn.Module, snapshot: dict[str, Any], *, strict: bool = True) -> None:
    """Put back what ``capture`` gave. A lone part that the snapshot does not mention restarts.

    Without ``strict``, so does any variable that it lacks. That serves to undo a change which has
    added state, such as a ring for longer delays.
    """
    components, modules = named_components(module), dict(module.named_modules())
    required = {name for name, component in components.items() if component is modules[name]}
    if not required <= set(snapshot) <= set(components):
        raise ValueError(f"it holds the state of {sorted(snapshot)}, not of {sorted(components)}")
    for name, component in components.items():
        component._restart()
        if (saved := snapshot.get(name)) is None:
            continue
        if component._geometry.shapeless:
            shape_from_saved(component, saved["state"], "", "carried")
        if strict:
            _check_fit(component, saved)
        component._resize(saved["batch"])
        component._geometry.running = saved["running"]
        if saved["rows_set"]:
            component._geometry.demands["state"] = saved["batch"]
        for key, (part, variable) in _carried(component).items():
            if key in saved["state"]:
                part._restore(variable.name, saved["state"][key])


def _check_fit(component: Component, saved: dict[str, Any]) -> None:
    """Refuse saved state from which a run would not go on as it would have."""
    label, state, carried = component._label, saved["state"], _carried(component)
    if saved["dt"] != component.dt:
        raise ValueError(f"{label} has dt={component.dt:g}, but was saved with {saved['dt']:g}")
    spare = steppable(component).rebuildable()
    if lacking := [f"{label}.{key}" for key in carried if key not in state and key not in spare]:
        raise ValueError(f"it lacks {', '.join(lacking)}")
    if lost := [k for k in state if k not in carried and k not in spare and state[k].any()]:
        raise ValueError(f"it holds {', '.join(lost)}, for which {label} has no place")


@contextmanager
def hosts_for(module: nn.Module, snapshot: dict[str, Any]) -> Iterator[None]:
    """Give the lone parts that were never called their saved shapes. An error inside undoes that."""
    before = []
    try:
        for name, part in list(module.named_modules()):
            saved = snapshot.get(name, {})
            if "host" in saved and isinstance(part, Part) and part._geometry is None:
                for each in part.modules():
                    tables = {k: copy.copy(v) for k, v in vars(each).items() if isinstance(v, dict)}
                    before.append((each, vars(each) | tables))
                like = saved["host"]["like"].to(part._model().device)
                with torch.random.fork_rng(devices=[]):  # A new host draws a seed.
                    host = make_host(part, saved["host"]["name"], like)
                if saved["dt"] != host.dt:
                    host._take_dt(saved["dt"], "that of the checkpoint")
        yield
    except BaseException:
        for each, attributes in before:
            each.__dict__ = attributes
        raise


@contextmanager
def in_mode(module: nn.Module, *, training: bool) -> Iterator[None]:
    """Switch a module's mode for a while. One that is training already keeps its frozen parts frozen."""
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
    """Undo whatever happens to the carried state inside, and keep it in the same tensors."""
    kept = []
    for component in named_components(module).values():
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
            for (part, name, tensor), values in zip(tensors, copies, strict=True):
                part._buffers[name] = tensor if values is None else tensor.copy_(values)


@contextmanager
def lending(components: list[Component]) -> Iterator[None]:
    """Let whoever reads state inside keep it: each step then leaves the tensors before it alone."""
    geometries = [c._geometry for c in components if not c._geometry.lends]
    for geometry in geometries:
        geometry.lends = True
    try:
        yield
    finally:
        for geometry in geometries:
            geometry.lends = False
