"""The layers of DeepLeabra (O'Reilly, Russin, Zolfaghar and Rohrlich, 2021), as in emer/leabra."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, Shape, State
from .averages import LongTermAverage
from .layer import LeabraLayer


class SuperficialLayer(LeabraLayer):
    r"""Superficial cortex, whose most active units make their layer 5 cells burst in the plus phase.

    ``burst`` is the activation where that is above

    .. math:: \max(\overline{\mathit{act}} + \mathit{rel} \, (\max \mathit{act}
        - \overline{\mathit{act}}), \mathit{abs})

    and 0 elsewhere. It stays until the next plus phase. Send it with ``Relay("burst")``.

    Args:
        shape: The units' arrangement.
        burst_rel: *rel*.
        burst_abs: *abs*.
        **options: Those of ``LeabraLayer``. ``decay`` is 0 by default.
    """

    carries_context = True

    def __init__(
        self, shape: Shape, *, burst_rel: Constant = 0.1, burst_abs: Constant = 0.1, **options: Any
    ) -> None:
        super().__init__(shape, **{"decay": 0.0, **options})
        self.add_constant("burst_rel", burst_rel, minimum=0, maximum=1)
        self.add_constant("burst_abs", burst_abs, minimum=0)
        self.add_state("burst")

    def step(self, s: State) -> None:
        super().step(s)
        if s.phase is not None and s.phase.targets:
            mean = s.mean(s.act)
            threshold = torch.maximum(mean + s.burst_rel * (s.max(s.act) - mean), s.burst_abs)
            s.burst = torch.where(s.act > threshold, s.act, 0.0)


class PulvinarLayer(LeabraLayer):
    r"""Thalamic relay cells, which show a prediction in the minus phase and the outcome in the plus.

    The outcome :math:`d` is what arrives at the target ``"driver"``, usually one to one through a
    ``Relay``. It counts only in the plus phase, where it displaces the ordinary net input :math:`g`:

    .. math:: [1 - \max d / \mathit{full\_drive}]^+ \, g + \mathit{drive} \cdot d / \max d

    Drivers whose maximum is 0.1 or less are not divided by it.

    Args:
        shape: The units' arrangement.
        drive: The excitatory conductance of the most driven unit. Raise it for a localist code.
        full_drive: The driver activity from which nothing of the prediction is left.
        **options: Those of ``LeabraLayer``. By default ``decay`` is 0 and, as in a target layer,
            the BCM term has no share.
    """

    def __init__(
        self, shape: Shape, *, drive: Constant = 0.3, full_drive: Constant = 0.6, **options: Any
    ) -> None:
        no_bcm = LongTermAverage(lrn_min=0.0, lrn_max=0.0)
        defaults: dict[str, Any] = {"decay": 0.0, "long_term": no_bcm}
        more = options.pop("extra_targets", ())
        targets = ("driver", *([more] if isinstance(more, str) else more))
        super().__init__(shape, extra_targets=targets, **{**defaults, **options})
        self.add_constant("drive", drive, minimum=0)
        self.add_constant("full_drive", full_drive, positive=True)

    def net_input(self, s: State) -> Tensor:
        prediction = super().net_input(s)
        if s.phase is None or not s.phase.targets:
            return prediction
        driver = s.input("driver")
        peak = s.max(driver)
        left = (1 - peak / s.full_drive).clamp(min=0)
        return left * prediction + s.drive * driver / torch.where(peak > 0.1, peak, 1.0)
