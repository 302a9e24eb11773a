"""Every way to take a step follows the one order that ``STEP`` states."""

import pytest
import torch

import torchbio as bio
from torchbio.layers import Layer
from torchbio.learning import Rule
from torchbio.synapses import GrowthRule, Projection, SynapseModel


@pytest.fixture
def events():
    return []


def noting(base, events, *methods, **members):
    """A subclass whose methods do nothing but note that they were called."""
    for method in methods:
        members[method] = lambda *_, note=f"{base.__name__}.{method}": events.append(note)
    return type("Noting", (base,), members)


def cells(events):
    layer = noting(Layer, events, "emit", "step", output="x", signal="x", sends="spikes")(2)
    layer.add_state("x")
    return layer


def parts(events):
    return {
        "synapse": noting(SynapseModel, events, "transmit", "step")(),
        "rule": noting(Rule, events, "on_pre", "step", "on_post")(),
        "growth": noting(GrowthRule, events, "before_step", "step", "after_step")(),
    }


def test_a_network_runs_each_point_for_all_before_the_next(events):
    net = bio.Network(engine="torch")
    net.connect(net.add("a", cells(events)), net.add("b", cells(events)), **parts(events))
    net()
    assert events == [
        "GrowthRule.before_step",
        *("Layer.emit", "Layer.emit", "SynapseModel.transmit", "Rule.on_pre"),
        *("Layer.step", "Layer.step"),
        *("SynapseModel.step", "Rule.step", "GrowthRule.step", "Rule.on_post"),
        "GrowthRule.after_step",
    ]


def test_a_layer_alone_takes_its_own_share_of_the_step(events):
    cells(events)()
    assert events == ["Layer.emit", "Layer.step"]


def test_a_projection_alone_transmits_when_called_and_learns_when_asked(events):
    projection = Projection(2, 2, **parts(events))
    projection(torch.ones(2))
    assert events == ["SynapseModel.transmit", "SynapseModel.step"]
    events.clear()
    projection.learn(torch.ones(2), torch.ones(2))
    assert events == [
        *("GrowthRule.before_step", "Rule.on_pre", "Rule.step", "Rule.on_post"),
        *("GrowthRule.step", "GrowthRule.after_step"),
    ]


def test_unroll_respects_a_lone_synapses_own_forward():
    class Doubled(bio.synapses.DynamicSynapse):
        def forward(self, spikes):
            return 2 * super().forward(spikes)

    kinds, spikes = (bio.synapses.DynamicSynapse, Doubled), torch.ones(4, 1, 2)
    plain, doubled = (bio.Unroll(kind(2, delta_f=0.3))(spikes) for kind in kinds)
    assert plain.any()
    torch.testing.assert_close(doubled, 2 * plain)
