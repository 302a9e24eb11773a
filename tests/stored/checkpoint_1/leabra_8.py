from tests.stored import case
from torchbio.inhibition import FFFB
from torchbio.layers import (
    LeabraLayer,
    SpikingMembrane,
)
from torchbio.learning import XCAL


@case(trials=2)
def leabra_8(net):
    net.add("input", LeabraLayer(9, role="input", preset="8.2", short_term=True, decay=0.5))
    spiking = SpikingMembrane(refractory=1.0)
    net.add("output", LeabraLayer(5, role="target", preset="8.2", membrane=spiking, integ=0.9))
    old = LeabraLayer(4, preset="8.0", adaptation=True, bias_rule=True, inhibition=FFFB(0.8))
    net.add("hidden", old)
    rule = XCAL(preset="8.2", balance=True, fast_weights=True)
    net.connect("input", "output", rule=rule, abs=8.0)
    net.connect("output", "hidden", abs=3.0)
    net.connect("input", "hidden")
