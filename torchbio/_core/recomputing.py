"""Lets ``torch.utils.checkpoint`` compute a stretch again from the state with which it began."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .guard import Holding
from .modes import checkpoint_regions

_FLAGS = ("batch", "running", "in_graph", "severed", "demands")


class _Held:
    """All that a step can change in one layer or projection."""

    def __init__(self, component: Any) -> None:
        self.geometry = geometry = component._geometry
        self.flags = {name: getattr(geometry, name) for name in _FLAGS}
        self.flags["demands"] = dict(geometry.demands)
        learns = component.training and getattr(component, "_learns", False)
        self.buffers: list[tuple[Any, str, Tensor]] = []
        self.parameters: list[tuple[Tensor, Tensor]] = []
        for part, variable in component._members():
            tensor = part._tensor(variable.name)
            if variable.name in part._parameters:
                if variable.kind == "learned" and learns:  # Only a rule writes to a parameter.
                    self.parameters.append((tensor, tensor.data))
            elif variable.kind == "carried" or (variable.kind == "learned" and component.training):
                self.buffers.append((part, variable.name, tensor))

    def copied(self) -> _Held:
        """Return the same values, in tensors that no later step writes."""
        twin = object.__new__(_Held)
        twin.geometry, twin.flags = self.geometry, self.flags
        # What requires a gradient is never written in place, so it needs no memory of its own.
        twin.buffers = [
            (part, name, t.detach().requires_grad_() if t.requires_grad else t.clone())
            for part, name, t in self.buffers
        ]
        twin.parameters = [(parameter, values.clone()) for parameter, values in self.parameters]
        return twin

    def put_back(self) -> None:
        vars(self.geometry).update(self.flags, demands=dict(self.flags["demands"]))
        for part, name, tensor in self.buffers:
            part._buffers[name] = tensor
        for parameter, values in self.parameters:
            parameter.data = values


class _Again:
    """Stands in for a checkpoint's function, and lends it the state that it saw the first time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.starts: dict[Any, _Held] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with Holding(self.starts):
            return self.repeat(args, kwargs)

    def repeat(self, args: Any, kwargs: Any) -> Any:
        present = [_Held(component) for component in self.starts]
        try:
            for start in self.starts.values():
                start.copied().put_back()
            return self.function(*args, **kwargs)
        finally:  # Torch stops the function with an exception as soon as it has what it needs.
            for held in present:
                held.put_back()


def note_checkpoints(
    components: Sequence[Any], *, restarts: bool = False, anew: bool = False
) -> bool:
    """Keep the state for each checkpoint around this call, before anything changes it.

    Args:
        components: The layers and projections that the call will change.
        restarts: It begins by restarting them, so no gradient needs to pass into their state.
        anew: They have only now got their shape, so what was kept before is of no use.

    Returns:
        Whether one of them is reentrant, so that the state which the call leaves has no gradient.
    """
    regions = checkpoint_regions(_Again.__call__)
    for holder, name, reentrant in regions:
        again = getattr(holder, name)
        if not isinstance(again, _Again):
            setattr(holder, name, again := _Again(again))
        for component in components:
            if anew or component not in again.starts:
                _check(component, reentrant and not restarts)
                with torch.no_grad():
                    again.starts[component] = _Held(component).copied()
    return bool(regions) and any(region.reentrant for region in regions)


def _check(component: Any, cuts: bool) -> None:
    geometry = component._geometry
    if component.training and component._modules.get("growth") is not None:
        raise RuntimeError(
            f"{component._label} creates and prunes synapses, which torch.utils.checkpoint cannot "
            "do a second time. Call eval() on it, or leave the checkpoint out."
        )
    if cuts and component._upkeep().witness and (geometry.in_graph or geometry.severed):
        refuse_severed(component)


def refuse_severed(component: Any) -> None:
    raise RuntimeError(
        f"{component._label}: with use_reentrant=True, torch.utils.checkpoint passes no gradient "
        "through the state that is carried into or out of it. Pass use_reentrant=False, or call "
        "torchbio.detach_state between the calls."
    )
