"""A loop of single steps takes a shortcut, which nothing that a user does between two may outwit."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Uniform

import torchbio as bio
from tests.catalogue import CASES, visible_state
from torchbio._network import Driver
from torchbio.layers import LIF, LeabraLayer, LeakyIntegrator, RateSource
from torchbio.training import Hook, Trainer


def controller():
    net = bio.Network(seed=1)
    net.add("input", RateSource(4))
    net.add("cells", LIF(5))
    net.add("output", LeakyIntegrator(2, activation=nn.LeakyReLU(0.1)))
    net.add("leabra", LeabraLayer(4, role="input"))
    net.add("sums", LeabraLayer(4))
    net.connect("input", "cells", weight=Uniform(0.0, 0.3))
    net.connect("cells", "cells", weight=Uniform(-0.3, 0.3), delay=2.0, name="back")
    net.connect("cells", "output", weight=-0.5)
    net.connect("leabra", "sums", name="kept")
    return net


def count_long_ways(monkeypatch):
    calls, begin = [], Driver.begin
    monkeypatch.setattr(Driver, "begin", lambda *arguments: (calls.append(1), begin(*arguments)))
    return calls


CHANGES = {
    "nothing": lambda net: None,
    "a constant": lambda net: setattr(net["cells"], "tau", 3.0),
    "a constant per unit": lambda net: setattr(net["cells"], "tau", torch.arange(2.0, 7.0)),
    "a switch, in place": lambda net: net["cells"].noise.data.fill_(0.5),
    "a delay, in place": lambda net: net["back"].delay.data.fill_(5.0),
    "the data of a constant": lambda net: setattr(net["cells"].gain, "data", torch.tensor(20.0)),
    "the strides of weights": lambda net: net["back"].weight.t_(),
    "a weight behind kept sums": lambda net: net["kept"].weight.data[1].fill_(0.9),
    "a buffer": lambda net: net["cells"]._buffers.update(threshold=torch.tensor(0.3)),
    "a plain module": lambda net: setattr(net["output"].activation, "negative_slope", 0.7),
    "gradients": lambda net: net["back"].weight.requires_grad_(),
    "the type": lambda net: net.double(),
    "a reset": bio.reset_state,
    "a lesion": lambda net: net["cells"].lesion([1]),
    "a projection": lambda net: net.connect("input", "output"),
    "the engine": lambda net: setattr(net, "engine", "torch"),
    "a hook": lambda net: net["cells"].register_forward_hook(lambda *call: call[2] * 0),
    "a longer run": lambda net: net.run(3.0, {"input": torch.ones(3, 1, 4)}),
    "a checkpoint": lambda net: net.load_state_dict(copy.deepcopy(net.state_dict()), assign=True),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_two_steps_is_seen(change, monkeypatch):
    def run():
        net, outputs = controller(), []
        for step, x in enumerate(torch.rand(30, 4, generator=torch.Generator().manual_seed(1))):
            if step == 9:
                CHANGES[change](net)
            if step == 18:
                record = net.record("cells", "v")
            outputs.append(net({"input": x, "leabra": x.flip(0)}))
        return outputs, record["v"], visible_state(net), outputs[-1]["cells"].requires_grad

    calls = count_long_ways(monkeypatch)
    found = run()
    assert len(calls) < 12 or change in ("gradients", "the engine", "a hook")
    monkeypatch.setattr(bio._network.Shortcuts, "offer", lambda *_, **__: None)
    torch.testing.assert_close(found, run(), rtol=0, atol=0)


def test_inputs_of_another_form_and_bad_ones_go_the_long_way():
    net, x = controller(), torch.rand(4)
    for _ in range(4):
        net({"input": x})
    for given in (x.numpy().astype(np.float64), x.tolist(), x.double()):
        assert torch.equal(net({"input": given})["input"], x)
    assert net({"input": x[None]})["input"].shape == (1, 4)
    before = visible_state(net)
    with pytest.raises(ValueError, match="input.*NaN"):
        net({"input": x * torch.nan})
    with pytest.raises(KeyError, match="inptu"):
        net({"inptu": x})
    torch.testing.assert_close(visible_state(net), before)
    assert net({"input": x.requires_grad_()})["cells"].requires_grad


@pytest.mark.filterwarnings("ignore:.*batch of one")
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.trials])
def test_a_loop_over_trainer_step_gives_the_same_bits(name, monkeypatch):
    def run():
        case = CASES[name]
        net = case.build("fused")
        trainer = Trainer(net, schedule=case.schedule, unfed=list(net.layers))
        learn = Driver(net).learns
        responses = [trainer.step(case.inputs(net, 1, seed), learn=learn) for seed in range(5)]
        return responses, visible_state(net), trainer.trial, trainer.cycle

    found = run()
    monkeypatch.setattr(bio._network.Shortcuts, "offer", lambda *_, **__: None)
    torch.testing.assert_close(found, run(), rtol=0, atol=0)


def test_trainer_step_takes_the_shortcut_until_a_hook_listens(monkeypatch):
    class Count(Hook):
        trials = 0

        def on_trial_end(self, trainer):
            self.trials += 1

    case, calls = CASES["leabra_defaults"], count_long_ways(monkeypatch)
    trainer = Trainer(case.build("fused"), schedule=case.schedule)
    for seed in range(10):
        trainer.step(case.inputs(trainer.net, 1, seed))
    assert len(calls) == 2
    trainer.hooks.append(Count())
    trainer.step(case.inputs(trainer.net, 1))
    assert trainer.hooks[0].trials == 1
