"""The tensors of the emulated device. Each one holds a tensor of the CPU with the same layout."""

import copy
import math
from collections import OrderedDict
from typing import Any

import torch
from torch._C import DispatchKey

from . import allocations
from .operators import Traits, has_kernel, indexing_waits, study
from .state import DEVICE_TYPE, current, state

_CPU = torch.device("cpu")
_WIDE = (torch.float64, torch.complex128)
_POISON = 0x7F7F7F7F7F7F7F7F
_Tensor = torch.Tensor
_traits: dict[Any, Traits] = {}


class DeviceTensor(torch.Tensor):
    """A tensor on the emulated device, whose values are in `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    held: torch.Tensor
    home: torch.device  # It is set when the device is registered.

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return run(operator, args, kwargs or {})

    @property
    def data(self):
        return _Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        _Tensor.data.__set__(self, other)
        # A change of one tensor's shape in place must not reach the other.
        self.held = other.held.data

    @property
    def is_cuda(self):
        return state.gpu is not None

    def data_ptr(self):
        self.untyped_storage()
        return self.held.data_ptr()

    def untyped_storage(self):
        storage = self.held.untyped_storage()
        if state.gpu:
            allocations.announce(storage)
        return storage

    def record_stream(self, stream):
        allocations.streams_of(self.held.untyped_storage()).add(stream.cuda_stream)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(
                f"can't convert {self.device} device type tensor to numpy. "
                "Use Tensor.cpu() to copy the tensor to host memory first."
            )
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"{self.detach().cpu()!r} on {self.device}"

    def __format__(self, spec):
        return format(self.item(), spec) if self.dim() == 0 else repr(self)

    def __deepcopy__(self, memo):
        if not self.is_leaf:
            raise RuntimeError("Only tensors that are graph leaves support the deepcopy protocol.")
        _catch_up(host_waits=False)
        state.counts.operations["clone"] += 1
        state.counts.allocations += 1
        # The memo makes the copies of two views share their storage again.
        twin = memo[id(self)] = wrap(copy.deepcopy(self.held, memo))
        twin.requires_grad_(self.requires_grad)
        if self.grad is not None and not isinstance(self, torch.nn.Parameter):
            twin.grad = copy.deepcopy(self.grad, memo)
        notes = {name: value for name, value in vars(self).items() if name != "held"}
        vars(twin).update(copy.deepcopy(notes, memo))
        return twin

    def __reduce_ex__(self, protocol):
        if isinstance(self, torch.nn.Parameter):
            arguments = self.detach(), self.requires_grad, OrderedDict()
            return torch._utils._rebuild_parameter, arguments
        arguments = self.detach().cpu(), self.dtype, str(self.device), self.requires_grad
        return torch._utils._rebuild_device_tensor_from_cpu_tensor, arguments


def wrap(held: torch.Tensor) -> DeviceTensor:
    dtype = held.dtype
    if not state.float64 and dtype in _WIDE:
        raise TypeError(f"The device {DeviceTensor.home} has no float64. Use float32 instead.")
    if held.is_inference() != torch.is_inference_mode_enabled():
        with torch.inference_mode(held.is_inference()):
            return wrap(held)
    tensor = _Tensor._make_wrapper_subclass(
        DeviceTensor,
        held.shape,
        held.stride(),
        held.storage_offset(),
        dtype=dtype,
        device=DeviceTensor.home,
    )
    tensor.held = held
    return tensor


def _catch_up(host_waits: bool) -> None:
    if state.gpu:
        state.gpu.catch_up(host_waits)


def _unwrap(values: Any, ours: list[DeviceTensor], strangers: list[torch.Tensor]) -> list[Any]:
    """Replaces our tensors by what they hold, and sorts all tensors into the two lists."""
    plain = []
    for value in values:
        if isinstance(value, DeviceTensor):
            ours.append(value)
            value = value.held
        elif type(value) in (list, tuple):
            value = _unwrap(value, ours, strangers)
        elif isinstance(value, _Tensor):
            strangers.append(value)
        plain.append(value)
    return plain


def _refuse_strangers(traits: Traits, args: tuple, kwargs: dict, strangers: list) -> None:
    """Of the CPU's tensors, CUDA takes indices, and single numbers that it only has to read."""
    if traits.is_indexing:
        strangers = [x for x in strangers if not any(x is index for index in args[1])]
    written = args[0] if traits.writes_first or traits.is_indexing else kwargs.get("out")
    for stranger in strangers:
        if stranger.dim() or stranger is written:
            raise RuntimeError(
                "Expected all tensors to be on the same device, but found at least two devices, "
                f"{DeviceTensor.home} and {stranger.device}! (in {traits.name})"
            )


