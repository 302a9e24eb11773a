"""A linear layer that does work only for the inputs that are not zero, forward and backward."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..graph.values import KINDS, Unfusable
from ..kernels.printing import indent
from ..llvm.jit import compile_kernel
from .handwritten import add_rows, where_true
from .program import KERNEL

_BLOCK = 128  # Rows of the dense factor that are used at a time, so that they stay in the cache.
_DENSITY = 0.25  # Above this share of non-zeros, one thread of a dense product is faster.
_LEAST_WORK, _SAMPLE = 1 << 24, 64


@functools.cache
def _source(kind: str, transposed: bool) -> str:
    """Each row of the result adds up the rows of a block that its list names."""
    add = ["event = 0", *add_rows("out[m * receivers + j]", "receivers")]
    if transposed:  # The matrix is read as it lies, which fills the lists of all rows at once.
        note = [f"place = event * {_BLOCK} + counts[event]", "counts[event] += 1"]
        note += ["listed[place] = k", "amounts[place] = sparse[k * rows + event]"]
        block = [
            "for k in range(first, last):",
            *indent(where_true("sparse[k * rows + i] != 0.0", "0", "rows", note)),
        ]
        row = [f"sender_of = listed + m * {_BLOCK}", f"amount_of = amounts + m * {_BLOCK}"]
        row += ["end = i64(counts[m])", "counts[m] = 0"]
    else:
        note = ["listed[end] = event", "amounts[end] = sparse[m * inner + event]", "end += 1"]
        block, row = [], ["sender_of = listed", "amount_of = amounts", "end = 0"]
        row += where_true("sparse[m * inner + i] != 0.0", "first", "last", note)
    block = [
        f"last = min(first + {_BLOCK}, inner)",
        *block,
        "for m in range(rows):",
        *indent(row + add),
    ]
    loops = [f"for first in range(0, inner, {_BLOCK}):", *indent(block)]
    arrays = ", ".join(f"{name}: Array[{kind}]" for name in ("sparse", "weight_", "out", "amounts"))
    sizes = "rows: i64, inner: i64, receivers: i64"
    head = f"def product({arrays}, listed: Array[i32], counts: Array[i32], {sizes}):"
    return "\n".join([head, *indent(["mode = float_mode()", *loops, "float_mode(mode)"])])


def _product(x: Tensor, dense: Tensor, *, transposed: bool) -> Tensor:
    """``x @ dense``, or ``x.T @ dense``, for contiguous matrices."""
    try:
        kernel = KERNEL(compile_kernel(_source(KINDS[x.dtype], transposed)))
    except Unfusable:
        return (x.T if transposed else x) @ dense
    out = dense.new_zeros(x.shape[transposed], dense.shape[1])
    lists = len(out) if transposed else 1
    numbers = [
        dense.new_empty(lists * _BLOCK, dtype=torch.int32),
        dense.new_zeros(lists, dtype=torch.int32),
    ]
    tensors = (x, dense, out, dense.new_empty(lists * _BLOCK), *numbers)
    arguments = np.array([*(t.data_ptr() for t in tensors), len(out), *dense.shape], np.int64)
    kernel(arguments.ctypes.data, 0, 1)
    return out


def _is_sparse(x: Tensor) -> bool:
    """Judge by some of the rows, since counting in all would cost a third of the product."""
    rows = x.detach().reshape(-1, x.shape[-1])
    some = rows[:: len(rows) // _SAMPLE | 1]
    return bool(some.count_nonzero() * torch.get_num_threads() <= _DENSITY * some.numel())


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
    if not (plain and fits and large and _is_sparse(x)):
        return module(x)
    y = _SparseLinear.apply(x.reshape(-1, x.shape[-1]).contiguous(), weight).unflatten(
        0, x.shape[:-1]
    )
    return y if module.bias is None else y + module.bias
