import torch

from tests.stored import case
from torchbio.layers import (
    Decorrelator,
    Readout,
)
from torchbio.learning import LMS, InverseCorrelation


@case(steps=8)
def least_squares_read_out(net):
    states = net.add("states", Decorrelator(5, forgetting=0.95))
    net.add("output", Readout(2))
    net.connect(states, states, weight=torch.eye(5), rule=InverseCorrelation())
    net.connect(states, "output", weight=0.0, rule=LMS(1.0, along="gain"))
    net.connect(states, "output", weight=0.1, rule=LMS(0.05), delay=2.0)
