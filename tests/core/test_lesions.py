import copy

import pytest
import torch

import torchbio as bio
from tests.catalogue import CASES
from tests.small import SHORT, assert_same, network, refused
from torchbio.layers import LIF, LeabraLayer
from torchbio.training import Trainer

TRIAL = {"input": torch.eye(5), "output": torch.eye(5).flip(0)}


@pytest.mark.parametrize("name", CASES)
def test_lesioned_units_of_any_layer_are_silent(name):
    net = CASES[name].build("torch")
    for layer in net.layers.values():
        layer.lesion(share=0.6)
    for _ in range(4):
        outputs = net(CASES[name].inputs(net, 2))
        assert not any(x[:, net[n].lesioned].any() for n, x in outputs.items())


def test_a_lesioned_layer_acts_like_one_without_those_units(engine):
    weights, acts = torch.rand(8, 4), []
    for size in (8, 6):
        net = bio.Network(engine=engine).double()
        net.add("input", LeabraLayer(4, role="input"))
        net.add("hidden", LeabraLayer(size))
        net.connect("input", "hidden", weight=weights[:size])
        if size == 8:
            net["hidden"].lesion(net["hidden"][6:])
        net.run(20.0, torch.tensor([1.0, 0.0, 0.0, 0.0]))
        acts.append(net["hidden"].act[0, :6])
    torch.testing.assert_close(*acts)
    assert acts[0].max() > 0.5


@pytest.mark.parametrize("what", ["output", "output->hidden"])
def test_a_lesioned_projection_neither_sends_nor_learns_nor_takes_a_share(what):
    net, without = network(), bio.Network(seed=1)
    for name in ("input", "hidden"):
        without.add(name, LeabraLayer(net[name].shape, role=net[name].role))
    without.connect("input", "hidden")
    net[what].lesion()
    before = net["output->hidden"].dense()
    answer = Trainer(net).step(TRIAL)["hidden"]
    assert torch.equal(answer, Trainer(without).step(TRIAL["input"], learn=False)["hidden"])
    assert net["output->hidden"].lesioned and torch.equal(net["output->hidden"].dense(), before)


def test_momentum_does_not_move_a_lesioned_units_weights():
    net = network()
    Trainer(net).step(TRIAL)
    net["hidden"].lesion(0)
    before = net["input->hidden"].dense()
    Trainer(net).step(TRIAL)
    changed = (net["input->hidden"].dense() != before).any(1)
    assert not changed[:5].any() and changed[5:].any()


def test_spikes_under_way_are_lost(engine):
    net = bio.Network(engine=engine)
    net.add("a", LIF(1))
    net.add("b", LIF(1))
    projection, record = net.connect("a", "b", weight=50.0, delay=4.0), net.record("b", "spike")
    net.run(2.0, {"a": torch.full((1,), 100.0)})
    projection.lesion()
    net.run(4.0)
    projection.unlesion()
    net.run(8.0)
    assert not record["spike"].any()
    net.run(8.0, {"a": torch.full((1,), 100.0)})
    assert record["spike"].any()


def test_lesions_are_saved_and_undone(tmp_path):
    net, other, whole = network(), network(), network()
    intact = copy.deepcopy(net.state_dict())
    net["hidden"].lesion(share=0.25)
    net["output->hidden"].lesion()
    bio.io.save_checkpoint(net, tmp_path / "net.pt")
    bio.io.load_checkpoint(other, tmp_path / "net.pt")
    assert other["hidden"].lesioned.sum() == 5 and other["output->hidden"].lesioned
    for each in (net, other):
        Trainer(each, schedule=SHORT).step(TRIAL, learn=False)
    assert_same(net, other)
    net["hidden"].unlesion()
    net["output->hidden"].unlesion()
    other.load_state_dict(intact)
    answers = []
    for each in (net, other, whole):
        bio.reset_state(each)
        answers.append(Trainer(each).predict(TRIAL)["hidden"])
    assert torch.equal(answers[0], answers[2]) and torch.equal(answers[1], answers[2])


def test_a_larger_share_includes_a_smaller():
    layer = LeabraLayer(20)
    layer.lesion(share=0.25)
    layer.lesion(share=0.5)
    assert layer.lesioned.sum() == 10


def test_a_lesion_that_makes_no_sense_changes_nothing():
    net = network()
    for kind, message, arguments in (
        (TypeError, "share=0.5", {"units": 0.5}),
        (ValueError, "from 0 to 1", {"share": 50}),
        (ValueError, "another layer", {"units": net["input"][0]}),
        (IndexError, "has shape", {"units": 9}),
    ):
        with refused(net, kind, message):
            net["hidden"].lesion(**arguments)
