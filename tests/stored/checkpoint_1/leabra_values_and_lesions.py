import torch

from tests.stored import case
from torchbio.inhibition import FFFB
from torchbio.layers import (
    LIF,
    MotorForceLayer,
    ScalarValueLayer,
    TwoDValueLayer,
)


@case(steps=8)
def leabra_values_and_lesions(net):
    net.add("scalar", ScalarValueLayer(7, role="input")).lesion(2)
    net.add("point", TwoDValueLayer((5, 5), inhibition=FFFB(1.0))).lesion(share=0.3)
    net.add("force", MotorForceLayer((2, 2, 1, 5)))
    net.add("cells", LIF(4, i_offset=torch.linspace(5, 20, 4))).lesion([0, 3])
    net.connect("scalar", "point")
    net.connect("scalar", "point", delay=3.0).lesion()
    net.connect("point", "force")
    net.connect("cells", "force")
