"""Builders for the kinds of module that the catalogue lacks.

Each takes a seed, and returns what to save and a function that runs it on. That function takes the
number of its turn, and may return results by name.
"""

import torch
from torch import nn

import torchbio as bio
from tests.stored import pattern
from torchbio import layers, models
from torchbio.learning import XCAL, SupervisedDynamics
from torchbio.synapses import DynamicSynapse
from torchbio.training import AlphaCycle, Hook, LearningRate, Phase, Schedule, Trainer


def _leabra(seed):
    net = bio.Network(seed=seed).double()
    net.add("input", layers.LeabraLayer(5, role="input"))
    net.add("output", layers.LeabraLayer(4, role="target"))
    net.connect("input", "output", rule=XCAL(), abs=3.0)
    return net


class _StopOnce(Hook):
    def on_trial_start(self, trainer):
        if trainer.trial == 7:
            trainer.stop()


def trainer_within_an_epoch(seed):
    hooks = [LearningRate({1: 0.5, 2: 0.25}), _StopOnce()]
    trainer = Trainer(_leabra(seed), hooks, schedule=AlphaCycle(4), progress=False)
    data = {"input": pattern(0, 5, 5), "output": pattern(1, 5, 4).round()}
    return trainer, lambda turn: {"sse": trainer.fit(data, 3, resume=turn > 0)["sse"]}


def lone_cells(seed):
    tau = nn.Parameter(5 + torch.rand(4))
    parts = [nn.Linear(3, 4), layers.LIF(4, tau=tau, noise=0.1), DynamicSynapse(4, delta_f=0.3)]
    model = nn.Sequential(*parts, layers.LeakyIntegrator(4), layers.LeabraLayer(4)).double()

    @torch.no_grad()
    def advance(turn):
        return {"out": torch.stack([model(x) for x in 4 * pattern(turn, 8, 2, 3)])}

    return model, advance


def unrolled_with_encoders(seed):
    step = nn.Sequential(nn.Linear(3, 4), layers.LIF(4), nn.Linear(4, 2))
    encoders = {"rate": layers.RateEncoder(6), "latency": layers.LatencyEncoder(6)}
    model = nn.ModuleDict({"code": layers.PopulationEncoder(3), **encoders})
    model["cells"] = bio.Unroll(step, reset=False)
    model.double()

    @torch.no_grad()
    def advance(turn):
        x = model["code"](pattern(turn, 2, 1)).reshape(2, 3)
        certain = x.round()  # The rate code draws from torch's global generator.
        return {"out": model["cells"](4 * (model["latency"](x) + model["rate"](certain)))}

    return model, advance


def recurrent_cells(seed):
    cells = bio.Recurrent(layers.LIF(4), delay=2.0)
    model = bio.Unroll(nn.Sequential(nn.Linear(3, 4), cells), reset=False, recompute=2).double()
    return model, torch.no_grad()(lambda turn: {"out": model(2 * pattern(turn, 7, 2, 3))})


def settled(seed):
    model = bio.Settle(_leabra(seed), schedule=AlphaCycle(4))
    return model, lambda turn: {"out": model(pattern(turn, 2, 5))}


def echo_state_network(seed):
    model = models.EchoStateNetwork(1, 6, density=0.6, ridge=0.1, seed=seed)
    return model, lambda turn: {"out": model.fit_online(pattern(turn, 9, 1), pattern(5, 9, 1))}


def miconi_network(seed):
    model = models.MiconiNetwork(2, 6, response=20, warm_up=1, seed=seed).double()

    def advance(turn):
        return {"errors": [model.trial(pattern(turn + n, 200, 2), 0.5, 0) for n in range(3)]}

    return model, advance


def diehl_cook_network(seed):
    model = models.DiehlCookNetwork((12, 12), 4, classes=2, rate=60.0, seed=seed).double()

    def advance(turn):
        images = pattern(turn, 2, 12, 12)
        model.fit(images, shuffle=False)
        model.label(images, torch.arange(2))
        return {"counts": model(images)}

    return model, advance


def feedback_neuron(seed):
    net = models.FeedbackNeuron.regular_spiking(rule=SupervisedDynamics(), seed=seed).double()
    schedule = Schedule([Phase("train", 30.0, targets=True)])

    def advance(turn):
        spikes = (pattern(turn, 2, 1, 30, 1) < 0.15).double()
        Trainer(net, schedule=schedule).step({"input": spikes[0], "neuron": spikes[1]})

    return net, advance


def developing_network(seed):
    net = models.DevelopingNetwork((4, 5), preset="paper", seed=seed).double()
    net.add_sensor("sensor", (1, 1))
    net.add_output("output", (2, 3))
    return net, lambda turn: net.develop(4)
