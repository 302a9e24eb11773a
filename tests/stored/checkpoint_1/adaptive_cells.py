from torch.distributions import Uniform

from tests.stored import case
from torchbio import layers


@case(steps=12, drive={"dropout": 1.0})
def adaptive_cells(net):
    net.add("dropout", layers.SequenceDropout(0.3, 5))
    cells = net.add("cells", layers.AdaptiveLIF(4, beta=[0.0, 0.1, 0.3, 0.5], tau_a=20.0))
    net.connect("dropout", cells, weight=Uniform(0.0, 0.5))
    net.connect(cells, cells, weight=Uniform(-0.2, 0.2))
