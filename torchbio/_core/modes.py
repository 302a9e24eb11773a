"""Tells which of torch's tools is running a call. All use of torch's private API for that is here.

Each private name has a fall-back that is slower, or that ends in an error, but gives no wrong result.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

# Without this one, torch.func itself refuses the first write in place.
_transforms_active = getattr(torch._C, "_are_functorch_transforms_active", lambda: False)
# Without these two, every call searches the stack for a checkpoint.
_outside_functions = getattr(torch._C, "_is_fwd_grad_enabled", lambda: False)
_saving_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", lambda _: True)

_CHECKPOINT_FILE = torch.utils.checkpoint.detach_variable.__code__.co_filename
_DERIVING = (BasePruningMethod, WeightNorm, SpectralNorm)


def is_transformed() -> bool:
    """Tell whether a transform of ``torch.func`` is running, under which nothing is written in place."""
    return not torch.compiler.is_compiling() and _transforms_active()


def is_traced() -> bool:
    """Tell whether only plain tensor operations will do, with no look at any tensor's values."""
    return torch.compiler.is_compiling() or _transforms_active()


def is_exporting() -> bool:
    """Tell whether ``torch.export`` is running. Before torch 2.7, only its non-strict mode shows."""
    # In some versions the public function is true under `torch.compile` too, unlike its flag.
    if (flag := getattr(torch.compiler, "_is_exporting_flag", None)) is not None:
        return bool(flag)
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def is_capturing(like: Tensor) -> bool:
    """Tell whether a CUDA graph is being captured, whose replays use the same addresses."""
    return like.is_cuda and torch.cuda.is_current_stream_capturing()


def is_differentiated(x: Tensor) -> bool:
    """Tell whether a value may need a derivative. Under ``vmap`` and ``jvp`` it does not say so itself."""
    return x.requires_grad or is_transformed()


def write_count(tensor: Tensor) -> int | None:
    """Count the writes to a tensor, or return None if torch does not."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def deriving_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    """List the hooks through which ``prune`` and its like compute a tensor from others."""
    return [hook for hook in module._forward_pre_hooks.values() if isinstance(hook, _DERIVING)]


def is_read_by_prune() -> bool:
    """Tell whether ``prune`` has asked for the attribute that the caller is looking up."""
    if torch.compiler.is_compiling():
        return False
    return sys._getframe(2).f_globals.get("__name__") == BasePruningMethod.__module__


def is_hooked(module: nn.Module) -> bool:
    """Tell whether a module has a hook that expects a call for each step."""
    before = module._forward_pre_hooks
    if before and len(before) > len(deriving_hooks(module)):
        return True
    return bool(module._forward_hooks or module._backward_hooks or module._backward_pre_hooks)


class Region(NamedTuple):
    """A running call of ``torch.utils.checkpoint``.

    Attributes:
        holder: The object that lives until the backward pass is over.
        function: The name of its attribute that the backward pass calls to compute all again.
        reentrant: The forward pass builds no graph.
    """

    holder: Any
    function: str
    reentrant: bool


def is_plain_call() -> bool:
    """Tell whether surely none of torch's tools is at work around this call."""
    return not is_traced() and _outside_checkpoints()


def _outside_checkpoints() -> bool:
    return _outside_functions() and not (torch.is_grad_enabled() and _saving_hooks(False))


def checkpoint_regions(stop: Callable[..., Any]) -> list[Region]:
    """List the checkpoints around this call, looking no further out than a call of ``stop``."""
    if _outside_checkpoints():
        return []
    frames: list[FrameType] = []
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code is not stop.__code__:
        if frame.f_code.co_filename == _CHECKPOINT_FILE:
            frames.append(frame)
        frame = frame.f_back
    regions = [region for region in map(_region_of, frames) if region is not None]
    if not regions and any(frame.f_code.co_name == "checkpoint" for frame in frames):
        raise RuntimeError(
            f"In torch {torch.__version__}, torchbio cannot give torch.utils.checkpoint the state "
            "from which to compute again. Call the module without it."
        )
    return [r for r in regions if not r.reentrant or any(r.holder.needs_input_grad)]


def _region_of(frame: FrameType) -> Region | None:
    names = frame.f_locals
    if frame.f_code.co_name == "forward" and hasattr(names.get("ctx"), "run_function"):
        return Region(names["ctx"], "run_function", True)
    waiting = getattr(names.get("gen"), "gi_frame", None)
    if waiting is not None and hasattr(waiting.f_locals.get("new_frame"), "recompute_fn"):
        return Region(waiting.f_locals["new_frame"], "recompute_fn", False)
    return None
