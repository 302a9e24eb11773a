import pickle
import sys

import numpy as np
import pytest
import torch

import torchbio as bio
from torchbio.io import to_neo
from torchbio.layers import LeakyIntegrator, SpikeTimes

neo = pytest.importorskip("neo")


def recorded(**options):
    net = bio.Network(dt=0.5, seed=1)
    net.add("cue", SpikeTimes(3, [[0.0, 9.5], [], [4.0]]))
    net.add("cells", LeakyIntegrator((2, 2), tau=1.0))
    projection = net.connect("cue", "cells", weight=0.0)
    records = {
        "cue": net.record("cue", "spike", **options),
        "cells": net.record("cells", "x", every=2, **options),
        "path": net.record(projection, every=10),
    }
    net.run(10.0, {"cells": torch.arange(8.0).reshape(2, 2, 2)})
    return records


@pytest.mark.parametrize("stored", [False, True])
def test_each_row_is_a_segment_with_spike_trains_and_signals(stored):
    records = pickle.loads(pickle.dumps(recorded())) if stored else recorded()
    block = to_neo(records, units={"x": "mV"})
    assert len(block.segments) == 2
    for row, segment in enumerate(block.segments):
        trains = segment.spiketrains
        assert [train.rescale("s").magnitude.tolist() for train in trains] == [
            [0.0, pytest.approx(0.0095)],
            [],
            [0.004],
        ]
        assert (float(trains[2].t_stop), trains[2].annotations) == (
            10,
            {"source": "cue", "unit": 2},
        )
        x, weight = segment.analogsignals
        np.testing.assert_allclose(x.times.rescale("ms").magnitude, np.arange(1, 11))
        expected = (1 - 0.25 ** np.arange(1, 11))[:, None] * (4 * row + np.arange(4))
        np.testing.assert_allclose(x.rescale("V").magnitude, expected / 1000, rtol=1e-5)
        assert (weight.name, weight.shape) == ("weight", (2, 12))
    pytest.importorskip("neo.test.tools").assert_neo_object_is_compliant(block)


def test_a_bounded_recording_keeps_its_times_through_a_file_of_neo(tmp_path):
    file = neo.io.PickleIO(str(tmp_path / "block.pkl"))
    file.write_block(to_neo(recorded(limit=4)))
    segment = file.read_block().segments[0]
    assert (float(segment.spiketrains[0].t_start), len(segment.spiketrains[0])) == (8.0, 1)
    assert segment.analogsignals[0].times.magnitude.tolist() == [7, 8, 9, 10]


def test_an_empty_recording_has_empty_trains():
    net = bio.Network()
    net.add("cells", bio.layers.LIF(2))
    (segment,) = to_neo(net.record("cells", "spike", "v")).segments
    assert [len(train) for train in segment.spiketrains] == [0, 0]
    assert not segment.analogsignals


def test_mistakes_and_a_missing_package_are_explained(monkeypatch):
    records = recorded()
    with pytest.raises(ValueError, match="no trace of 'v'"):
        to_neo(records, units={"v": "mV"})
    with pytest.raises(ValueError, match="'furlongz', given for x"):
        to_neo(records, units={"x": "furlongz"})
    with pytest.raises(TypeError, match="net.record"):
        to_neo(torch.zeros(3))
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(ModuleNotFoundError, match="pip install neo"):
        to_neo(records)


def test_the_cells_of_a_view_keep_their_numbers(tmp_path):
    net = bio.Network(engine="torch")
    cells = net.add("cells", bio.layers.LIF(10, i_offset=0.5))
    record = net.record(cells[[7, 2, 5]], "spike", "v", path=tmp_path / "kept")
    net.run(20.0)
    record.stop()
    for recording in (record, bio.io.read_recording(tmp_path / "kept")):
        segment = bio.io.to_neo(recording).segments[0]
        assert [train.annotations["unit"] for train in segment.spiketrains] == [7, 2, 5]
        assert segment.analogsignals[0].array_annotations["unit"].tolist() == [7, 2, 5]