def _count_copy(traits: Traits, args: tuple, kwargs: dict, stays: bool) -> bool:
    """Counts a copy, and tells whether the host waits for it."""
    source = args[1] if traits.name == "copy_" else args[0]
    if not stays:
        return True
    if isinstance(source, DeviceTensor):
        state.counts.operations[traits.name] += 1
        return False
    state.counts.uploads += 1
    return not (args[2] if len(args) > 2 else kwargs.get("non_blocking"))


def _count_operation(traits: Traits, args: tuple, kwargs: dict) -> bool:
    """Counts an operation, and tells whether the host waits for it."""
    if traits.name != "_local_scalar_dense":
        state.counts.operations[traits.name] += 1
    if traits.is_indexing:
        return indexing_waits(traits.name, args)
    return traits.waits or (traits.name == "repeat_interleave" and not kwargs.get("output_size"))


def _poison(held: torch.Tensor) -> None:
    if held.is_floating_point() or held.is_complex():
        held.fill_(float("nan"))
    else:
        held.fill_(_POISON >> (64 - 8 * held.element_size()))


def _wrap_result(result: Any, traits: Traits, ours: list[DeviceTensor]) -> Any:
    if not isinstance(result, _Tensor):
        if type(result) in (list, tuple):
            return type(result)(_wrap_result(item, traits, ours) for item in result)
        return result
    if traits.is_mutable:
        for given in ours:
            if given.held is result:
                _follow_layout(given, result)
                return given
    if traits.allocates:
        state.counts.allocations += 1
        if current.stream:
            result.untyped_storage().streams = {current.stream}
        if traits.leaves_uninitialised:
            _poison(result)
    return wrap(result)


def _follow_layout(tensor: DeviceTensor, held: torch.Tensor) -> None:
    """Gives a tensor the layout that an operation in place has given to what it holds."""
    layout = held.shape, held.stride(), held.storage_offset()
    if layout != (tensor.shape, tensor.stride(), tensor.storage_offset()):
        with torch.inference_mode(tensor.is_inference()):
            _Tensor.data.__set__(tensor, wrap(held))


def _run_custom(operator: Any, args: tuple, kwargs: dict) -> Any:
    """Calls the kernel that a library registered, with the device's own tensors."""
    key = DispatchKey.PrivateUse1
    if state.gpu and not has_kernel(operator, key) and has_kernel(operator, DispatchKey.CUDA):
        key = DispatchKey.CUDA
    return operator.redispatch(torch._C.DispatchKeySet(key), *args, **kwargs)


def run(operator: Any, args: tuple, kwargs: dict) -> Any:
    """Does on the CPU what an operator would do on the device."""
    traits = _traits.get(operator)
    if traits is None:
        if operator is torch.ops.aten._has_compatible_shallow_copy_type.default:
            return all(isinstance(x, DeviceTensor) for x in args)
        traits = _traits[operator] = study(operator)
    if traits.is_composite:
        return operator._op_dk(DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
    if traits.is_custom:
        return _run_custom(operator, args, kwargs)
    # Neither a default device nor the redirection of "cuda" may reach the work on the CPU.
    with torch._C.DisableTorchFunction():
        return _run_builtin(operator, traits, args, kwargs)


def _run_builtin(operator: Any, traits: Traits, args: tuple, kwargs: dict) -> Any:
    ours: list[DeviceTensor] = []
    strangers: list[torch.Tensor] = []
    plain = _unwrap(args, ours, strangers)
    options, stays = kwargs, True
    if kwargs:
        options = dict(zip(kwargs, _unwrap(kwargs.values(), ours, strangers), strict=True))
        if (device := kwargs.get("device")) is not None and device.type == DEVICE_TYPE:
            if device.index:
                raise RuntimeError(f"invalid device ordinal: there is no {device}")
            options["device"] = _CPU
        elif device is not None:
            stays = False
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"Expected a '{DEVICE_TYPE}' device type for generator, not 'cpu'")
    if traits.is_copy:
        if traits.name == "copy_":
            stays = isinstance(args[0], DeviceTensor)
        waits = _count_copy(traits, args, kwargs, stays)
    else:
        if strangers:
            _refuse_strangers(traits, args, kwargs, strangers)
        waits = traits.touches_values and _count_operation(traits, args, kwargs)
    if waits:
        state.counts.waits[traits.name] += 1
    if traits.touches_values:
        _catch_up(waits)
    elif traits.name == "resize_":
        _catch_up(host_waits=False)
        held = plain[0]
        size = (held.storage_offset() + math.prod(args[1])) * held.element_size()
        allocations.make_room(held.untyped_storage(), size)
    result = operator._op(*plain, **options)
    return _wrap_result(result, traits, ours) if stays else result
