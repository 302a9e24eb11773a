from tests.stored import case
from torchbio.layers import IF, Integrator, LeabraLayer
from torchbio.learning import XCAL
from torchbio.synapses import AveragePooling, Convolution, MaxPooling, OneToOne


@case(trials=2)
def leabra_convolution(net):
    net.add("input", LeabraLayer((4, 4), role="input"))
    net.add("features", LeabraLayer((4, 4, 1, 3)))
    net.add("pooled", LeabraLayer((2, 2, 1, 3)))
    net.connect("input", "features", Convolution(3, padding="same"), rule=XCAL(), abs=3.0)
    net.connect("features", "pooled", AveragePooling(2), weight=1.0)
    net.add("total", Integrator((2, 2, 1, 3), gain=0.1))
    net.add("counter", IF((2, 2, 1, 3), reset="subtract", v_init=0.5))
    net.connect("features", "total", MaxPooling(2))
    net.connect("total", "counter", OneToOne(), target="current")
