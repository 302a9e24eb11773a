import torch
from torch.distributions import Uniform

from tests.stored import case
from torchbio import learning
from torchbio.layers import LIF, Poisson
from torchbio.synapses import FixedProbability, TsodyksMarkram

WEAK, WEIGHT = Uniform(0.0, 0.1), Uniform(0.1, 0.6)


@case(steps=10)
def spike_timing_rules(net):
    noise, cells = net.add("noise", Poisson(7, rate=400.0)), net.add("cells", LIF(4))
    net.connect(noise, cells, weight=WEIGHT, rule=learning.STDP(), synapse=TsodyksMarkram())
    net.connect(
        noise[2:],
        cells,
        FixedProbability(0.6),
        weight=WEIGHT,
        delay=Uniform(0.0, 3.0),
        rule=learning.TripletSTDP(),
        synapse=TsodyksMarkram(U=torch.linspace(0.2, 0.6, 5), tau_facil=20.0),
        storage="sparse",
    )
    net.connect(cells, cells, weight=0.1, rule=learning.RewardSTDP(baseline=-1.0))
