import torch
from torch import nn

from tests.stored import case
from torchbio.layers import LeabraLayer, SoftClamp
from torchbio.learning import XCAL


@case(trials=2)
def leabra_plain_parts(net):
    net.add("input", LeabraLayer(8, role="input", clamp=SoftClamp(1.0), inhibition=False))
    leak = torch.linspace(0.05, 0.15, 6)
    net.add("output", LeabraLayer(6, role="target", activation=nn.Sigmoid(), g_bar_l=leak))
    plain = XCAL(
        adaptive_bcm=False, normalisation=False, momentum=False, bounds=False, contrast=False
    )
    net.connect("input", "output", rule=plain)
