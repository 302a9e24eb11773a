"""Gradient descent recovers the constants of an AdEx cell from its voltage trace.

A noisy current takes the cell close to its threshold, so the trace shows the leak, the adaptation and
the start of the upswing. It holds no spike, so ``b`` and ``reset`` are not fitted.
"""

from __future__ import annotations

import torch
from torch import Tensor

import torchbio as bio
from torchbio.layers import AdEx

from ._report import Report, parser

TRUE = {"c_m": 281.0, "g_leak": 30.0, "a": 4.0, "tau_w": 144.0, "delta_t": 2.0, "threshold": -50.4}
DURATION, DT, UPDATES = 1000.0, 0.1, 300


class Experiment:
    """One cell, its recorder, and steps of current that last 20 ms each."""

    def __init__(self) -> None:
        self.net = bio.Network(dt=DT).double()
        self.cell = self.net.add("cell", AdEx(1, **TRUE))
        self.record = self.net.record("cell", "v")
        levels = 650 * torch.rand(round(DURATION / 20)) - 50
        self.current = levels.repeat_interleave(round(20 / DT))[:, None, None]

    def trace(self, constants: dict[str, Tensor]) -> Tensor:
        for name, value in constants.items():
            setattr(self.cell, name, value)
        bio.reset_state(self.net)
        self.record.clear()
        self.net.run(DURATION, {"cell": self.current})
        return self.record["v"]


def constants_at(x: Tensor) -> dict[str, Tensor]:
    """At 0 these are the true ones. A change of 1 is a factor of e, or 10 mV of the threshold."""
    pairs = zip(TRUE.items(), x, strict=True)
    return {name: true + 10 * y if true < 0 else true * y.exp() for (name, true), y in pairs}


def fit(experiment: Experiment, measured: Tensor) -> dict[str, Tensor]:
    # The first guess is a cell that is less excitable, with each constant 20 to 50% too large.
    x = (0.2 + 0.2 * torch.rand(len(TRUE), dtype=torch.float64)).requires_grad_()

    def loss() -> Tensor:
        x.grad = None
        value = (experiment.trace(constants_at(x)) - measured).square().mean()
        value.backward()
        return value.detach()

    rough = torch.optim.Adam([x], 0.01)
    for _ in range(UPDATES):
        rough.step(loss)
    # The threshold and its softness trade off along a narrow valley, where plain steps are slow.
    tolerances = {"tolerance_grad": 1e-12, "tolerance_change": 1e-16}
    torch.optim.LBFGS([x], max_iter=UPDATES, line_search_fn="strong_wolfe", **tolerances).step(loss)
    return constants_at(x.detach())


def main() -> None:
    report = Report()
    for seed in range(parser(__doc__, seeds=5).parse_args().seeds):
        torch.manual_seed(seed)
        experiment = Experiment()
        for name, value in fit(experiment, experiment.trace({})).items():
            close = abs(value / TRUE[name] - 1) <= 0.02
            report.check(f"seed {seed}: {name}", float(value), f"{TRUE[name]:g} within 2%", close)
    report.exit()


if __name__ == "__main__":
    main()
