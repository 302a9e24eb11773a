from tests.stored import case
from torchbio import layers
from torchbio.synapses import (
    FromMatrix,
    Gaussian,
)


@case(dt=0.1, steps=12, drive={"adex": 3000.0})
def biophysical_cells(net):
    source = net.add("source", layers.CorrelatedSpikes(6, 2000.0, correlation=0.3, tau=1.0))
    adex = net.add("adex", layers.AdEx.preset(2, ["tonic", "irregular"], method="midpoint"))
    simple = net.add("simple", layers.Izhikevich.preset(3, "CH", method="implicit"))
    squid = net.add("squid", layers.HodgkinHuxley(2, i_offset=[0.0, 100.0]))
    rate = net.add("rate", layers.FiringRate(2, tau=5.0))
    net.connect(source, adex, weight=40.0)
    net.connect(source, simple, Gaussian(0.3, amplitude=20.0))
    net.connect(simple, squid, FromMatrix([[0.1, None, 0.2], [None, 0.0, 0.3]]))
    net.connect(simple, rate)
