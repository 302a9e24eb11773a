import matplotlib
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchbio as bio
from torchbio.layers import LIF, SpikeTimes
from torchbio.synapses import OneToOne

matplotlib.use("Agg")


@pytest.fixture
def net():
    net = bio.Network()
    net.add("$in$", SpikeTimes(2, [[1.0, 2.0, 12.0], [3.0]]))
    net.add("cells", LIF(2, tau=1e9))
    net.connect("$in$", "cells", OneToOne(), weight=[0.25, 0.5])
    net.connect("cells", "cells", weight=0.0, target="inh")
    yield net
    pyplot.close("all")


def test_recordings_are_drawn_as_they_are(net):
    spikes, cells = net.record("$in$"), net.record("cells", "spike", "v")
    weights = net.record("$in$->cells")
    net.run(15.0)
    assert bio.plot.raster(spikes).lines[0].get_xydata().tolist() == [
        [1, 0],
        [2, 0],
        [3, 1],
        [12, 0],
    ]
    assert bio.plot.rates(spikes).patches[0].get_data().values.tolist() == [150, 100]
    (line,) = bio.plot.traces(cells, units=[1]).lines
    assert line.get_ydata().tolist() == cells["v"][:, 0, 1].tolist()
    assert len(bio.plot.traces(weights).lines) == net["$in$->cells"].weight.numel()


def test_networks_are_drawn_as_they_are(net):
    shown = bio.plot.weights(net["$in$->cells"]).images[0].get_array()
    assert shown.tolist() == [[0.25, None], [None, 0.5]]
    net["cells"].v = torch.tensor([0.25, -0.5])
    assert bio.plot.activity(net["cells"], "v").images[0].get_array().tolist() == [[0.25, -0.5]]
    assert bio.plot.receptive_fields(net["$in$->cells"]).images[0].get_array().count() == 2
    ax = bio.plot.graph(net)
    ax.figure.canvas.draw()
    assert len(ax.texts) == 4


@pytest.mark.parametrize(
    ("units", "marks", "labels"),
    [
        (slice(1, None), [[1, 1], [2, 2], [3, 3]], ["1", "2", "3"]),
        (range(2, 3), [[2, 2]], ["2"]),
        ([-1, 0, 3], [[0, 1], [3, 0]], ["3", "0"]),
        (torch.tensor([[True, False], [True, False]]), [[0, 0], [2, 1]], ["0", "2"]),
    ],
)
def test_a_raster_shows_the_chosen_units_under_their_numbers(net, units, marks, labels):
    record = net.record(net.add("four", SpikeTimes(4, [[0.0], [1.0], [2.0], [3.0]])))
    net.run(10.0)
    ax = bio.plot.raster(record, units=units)
    assert ax.lines[0].get_xydata().tolist() == marks
    low, high = ax.get_ylim()
    assert [
        x.get_text() for x in ax.get_yticklabels() if low < x.get_position()[1] < high
    ] == labels


def test_groups_of_units_share_a_raster_and_have_their_own_rates(net):
    record = net.record("$in$")
    net.run(15.0)
    ax = bio.plot.raster(record, units=[0])
    assert bio.plot.raster(record, units=[1], ax=ax, color="red").get_ylim() == (-0.5, 1.5)
    assert bio.plot.rates(record, units=[0]).patches[0].get_data().values.tolist() == [200, 200]
    for units, cause in (([2], "below 2"), ([0.5], "below 2"), ([True], "mask"), ([], "none")):
        for plot in (bio.plot.raster, bio.plot.rates, bio.plot.traces):
            with pytest.raises(ValueError, match=cause):
                plot(record, units=units)


def test_activity_takes_values_and_views(net):
    def shown(*args):
        return bio.plot.activity(*args).images[0].get_array().tolist()

    values = torch.arange(8.0, requires_grad=True).reshape(2, 2, 2)
    assert shown(values) == [[0, 1, None, 4, 5], [2, 3, None, 6, 7]]
    assert shown(values[0, 1]) == shown(values[0, 1].detach().numpy()) == [[2, 3]]
    net["cells"].v = torch.tensor([0.25, -0.5])
    assert shown(net["cells"][1:], "v") == [[-0.5]]
    with pytest.raises(ValueError, match="empty"):
        shown(torch.zeros(0, 3))
    with pytest.raises(TypeError, match="source"):
        shown("cells")


def test_a_plot_says_which_way_up_it_is_and_what_it_leaves_out():
    net = bio.Network(engine="torch")
    cells = net.add("cells", bio.layers.LIF(37, i_offset=0.5))
    synapses, record = net.connect(cells, cells, weight=0.0), net.record(cells[5:], "v", "spike")
    net.run(20.0, {"cells": torch.zeros(2, 37)})
    ax = bio.plot.traces(record, ax=Figure().subplots())
    assert ax.get_title("right") == "the first 10 of 32; choose with units=, row 0 of a batch of 2"
    ax = bio.plot.raster(record, ax=Figure().subplots())
    assert set(ax.lines[0].get_ydata()) == set(range(5, 37))
    ax = bio.plot.activity(torch.zeros(9, 2, 2), ax=Figure().subplots(), origin="lower")
    assert ax.get_xlabel() == "the first 8 of 9 patterns" and not ax.yaxis_inverted()
    assert (ax.get_yticks().tolist(), ax.get_yticklabels()[0].get_text()) == ([0], "row 0")
    ax = bio.plot.receptive_fields(synapses, most=4, ax=Figure().subplots())
    assert ax.get_xlabel() == "the first 4 of 37 receivers"
    assert not bio.plot.weights(synapses, ax=Figure().subplots(), origin="lower").yaxis_inverted()
