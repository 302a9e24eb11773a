from torch.distributions import Uniform

from tests.stored import case
from torchbio.equations import Neuron, Synapse
from torchbio.synapses import FixedProbability


@case(steps=8, drive={"input": 1.0})
def rate_text(net):
    kind = Neuron(
        equations="""
            level = 0.9 * level + 0.1 * norm2(r) : population
            4 * dx/dt + x = sum(exc) - sum(inh) - y + Gamma(2.0, 0.05) : implicit
            8 * dy/dt + y = x : implicit
            r = if x > level: tanh(x) else: 0.1 * x
        """
    )
    bcm = Synapse(
        parameters="eta = 0.05 : postsynaptic",
        equations="""
            5 * dtheta/dt + theta = post.r^2 : postsynaptic, exponential
            dw/dt = eta * (post.r - theta) * (pre.r - mean(pre.r)) : min=0.0
        """,
    )
    source, cells = net.add("input", Neuron("r = 0.0")(5)), net.add("cells", kind((2, 3)))
    net.connect(source, cells, synapse=bcm, weight=Uniform(0.1, 0.5), delay=2.0)
    pooling = Synapse(operation="max")
    net.connect(cells, cells, FixedProbability(0.4), synapse=pooling, weight=0.3, target="inh")
