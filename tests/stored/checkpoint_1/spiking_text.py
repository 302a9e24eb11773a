import torch
from torch.distributions import Uniform

from tests.stored import case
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
