import copy
import pickle

import pytest
import torch

import torchbio as bio
from tests.catalogue import visible_state
from torchbio._core import sampling
from torchbio.layers import Layer
from torchbio.synapses import SynapseModel


class Metronome(Layer):
    """Unit i counts the steps, and spikes in every (i + 2)-th."""

    output = signal = response = "spike"
    sends = "spikes"

    def __init__(self, size):
        super().__init__(size)
        self.add_state("spike")
        self.add_state("clock")

    def step(self, s):
        s.clock = s.clock + 1 + (0 if s.ext is None else s.ext)
        s.spike = (s.step + 1) % (s.index() + 2) == 0


class Fading(SynapseModel):
    def __init__(self):
        super().__init__()
        self.add_state("trace")

    def relax(self, s, elapsed):
        s.trace = s.trace * torch.exp(-elapsed / 4)

    def on_pre(self, s):
        s.trace = s.trace + 1


@pytest.fixture
def net(engine, monkeypatch):
    monkeypatch.setattr(sampling, "_BUFFER_BYTES", 256)  # So that buffers fill many times.
    net = bio.Network(dt=0.5, engine=engine)
    net.add("cells", Metronome(20))
    return net


def test_traces_and_spikes_are_those_of_each_step(net):
    record = net.record("cells", "spike", "clock")
    net.run(10.0)
    net.run(10.0)
    steps = torch.arange(1, 41)
    assert torch.equal(record["clock"], steps.float()[:, None, None].expand(40, 1, 20))
    assert torch.equal(record["spike"][:, 0].bool(), steps[:, None] % torch.arange(2, 22) == 0)
    assert torch.equal(record.times, steps.double() / 2)
    assert record.spike_times()[8].tolist() == [4.5, 9.5, 14.5, 19.5]
    assert record.rates()[0, 0] == 1000


@pytest.mark.parametrize("index", [slice(3, 7), [9, 2, 5]])
def test_a_view_records_its_own_units_of_each_row(net, index):
    whole, part = (net.record(x, "spike", "clock") for x in (net["cells"], net["cells"][index]))
    net.run(15.0, {"cells": torch.rand(3, 20)})
    for name in ("spike", "clock"):
        assert torch.equal(part[name], whole[name][:, :, index])
    assert len(part.spike_times(row=2)) == part.shape[0]


def test_thinning_loses_no_spike_and_a_limit_keeps_the_latest(net):
    thinned = net.record("cells", "clock", "spike", every=4)
    bounded = net.record("cells", "clock", "spike", every=2, limit=3)
    net.run(50.5)
    assert thinned["clock"][:, 0, 0].tolist() == list(range(4, 101, 4))
    assert thinned["spike"][:, 0, 0].tolist() == [2] * 25
    assert bounded["clock"][:, 0, 0].tolist() == [96, 98, 100]
    assert bounded.spike_times()[0].tolist() == [47.5, 48.5, 49.5]
    assert len(bounded._chunks["clock"]) <= 3


def test_clear_and_stop(net):
    record = net.record("cells", "clock")
    net.run(2.0)
    record.clear()
    assert len(record["clock"]) == 0
    net.run(1.0)
    record.stop()
    net.run(1.0)
    assert record["clock"][:, 0, 0].tolist() == [5, 6]
    assert record.times.tolist() == [2.5, 3.0]
    assert torch.equal(pickle.loads(pickle.dumps(record))["clock"], record["clock"])


def test_a_streamed_recording_opens_from_its_folder(net, tmp_path):
    kept = net.record("cells", "spike", "clock")
    net.record("cells", "spike", "clock", path=tmp_path / "run")
    net.run(20.0)
    opened = bio.io.read_recording(tmp_path / "run")
    assert all(torch.equal(opened[name], kept[name]) for name in ("spike", "clock"))
    with pytest.raises(FileExistsError):
        net.record("cells", path=tmp_path / "run")
    (tmp_path / "run" / "000000.pt").write_bytes(b"cut")
    with pytest.raises(bio.io.FileFormatError, match="damaged"):
        bio.io.read_recording(tmp_path / "run")


