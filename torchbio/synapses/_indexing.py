"""Gathering from units and adding up into them, in an order that repeats bit for bit.

On CUDA, ``index_add`` uses atomics, and so does the gradient of ``index_select``. An accumulating
``index_put`` sorts its indices there. On the CPU it is the other way round.
"""

from __future__ import annotations

from torch import Tensor


def gather(values: Tensor, units: Tensor) -> Tensor:
    """Pick from ``[..., units]`` one element for each synapse."""
    if values.is_cuda and values.requires_grad:
        return values[..., units]
    return values.index_select(-1, units)


def add_up(amounts: Tensor, units: Tensor, count: int) -> Tensor:
    """Sum ``[..., synapses]`` into ``[..., count]``, by the unit of each synapse."""
    rows = amounts.shape[:-1]
    if not amounts.is_cuda:
        return amounts.new_zeros(*rows, count).index_add(-1, units, amounts)
    totals = amounts.new_zeros(count, *rows).index_put((units,), amounts.movedim(-1, 0), True)
    return totals.movedim(0, -1).contiguous()
