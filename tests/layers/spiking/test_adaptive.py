"""``AdaptiveLIF`` against a loop that is written from its equations."""

import math

import pytest
import torch
from torch import nn

import torchbio as bio
from torchbio.layers import LIF, AdaptiveLIF


def spike(distance):
    smooth = torch.atan(math.pi * distance) / math.pi
    return (distance > 0).double() + (smooth - smooth.detach())


def loop(x, dt, tau, threshold, beta, tau_a):
    v = a = z = 0.0
    spikes = []
    for current in x:
        a = torch.exp(-dt / tau_a) * a + z
        v = v + dt / tau * (10 * current - v)
        z = spike(v - threshold - beta * a)
        v = v - z.detach() * threshold
        spikes.append(z)
    return torch.stack(spikes), a


def test_values_and_gradients_are_those_of_a_plain_loop(engine):
    given = {"tau": 8.0, "threshold": 0.9, "beta": [0.0, 0.2, 0.6], "tau_a": [30.0, 20.0, 10.0]}
    constants = {n: nn.Parameter(torch.tensor(x, dtype=torch.float64)) for n, x in given.items()}
    cell, x = AdaptiveLIF(3, **constants).double(), torch.rand(60, 2, 3).double().requires_grad_()
    found = bio.Unroll(cell, 0.5, engine=engine)(x), cell.a
    expected, wrt = loop(x, 0.5, **constants), [x, *constants.values()]
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(z.sum() + a.square().sum(), wrt) for z, a in (found, expected)]
    torch.testing.assert_close(*gradients)
    assert all(gradient.any() for gradient in gradients[0])


def test_firing_slows_down_unless_beta_is_zero():
    x = torch.full((300, 1, 2), 0.4)
    spikes = bio.Unroll(AdaptiveLIF(2, beta=[0.0, 0.2]))(x)[:, 0]
    assert torch.equal(spikes[:, 0], bio.Unroll(LIF(2, reset="subtract"))(x)[:, 0, 0])
    intervals = spikes[:, 1].nonzero().flatten().diff()
    assert intervals[-1] > 3 * intervals[0]


def test_it_is_not_taken_for_a_plain_lif():
    with pytest.raises(TypeError, match="no biophysical form"):
        AdaptiveLIF.biophysical(2)
