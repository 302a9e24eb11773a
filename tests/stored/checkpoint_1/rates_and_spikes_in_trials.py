from torch import nn
from torch.distributions import Uniform

from tests.stored import case
from torchbio import layers
from torchbio.layers import LIF, AdaptiveThreshold, LeakyIntegrator, RateSource


@case(trials=2)
def rates_and_spikes_in_trials(net):
    net.add("input", RateSource(5))
    slow = AdaptiveThreshold(0.01, target=0.2)
    net.add("rates", LeakyIntegrator(4, tau=2.0, activation=nn.Tanh(), intrinsic=slow))
    triangle = layers.TriangleSurrogate()
    net.add("hidden", LIF(6, reset="subtract", surrogate=triangle, detach_reset=False))
    net.add("output", LIF(3, role="target", teaching_rate=500.0, surrogate=layers.BoxSurrogate()))
    net.connect("input", "rates", weight=Uniform(0.0, 0.5))
    net.connect("rates", "hidden", weight=Uniform(0.0, 0.5))
    net.connect("hidden", "output", weight=Uniform(0.0, 0.5))
    net.connect("output", "rates", weight=0.1)
    net.add("smooth", LIF(2, i_offset=0.3, method="rk4", surrogate=layers.FastSigmoidSurrogate()))
    net.add("plain", LIF(2, i_offset=0.3, method="implicit"))
