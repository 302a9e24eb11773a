"""The torch engine waits for a device, and compiles, no more often than it must."""

import functools

import pytest
import torch

import torchbio as bio
from tests.catalogue import visible_state
from tests.devices import other_device
from torchbio.layers import LIF, LeakyIntegrator, RateSource
from torchbio.synapses import GrowthRule


@pytest.fixture
def graphs(monkeypatch):
    seen = []
    backend = lambda graph, *_, **__: seen.append(graph) or graph  # noqa: E731
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    yield seen
    torch.compiler.reset()


def chain(depth, **options):
    net = bio.Network(seed=1, engine="torch", **options)
    net.add("0", RateSource(3))
    for number in range(1, depth + 1):
        net.add(str(number), LeakyIntegrator(3, tau=2.0))
        net.connect(str(number - 1), str(number), weight=0.3)
    return net


class Diary(GrowthRule):
    def __init__(self):
        super().__init__(period=40.0)
        self.turns = []

    def before_step(self, projection):
        self.turns.append(("before", int(projection._tick)))

    def after_step(self, projection):
        self.turns.append(("after", int(projection._tick)))
        self.period = 25.0


def test_a_growth_rule_has_its_turns_without_a_wait_in_each_step():
    net = chain(1)
    growth = net.connect("1", "1", weight=0.1, growth=Diary()).growth
    with other_device() as plain:
        net.to(plain.device).run(1.0)
        plain.counts.reset()
        net.run(35.0)
        assert plain.counts.host_waits <= 10
        net.run(20.0)
    assert growth.turns == [("before", 0), ("after", 40), ("after", 50), ("before", 50)]


def test_spreading_gradients_are_compiled_once_they_have_reached_every_layer(graphs):
    def gradient(net):
        weight = net["0->1"].weight.requires_grad_()
        net.run(8.0, {"0": torch.ones(3)})
        return torch.autograd.grad(net["3"].r.sum(), weight)

    torch.testing.assert_close(gradient(chain(3, compile=True)), gradient(chain(3)))
    assert len(graphs) == 1


class Branching(LeakyIntegrator):
    def step(self, s):
        s.x = s.x + (1.0 if s.x.sum() < 2 else 0.0)


def test_an_older_torch_runs_a_step_that_it_cannot_trace(graphs, monkeypatch):
    monkeypatch.setattr("torchbio._engine.eager.compiling._TRACES_ALL", "999")
    net = bio.Network(compile=True)
    net.add("cells", Branching(1))
    with pytest.warns(RuntimeWarning, match="cannot compile this step") as caught:
        net.run(4.0)
    assert (len(caught), net["cells"].x.item()) == (1, 2.0)


def test_recorders_come_and_go_without_compiling(graphs):
    net = bio.Network(compile=True)
    net.add("cells", LIF(2, i_offset=0.05))
    net.run(3.0)
    record = net.record("cells", "v")
    net.run(3.0)
    record.stop()
    net.run(3.0)
    assert len(graphs) == 1
    torch.testing.assert_close(record["v"][:, 0, 0], 0.5 * (1 - 0.9 ** torch.arange(4, 7)))


def test_compiled_state_has_one_address_for_each_batch_size(graphs):
    nets, seen = (chain(1, compile=True), chain(1)), []
    for number, batch in enumerate((3, 1, 3, 1)):
        for net in nets:
            bio.reset_state(net)
            net["1"].x = float(number)
            net.run(1.0, {"0": torch.ones(batch, 3)})
        seen.append(nets[0]["1"].r)
        torch.testing.assert_close(*map(visible_state, nets))
    assert [x.data_ptr() for x in seen[:2]] == [x.data_ptr() for x in seen[2:]]
