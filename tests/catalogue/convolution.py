from torch.distributions import Uniform

from torchbio.layers import IF, LIF, Integrator, LeabraLayer, LeakyIntegrator, Poisson, RateSource
from torchbio.learning import STDP, XCAL, Oja
from torchbio.synapses import AveragePooling, Convolution, MaxPooling, OneToOne

from . import case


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


@case(trials=2)
def leabra_convolution(net):
    net.add("input", LeabraLayer((4, 4), role="input"))
    net.add("features", LeabraLayer((4, 4, 1, 3)))
    net.add("pooled", LeabraLayer((2, 2, 1, 3)))
    net.connect("input", "features", Convolution(3, padding="same"), rule=XCAL(), abs=3.0)
    net.connect("features", "pooled", AveragePooling(2), weight=1.0)
    net.add("total", Integrator((2, 2, 1, 3), gain=0.1))
    net.add("counter", IF((2, 2, 1, 3), reset="subtract", v_init=0.5))
    net.connect("features", "total", MaxPooling(2))
    net.connect("total", "counter", OneToOne(), target="current")
