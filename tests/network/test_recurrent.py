"""Feedback within a PyTorch model: ``Recurrent``, a module of one's own, and delays that learn."""

import copy
import math

import pytest
import torch
from torch import nn

import torchbio as bio
from benchmarks.peers import recurrent
from tests.gradients import mixed
from torchbio.layers import LIF, AdaptiveLIF, LeabraLayer, LeakyIntegrator, RateSource


@pytest.mark.parametrize(
    "make", [recurrent.as_network, recurrent.as_sequential, recurrent.as_own_module]
)
def test_each_form_equals_a_loop_in_plain_torch(make):
    linears, x, _ = recurrent.workload(5)

    def run(make):
        torch.set_default_dtype(torch.float64)
        try:
            model, weights = make(*(copy.deepcopy(linear).double() for linear in linears))
        finally:
            torch.set_default_dtype(torch.float32)
        y = model(x[:30].double())
        return y, torch.autograd.grad(mixed([y]), weights)

    found, expected = run(make), run(recurrent.in_plain_torch)
    assert expected[0].any()
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-10)


def test_with_tanh_units_it_is_an_rnn():
    rnn, x = nn.RNN(3, 5, bias=False, batch_first=True), torch.rand(4, 7, 3)
    feed = nn.Linear(3, 5, bias=False)
    feed.weight = rnn.weight_ih_l0
    cells = LeakyIntegrator(5, tau=1.0, activation=torch.tanh)
    loop = bio.Recurrent(cells, weight=rnn.weight_hh_l0.detach())
    model = bio.Unroll(nn.Sequential(feed, loop), batch_first=True)
    y, expected = model(x), rnn(x)[0]
    assert model.engine_used == "fused"
    torch.testing.assert_close(y, expected)
    found = torch.autograd.grad(mixed([y]), [feed.weight, loop.feedback.weight])
    torch.testing.assert_close(found, torch.autograd.grad(mixed([expected]), [*rnn.parameters()]))


@pytest.mark.parametrize("make", [lambda: AdaptiveLIF((2, 3)), lambda: LeabraLayer((2, 3))])
def test_a_sequence_equals_its_steps_and_its_rows_at_their_lengths(make):
    loop, x = bio.Recurrent(make(), delay=2.0).double(), torch.rand(12, 2, 2, 3).double() ** 3
    whole = bio.Unroll(copy.deepcopy(loop))(x)
    assert whole.any() and loop.feedback.weight.abs().max() <= 1 / math.sqrt(6)
    short = bio.Unroll(copy.deepcopy(loop))(x, lengths=[12, 5])
    torch.testing.assert_close(short[:5], whole[:5])
    assert not short[5:, 1].any()
    torch.testing.assert_close(torch.stack([loop(step) for step in x]), whole)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="takes a layer"):
        bio.Recurrent(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="needs a shape"):
        bio.Recurrent(LIF())
    with pytest.raises(TypeError, match="outputs.*no Network"):
        bio.Unroll(LIF(2), outputs="x")
    with pytest.raises(KeyError, match="cell"):
        bio.Unroll(bio.Recurrent(LIF(2)).net, outputs="cel")


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.back = nn.Linear(4, 4)
        self.cell = LIF(4, tau=nn.Parameter(torch.tensor(4.0)), noise=0.05, threshold=0.6)
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        if self.calls == 5:
            self.cell.v, self.cell.refractory = 0.5 * self.cell.v, 2.0
        return self.cell(x + self.back(self.cell.spike)) + self.cell.v


def test_a_module_of_ones_own_gives_the_same_first_and_second_derivatives():
    start, x = Own().double(), torch.rand(9, 3, 4, dtype=torch.float64, requires_grad=True)

    def run(engine):
        module = copy.deepcopy(start)
        loss = mixed([bio.Unroll(module, engine=engine)(x)])
        assert ("_Step" in type(module.cell.v.grad_fn).__name__) == (engine == "auto")
        first = torch.autograd.grad(loss, [x, *module.parameters()], retain_graph=True)
        (dx,) = torch.autograd.grad(loss, x, create_graph=True)
        return loss, first, torch.autograd.grad(dx.square().sum(), [*module.parameters()])

    torch.testing.assert_close(run("auto"), run("torch"))


def delayed(delay, engine="auto"):
    net = bio.Network(engine=engine).double()
    net.add("input", RateSource(1))
    net.add("output", LeakyIntegrator(2, tau=1.0))
    return bio.Unroll(net, outputs="output"), net.connect("input", "output", delay=delay)


@pytest.mark.parametrize("shape", [(), (2, 1)])
def test_a_delays_gradient_is_the_slope_of_the_signal(shape, engine):
    ramp = 0.25 * torch.arange(12.0).double()[:, None, None]
    model, projection = delayed(nn.Parameter(torch.full(shape, 3.3).double()), engine)
    y = model(ramp)["output"]
    assert torch.equal(y, delayed(3.0)[0](ramp)["output"])
    y[-1].sum().backward()
    assert projection.delay.grad.sum() == pytest.approx(-0.25 * 2)


def test_delays_are_learned_far_beyond_their_first_ring():
    bump = torch.exp(-(((torch.arange(60.0) - 20) / 6) ** 2)).double()[:, None, None]
    wanted = delayed(torch.tensor([[9.0], [4.0]]))[0](bump)["output"]
    model, projection = delayed(nn.Parameter(torch.full((2, 1), 1.2).double()))
    optimiser = torch.optim.SGD([projection.delay], 1.0)
    for _ in range(40):
        optimiser.zero_grad()
        (model(bump)["output"] - wanted).square().sum().backward()
        optimiser.step()
    assert projection.delay.round().flatten().tolist() == [9, 4]
