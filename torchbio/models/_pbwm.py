"""Working memory gated by the basal ganglia, and two tasks that need it."""

from __future__ import annotations

import random
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Uniform
from torch.nn.functional import one_hot

from .._network import Network
from .._support.devices import made_on_host
from ..inhibition import FFFB
from ..layers import (
    ExpectedActivity,
    GatedLayer,
    LeabraLayer,
    LeabraNoise,
    MaintenanceLayer,
    MatrixLayer,
    NoisyXX1,
    RateSource,
    RescorlaWagnerDopamine,
    ResponseReward,
    RewardPrediction,
    ThalamicGate,
)
from ..learning import XCAL, GatingTrace, RescorlaWagner
from ..synapses import OneToOne, PoolToPool, Relay

_MATRIX_CELLS = 4  # Of each kind, in each stripe.


@made_on_host
def pbwm(
    stimuli: int = 4,
    controls: int = 3,
    responses: int = 4,
    *,
    stripes: int = 1,
    rule: GatingTrace | None = None,
    noise: float = 0.05,
    gate_bias: tuple[float, float] = (0.0, 0.0),
    seed: int | None = None,
    engine: str = "auto",
) -> Network:
    """Prefrontal cortex, basal ganglia working memory (O'Reilly and Frank, 2006).

    From ``control``, the striatal layers ``go`` and ``nogo`` decide which gates the ``thalamus``
    opens. Its first row lets ``input`` into the stripes of ``maintenance``; its second lets those
    out, through ``recall``, to ``hidden``. In trials with ``feedback``, a right ``output`` is
    rewarded, and ``dopamine`` teaches the striatum. The defaults fit ``store_ignore_recall``.

    Args:
        stimuli: Units of ``input``, and of each stripe.
        controls: Units of ``control``.
        responses: Units of ``output``.
        stripes: How many stimuli can be held at once.
        rule: How the striatum learns. ``GatingTrace()`` by default.
        noise: The thalamus's exploration: the standard deviation of its net input between trials.
        gate_bias: Added to the net input of the maintenance gates, and of the output gates.
        seed: As in ``Network``.
        engine: As in ``Network``.
    """
    sizes = {"stimuli": stimuli, "controls": controls, "responses": responses, "stripes": stripes}
    for name, size in sizes.items():
        if not isinstance(size, Integral) or size < 1:
            raise ValueError(f"pbwm: {name} must be a whole number from 1 up, not {size!r}.")
    if torch.as_tensor(gate_bias).shape != (2,):
        raise ValueError(f"pbwm: gate_bias takes a pair (maintenance, output), not {gate_bias!r}.")
    net = Network(seed=seed, engine=engine)
    _add_cortex(net, stimuli, responses, stripes)
    net.add("control", LeabraLayer(controls, role="input", expected=_one_of(controls)))
    _add_dopamine(net, responses)
    _add_basal_ganglia(net, stripes, GatingTrace() if rule is None else rule, noise, gate_bias)
    return net


def _one_of(units: int) -> ExpectedActivity:
    return ExpectedActivity(1 / units, fixed=True)


def _add_cortex(net: Network, stimuli: int, responses: int, stripes: int) -> None:
    net.add("input", LeabraLayer(stimuli, role="input", expected=_one_of(stimuli)))
    net.add("hidden", LeabraLayer((7, 7), inhibition=FFFB(2.0, fb=0.5)))
    winner = FFFB(2.0 if responses > 2 else 1.4, fb=0.5)
    net.add(
        "output",
        LeabraLayer(responses, role="target", inhibition=winner, expected=_one_of(responses)),
    )
    for name, kind, decay in (("maintenance", MaintenanceLayer, 0.0), ("recall", GatedLayer, 1.0)):
        options: dict[str, Any] = {
            "inhibition": False,
            "pool_inhibition": True,
            "expected": _one_of(stimuli),
        }
        net.add(name, kind((1, stripes, 1, stimuli), decay=decay, **options))
    for stripe in range(stripes):
        held = net["maintenance"][0, stripe]
        net.connect("input", held, OneToOne(), target="content", synapse=Relay())
    net.connect("maintenance", "recall", OneToOne(), weight=0.8, scaling=False)
    net.connect("input", "hidden", rule=XCAL())
    net.connect("recall", "hidden", rule=XCAL())
    net.connect("hidden", "output", rule=XCAL())
    net.connect("output", "hidden", rule=XCAL(), rel=0.2)


def _add_dopamine(net: Network, responses: int) -> None:
    net.add("feedback", RateSource(1))
    judge = net.add("judge", ResponseReward(responses))
    net.add("value", RewardPrediction(low=0.0, high=1.0))
    net.add("dopamine", RescorlaWagnerDopamine())
    net.connect("output", judge, OneToOne(), target="answer", synapse=Relay("act_m"))
    net.connect("output", judge, OneToOne(), target="truth")
    # An optimistic start: early bursts would fix whatever the gates happened to do.
    net.connect("control", "value", weight=0.9, rule=RescorlaWagner(0.05))
    net.connect(judge[0], "dopamine", target="reward")
    net.connect("value", "dopamine", target="value")
    net.connect("feedback", "dopamine", target="gate")
    net.connect("dopamine", "value", target="da")


