import torch

from tests.stored import case
from torchbio.inhibition import FFFB
from torchbio.layers import ExpectedActivity, LeabraLayer
from torchbio.learning import XCAL, WeightBalance
from torchbio.synapses import AllToAll, FixedNumberPre, FixedProbability, OneToOne


@case(trials=3)
def leabra_pools_and_sparse_synapses(net):
    source = net.add("input", LeabraLayer(20, role="input", expected=ExpectedActivity(0.3)))
    pools = FFFB(gi=torch.tensor([[1.0, 1.2], [1.1, 1.3]]), max_vs_avg=0.3)
    hidden = net.add(
        "hidden", LeabraLayer((2, 2, 1, 5), inhibition=FFFB(1.1), pool_inhibition=pools, decay=0.4)
    )
    balanced = XCAL(balance=WeightBalance(every=2))
    net.connect(source, hidden, FixedProbability(0.4), rule=balanced, storage="sparse")
    net.connect(
        source[::2], hidden[1], FixedNumberPre(6), rule=XCAL(balance=WeightBalance(every=1))
    )
    net.connect(source, hidden, OneToOne(), abs=2.0, delay=3.0)
    net.connect(hidden, hidden, AllToAll(self_connections=False), rule=XCAL(), rel=0.1)
