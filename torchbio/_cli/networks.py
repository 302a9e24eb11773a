"""The networks that ``torchbio train`` builds."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import State
from .._network import Network
from ..inhibition import FFFB
from ..layers import ExpectedActivity, LeabraLayer, NoisyXX1, ScalarValueLayer
from ..learning import XCAL

_UNITS_PER_CLASS = 5
_UNITS_PER_NUMBER = 30


def _expected(patterns: Tensor) -> ExpectedActivity:
    return ExpectedActivity(min(max(float(patterns.float().mean()), 0.01), 1.0))


class _CoolingXCAL(XCAL):
    """Errors alone, at a rate that falls to a fiftieth over ``trials``, however few epochs those are."""

    def __init__(self, trials: int) -> None:
        # Where classes overlap, errors never cease, and soft bounds would turn their rises and
        # falls into a steady decay of what was learned.
        off: dict[str, Any] = dict.fromkeys(
            ("normalisation", "momentum", "bounds", "contrast"), False
        )
        super().__init__(1.0, bcm=0.0, **off)
        self.add_constant("cooling", math.log(50) / trials)
        self.add_state("trials", per="projection", learned=True, dtype=torch.int64)

    def raw_change(self, s: State) -> Tensor:
        return super().raw_change(s) * torch.exp(-self.cooling * s.trials)

    def after_learning(self, s: State) -> None:
        s.trials = s.trials + 1


def _predictor(
    inputs: Tensor, outputs: dict[str, LeabraLayer], seed: int, side: int, trials: int
) -> Network:
    """A network with ``side`` by ``side`` hidden units, to be trained for so many trials."""
    net = Network(seed=seed)
    net.add("input", LeabraLayer(inputs.shape[1:], role="input", expected=_expected(inputs)))
    # A low gain keeps the activity graded, so that near misses go on teaching.
    net.add("hidden", LeabraLayer((side, side), inhibition=FFFB(2.0), activation=NoisyXX1(20.0)))
    for name, output in outputs.items():
        net.add(name, output)
    net.connect("input", "hidden", rule=_CoolingXCAL(trials))
    for name in outputs:
        net.connect("hidden", name, rule=_CoolingXCAL(trials))
        net.connect(name, "hidden", rule=_CoolingXCAL(trials), rel=0.2 / len(outputs))
    return net


def classifier(inputs: Tensor, classes: int, seed: int, *, side: int, trials: int) -> Network:
    # A winning class must be able to reach its target, or all weights drift up. So it draws the
    # same feedback inhibition, however many classes there are.
    output = LeabraLayer(
        (classes, _UNITS_PER_CLASS),
        role="target",
        inhibition=FFFB(1.8, fb=classes / 10),
        activation=NoisyXX1(20.0),
        expected=ExpectedActivity(1 / classes),
    )
    return _predictor(inputs, {"output": output}, seed, side, trials)


def regressor(inputs: Tensor, names: list[str], seed: int, *, side: int, trials: int) -> Network:
    """Each named layer stands for a number from 0 to 1."""
    outputs: dict[str, LeabraLayer] = {
        name: ScalarValueLayer(_UNITS_PER_NUMBER, role="target", activation=NoisyXX1(20.0))
        for name in names
    }
    return _predictor(inputs, outputs, seed, side, trials)


def associator(inputs: dict[str, Tensor], targets: dict[str, Tensor], seed: int) -> Network:
    net = Network(seed=seed)
    for name, patterns in inputs.items():
        net.add(name, LeabraLayer(patterns.shape[1:], role="input", expected=_expected(patterns)))
    side = min(max(math.ceil(1.5 * math.sqrt(len(next(iter(inputs.values()))))), 10), 25)
    taken = {name.casefold() for name in (*inputs, *targets)}
    name = next(n for n in ("hidden" + "_" * k for k in range(len(taken) + 1)) if n not in taken)
    hidden = net.add(name, LeabraLayer((side, side)))
    for name in inputs:
        net.connect(name, hidden, rule=XCAL())
    for name, patterns in targets.items():
        options = {"role": "target", "inhibition": FFFB(1.4), "expected": _expected(patterns)}
        net.add(name, LeabraLayer(patterns.shape[1:], **options))  # type: ignore[arg-type]
        net.connect(hidden, name, rule=XCAL())
        net.connect(name, hidden, rule=XCAL(), rel=0.3 / len(targets))
    return net
