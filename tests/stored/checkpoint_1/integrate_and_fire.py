import torch
from torch.distributions import Uniform

from tests.stored import case
from torchbio import layers
from torchbio.layers import LIF, AdaptiveThreshold, Poisson, SpikeTimes
from torchbio.synapses import (
    FixedProbability,
)


@case(dt=0.5, steps=16, drive={"cells": 300.0})
def integrate_and_fire(net):
    noise = net.add("noise", Poisson(9, rate=400.0))
    cue = net.add("cue", SpikeTimes(3, [[0.5, 4.0], [], [1.0]]))
    inputs = {
        "exc": layers.ExponentialDecay(3.0, reversal=0.0, method="explicit"),
        "inh": layers.AlphaFunction(2.0),
        "nmda": layers.ExponentialDecay(50.0, reversal=0.0, block=layers.MagnesiumBlock()),
        "dopamine": layers.Instantaneous(sign=0),
    }
    cells = LIF.biophysical(
        (2, 3),
        inputs=inputs,
        method="exponential",
        refractory=torch.linspace(0, 2, 6),
        noise=50.0,
        intrinsic=AdaptiveThreshold(0.5),
        surrogate=layers.SigmoidSurrogate(10.0),
    )
    net.add("cells", cells)
    net.connect(noise, cells, FixedProbability(0.6), weight=Uniform(10.0, 30.0))
    for target in ("inh", "nmda", "dopamine"):
        net.connect(cue, cells, weight=20.0, target=target)
