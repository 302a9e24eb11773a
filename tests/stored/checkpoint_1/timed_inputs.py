import torch

from tests.stored import case
from torchbio import layers
from torchbio.layers import Poisson
from torchbio.synapses import (
    DifferenceOfGaussians,
    FromSparse,
)


@case(steps=12)
def timed_inputs(net):
    images = torch.rand(3, 4, 6)
    film = net.add("film", layers.Frames((2, 3), images, interval=2.0))
    steps = net.add("steps", layers.TimedArray(3, torch.rand(3, 3), times=[1, 2, 5], period=7.0))
    spikes = net.add("spikes", Poisson((2, 3), gain=500.0))
    net.connect(film, spikes, DifferenceOfGaussians(0.3, 0.8))
    net.connect(steps, spikes[0], FromSparse(torch.eye(3).to_sparse()))
