from torch.distributions import Normal

from tests.stored import case
from torchbio.layers import (
    LeakyRate,
    Perturbations,
)
from torchbio.learning import FluctuationHebbian
from torchbio.synapses import OneToOne


@case(trials=2)
def perturbed_reservoir(net):
    # The contracts give no reward; the tests of the rule compare the engines on its weights.
    net.add("pulses", Perturbations(6, rate=500.0, area=4.0))
    net.add("cells", LeakyRate(6, tau=3.0, role="input"))
    net.connect("pulses", "cells", OneToOne())
    net.connect("cells", "cells", weight=Normal(0.0, 0.5), rule=FluctuationHebbian())
