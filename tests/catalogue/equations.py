import torch
from torch.distributions import Uniform

from tests.catalogue import case
from torchbio.equations import Neuron, Synapse
from torchbio.synapses import FixedProbability

CELL = Neuron(
    parameters="tau = 3.0 : population; I = 0.6; t_ref = 1.0",
    equations="""
        tau * dv/dt + v = g_exc + g_gap + I - u + 0.2 * Normal(0, 1) : exponential, min=-1
        10 * du/dt = 0.1 * (v - mean(v)) - u : midpoint
        2 * dg_exc/dt = -g_exc
    """,
    spike="v > 1.0",
    reset="v = 0.0; u += 1 / (t - t_last); count += 1 : int, init=0",
    refractory="t_ref",
)
STDP = Synapse(
    parameters="tau = 10.0 : projection; A = 0.02",
    equations="tau * dx/dt = -x : event-driven; tau * dy/dt = -y : event-driven",
    pre_spike="g_target += w; x += A; w = clip(w + y, 0, 1)",
    post_spike="y -= A; w = clip(w + x, 0, 1)",
)
DEPRESSING = Synapse(
    equations="dx/dt = (1 - x) / 20 : init=1.0, event-driven",
    pre_spike="g_target += w * x; x *= 0.7",
)


@case(dt=0.5, steps=14, drive={"cells": 3.0})
def spiking_text(net):
    cells = net.add("cells", CELL(7, v=torch.rand(7)))
    weight, some = Uniform(0.1, 0.4), FixedProbability(0.5)
    net.connect(cells, cells, synapse=STDP, weight=weight, name="shared")
    net.connect(cells, cells, some, synapse=STDP, weight=weight, delay=Uniform(0.5, 2.0))
    net.connect(cells[:4], cells, some, synapse=DEPRESSING, storage="sparse", name="short")
    gap = Synapse(psp="w * (pre.v - post.v)")
    net.connect(cells, cells, synapse=gap, weight=0.02, target="gap", delay=1.5, name="gap")


@case(steps=8, drive={"input": 1.0})
def rate_text(net):
    kind = Neuron(
        equations="""
            level = 0.9 * level + 0.1 * norm2(r) : population
            4 * dx/dt + x = sum(exc) - sum(inh) - y + Gamma(2.0, 0.05) : implicit
            8 * dy/dt + y = x : implicit
            r = if x > level: tanh(x) else: 0.1 * x
        """
    )
    bcm = Synapse(
        parameters="eta = 0.05 : postsynaptic",
        equations="""
            5 * dtheta/dt + theta = post.r^2 : postsynaptic, exponential
            dw/dt = eta * (post.r - theta) * (pre.r - mean(pre.r)) / (1 + post.sum(inh)^2) : min=0.0
        """,
    )
    source, cells = net.add("input", Neuron("r = 0.0")(5)), net.add("cells", kind((2, 3)))
    net.connect(source, cells, synapse=bcm, weight=Uniform(0.1, 0.5), delay=2.0)
    pooling = Synapse(operation="max")
    net.connect(cells, cells, FixedProbability(0.4), synapse=pooling, weight=0.3, target="inh")
