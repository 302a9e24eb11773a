from torch.distributions import Uniform

from tests.stored import case
from torchbio.layers import LIF, Poisson
from torchbio.learning import STDP, HebbianGrowth, Turnover
from torchbio.synapses import FixedProbability, TsodyksMarkram


@case(steps=8)
def growth_rules(net):
    noise, cells = net.add("noise", Poisson(7, rate=400.0)), net.add("cells", LIF(4))
    weight, delay = Uniform(0.1, 0.9), Uniform(0.0, 4.0)
    growth = HebbianGrowth(200.0, weight=weight, delay=delay, tau=3.0, prune_below=0.3, period=2.0)
    net.connect(
        noise,
        cells,
        FixedProbability(0.5),
        weight=weight,
        delay=Uniform(0.0, 2.0),
        rule=STDP(),
        synapse=TsodyksMarkram(),
        growth=growth,
    )
    turnover = Turnover(0.3, weight=0.2, period=3.0)
    net.connect(noise[1:], cells, FixedProbability(0.5), weight=weight, growth=turnover)
