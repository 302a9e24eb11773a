"""Telling apart spike trains that speed up from trains that slow down.

A train is eight spikes from a random onset. Its seven intervals are drawn at random, and then sorted
one way or the other. So the classes have the same count, length and intervals, and differ in order.
"""

from __future__ import annotations

import torch
from torch import Tensor

import torchbio as bio
from torchbio.layers import SpikeSource, ThresholdNeuron
from torchbio.learning import PolicyGradientDynamics
from torchbio.synapses import DynamicSynapse
from torchbio.training import Hook, Phase, Schedule, Trainer

STEPS, UPDATES, BATCH = 500, 300, 64
SCHEDULE = Schedule([Phase("listen", STEPS)], reset=True)
# No facilitation, and vesicles that are back within a step: each spike releases the same.
STATIC = {"delta_f": 0.0, "f_0": 0.3, "tau_r": 1.001}


def trains(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """``[count, time, 1]`` and the labels: 0 for slowing down, 1 for speeding up."""
    labels = torch.arange(count) % 2
    intervals = torch.randint(10, 61, (count, 7), generator=generator).sort().values
    intervals = torch.where(labels[:, None] == 1, intervals.flip(1), intervals)
    onset = torch.randint(0, 40, (count, 1), generator=generator)
    times = torch.cat([onset, intervals], 1).cumsum(1)
    return torch.zeros(count, STEPS).scatter(1, times, 1.0)[..., None], labels


def network(seed: int, *, static: bool) -> bio.Network:
    """One neuron per class, each with an excitatory and an inhibitory synapse from the input."""
    generator = torch.Generator().manual_seed(seed)
    net = bio.Network(seed=seed)
    source = net.add("input", SpikeSource(1))
    cells = net.add("cells", ThresholdNeuron(2, exploration=0.3))
    for target, n_max in (("exc", 40.0), ("inh", 20.0)):
        draw = 0.2 + 0.2 * torch.rand(2, 1, generator=generator)
        if static:
            synapse, learns = DynamicSynapse(n_max=n_max * 2 * draw, **STATIC), ("n_max",)
        else:
            synapse = DynamicSynapse(delta_f=draw, n_max=n_max)
            learns = ("delta_f", "tau_f", "tau_r")
        rule = PolicyGradientDynamics(0.01, learns=learns)
        net.connect(source, cells, synapse=synapse, rule=rule, target=target)
    return net


class Judge(Hook):
    """Rewards a trial by the lead of the right neuron, up to two spikes either way."""

    labels: Tensor

    def on_phase_end(self, trainer: Trainer) -> None:
        reward = lead(trainer.net["cells"].spike_count, self.labels).clamp(-2, 2)
        for projection in trainer.net.projections.values():
            projection.reward = reward


def lead(counts: Tensor, labels: Tensor) -> Tensor:
    return (counts[..., 1] - counts[..., 0]) * (2 * labels - 1)


def score(leads: Tensor) -> Tensor:
    """The share answered rightly. A tie is a guess, and counts half."""
    return (leads.sign() + 1).mean(-1) / 2


def accuracy(net: bio.Network, data: tuple[Tensor, Tensor]) -> float:
    counts = Trainer(net, schedule=SCHEDULE).predict({"input": data[0]}, batch_size=250)["cells"]
    return float(score(lead(counts, data[1])))


def train(net: bio.Network, seed: int) -> None:
    judge, generator = Judge(), torch.Generator().manual_seed(1000 + seed)
    trainer = Trainer(net, [judge], schedule=SCHEDULE)
    for _ in range(UPDATES):
        spikes, judge.labels = trains(BATCH, generator)
        trainer.step({"input": spikes})


def best_static(data: tuple[Tensor, Tensor]) -> float:
    """The best score of static synapses on these very trains, over a grid of both efficacies.

    Static synapses from one input add up to one, so a single number describes each neuron.
    """
    efficacies = torch.logspace(0.5, 3, 150)[:, None]
    net = bio.Network(seed=0)
    source, cells = net.add("input", SpikeSource(1)), net.add("cells", ThresholdNeuron(150))
    net.connect(source, cells, weight=efficacies, synapse=DynamicSynapse(**STATIC))
    counts = Trainer(net, schedule=SCHEDULE).predict({"input": data[0]}, batch_size=250)["cells"].T
    return max(float(score((counts - first) * (2 * data[1] - 1)).max()) for first in counts)
