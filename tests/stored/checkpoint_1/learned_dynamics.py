from tests.stored import case
from torchbio import learning
from torchbio.layers import Poisson, ThresholdNeuron
from torchbio.synapses import DynamicSynapse
from torchbio.training import Phase, Schedule


@case(trials=2, schedule=Schedule([Phase("run", 8.0)]))
def learned_dynamics(net):
    noise = net.add("noise", Poisson(3, gain=600.0, role="input"))
    cells = net.add("cells", ThresholdNeuron(2, threshold=1.0, exploration=0.5))
    for rule in (
        learning.SupervisedDynamics(),
        learning.RewardedDynamics(baseline=-1.0, learns="tau_f"),
        learning.PolicyGradientDynamics(modulator="v", learns="delta_f"),
    ):
        net.connect(noise, cells, synapse=DynamicSynapse(delta_f=0.3, n_max=2.0), rule=rule)
