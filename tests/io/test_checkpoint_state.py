"""A checkpoint brings back all the carried state, or is refused and changes nothing."""

import copy

import pytest
import torch
from torch import nn

import torchbio as bio
from tests.stored.pickles import parts_called_alone, rule_called_alone
from torchbio import layers
from torchbio._core import capture
from torchbio.io import FileFormatError, load_checkpoint, save_checkpoint
from torchbio.io._checkpoints import _digest

DRIVE = {"a": torch.linspace(0.4, 0.9, 3)}


class Ramp(layers.Layer):
    output = signal = response = "r"

    def __init__(self, *counters):
        super().__init__(3)
        self.counters = counters
        for name in ("r", *counters):
            self.add_state(name)

    def step(self, s):
        for name in self.counters:
            s[name] = s[name] + 1


def spiking(delay=5.0, refractory=0.0):
    net = bio.Network(seed=1, engine="torch")
    net.add("a", layers.LIF(3))
    net.add("b", layers.LIF(3, refractory=refractory))
    net.connect("a", "b", weight=0.3, delay=delay, synapse=bio.synapses.TsodyksMarkram())
    return net


def everything(module):
    return copy.deepcopy(module.state_dict()), {n: c["state"] for n, c in capture(module).items()}


def saved(module, folder, edit=lambda carried: None):
    save_checkpoint(module, folder / "c.pt")
    stored = torch.load(folder / "c.pt")
    edit(stored["content"]["carried"])
    torch.save({**stored, "sha256": _digest(stored["content"])}, folder / "c.pt")
    return folder / "c.pt"


def assert_refused(module, path, match):
    before = everything(module)
    with pytest.raises(FileFormatError, match=match):
        load_checkpoint(module, path)
    torch.testing.assert_close(everything(module), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("counters", "match"),
    [(["_elapsed"], r"lacks Ramp\._elapsed"), (["_count", "_signal"], "_signal"), ([], "_count")],
)
def test_private_state_that_was_renamed_added_or_removed_is_refused(counters, match, tmp_path):
    old, new = Ramp("_count"), Ramp(*counters)
    for layer in (old, old, new):
        layer()
    assert_refused(new, saved(old, tmp_path), match)


@pytest.mark.parametrize("key", ["_queue", "_tick", "_seed", "synapse._relaxed_at"])
def test_a_file_without_a_piece_of_a_projections_state_is_refused(key, tmp_path):
    net, other = spiking(), spiking()
    net.run(9.0, DRIVE)
    other.run(4.0, DRIVE)
    path = saved(net, tmp_path, lambda carried: carried["projections.a->b"]["state"].pop(key))
    assert_refused(other, path, rf"lacks a->b\.{key}")


def test_a_refusal_is_undone_although_the_file_made_more_state(tmp_path):
    net, other, twin = spiking(refractory=2.0), spiking(delay=1.0), spiking(delay=1.0)
    for each in (net, other, twin):
        each.run(6.0, DRIVE)
    path = saved(net, tmp_path, lambda carried: carried["projections.a->b"]["state"].pop("_tick"))
    with pytest.raises(FileFormatError, match="_tick"):
        load_checkpoint(other, path)
    for each in (other, twin):
        each.run(9.0, DRIVE)
    assert twin["b"].v.any() and torch.equal(other["b"].v, twin["b"].v)


@pytest.mark.parametrize(("built", "then", "other"), [(5, 5, 1), (1, 1, 5), (5, 1, 1)])
def test_a_ring_of_delays_follows_the_file(built, then, other, tmp_path):
    net, other = spiking(float(built)), spiking(float(other))
    net["a->b"].delay = float(then)
    net.run(9.0, DRIVE)
    load_checkpoint(other, saved(net, tmp_path))
    for each in (net, other):
        each.run(9.0, DRIVE)
    assert net["b"].v.any() and torch.equal(net["b"].v, other["b"].v)


@pytest.mark.parametrize("called_before", [False, True])
@pytest.mark.parametrize("build", [parts_called_alone, rule_called_alone])
def test_parts_that_are_called_alone_go_on_exactly(build, called_before, tmp_path):
    (model, advance), (other, advance_other) = build(1), build(2)
    for turn in (0, 1):
        advance(turn)
    if called_before:
        advance_other(5)
    load_checkpoint(other, saved(model, tmp_path))
    results = [
        (run(2) or {}, everything(m)) for run, m in ((advance, model), (advance_other, other))
    ]
    assert results[0][1][1]
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_a_lone_part_keeps_the_step_of_its_calls(tmp_path):
    shape, other = layers.ExponentialDecay(5.0), layers.ExponentialDecay(5.0)
    shape(torch.ones(2, 3), dt=0.25)
    load_checkpoint(other, saved(shape, tmp_path))
    assert torch.equal(other(torch.ones(2, 3), dt=0.25), shape(torch.ones(2, 3), dt=0.25))


def test_a_refusal_leaves_a_lone_part_free_to_take_any_shape(tmp_path):
    model, other = (nn.ModuleList([layers.RunningAverages(), Ramp(n)]) for n in ("_a", "_b"))
    model[0](torch.ones(2, 5))
    assert_refused(other, saved(model, tmp_path), "_b")
    x = torch.rand(4, 3)
    torch.testing.assert_close(other[0](x), layers.RunningAverages()(x))


def test_a_lone_part_that_the_file_does_not_mention_restarts(tmp_path):
    """The first release saved nothing for such parts."""
    averages, x = layers.RunningAverages(), torch.rand(2, 5)
    first = [value.clone() for value in averages(x)]
    load_checkpoint(averages, saved(averages, tmp_path, dict.clear))
    torch.testing.assert_close(list(averages(x)), first)


def test_a_part_that_was_called_alone_can_still_join_a_layer(tmp_path):
    inhibition = bio.inhibition.FFFB()
    inhibition(torch.rand(2, 5), torch.rand(2, 5))
    layer = layers.LeabraLayer(4, inhibition=inhibition)
    load_checkpoint(layer, saved(layer, tmp_path))
    assert list(capture(layer)) == [""]
