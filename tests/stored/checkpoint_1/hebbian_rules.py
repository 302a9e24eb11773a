from torch.distributions import Uniform

from tests.stored import case
from torchbio import learning
from torchbio.layers import LeakyIntegrator, RateSource
from torchbio.synapses import FixedProbability

WEAK, WEIGHT = Uniform(0.0, 0.1), Uniform(0.1, 0.6)


@case(steps=6, drive={"input": 1.0})
def hebbian_rules(net):
    source, cells = net.add("input", RateSource(5)), net.add("cells", LeakyIntegrator(4, tau=2.0))
    soft = learning.Hebb(w_min=0.0, w_max=1.0, bounds=learning.SoftBounds())
    net.connect(source, cells, weight=WEAK, rule=soft)
    net.connect(source[1:], cells[::2], weight=WEAK, rule=learning.Oja(), delay=2.0)
    net.connect(source, cells, FixedProbability(0.7), weight=WEAK, rule=learning.BCM())
    net.connect(source, cells, weight=WEAK, rule=learning.IBCM(), storage="sparse")
    net.connect(cells, cells, weight=0.1, rule=learning.Covariance())
    net.connect(source, cells, weight=WEAK, rule=learning.DopamineCovariance(baseline=-1.0))