def test_a_smaller_batch_is_padded(net):
    record = net.record("cells", "clock")
    net.run(0.5, batch_size=2)
    bio.reset_state(net)
    net.run(0.5, batch_size=1)
    assert record["clock"][:, :, 0].isnan().tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_event_driven_state_is_recorded_as_it_is_now_and_recording_changes_no_bit(net, storage):
    cells = net["cells"]
    weights = torch.rand(3, 2)
    synapses = net.connect(cells[:2], cells[:3], weight=weights, synapse=Fading(), storage=storage)
    twin = copy.deepcopy(net)
    record = net.record(synapses, "trace", "weight", every=2)
    net.run(4.0)
    twin.run(4.0)
    torch.testing.assert_close(visible_state(net), visible_state(twin), rtol=0, atol=0)
    # Sender 1 spikes in steps 2 and 5, so its spikes arrive at 1.5 and 3 ms.
    ages = record.times[:, None] - torch.tensor([1.5, 3.0])
    expected = (torch.exp(-ages / 4) * (ages > 0)).sum(1).float()
    torch.testing.assert_close(record["trace"].flatten(1)[:, -1], expected)
    assert torch.equal(record["weight"][-1], synapses.weight)


def test_until_stops_at_the_first_spike_or_at_any_condition(net):
    assert net.run(50.0, until="spike") == 1.0
    assert net.run(50.0, until=net["cells"][9:]) == 4.5
    assert net.run(50.0, until=lambda net: net["cells"].clock >= 20) == 4.5
    assert net.run(3.0, until=lambda: False) == 3.0
    assert net.time == 13.0


def test_mistakes_are_named(net):
    with pytest.raises(AttributeError, match="Did you mean 'clock'"):
        net.record("cells", "clok")
    with pytest.raises(ValueError, match="number of steps"):
        net.record("cells", every=0.5)
    with pytest.raises(ValueError, match="No spikes were recorded"):
        net.record("cells", "clock").spike_times()


def test_a_pause_leaves_a_gap_in_the_times(net, tmp_path):
    record = net.record("cells", "clock", "spike", path=tmp_path)
    for action in (record.pause, record.resume, record.stop):
        for _ in range(6):  # That is enough steps for a shortcut to be taken.
            net()
        action()
    steps = [*range(1, 7), *range(13, 19)]
    for each in (record, bio.io.read_recording(tmp_path), pickle.loads(pickle.dumps(record))):
        assert each["clock"][:, 0, 0].tolist() == steps == (2 * each.times).tolist()
        assert each.spike_times()[0].tolist() == [0.5, 1.5, 2.5, 6.5, 7.5, 8.5]
        assert each.rates()[0, 0] == 1000 and each.span == (0, 9)
        assert [part.span for part in each.stretches()] == [(0, 3), (6, 9)]
    with pytest.raises(RuntimeError, match="stopped"):
        record.resume()


def test_times_follow_a_checkpoint(net, tmp_path):
    twin = copy.deepcopy(net)
    twin.run(5.0)
    bio.io.save_checkpoint(twin, tmp_path / "net.pt")
    record = net.record("cells", "clock")
    net.run(1.0)
    bio.io.load_checkpoint(net, tmp_path / "net.pt")
    net.run(1.0)
    assert (2 * record.times).tolist() == record["clock"][:, 0, 0].tolist() == [1, 2, 11, 12]


def test_rows_count_only_while_they_exist_and_are_not_padded_without_bound(net):
    record = net.record("cells", "spike", "clock")
    net.run(110.0)
    bio.reset_state(net)
    net.run(1.0, batch_size=1000)
    assert record.rates()[:, 0].tolist() == pytest.approx([1000] * 1000)
    with pytest.raises(ValueError, match="stretches"):
        record["clock"]
    assert [part["clock"].shape[:2] for part in record.stretches()] == [(220, 1), (2, 1000)]
