"""Code that does more than call torch must go on running as it stands."""

import random

import pytest
import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torchbio as bio
from torchbio.layers import Layer, LeabraLayer, LeakyIntegrator
from torchbio.learning import XCAL

STEPS = 30


class Summing(Layer):
    output = signal = response = "tally"

    def __init__(self, term):
        super().__init__(2)
        self.add_state("tally")
        self.term, self._calls = term, 0

    def step(self, s):
        s.tally = s.tally + self.term(self, s)


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x + 0

    @staticmethod
    def backward(ctx, dy):
        return 2 * dy


def totals(term, lengths):
    torch.manual_seed(0)
    random.seed(0)
    net = bio.Network(engine="torch")
    layer = net.add("sum", Summing(term))
    for length in lengths:
        net.run(length)
    return layer.tally


def counting(layer, s):
    layer._calls += 1
    return float(layer._calls > 20)


TERMS = {
    "a test of a value": lambda layer, s: 1.0 if s.tally.max() < 9 else 0.0,
    "a Python number": lambda layer, s: float(s.step > 20),
    "a mask": lambda layer, s: 1.0 + len(s.tally[s.tally > 20]),
    "torch's generator": lambda layer, s: torch.rand_like(s.tally),
    "Python's generator": lambda layer, s: random.random(),
    "NumPy": lambda layer, s: torch.from_numpy(s.tally.numpy() * 0.1 + 1),
    "a counter": counting,
    "a scratch tensor": lambda layer, s: torch.ones_like(s.tally).add_(s.step),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_long_run_equals_single_steps(name):
    assert torch.equal(totals(TERMS[name], [STEPS]), totals(TERMS[name], [1] * STEPS))


def test_values_that_a_step_hands_out_keep_coming():
    kept = []
    totals(lambda layer, s: kept.append(s.tally + 1) or 1.0, [STEPS])
    assert [int(x[0, 0]) for x in kept] == list(range(1, STEPS + 1))


def test_a_hook_is_called_in_every_step():
    net, calls = bio.Network(engine="torch"), []
    cells = net.add("cells", LeakyIntegrator(2, activation=nn.Tanh()))
    cells.activation.register_forward_hook(lambda *_: calls.append(1))
    net.run(STEPS)
    assert len(calls) == STEPS


def test_a_backward_pass_of_ones_own_is_kept():
    net, x = bio.Network(engine="torch"), torch.ones(2, requires_grad=True)
    layer = net.add("sum", Summing(lambda layer, s: Doubled.apply(s.ext)))
    net.run(STEPS, {"sum": x})
    layer.tally.sum().backward()
    assert x.grad.tolist() == [2 * STEPS] * 2


def test_an_input_that_is_live_state_is_read_anew():
    net = bio.Network(engine="torch")
    clock = net.add("clock", Summing(lambda layer, s: 1.0))
    layer = net.add("sum", Summing(lambda layer, s: 2 * s.ext))
    net.run(STEPS, {"sum": clock.tally})
    assert layer.tally.tolist() == [[STEPS * (STEPS + 1)] * 2]


def test_a_replayed_cycle_takes_far_fewer_calls():
    net = bio.Network(engine="torch")
    net.add("input", LeabraLayer(4, role="input"))
    net.add("hidden", LeabraLayer(4))
    net.connect("input", "hidden", rule=XCAL())

    def calls(steps):
        with profile(activities=[ProfilerActivity.CPU]) as profiler:
            net.run(steps, torch.ones(4))
        return sum(event.cpu_parent is None for event in profiler.events())

    calls(1)
    assert (calls(21) - calls(20)) < 0.65 * (calls(2) - calls(1))
