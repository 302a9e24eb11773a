"""Leads what a program asks of ``torch.cuda``, and of the device "cuda", to the emulated device."""

import contextlib
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import DeviceContext
from torch.utils._pytree import tree_map_only

from . import driver
from .state import DEVICE_TYPE, current, state

_TO, _CUDA = torch.Tensor.to, torch.Tensor.cuda
_LOAD, _SET_DEFAULT = torch.load, DeviceContext.__init__


class Stream:
    """Stands in for ``torch.cuda.Stream``. It does not wait for the default stream either."""

    def __init__(self, device: Any = None, priority: int = 0, *, handle: int | None = None) -> None:
        self.cuda_stream = driver.library().emu_create_stream() if handle is None else handle

    def wait_stream(self, other: "Stream") -> None:
        driver.library().emu_order_streams(self.cuda_stream, other.cuda_stream)

    def synchronize(self) -> None:
        state.counts.waits["synchronize"] += 1
        with use_stream(self):
            state.gpu.catch_up(host_waits=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stream) and other.cuda_stream == self.cuda_stream

    def __hash__(self) -> int:
        return self.cuda_stream


@contextlib.contextmanager
def use_stream(stream: Stream) -> Iterator[Stream]:
    before, current.stream = current.stream, stream.cuda_stream
    try:
        yield stream
    finally:
        current.stream = before


def _redirect(device: Any) -> Any:
    if isinstance(device, str) and device.startswith("cuda"):
        device = torch.device(device)
    if isinstance(device, torch.device) and device.type == "cuda":
        device = device.index or 0
    return torch.device(DEVICE_TYPE, device) if type(device) is int else device


def _move(tensor: torch.Tensor, device: Any = None, non_blocking: bool = False, **options: Any):
    return tensor.to(_redirect(device or 0), non_blocking=non_blocking, **options)


class _Redirection(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is _CUDA:
            return _move(*args, **(kwargs or {}))
        if function is _TO and len(args) > 1:
            args = (args[0], _redirect(args[1]), *args[2:])
        if not kwargs:
            return function(*args)
        if "device" in kwargs:
            kwargs = {**kwargs, "device": _redirect(kwargs["device"])}
        return function(*args, **kwargs)


def _load(file: Any, map_location: Any = None, *args: Any, **options: Any) -> Any:
    """The device has no storages of its own kind, so tensors reach it by way of the CPU."""
    device = _redirect(map_location)
    if not str(device).startswith(DEVICE_TYPE):
        return _LOAD(file, map_location, *args, **options)
    loaded = _LOAD(file, "cpu", *args, **options)
    return tree_map_only((torch.Tensor, torch.nn.Module), lambda x: x.to(device), loaded)


def _set_default(context: DeviceContext, device: Any) -> None:
    _SET_DEFAULT(context, _redirect(device))


def _synchronize(device: Any = None) -> None:
    state.counts.waits["synchronize"] += 1
    state.gpu.synchronize()


def _set_device(device: Any) -> None:
    if _redirect(device).index:
        raise RuntimeError(f"invalid device ordinal: there is no {device}")


@contextlib.contextmanager
def redirect_cuda(architecture: int, multiprocessors: int) -> Iterator[None]:
    major, minor = divmod(architecture, 10)
    properties = SimpleNamespace(
        name="Emulated GPU",
        major=major,
        minor=minor,
        multi_processor_count=multiprocessors,
        total_memory=1 << 32,
    )
    module = getattr(torch, DEVICE_TYPE)
    replacements = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "set_device": _set_device,
        "device": lambda device: contextlib.nullcontext(),
        "get_device_name": lambda device=None: properties.name,
        "get_device_capability": lambda device=None: (major, minor),
        "get_device_properties": lambda device=None: properties,
        "get_rng_state": module.get_rng_state,
        "set_rng_state": module.set_rng_state,
        "is_current_stream_capturing": lambda: False,
        "synchronize": _synchronize,
        "Stream": Stream,
        "stream": use_stream,
        "current_stream": lambda device=None: Stream(handle=current.stream),
        "default_stream": lambda device=None: Stream(handle=0),
    }
    with (
        mock.patch.multiple(torch.cuda, **replacements),
        mock.patch.object(torch, "load", _load),
        mock.patch.object(torch.Tensor, "pin_memory", lambda tensor: tensor.clone()),
        mock.patch.object(DeviceContext, "__init__", _set_default),
        _Redirection(),
    ):
        yield
