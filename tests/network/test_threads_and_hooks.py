"""No call from another thread, a hook or a growth rule makes a kernel use memory that is not its own."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchbio as bio
from torchbio._core import guard
from torchbio.layers import LIF, LeabraLayer, Poisson
from torchbio.learning import XCAL
from torchbio.synapses import FixedProbability, GrowthRule
from torchbio.training import AlphaCycle, Hook, Trainer

DATA = {"input": torch.eye(8), "output": torch.eye(8).flip(0)}
SHORT = AlphaCycle(3.0)


def leabra(engine="fused"):
    net = bio.Network(seed=1, engine=engine)
    net.add("input", LeabraLayer(8, role="input"))
    net.add("output", LeabraLayer(8, role="target"))
    net.connect("input", "output", rule=XCAL())
    return net


def spiking(**options):
    net = bio.Network(seed=1)
    net.add("noise", Poisson(50, rate=100.0))
    net.add("cells", LIF(50))
    net.connect("noise", "cells", FixedProbability(0.2), weight=0.1, name="drive", **options)
    return net


def together(*tasks):
    with ThreadPoolExecutor(len(tasks)) as pool:
        return [future.result() for future in [pool.submit(task) for task in tasks]]


def at(event, action):
    return type("Probe", (Hook,), {event: lambda self, trainer: action(trainer)})()


def test_predictions_from_several_threads_are_those_of_one(engine):
    trainer = Trainer(leabra(engine), schedule=SHORT)
    right = trainer.predict(DATA, batch_size=8)["output"]
    tasks = [
        lambda n=n: [trainer.predict(DATA, batch_size=n)["output"] for _ in range(4)]
        for n in (4, 8)
    ]
    for answers in together(*tasks):
        torch.testing.assert_close(answers, [right] * 4)
    assert trainer.net.training


@pytest.mark.parametrize("kind", ["settle", "unroll"])
def test_gradients_from_several_threads_are_those_of_one(kind):
    cells = nn.Sequential(nn.Linear(8, 8), bio.Recurrent(LIF(8)))
    model = bio.Settle(leabra(), schedule=SHORT) if kind == "settle" else bio.Unroll(cells)
    inputs = [torch.rand(*(6,) * (kind == "unroll"), n, 8).requires_grad_() for n in (2, 9)]

    def gradient(x):
        return torch.autograd.grad(model(x).sum(), x)[0]

    right = [gradient(x) for x in inputs]
    found = together(*(lambda x=x: [gradient(x) for _ in range(15)] for x in inputs))
    torch.testing.assert_close(found, [[each] * 15 for each in right])
    assert all(each.any() for each in right)


CHANGES = {
    "double": lambda net: net.double(),
    "one layer's type": lambda net: net["cells"].float(),
    "reset": bio.reset_state,
    "a constant": lambda net: setattr(net["cells"], "tau", 5.0),
    "a view": lambda net: setattr(net["cells"][:3], "v", 0.0),
    "pruning": lambda net: net["drive"].prune_synapses(net["drive"].weight > 0),
    "loading": lambda net: nn.ModuleList([net]).load_state_dict(STATE),
    "a step": lambda net: net(),
    "copying": copy.deepcopy,
}
STATE = nn.ModuleList([spiking()]).state_dict()


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("made", [lambda net: net, lambda net: pickle.loads(pickle.dumps(net))])
def test_a_change_from_another_thread_waits_for_the_run(change, made):
    net = made(spiking())
    other = threading.Thread(target=CHANGES[change], args=(net,))
    waited = []

    def until():
        other.start()
        other.join(0.05)
        waited.append(other.is_alive())
        return True

    net.run(5.0, until=until)
    other.join()
    assert waited == [True]


def test_reading_a_recorder_from_another_thread_changes_nothing():
    nets = spiking(), spiking()
    right, watched = (net.record("cells", "v") for net in nets)
    nets[0].run(3000.0)
    together(
        lambda: [nets[1].run(100.0) for _ in range(30)], lambda: [len(watched) for _ in range(3000)]
    )
    assert torch.equal(watched["v"], right["v"])


def test_a_hook_that_waits_for_a_thread_which_needs_the_network_does_not_hang(monkeypatch):
    monkeypatch.setattr(guard, "_PATIENCE", 3)
    hook = at("on_epoch_end", lambda trainer: together(lambda: trainer.predict(DATA)))
    with pytest.raises(RuntimeError, match="in use by another thread"):
        Trainer(leabra(), [hook], schedule=SHORT).fit(DATA)


@pytest.mark.parametrize("event", ["on_phase_end", "on_trial_end"])
def test_a_trial_goes_on_after_a_hook_has_run_or_converted_the_network(event):
    def meddle(trainer):
        trainer.net.double().run(2.0, {"input": torch.zeros(8)})

    nets = leabra("torch"), leabra("fused")
    found = [Trainer(n, [at(event, meddle)], schedule=SHORT).fit(DATA, batch_size=2) for n in nets]
    assert found[0]["sse"] == pytest.approx(found[1]["sse"], rel=1e-4)
    torch.testing.assert_close(*(net["input->output"].weight for net in nets), rtol=0, atol=1e-4)


def test_a_hook_cannot_change_the_batch_size_within_a_trial(engine):
    def meddle(trainer):
        bio.reset_state(trainer.net)
        trainer.net.run(1.0, batch_size=64)

    with pytest.raises(RuntimeError, match="batch size from 2 to 64"):
        Trainer(leabra(engine), [at("on_phase_end", meddle)], schedule=SHORT).fit(
            DATA, batch_size=2
        )


def test_connections_that_lead_outside_the_layer_never_reach_a_kernel():
    net = spiking()
    net.run(5.0)
    with pytest.raises(AttributeError, match="create_synapses"):
        net["drive"].receiver_of = net["drive"].receiver_of + 10**6
    net["drive"].receiver_of.add_(10**6)
    with pytest.raises(ValueError, match="do not fit"):
        net.run(5.0)


def test_nor_do_they_in_a_closed_loop():
    net = spiking()
    for _ in range(5):
        net()
    net["drive"].receiver_of.add_(10**6)
    with pytest.raises(ValueError, match="do not fit"):
        net()


def test_data_never_reaches_a_layer_of_another_type():
    net = leabra()
    net["output"].double()
    with pytest.raises(RuntimeError, match="Convert the whole network"):
        Trainer(net).fit(DATA)
    net = spiking()
    with pytest.raises(RuntimeError, match="between runs"):
        net.run(5.0, {"cells": torch.ones(50)}, until=lambda: net.double() is None)


@pytest.mark.parametrize("change", ["double", "reset", "loading", "a step"])
def test_a_growth_rule_cannot_pull_the_network_apart(change):
    class Meddling(GrowthRule):
        def after_step(self, projection):
            CHANGES[change](net)

    net = spiking(growth=Meddling())
    with pytest.raises(RuntimeError, match="running a step"):
        net.run(5.0, {"cells": torch.ones(2, 50)})
    bio.reset_state(net)
