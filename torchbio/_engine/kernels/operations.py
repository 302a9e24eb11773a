"""The operations that the fused engine adds to scripts of its own. The torch engine never meets them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..._core import Operation
from ..graph.memory import Member
from ..graph.spaces import ROW, UNIT
from ..graph.values import ZERO, Memory, Size, Value
from .tree import Body, Kernel, Loop


@dataclass(eq=False)
class RunKernel(Operation):
    kernel: Kernel


@dataclass(eq=False)
class Product(Operation):
    """A product of matrices that lie row by row: ``[rows, inner]`` times ``[inner, columns]``.

    Attributes:
        summed_over_batch: The left one lies as ``[inner, rows]``, with a row of the batch in each of its
            own, and the product is added to the result. Otherwise it replaces the result.
    """

    result: Memory
    left: Memory
    right: Memory
    rows: Size
    inner: Size
    columns: Size
    summed_over_batch: bool = False


def over_elements(member: Member, body: Callable[[Value], Body]) -> Body:
    """Loop through a tensor as it lies in memory. ``body`` takes an element's index."""
    variable, owner = member.variable, member.owner
    if variable is None or owner is None or not variable.batched or variable.depth is not None:
        return (Loop("u", UNIT, ZERO, member.count, body(UNIT)),)
    rows = Size("batch", lambda: owner.geometry.batch)
    width = Size("width", lambda: member.tensor().numel() // rows.get())
    return (Loop("b", ROW, ZERO, rows, (Loop("u", UNIT, ZERO, width, body(ROW * width + UNIT)),)),)
