import torch

from tests.stored import case
from torchbio.layers import LIF, SpikeSource
from torchbio.synapses import DynamicSynapse


@case(steps=8, drive={"input": 1.0})
def dynamic_synapses(net):
    source, cells = net.add("input", SpikeSource(3)), net.add("cells", LIF(2))
    net.connect(source, cells, synapse=DynamicSynapse(delta_f=0.3, n_max=5.0), delay=2.0)
    linear = DynamicSynapse(delta_f=torch.rand(2, 3) / 2, model="linear", sensitivities="tau_f")
    net.connect(source, cells, synapse=linear, target="inh")
