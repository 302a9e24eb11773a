"""Pavlovian conditioning: the task, and two accounts of what dopamine does in it."""

from __future__ import annotations

import re
import string
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Uniform

from .._network import Network
from .._support.devices import made_on_host
from ..layers import (
    ModulatedLayer,
    NoisyXX1,
    PVLVDopamine,
    RateSource,
    RewardPrediction,
    TDDopamine,
)
from ..learning import DopamineHebb, RescorlaWagner, TemporalDifference
from ..synapses import Relay


@made_on_host
def conditioning(
    kinds: str | Sequence[str],
    repeats: int = 1,
    *,
    cues: int = 4,
    steps: int = 20,
    onset: int = 10,
    delay: int = 5,
    reward: float = 1.0,
    probability: float = 1.0,
    seed: int | None = None,
) -> dict[str, Tensor]:
    """Episodes of delay conditioning, with one row for each time step.

    ``"A+"`` is cue A and then a reward, ``"A-"`` the cue alone, ``"AB+"`` two cues at once, ``"+"``
    a reward out of the blue, and ``"B>A-"`` cue B for ``delay`` steps and then cue A.

    Args:
        kinds: The kinds of episode, which take turns.
        repeats: Episodes of each kind.
        cues: The number of cues, which are lettered from A.
        steps: Time steps in an episode.
        onset: The step at which the last cues come on. They stay on through that of the reward.
        delay: Steps from then to the reward.
        reward: Its size. A punishment is negative.
        probability: The chance that a ``+`` episode has its reward.
        seed: For that chance. By default from torch's global generator.

    Returns:
        ``cs``, ``[rows, cues]``: the cues that are on. ``timing``, ``[rows, cues, steps]``: for how
        long each has been, one-hot. ``us``, ``[rows, 1]``: the reward. ``sequence``: the episode.
    """
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    if not kinds or repeats < 1:
        raise ValueError(f"conditioning needs a kind and a repeat, not {kinds} and {repeats}.")
    if not 0 <= probability <= 1:
        raise ValueError(f"conditioning: probability must be from 0 to 1, not {probability}.")
    if onset < 0 or delay < 1 or onset + delay >= steps:
        raise ValueError(
            f"conditioning: onset ({onset}) and a delay of 1 or more ({delay}) must put the reward "
            f"within the {steps} steps."
        )
    letters = string.ascii_uppercase[:cues]
    timing, us = torch.zeros(len(kinds), steps, cues, steps), torch.zeros(len(kinds), steps, 1)
    for n, kind in enumerate(kinds):
        if not re.fullmatch(r"[A-Z>]*[+-]", kind) or not set(kind[:-1]) <= {*letters, ">"}:
            raise ValueError(
                f"conditioning: {kind!r} is no episode. Write cues from {letters!r}, then + or -, "
                "as in 'A+', 'AB-' or 'B>A-'."
            )
        for earlier, call in enumerate(reversed(kind[:-1].split(">"))):
            start, elapsed = onset - earlier * delay, torch.arange(delay + (earlier == 0))
            if start < 0:
                raise ValueError(
                    f"conditioning: {kind!r} needs an onset of {onset - start} or more."
                )
            for cue in call:
                timing[n, start + elapsed, letters.index(cue), elapsed] = 1
        us[n, onset + delay] = reward * kind.endswith("+")
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    order = torch.arange(len(kinds)).repeat(repeats)
    given = torch.rand(len(order), 1, 1, generator=generator) < probability
    return {
        "cs": timing[order].sum(-1).flatten(0, 1),
        "timing": timing[order].flatten(0, 1),
        "us": (us[order] * given).flatten(0, 1),
        "sequence": torch.arange(len(order)).repeat_interleave(steps),
    }


@made_on_host
def td(
    cues: int = 4,
    steps: int = 20,
    *,
    lr: float = 0.5,
    discount: float = 0.9,
    seed: int | None = None,
    engine: str = "auto",
) -> Network:
    """Temporal-difference learning (Montague, Dayan and Sejnowski, 1996), for ``conditioning``.

    ``value`` predicts the reward to come from ``timing``, and ``dopamine`` signals its errors. Those
    teach ``value``, and both modulate and teach the striatal layers ``go`` and ``nogo``.

    Args:
        cues: The number of cues.
        steps: Time steps in an episode.
        lr: The learning rate of the prediction.
        discount: What a reward is worth one step earlier.
        seed: As in ``Network``.
        engine: As in ``Network``.
    """
    net = Network(seed=seed, engine=engine)
    timing = net.add("timing", RateSource((cues, steps)))
    us = net.add("us", RateSource(1))
    value = net.add("value", RewardPrediction())
    dopamine = net.add("dopamine", TDDopamine(discount=discount))
    net.connect(timing, value, weight=0.0, rule=TemporalDifference(lr))
    net.connect(us, dopamine, target="reward")
    net.connect(value, dopamine, target="value")
    net.connect(dopamine, value, target="da")
    for name, receptor in (("go", "D1"), ("nogo", "D2")):
        graded = NoisyXX1(10.0)
        net.add(name, ModulatedLayer(4, receptor=receptor, activation=graded, inhibition=False))
        net.connect(timing, name, weight=Uniform(0.1, 0.2), scaling=False, rule=DopamineHebb())
        net.connect(dopamine, name, target="da", synapse=Relay())
    return net


@made_on_host
def pvlv(
    cues: int = 4,
    steps: int = 20,
    *,
    novelty: float = 0.0,
    seed: int | None = None,
    engine: str = "auto",
) -> Network:
    """Primary value and learned value (Hazy, Frank and O'Reilly, 2010), for ``conditioning``.

    ``pvi`` cancels the burst at a reward that is expected, and ``pvr`` tells when one is due. Only
    then do ``lve`` and the slow ``lvi`` learn what the cues are worth, so nothing is chained back in
    time. ``nv`` starts high for each cue, and wears off.

    Args:
        cues: The number of cues.
        steps: Time steps in an episode.
        novelty: The burst that ``nv`` adds for a new cue.
        seed: As in ``Network``.
        engine: As in ``Network``.
    """
    net = Network(seed=seed, engine=engine)
    cs = net.add("cs", RateSource(cues))
    timing = net.add("timing", RateSource((cues, steps)))
    us = net.add("us", RateSource(1))
    dopamine = net.add("dopamine", PVLVDopamine(novelty=novelty))
    net.connect(us, dopamine, target="reward")
    for name, source, weight, rule, teacher in (
        ("pvi", timing, 0.0, RescorlaWagner(0.05), "received"),
        ("pvr", timing, 0.0, RescorlaWagner(0.1, fall=0.01), "present"),
        ("lve", cs, 0.0, RescorlaWagner(0.05), "received"),
        ("lvi", cs, 0.0, RescorlaWagner(0.001), "received"),
        ("nv", cs, 1.0, RescorlaWagner(0.02), None),
    ):
        net.add(name, RewardPrediction(low=-1.0, high=1.0))
        net.connect(source, name, weight=weight, rule=rule)
        net.connect(name, dopamine, target=name)
        if teacher is None:
            net.connect(name, name, target="da", weight=-1.0)  # It learns toward 0.
        else:
            net.connect(dopamine, name, target="teacher", synapse=Relay(teacher))
    for name in ("lve", "lvi"):
        net.connect(dopamine, name, target="gate", synapse=Relay("due"))
    return net
