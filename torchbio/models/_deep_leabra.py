"""Predictive learning in a loop of cortex and thalamus, as in emer/leabra's ``deep_fsa``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._network import Network
from .._support.devices import made_on_host
from ..inhibition import FFFB
from ..layers import (
    ContextLayer,
    ExpectedActivity,
    LeabraLayer,
    LongTermAverage,
    PulvinarLayer,
    SuperficialLayer,
)
from ..learning import XCAL
from ..synapses import OneToOne, Relay

_SYMBOLS = "BTSXVPE"
# For each state of the grammar, the symbols that may come, and the states to which they lead.
_REBER = (
    {"B": 1},
    {"T": 2, "P": 3},
    {"S": 2, "X": 4},
    {"T": 3, "V": 5},
    {"S": 6, "X": 3},
    {"V": 6, "P": 4},
    {"E": 0},
)


@made_on_host
def deep_leabra(
    shape: int | tuple[int, ...] = 7,
    hidden: int | tuple[int, ...] = (8, 8),
    *,
    drive: float = 0.8,
    **options: Any,
) -> Network:
    """A network that learns, with no teacher, to predict its input from the inputs before.

    The data has one column, ``"input"``. In the minus phase ``"pulvinar"`` shows what ``"ct"``, the
    corticothalamic layer, expects that input to be; in the plus phase the input itself drives it.
    ``"ct"`` sees the input, ``"superficial"`` and itself only a trial late, through context layers.

    Args:
        shape: That of the input and the pulvinar.
        hidden: That of the superficial and corticothalamic layers.
        drive: That of the ``PulvinarLayer``: 0.8 for one active unit, 0.3 for distributed patterns.
        **options: Those of ``Network``.
    """
    net = Network(**options)

    def steady() -> dict[str, Any]:
        return {"decay": 0.0, "expected": ExpectedActivity(0.15, fixed=True)}

    net.add("input", LeabraLayer(shape, role="input", **steady()))
    net.add(
        "superficial", SuperficialLayer(hidden, long_term=LongTermAverage(gain=1.5), **steady())
    )
    net.add("ct", LeabraLayer(hidden, long_term=LongTermAverage(gain=1.5), **steady()))
    net.add("pulvinar", PulvinarLayer(shape, drive=drive, inhibition=FFFB(2.0), **steady()))
    for name, variable in (("input", "act_p"), ("superficial", "burst"), ("ct", "act_p")):
        context = net.add(f"{name}_context", ContextLayer(net[name].shape, **steady()))
        net.connect(name, context, synapse=Relay(variable))

    net.connect("input", "superficial", rule=XCAL(balance=True))
    net.connect("superficial_context", "ct", OneToOne(), weight=0.5)
    net.connect("input_context", "ct", rule=XCAL(), mirror=False)
    net.connect("ct_context", "ct", rule=XCAL(), mirror=False)
    net.connect("ct", "pulvinar", rule=XCAL())
    net.connect("input", "pulvinar", OneToOne(), target="driver", synapse=Relay("act"))
    net.connect("pulvinar", "superficial", rule=XCAL(balance=True), rel=0.2)
    net.connect("pulvinar", "ct", rule=XCAL(balance=True), rel=0.05)
    return net


@made_on_host
def reber(strings: int, *, seed: int | None = None) -> dict[str, Tensor]:
    """Strings of the Reber (1967) grammar, one after the other, a symbol per row.

    Returns:
        The columns ``"input"``, with one of seven units on for B, T, S, X, V, P or E; ``"legal"``,
        true for each symbol that could have come in that row; and ``"sequence"``, the string's number.
    """
    if strings < 1:
        raise ValueError(f"reber: strings must be at least 1, not {strings}.")
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    symbols, legal, sequence, state = [], [], [], 0
    for number in range(strings):
        while True:
            ways = _REBER[state]
            symbol = list(ways)[int(torch.randint(len(ways), (), generator=generator))]
            symbols.append(_SYMBOLS.index(symbol))
            legal.append([each in ways for each in _SYMBOLS])
            sequence.append(number)
            state = ways[symbol]
            if state == 0:
                break
    return {
        "input": one_hot(torch.tensor(symbols), len(_SYMBOLS)).float(),
        "legal": torch.tensor(legal),
        "sequence": torch.tensor(sequence),
    }


def predicts_legally(prediction: Tensor, legal: Tensor) -> Tensor:
    """For each row, whether some legal symbol is above 0.4 and no other above 0.5, as in emer/leabra."""
    prediction, legal = prediction.flatten(1), legal.flatten(1).to(prediction.device, torch.bool)
    if prediction.shape != legal.shape:
        raise ValueError(
            f"predicts_legally: prediction is {tuple(prediction.shape)}, "
            f"but legal is {tuple(legal.shape)}."
        )
    return (legal & (prediction > 0.4)).any(1) & ~(~legal & (prediction > 0.5)).any(1)
