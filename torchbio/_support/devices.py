"""Moving work between the host and a device, which may be torch's default and may lack float64."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

CPU = torch.device("cpu")

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def default_device() -> torch.device:
    """Return the device of new tensors. Older versions of torch's own function miss ``with device``."""
    return torch.empty(0).device


def float64_home(device: torch.device) -> torch.device:
    """Return the device if it has float64, and otherwise the CPU."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return CPU
    return device


def upload(tensor: Tensor, like: Tensor) -> Tensor:
    """Bring a tensor to another's device, on CUDA without waiting. Float64 takes the other's type."""
    if tensor.dtype == torch.float64 and like.is_floating_point():
        tensor = tensor.to(like.dtype)
    if tensor.is_cpu and like.is_cuda:
        return tensor.contiguous().pin_memory().to(like.device, non_blocking=True)
    return tensor.to(like.device)


def moved(value: Any, device: torch.device) -> Any:
    """Return a module, tensor, distribution or container of these on a device."""
    if isinstance(value, Tensor):
        return value.to(float64_home(device) if value.dtype == torch.float64 else device)
    if isinstance(value, nn.Module):
        return value.to(device)
    if isinstance(value, Distribution | Transform):
        value = copy.copy(value)
        vars(value).update(moved(vars(value), device))
    elif type(value) is dict:
        return {key: moved(item, device) for key, item in value.items()}
    elif type(value) in (list, tuple):
        return type(value)(moved(item, device) for item in value)
    return value


def on_host(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function whose new tensors belong on the CPU, whatever the default device is."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if default_device() == CPU:  # The context slows every call of torch.
            return function(*args, **kwargs)
        with CPU:
            return function(*args, **kwargs)

    return call


def made_on_host(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a maker of models or data, or a module's ``__init__``.

    It works on the CPU, so that a seed gives the same everywhere. What it has made then moves to the
    default device.
    """

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        device, made = default_device(), on_host(function)(*args, **kwargs)
        if device == CPU:
            return made
        if function.__name__ == "__init__":
            moved(args[0], device)
        return moved(made, device)

    return call
