"""Halves of a step go up wherever a duration is rounded, and nothing stalls in silence."""

import warnings

import pytest
import torch

import torchbio as bio
from tests.catalogue import visible_state
from torchbio import layers, learning
from torchbio.equations import Neuron

HALVES = [(dt, n) for dt in (1.0, 0.1, 0.01) for n in (1, 2, 3, 6)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("dt", "whole"), HALVES)
def test_half_a_step_goes_up(dt, whole, dtype, engine):
    half, net = round((whole + 0.5) * dt, 6), bio.Network(dt=dt, engine=engine).to(dtype)
    net.add("source", layers.SpikeTimes(1, [[0.0]]))
    net.add("late", layers.SpikeTimes(1, torch.tensor([[half]], dtype=dtype)))
    net.add("target", layers.LIF(1))
    net.add("driven", layers.LIF(1, i_offset=1e4, refractory=half))
    net.add("timed", layers.TimedArray(1, torch.ones(1, 1), times=[half]))
    net.connect("source", "target", weight=5.0, delay=half)
    records = [net.record(n, net[n].output) for n in ("late", "target", "timed", "driven")]
    net.run(12 * dt)
    *first, train = (r[r.keys()[0]].flatten().nonzero().flatten().tolist() for r in records)
    assert [steps[0] for steps in first] == [whole + 1] * 3
    assert train[:2] == [0, whole + 2]


@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_a_regular_train_at_the_centres_of_bins_stays_regular(dt):
    net = bio.Network(dt=dt)
    source = net.add("source", layers.SpikeTimes(1, [[(0.5 + 5 * n) * dt for n in range(2000)]]))
    assert (source.times[0] / dt).round().tolist() == [1 + 5 * n for n in range(2000)]


def _text(equation):
    return lambda net: net.add("slow", Neuron(equations=f"{equation} : init=-65.0; r = v")(1))


def _threshold(net):
    slow = layers.AdaptiveThreshold(tau=1e7)
    net.add("slow", layers.LIF(2, intrinsic=slow)).theta = 20.0


def _average(net):
    net.add("source", layers.LeakyIntegrator(2, i_offset=1.0))
    rule = learning.BCM(lr=0.0, tau=1e7)
    net.connect("source", "source", weight=0.1, rule=rule, name="slow").post_mean = 3.0


SLOW = {
    "relaxation": _text("100000.0 * dv/dt = -64.0 - v"),
    "drift": _text("dv/dt = 0.00003"),
    "cell": lambda net: net.add("slow", layers.LIF(1, tau=1e5, v_rest=-65.0, i_offset=0.1)),
    "threshold": _threshold,
    "average": _average,
}


@pytest.mark.parametrize("name", SLOW)
def test_a_variable_that_float32_cannot_move_is_named(name, engine):
    net = bio.Network(dt=0.1, engine=engine)
    SLOW[name](net)
    with pytest.warns(RuntimeWarning, match=r"slow\..* net\.double\(\)") as caught:
        net.run(500.0)
    assert len(caught) == 1


def test_there_is_no_warning_in_float64_or_at_ordinary_settings():
    wide, usual = bio.Network(dt=0.1).double(), bio.Network(dt=0.1, seed=1)
    SLOW["relaxation"](wide)
    usual.add("resting", layers.AdEx(2, i_offset=50.0))
    usual.add("noise", layers.Poisson(20, rate=20.0))
    usual.add("cells", layers.LIF(5, intrinsic=True))
    usual.connect("noise", "cells", weight=0.3, rule=learning.STDP())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for duration in (110.0, 500.0, 9390.0):
            wide.run(duration), usual.run(duration)
    assert wide["slow"].v.item() + 65 == pytest.approx(0.0951626, rel=1e-5)  # 1 - exp(-0.1)


@pytest.mark.filterwarnings("ignore:.*float32")
def test_looking_changes_no_bit(monkeypatch):
    states = []
    for first_look in (1, 10**9):
        monkeypatch.setattr("torchbio._core.stalls._FIRST_LOOK", first_look)
        net = bio.Network(dt=0.1, seed=1)
        _average(net)
        net.add("noisy", layers.LIF(3, noise=1.0, tau=1e6))
        for _ in range(20):
            net.run(1.0)
        states.append(visible_state(net))
    torch.testing.assert_close(*states, rtol=0, atol=0)
