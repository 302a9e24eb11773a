from tests.stored import case
from torchbio.inhibition import FFFB
from torchbio.layers import LeabraLayer
from torchbio.learning import XCAL


@case(trials=3)
def leabra_defaults(net):
    net.add("input", LeabraLayer((3, 7), role="input"))
    net.add("hidden", LeabraLayer(19, inhibition=FFFB(gi=1.2)))
    net.add("output", LeabraLayer((2, 3), role="target", inhibition=FFFB(gi=1.1)))
    net.connect("input", "hidden", rule=XCAL())
    net.connect("hidden", "output", rule=XCAL())
    net.connect("output", "hidden", rule=XCAL(), rel=0.2)
