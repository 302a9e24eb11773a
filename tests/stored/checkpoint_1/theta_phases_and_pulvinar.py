from tests.stored import case
from torchbio.inhibition import FFFB
from torchbio.layers import (
    PulvinarLayer,
    SuperficialLayer,
    ThetaLayer,
)
from torchbio.learning import XCAL, ThetaXCAL
from torchbio.models import ThetaCycle
from torchbio.synapses import OneToOne, PhaseGain, Relay


@case(trials=2, schedule=ThetaCycle(4))
def theta_phases_and_pulvinar(net):
    net.add("input", ThetaLayer(6, role="input"))
    net.add("area", ThetaLayer(5, inhibition=FFFB(0.8)))
    net.add("superficial", SuperficialLayer(6, inhibition=FFFB(0.9)))
    net.add("pulvinar", PulvinarLayer(6, inhibition=FFFB(0.9)))
    gain = PhaseGain({"encode": 1.0, "recall": 0.3, "plus": 2.0}, testing={"plus": 0.5})
    net.connect("input", "area", rule=ThetaXCAL(), synapse=gain)
    net.connect("input", "superficial")
    net.connect("area", "pulvinar", rule=XCAL())
    net.connect("superficial", "pulvinar", OneToOne(), target="driver", synapse=Relay("burst"))
