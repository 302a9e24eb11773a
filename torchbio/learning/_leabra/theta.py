from __future__ import annotations

from typing import Any

from torch import Tensor

from ..._core import Constant, State
from .xcal import XCAL


class ThetaXCAL(XCAL):
    r"""``XCAL`` whose error is the contrast of the plus phase with a ``ThetaLayer``'s first phase.

    .. math:: e = \mathit{error} \cdot (x_p y_p - x_{q1} y_{q1})
        + \mathit{bcm} \cdot \lambda \, f(x_s y_s, y_l)

    It is the rule of the encoder and the perforant path in emer/leabra's hippocampus.

    Args:
        lr: The learning rate.
        **options: Those of ``XCAL``. ``normalisation`` and ``momentum`` are off by default.
    """

    reads_pre: Any = ("act_p", "act_q1", "avg_s_lrn")
    reads_post: Any = (*reads_pre, "avg_l", "avg_l_lrn")

    def __init__(self, lr: Constant = 0.04, **options: Any) -> None:
        # A sender that is quiet by the end of the trial may have been active in the first phase.
        plain: dict[str, Any] = {"normalisation": False, "momentum": False, "quiet_below": 0.0}
        super().__init__(lr, **{**plain, **options})

    def term(self, s: State) -> Tensor:
        contrast = s.pre.act_p * s.post.act_p - s.pre.act_q1 * s.post.act_q1
        share = self.bcm * s.post.avg_l_lrn if self.adaptive_bcm else self.bcm
        bcm = self.check_mark(s.pre.avg_s_lrn * s.post.avg_s_lrn, s.post.avg_l)
        return self.error * contrast + share * bcm
