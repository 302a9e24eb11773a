"""A cell whose output feeds back to it."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn
from torch.distributions import Uniform

from .._core import steppable
from ..layers import Layer, RateSource
from ..layers._cell import Cell
from ..synapses import OneToOne, Pattern, Projection
from .network import Network

_CELL, _INPUT = "cell", "input"


class Recurrent(nn.Module):
    r"""Feeds a cell's output back to it: :math:`y_t = \text{cell}(x_t + W y_{t-1})`.

    Like a cell, it takes one step in each call. So ``Unroll(nn.Sequential(nn.Linear(20, 50),
    Recurrent(LIF(50))))`` is the spiking counterpart of ``nn.RNN(20, 50)``, and runs on the fused
    engine forward and backward.

    Args:
        cell: A layer with a shape, such as ``LIF(50)`` or ``LeabraLayer(50)``.
        pattern: Which of its units are connected. All of them by default.
        dt: The step in ms. By default the cell's.
        **options: Those of ``Projection``, such as ``delay`` or ``synapse``. By default the weights
            are uniform within :math:`\pm 1 / \sqrt{\text{units}}`, as in ``nn.RNN``.

    Attributes:
        net: The network that holds the cell and its feedback.
    """

    def __init__(
        self,
        cell: Layer,
        pattern: Pattern | None = None,
        *,
        dt: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(cell, Layer):
            raise TypeError(f"Recurrent takes a layer such as LIF(50), not {cell!r}.")
        model = steppable(cell).model
        self.net = Network(dt=cell.dt if dt is None else dt).to(model.device, model.dtype)
        self.net.add(_CELL, cell)
        # A spiking or rate cell takes its input as a current. Others get it where feedback goes.
        self._driven = _CELL if isinstance(cell, Cell) else _INPUT
        if self._driven == _INPUT:
            self.net.add(_INPUT, RateSource(cell.shape))
            self.net.connect(_INPUT, _CELL, OneToOne(), weight=1.0, scaling=False)
        elif "current" in cell.targets:
            options.setdefault("target", "current")
        bound = cell.size**-0.5
        options = {"weight": Uniform(-bound, bound), "scaling": False, "mirror": False, **options}
        self.net.connect(_CELL, _CELL, pattern, name="feedback", **options).weight.requires_grad_()

    @property
    def cell(self) -> Layer:
        return self.net.layers[_CELL]

    @property
    def feedback(self) -> Projection:
        """The projection from the cell to itself. Its ``weight`` is :math:`W`."""
        return self.net.projections["feedback"]

    def forward(self, x: Tensor) -> Tensor:
        """Advance one step, and return a copy of the cell's output."""
        output: Tensor = self.net({self._driven: x})[_CELL]
        return output

    def _run_sequence(self, x: Tensor, engine: str, recompute: int | None) -> Tensor:
        return self.net._run_sequence({self._driven: x}, (_CELL,), engine, recompute)[_CELL]
