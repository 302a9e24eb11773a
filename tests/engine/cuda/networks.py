"""Two small networks that most tests of the CUDA back end share, so that they are built once."""

import torch
from torch.distributions import Uniform

import torchbio as bio
from tests.catalogue import visible_state
from torchbio.layers import LIF, LeabraLayer, Poisson
from torchbio.learning import STDP, XCAL
from torchbio.synapses import FixedProbability
from torchbio.training import AlphaCycle, Trainer


def spiking(device="cpu", engine="fused", dtype=torch.float64):
    net = bio.Network(seed=1, engine=engine).to(dtype)
    net.add("noise", Poisson(70, rate=150.0))
    net.add("cells", LIF(45))
    net.connect("noise", "cells", weight=Uniform(0.0, 0.05), rule=STDP())
    net.connect("cells", "cells", FixedProbability(0.3), weight=-0.05, delay=3.0, storage="sparse")
    return net.to(device)


def leabra(device="cpu", engine="fused", dtype=torch.float64):
    net = bio.Network(seed=1, engine=engine).to(dtype)
    net.add("input", LeabraLayer(12, role="input"))
    net.add("output", LeabraLayer(40, role="target"))
    net.connect("input", "output", rule=XCAL(), abs=2.0)
    return net.to(device)


def patterns(rows):
    generator = torch.Generator().manual_seed(1)
    sizes = {"input": 12, "output": 40}
    return {n: (torch.rand(rows, k, generator=generator) < 0.3).float() for n, k in sizes.items()}


def trainer(net, hooks=()):
    return Trainer(net, hooks, schedule=AlphaCycle(3.0), progress=False)


def state(net):
    return {name: tensor.cpu() for name, tensor in visible_state(net).items()}


def assert_agree(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-10, check_device=False)


def assert_same_bits(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, check_device=False)
