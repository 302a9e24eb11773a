from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import Constant, Geometry, State, as_tensor
from ._base import Inhibition

# For use outside a layer.
_USUAL = dict(
    threshold=0.5, g_bar_e=1.0, g_bar_l=0.1, g_bar_i=1.0, e_rev_e=1.0, e_rev_l=0.3, e_rev_i=0.25
)


class KWTA(Inhibition):
    r"""k winners take all (O'Reilly and Munakata, 2000).

    The inhibition that would hold a unit exactly at its threshold is

    .. math:: g_i^\theta = [\bar g_e g_e (E_e - \theta) + \bar g_l (E_l - \theta)] / (\theta - E_i)

    The group gets :math:`\mathit{lower} + \mathit{point} \, (\mathit{upper} - \mathit{lower})`, where
    *upper* and *lower* are the k-th and the (k+1)-th largest :math:`g_i^\theta`, or in the
    average-based form the means of the k largest and of the rest. That form lets the number of
    active units vary with the input.

    The last winner is only just above threshold, so a layer's default activation gets a gain of 600.
    At 100 it would not count as on, and error-driven learning would not converge.

    Args:
        k: The number of winners in the layer or in each pool, or below 1 their share.
        average: Take the average-based form.
        point: Where between the two to put the inhibition: 0.25, or 0.6 in the average-based form.
    """

    usual_gain = 600.0

    def __init__(
        self, k: Constant = 0.25, *, average: bool = False, point: Constant | None = None
    ) -> None:
        super().__init__()
        self.add_constant("k", k, positive=True)
        usual = 0.6 if average else 0.25
        self.add_constant("point", usual if point is None else point, minimum=0, maximum=1)
        self.average = average

    def _set_constant(self, name: str, value: Any) -> None:
        if name == "k":
            self._check_k(as_tensor(f"{self._label}: k", value).detach(), self._geometry)
        super()._set_constant(name, value)

    def _check_k(self, k: Tensor, geometry: Geometry | None) -> None:
        if k.is_meta:
            return
        if bool(((k > 1) & (k != k.round())).any()):
            raise ValueError(f"{self._label}: k is a whole number or a share, not {k.tolist()}.")
        if geometry is not None:
            shape = geometry.shapes["unit"]
            size = math.prod(shape[2:] if self.group == "pool" and len(shape) == 4 else shape)
            if size < 2 or float(k.max()) >= size:
                raise ValueError(
                    f"{self._label}: k is {float(k.max()):g}, but a {self.group} of {size} unit(s) "
                    "must have a loser too. Lower k, or use no inhibition."
                )

    def conductance(self, s: State, ge: Tensor) -> Tensor:
        c: Any = {**_USUAL, **{name: s[name] for name in _USUAL if name in s}}
        threshold, group = c["threshold"], self.group
        inward = c["g_bar_e"] * ge * (c["e_rev_e"] - threshold)
        holding = (inward + c["g_bar_l"] * (c["e_rev_l"] - threshold)) / (threshold - c["e_rev_i"])
        size = s.sum(torch.ones_like(ge), group)
        k = torch.where(s.k < 1, (s.k * size + 0.5).floor().clamp(min=1), s.k)
        k = torch.minimum(k, size - 1)
        upper = s.kth(holding, k, group)
        if self.average:
            winners = k * upper + s.sum((holding - upper).clamp(min=0), group)
            upper, lower = winners / k, (s.sum(holding, group) - winners) / (size - k)
        else:
            lower = s.kth(holding, k + 1, group)
        gain = c["g_bar_i"] + (c["g_bar_i"] == 0) * 1.0
        return (lower + s.point * (upper - lower)).clamp(min=0) / gain
