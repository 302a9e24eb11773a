import torchbio as bio
from tests.stored import pattern
from torchbio import layers
from torchbio.learning import XCAL
from torchbio.training import AlphaCycle


def _leabra(seed):
    net = bio.Network(seed=seed).double()
    net.add("input", layers.LeabraLayer(5, role="input"))
    net.add("output", layers.LeabraLayer(4, role="target"))
    net.connect("input", "output", rule=XCAL(), abs=3.0)
    return net


def settled(seed):
    model = bio.Settle(_leabra(seed), schedule=AlphaCycle(4))
    return model, lambda turn: {"out": model(pattern(turn, 2, 5))}
