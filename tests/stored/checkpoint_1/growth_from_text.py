from tests.stored import case
from torchbio.equations import Synapse
from torchbio.layers import LeakyIntegrator, RateSource
from torchbio.synapses import FixedProbability


@case(steps=6, drive={"input": 1.0})
def growth_from_text(net):
    rates, cells = net.add("input", RateSource(5)), net.add("cells", LeakyIntegrator(4, tau=2.0))
    synapse = Synapse(
        equations="age = age + 1 : int",
        creating="pre.r > 0.3 : proba=0.5, w=pre.r",
        pruning="age > 2 : proba=0.5",
    )
    net.connect(rates, cells, FixedProbability(0.2), synapse=synapse)
