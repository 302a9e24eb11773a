from tests.stored import case
from torchbio.layers import Poisson, RateSource


@case(steps=8, dt=20.0, drive={"input": 1.0})
def bold_signal(net):
    rates, noise = net.add("input", RateSource(3)), net.add("noise", Poisson(9, rate=20.0))
    net.record_bold([rates, noise[2:]], baseline=[0.0, 60.0]).stop()
