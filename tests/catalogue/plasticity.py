import torch
from torch.distributions import Uniform

from torchbio import learning
from torchbio.layers import LIF, LeakyIntegrator, Poisson, RateSource, SpikeSource, ThresholdNeuron
from torchbio.synapses import DynamicSynapse, FixedProbability, TsodyksMarkram
from torchbio.training import Phase, Schedule

from . import case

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


@case(steps=10)
def spike_timing_rules(net):
    noise, cells = net.add("noise", Poisson(7, rate=400.0)), net.add("cells", LIF(4))
    net.connect(noise, cells, weight=WEIGHT, rule=learning.STDP(), synapse=TsodyksMarkram())
    net.connect(
        noise[2:],
        cells,
        FixedProbability(0.6),
        weight=WEIGHT,
        delay=Uniform(0.0, 3.0),
        rule=learning.TripletSTDP(),
        synapse=TsodyksMarkram(U=torch.linspace(0.2, 0.6, 5), tau_facil=20.0),
        storage="sparse",
    )
    net.connect(cells, cells, weight=0.1, rule=learning.RewardSTDP(baseline=-1.0))


@case(steps=8, drive={"input": 1.0})
def dynamic_synapses(net):
    source, cells = net.add("input", SpikeSource(3)), net.add("cells", LIF(2))
    net.connect(source, cells, synapse=DynamicSynapse(delta_f=0.3, n_max=5.0), delay=2.0)
    linear = DynamicSynapse(delta_f=torch.rand(2, 3) / 2, model="linear", sensitivities="tau_f")
    net.connect(source, cells, synapse=linear, target="inh")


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