def _add_basal_ganglia(
    net: Network, stripes: int, rule: GatingTrace, noise: float, gate_bias: tuple[float, float]
) -> None:
    # 0.04 offsets the leak, so that a gate opens about half the time when Go equals NoGo.
    bias = 0.04 + torch.tensor(gate_bias)[:, None].expand(2, stripes)
    exploring = LeabraNoise(noise, fixed=True)
    thalamus = net.add(
        "thalamus", ThalamicGate((2, stripes), inhibition=False, noise=exploring, bias=bias)
    )
    shape, share = (2, stripes, 1, _MATRIX_CELLS), 1 / _MATRIX_CELLS
    for name, receptor, target in (("go", "D1", "exc"), ("nogo", "D2", "nogo")):
        graded = NoisyXX1(5.0)
        net.add(name, MatrixLayer(shape, receptor=receptor, inhibition=False, activation=graded))
        net.connect("control", name, weight=Uniform(0.45, 0.55), abs=0.5, rule=rule)
        net.connect(name, thalamus, PoolToPool(), target=target, synapse=Relay(), weight=share)
        net.connect(thalamus, name, PoolToPool(), target="gate", synapse=Relay("gate"))
        net.connect("dopamine", name, target="da", synapse=Relay())
    for row, name in enumerate(("maintenance", "recall")):
        net.connect(thalamus[row], name, PoolToPool(), target="gate", synapse=Relay("gate"))


def _chance(task: str, trials: int, seed: int | None) -> random.Random:
    if trials < 1:
        raise ValueError(f"{task}: trials must be 1 or more, not {trials}.")
    return random.Random(int(torch.randint(1 << 62, ())) if seed is None else seed)


@made_on_host
def store_ignore_recall(
    trials: int = 100, *, stimuli: int = 4, seed: int | None = None
) -> dict[str, Tensor]:
    """Name each stimulus, and on recall name the stored one, whatever was to be ignored since.

    Store and recall alternate. Before each, a trial is an ignore with a chance of one half.

    Args:
        trials: The number of rows.
        stimuli: How many there are to choose from.
        seed: By default from torch's global generator.

    Returns:
        One-hot ``input``, which is empty on recall, ``control`` (store, ignore, recall) and
        ``output``; and ``feedback``, which is 1 on recall.
    """
    chance = _chance("store_ignore_recall", trials, seed)
    if stimuli < 1:
        raise ValueError(f"store_ignore_recall: stimuli must be 1 or more, not {stimuli}.")
    store, ignore, recall = range(3)
    rows, held = [], None
    for _ in range(trials):
        stimulus = chance.randrange(stimuli)
        if chance.random() < 0.5:
            rows.append((ignore, stimulus))
        elif held is None:
            rows.append((store, stimulus))
            held = stimulus
        else:
            rows.append((recall, held))
            held = None
    control, answer = torch.tensor(rows).T
    output, feedback = one_hot(answer, stimuli).float(), (control == recall).float()[:, None]
    return {
        "input": output * (1 - feedback),
        "control": one_hot(control, 3).float(),
        "output": output,
        "feedback": feedback,
    }


@made_on_host
def one_two_ax(trials: int = 150, *, seed: int | None = None) -> dict[str, Tensor]:
    """The 1-2-AX task: the target is X after A if the last digit was 1, and Y after B if it was 2.

    Each digit is followed by one to four pairs of letters. Half are AX or BY, and the rest are
    drawn from A, B, C and X, Y, Z. It fits ``pbwm(8, 8, 2)``.

    Args:
        trials: The number of rows.
        seed: By default from torch's global generator.

    Returns:
        One-hot ``input`` and ``control``, both in the order 12ABCXYZ; ``output`` (other, target);
        and ``feedback``, which is always 1.
    """
    chance = _chance("one_two_ax", trials, seed)
    rows: list[tuple[int, int]] = []
    while len(rows) < trials:
        digit = chance.randrange(2)
        rows.append((digit, 0))
        for _ in range(chance.randint(1, 4)):
            if chance.random() < 0.5:
                cue = probe = chance.randrange(2)
            else:
                cue, probe = chance.randrange(3), chance.randrange(3)
            rows += [(2 + cue, 0), (5 + probe, int(cue == probe == digit))]
    symbol, answer = torch.tensor(rows[:trials]).T
    return {
        "input": one_hot(symbol, 8).float(),
        "control": one_hot(symbol, 8).float(),
        "output": one_hot(answer, 2).float(),
        "feedback": torch.ones(trials, 1),
    }
