from torch.distributions import Uniform

from tests.stored import case
from torchbio.layers import LIF, LeakyIntegrator, Poisson, RateSource
from torchbio.learning import STDP, Oja
from torchbio.synapses import Convolution, MaxPooling


@case(steps=8)
def convolutions_of_spikes_and_rates(net):
    net.add("noise", Poisson((2, 5, 4), rate=400.0))
    net.add("cells", LIF((3, 3, 2)))
    net.add("pooled", LIF((3, 1, 1)))
    window = Convolution(3, stride=2, padding=1)
    net.connect("noise", "cells", window, weight=Uniform(0.0, 0.4), rule=STDP(), delay=2.0)
    net.connect("cells", "pooled", MaxPooling(2, cumulative=True), weight=0.7)
    net.add("image", RateSource((3, 4)))
    net.add("edges", LeakyIntegrator((2, 2, 3), tau=2.0))
    net.connect("image", "edges", Convolution(2), weight=Uniform(-0.3, 0.5), rule=Oja(0.1))
