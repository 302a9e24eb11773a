"""Keeps carried state away from torch's wrappers that copy all of a model's buffers.

``DistributedDataParallel`` broadcasts buffers, and ``AveragedModel`` copies or averages them. Neither
asks the modules within, so a hook on the registration of modules tells each new wrapper what to leave.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from .._numerics.random import derive_seed
from .component import components_in
from .part import Part
from .shaping import take_shape


@functools.cache
def watch_wrappers() -> None:
    nn.modules.module.register_module_module_registration_hook(_on_registration)


def _on_registration(wrapper: nn.Module, name: str, model: nn.Module | None) -> None:
    if not isinstance(wrapper, (DistributedDataParallel, AveragedModel)) or name != "module":
        return
    if model is None or not any(isinstance(module, Part) for module in model.modules()):
        return
    if isinstance(wrapper, AveragedModel):
        wrapper.__dict__["update_parameters"] = functools.partial(_update_average, wrapper)
    else:
        _distribute(wrapper, model)


def _buffers_of(model: nn.Module, kinds: tuple[str, ...]) -> Iterator[tuple[str, Part, str]]:
    """Yield the full name, the part and the name of each derived buffer, and each of these kinds."""
    for path, part in model.named_modules():
        for name, variable in part._variables.items() if isinstance(part, Part) else ():
            if name in part._derived or (variable.kind in kinds and name in part._buffers):
                yield f"{path}.{name}" if path else name, part, name


def _distribute(wrapper: DistributedDataParallel, model: nn.Module) -> None:
    wrapper.parameters_to_ignore.update(name for name, _, _ in _buffers_of(model, ("carried",)))
    wrapper.register_forward_pre_hook(_keep_apart)
    rank = distributed.get_rank(wrapper.process_group)
    components: list[Any] = components_in(model)
    for seed in (component._tensor("_seed") for component in components) if rank else ():
        # Processes share a seed to get the same connections, but their rows need noise of their own.
        seed.fill_(derive_seed(int(seed), "rank", rank))
    for component in components:
        if component.training and component._modules.get("rule") is not None:
            warnings.warn(
                f"{component._label} has a local rule, whose changes DistributedDataParallel does "
                "not share between processes. Train it with a Trainer, which does.",
                stacklevel=4,
            )


def _keep_apart(wrapper: DistributedDataParallel, _: Any) -> None:
    """Add the state that has appeared since, and the constants, which needed only the first broadcast."""
    buffers = _buffers_of(wrapper.module, ("carried", "constant"))
    ignored = wrapper.parameters_to_ignore
    ignored.update(name for name, _, _ in buffers)
    # The wrapper looks at its old list to see whether there is anything to broadcast.
    wrapper.modules_buffers = [b for n, b in wrapper.module.named_buffers() if n not in ignored]


def _update_average(average: AveragedModel, model: nn.Module) -> None:
    """Update an average, while neither it nor the model shows the buffers that have no average."""
    ours, theirs = components_in(average.module), components_in(model)
    for own, other in zip(ours, theirs, strict=False):
        if own._geometry.shapeless and not other._geometry.shapeless:
            take_shape(own, other._geometry.shapes["unit"])
    pair = (average.module, model)
    hidden = [(p, n) for each in pair for _, p, n in _buffers_of(each, ("carried",))]
    # Masks and indices have no mean, and a constant may be infinite, so these are copied.
    for own, other in zip(*(_parts_in(each) for each in pair), strict=False):
        for name in list(own._buffers):
            tensor, source = own._buffers[name], other._buffers.get(name)
            if source is None or tensor is None or (own, name) in hidden:
                continue
            constant = name in own._variables and own._variables[name].kind == "constant"
            if constant and tensor.shape != source.shape:
                own._set_constant(name, source.detach())
                tensor = own._tensor(name)
            if constant or not tensor.is_floating_point():
                with torch.no_grad():
                    tensor.copy_(source)
                hidden += [(own, name), (other, name)]
    kept = [(part, name, part._buffers[name]) for part, name in hidden]
    try:
        for part, name, _ in kept:
            part._buffers[name] = None
        type(average).update_parameters(average, model)
    finally:
        for part, name, tensor in kept:
            part._buffers[name] = tensor


def _parts_in(model: nn.Module) -> list[Part]:
    return [module for module in model.modules() if isinstance(module, Part)]
