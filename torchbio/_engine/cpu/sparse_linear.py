"""A linear layer that does work only for the inputs that are not zero, forward and backward."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..graph.values import KINDS, Unfusable
from ..kernels.printing import indent
from ..llvm.jit import compile_kernel
from .handwritten import add_rows
from .program import KERNEL

_BLOCK = 128  # Rows of the dense factor that are used at a time, so that they stay in the cache.
_DENSITY = 0.25  # Above this share of non-zeros, one thread of a dense product is faster.
_LEAST_WORK = 1 << 24


def _source(kind: str, element: str) -> str:
    arrays = ", ".join(
        f"{name}: Array[{kind}]" for name in ("sparse", "weight_", "out", "amount_of")
    )
    row = [
        "end = 0",
        f"for k in simd(first, min(first + {_BLOCK}, inner)):",
        f"    for hit in each({element.format('k')} != 0.0, k):",
        "        sender_of[end] = hit",
        f"        amount_of[end] = {element.format('hit')}",
        "        end += 1",
        "event = 0",
        *add_rows("out[m * receivers + j]", "receivers"),
    ]
    loops = [
        f"for first in range(0, inner, {_BLOCK}):",
        *indent(["for m in range(rows):", *indent(row)]),
    ]
    head = f"def product({arrays}, sender_of: Array[i64], rows: i64, inner: i64, receivers: i64):"
    return "\n".join([head, *indent(["mode = float_mode()", *loops, "float_mode(mode)"])])


def _product(x: Tensor, dense: Tensor, *, transposed: bool) -> Tensor:
    """``x @ dense``, or ``x.T @ dense``, for contiguous matrices."""
    element = "sparse[{} * rows + m]" if transposed else "sparse[m * inner + {}]"
    try:
        address = compile_kernel(_source(KINDS[x.dtype], element))
    except Unfusable:
        return (x.T if transposed else x) @ dense
    out = dense.new_zeros(x.shape[transposed], dense.shape[1])
    tensors = (x, dense, out, dense.new_empty(_BLOCK), dense.new_empty(_BLOCK, dtype=torch.int64))
    arguments = np.array([*(t.data_ptr() for t in tensors), len(out), *dense.shape], np.int64)
    KERNEL(address)(arguments.ctypes.data, 0, 1)
    return out


class _SparseLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _product(x, weight.T.contiguous(), transposed=False)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (x, weight), (wants_dx, wants_dw) = ctx.saved_tensors, ctx.needs_input_grad
        dx = dy @ weight if wants_dx else None
        if not wants_dw or torch.is_grad_enabled():  # The latter for second derivatives.
            return dx, dy.T @ x if wants_dw else None
        return dx, _product(x, dy.contiguous(), transposed=True).T


def linear(module: nn.Linear, x: Tensor) -> Tensor:
    """``module(x)``, which is much cheaper where ``x`` is spikes."""
    weight = module.weight
    plain = (
        type(x) is Tensor and type(weight) is nn.Parameter and not torch.is_autocast_enabled("cpu")
    )
    fits = (
        x.is_cpu
        and weight.is_cpu
        and x.dtype == weight.dtype
        and x.dtype in (torch.float32, torch.float64)
    )
    large = (
        x.numel() * len(weight) >= _LEAST_WORK
        and len(weight) >= 64
        and x.shape[-1] == weight.shape[1]
    )
    if (
        not (plain and fits and large)
        or x.count_nonzero() * torch.get_num_threads() > _DENSITY * x.numel()
    ):
        return module(x)
    y = _SparseLinear.apply(x.reshape(-1, x.shape[-1]).contiguous(), weight).unflatten(
        0, x.shape[:-1]
    )
    return y if module.bias is None else y + module.bias
