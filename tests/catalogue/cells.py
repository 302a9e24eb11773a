import torch
from torch import nn
from torch.distributions import Uniform

from torchbio import layers
from torchbio.layers import LIF, AdaptiveThreshold, LeakyIntegrator, Poisson, RateSource, SpikeTimes
from torchbio.synapses import (
    DifferenceOfGaussians,
    FixedProbability,
    FromMatrix,
    FromSparse,
    Gaussian,
)

from . import case


@case(dt=0.5, steps=16, drive={"cells": 300.0})
def integrate_and_fire(net):
    noise = net.add("noise", Poisson(9, rate=400.0))
    cue = net.add("cue", SpikeTimes(3, [[0.5, 4.0], [], [1.0]]))
    inputs = {
        "exc": layers.ExponentialDecay(3.0, reversal=0.0, method="explicit"),
        "inh": layers.AlphaFunction(2.0),
        "nmda": layers.ExponentialDecay(50.0, reversal=0.0, block=layers.MagnesiumBlock()),
        "dopamine": layers.Instantaneous(sign=0),
    }
    cells = LIF.biophysical(
        (2, 3),
        inputs=inputs,
        method="exponential",
        refractory=torch.linspace(0, 2, 6),
        noise=50.0,
        intrinsic=AdaptiveThreshold(0.5),
        surrogate=layers.SigmoidSurrogate(10.0),
    )
    net.add("cells", cells)
    net.connect(noise, cells, FixedProbability(0.6), weight=Uniform(10.0, 30.0))
    for target in ("inh", "nmda", "dopamine"):
        net.connect(cue, cells, weight=20.0, target=target)


@case(trials=2)
def rates_and_spikes_in_trials(net):
    net.add("input", RateSource(5))
    slow = AdaptiveThreshold(0.01, target=0.2)
    net.add("rates", LeakyIntegrator(4, tau=2.0, activation=nn.Tanh(), intrinsic=slow))
    triangle = layers.TriangleSurrogate()
    net.add("hidden", LIF(6, reset="subtract", surrogate=triangle, detach_reset=False))
    net.add("output", LIF(3, role="target", teaching_rate=500.0, surrogate=layers.BoxSurrogate()))
    net.connect("input", "rates", weight=Uniform(0.0, 0.5))
    net.connect("rates", "hidden", weight=Uniform(0.0, 0.5))
    net.connect("hidden", "output", weight=Uniform(0.0, 0.5))
    net.connect("output", "rates", weight=0.1)
    net.add("smooth", LIF(2, i_offset=0.3, method="rk4", surrogate=layers.FastSigmoidSurrogate()))
    net.add("plain", LIF(2, i_offset=0.3, method="implicit"))


@case(dt=0.1, steps=12, drive={"adex": 3000.0})
def biophysical_cells(net):
    source = net.add("source", layers.CorrelatedSpikes(6, 2000.0, correlation=0.3, tau=1.0))
    adex = net.add("adex", layers.AdEx.preset(2, ["tonic", "irregular"], method="midpoint"))
    simple = net.add("simple", layers.Izhikevich.preset(3, "CH", method="implicit"))
    squid = net.add("squid", layers.HodgkinHuxley(2, i_offset=[0.0, 100.0]))
    rate = net.add("rate", layers.FiringRate(2, tau=5.0))
    net.connect(source, adex, weight=40.0)
    net.connect(source, simple, Gaussian(0.3, amplitude=20.0))
    net.connect(simple, squid, FromMatrix([[0.1, None, 0.2], [None, 0.0, 0.3]]))
    net.connect(simple, rate)


@case(dt=0.1, steps=6)
def pynn_cells(net):
    source = net.add("source", Poisson(3, rate=5000.0))
    kinds = ["IF_curr_exp", "IF_curr_alpha", "IF_cond_exp", "IF_cond_alpha", "HH_cond_exp"]
    for name in (*kinds, "EIF_cond_exp_isfa_ista", "EIF_cond_alpha_isfa_ista"):
        net.add(name, getattr(layers, name)(2, i_offset=[0.0, 50.0]))
        net.connect(source, name, weight=0.1)


@case(steps=12)
def timed_inputs(net):
    images = torch.rand(3, 4, 6)
    film = net.add("film", layers.Frames((2, 3), images, interval=2.0))
    steps = net.add("steps", layers.TimedArray(3, torch.rand(3, 3), times=[1, 2, 5], period=7.0))
    spikes = net.add("spikes", Poisson((2, 3), gain=500.0))
    net.connect(film, spikes, DifferenceOfGaussians(0.3, 0.8))
    net.connect(steps, spikes[0], FromSparse(torch.eye(3, device="cpu").to_sparse()))


@case(steps=12, drive={"dropout": 1.0})
def adaptive_cells(net):
    net.add("dropout", layers.SequenceDropout(0.3, 5))
    cells = net.add("cells", layers.AdaptiveLIF(4, beta=[0.0, 0.1, 0.3, 0.5], tau_a=20.0))
    net.connect("dropout", cells, weight=Uniform(0.0, 0.5))
    net.connect(cells, cells, weight=Uniform(-0.2, 0.2))
