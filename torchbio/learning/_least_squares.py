"""Rules that fit a linear read-out while the network runs."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._core import Constant, State
from ._base import Rule


class LMS(Rule):
    r"""The delta rule, or least mean squares (Widrow and Hoff, 1960), once in each step.

    .. math:: \Delta w = \mathit{lr} \cdot \mathit{error}_{post} \cdot x_{pre}

    The receiver is a ``Readout``, or any layer with a variable ``error``. Each step is one sample, so
    the change does not scale with ``dt``. :math:`x` is what reached the synapse in this step.

    Args:
        lr: The learning rate. Keep it below 2 over the squared length of :math:`x`.
        along: A variable of the sender to take for :math:`x`. With a ``Decorrelator``'s ``"gain"``
            and a rate of 1, the rule is recursive least squares.
    """

    reads_post = ("error",)
    lr: Tensor

    def __init__(self, lr: Constant = 0.001, *, along: str | None = None) -> None:
        super().__init__()
        if along is not None and not isinstance(along, str):
            raise TypeError(f"LMS: along names a variable of the sending layer, not {along!r}.")
        self.add_constant("lr", lr, minimum=0)
        self._along = along
        self.reads_pre = () if along is None else (along,)

    def step(self, s: State) -> None:
        x = s.arrived if self._along is None else s.pre[self._along]
        s.weight = s.weight + s.mean_product(self.lr * s.post.error, x)


class InverseCorrelation(Rule):
    r"""Keeps the weights of a ``Decorrelator`` onto itself at the inverse correlation of its rates.

    .. math:: P \leftarrow \frac 1 \lambda \left( P - \frac{P r r^\top P}{\lambda + r^\top P r} \right)

    Start them at the identity over :math:`\alpha`. Without forgetting, they are then
    :math:`(\alpha I + \sum r r^\top)^{-1}`, so :math:`\alpha` is a ridge penalty. A small one needs
    float64. A batch takes the mean of its rows' changes, which is stable but no longer that inverse.
    """

    reads_pre = ("whitened",)
    reads_post = ("whitened", "forgetting")

    def attached(self, projection: Any) -> None:
        if projection.sender is not projection.receiver:
            raise ValueError(f"{self._label}: InverseCorrelation connects a whole layer to itself.")

    def step(self, s: State) -> None:
        change = s.mean_product(s.post.whitened, s.pre.whitened)
        s.weight = (s.weight - change) * (1 / s.post.forgetting)
