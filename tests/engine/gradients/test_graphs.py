"""A fused run is a well-behaved node of autograd's graph."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchbio as bio
from tests.gradients import mixed
from torchbio._engine.graph import adjoints
from torchbio.layers import LIF, Layer, LeakyIntegrator, RateSource
from torchbio.learning import Oja


def network(engine="auto", rule=None):
    net = bio.Network(seed=1, engine=engine).double()
    net.add("input", RateSource(4))
    tau = nn.Parameter(torch.tensor(3.0, dtype=torch.float64))
    net.add("cells", LeakyIntegrator(6, tau=tau, activation=torch.tanh, noise=0.1))
    net.connect("input", "cells", weight=Normal(0.0, 0.5), rule=rule)
    net.connect("cells", "cells", weight=Normal(0.0, 0.5), delay=2.0)
    return net.requires_grad_()


def sequence(steps=6, batch=3):
    generator = torch.Generator().manual_seed(steps)
    return torch.rand(steps, batch, 4, dtype=torch.float64, generator=generator).requires_grad_()


def on_both(program, **options):
    found, expected = (program(network(engine, **options)) for engine in ("fused", "torch"))
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("recompute", [None, 2])
def test_other_runs_may_come_between_forward_and_backward(recompute):
    def program(net):
        model = bio.Unroll(net, recompute=recompute)
        losses = [mixed([model(sequence(*size))["cells"]]) for size in ((6, 3), (4, 1), (5, 7))]
        with torch.no_grad():
            model(sequence(3, 2))
        before = net["cells"].r.clone()
        found = torch.autograd.grad(sum(losses), [*net.parameters()])
        assert torch.equal(net["cells"].r, before)
        return found

    on_both(program, rule=Oja())


def test_steps_by_hand_with_state_kept_and_written_between_them():
    def program(net):
        kept = []
        for x in sequence():
            net(x)
            kept.append(net["cells"].x)
            net["cells"].x = 0.5 * net["cells"].x
        return torch.autograd.grad(mixed(kept), [*net.parameters()])

    on_both(program)


def test_a_graph_can_be_kept_and_used_for_other_results():
    def program(net):
        y = bio.Unroll(net)(x := sequence())["cells"]
        losses = (y[2].sum(), net["cells"].x.sum(), y[2].sum())
        return [
            torch.autograd.grad(loss, [x, *net.parameters()], retain_graph=True) for loss in losses
        ]

    on_both(program)


def test_an_output_may_be_changed_in_place():
    def program(net):
        y = bio.Unroll(net)(sequence())["cells"]
        y[:2] = 0
        return torch.autograd.grad(mixed([y]), [*net.parameters()])

    on_both(program)


def test_second_derivatives_and_batched_gradients():
    def program(net):
        y = bio.Unroll(net)(x := sequence())["cells"]
        rows = torch.eye(y.numel(), dtype=y.dtype)[-3:].view(3, *y.shape)
        batched = torch.autograd.grad(y, x, rows, is_grads_batched=True, retain_graph=True)
        (dx,) = torch.autograd.grad(mixed([y]), x, create_graph=True)
        return batched, torch.autograd.grad(dx.square().sum(), [*net.parameters()])

    on_both(program)


@pytest.mark.parametrize("recompute", [None, 2])
def test_weights_that_were_overwritten_before_the_backward_pass_are_noticed(recompute):
    net = network("fused")
    y = bio.Unroll(net, recompute=recompute)(sequence())["cells"]
    with torch.no_grad():
        net["cells->cells"].weight.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


def test_a_run_that_halts_has_the_gradient_of_the_steps_that_it_took():
    def run(engine):
        net = bio.Network(engine=engine).double()
        cell = net.add("cell", LIF(1, tau=300.0, i_offset=nn.Parameter(torch.tensor(0.12))))
        record = net.record(cell, "v")
        time = net.run(1e9, until="cell")
        return time, torch.autograd.grad(record["v"].sum(), cell.i_offset)

    torch.testing.assert_close(run("fused"), run("torch"))
    assert 500 < run("fused")[0] < 600


def saved_bytes(run):
    kept = {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        result = run()
    return sum(kept.values()), result


def test_recomputing_keeps_nothing_for_each_step():
    def cost(steps, recompute):
        net = network("fused")
        return saved_bytes(lambda: net.run(steps, {"input": sequence()[0]}, recompute=recompute))[0]

    assert cost(400, None) > 3.5 * cost(100, None)
    assert cost(400, 100) < cost(100, None) / 10
    with pytest.raises(ValueError, match="recompute"):
        cost(4, 0)


def test_a_graph_is_freed_without_the_collector():
    model = bio.Unroll(network("fused"))
    model(sequence())
    gc.collect(), gc.disable()
    try:
        y = model(sequence())["cells"]
        alive = weakref.ref(y.untyped_storage())
        bio.reset_state(model)
        del y
        assert alive() is None
    finally:
        gc.enable()


class Odd(Layer):
    output = signal = response = "y"

    def __init__(self, shape):
        super().__init__(shape)
        self.add_state("y")

    def step(self, s):
        s.y = torch.lgamma(s.ext + s.y)


def test_what_has_no_fused_gradient_falls_back_with_a_warning(monkeypatch):
    monkeypatch.delitem(adjoints._RULES, "lgamma")
    net, x = bio.Network(), torch.full((2,), 3.0, requires_grad=True)
    net.add("odd", Odd(2))
    with pytest.warns(RuntimeWarning, match="odd.*gradient of lgamma"):
        net.run(1.0, {"odd": x})
    net["odd"].y.sum().backward()
    assert net.engine_used == "torch"
    torch.testing.assert_close(x.grad, torch.digamma(x.detach()))
