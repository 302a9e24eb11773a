import json

import pytest

import torchbio as bio
from torchbio.io import FileFormatError, load_weights, read_patterns
from torchbio.layers import LeabraLayer


def test_a_label_that_is_only_the_last_column_is_named(file):
    with pytest.warns(UserWarning, match="'visits', is taken as the label"):
        read_patterns(file("age,visits\n" + "0.5,1\n0.7,0\n" * 2))


def test_one_unit_of_a_pattern_is_no_label(file):
    assert list(read_patterns(file("a,Out_0,Out_1\n" + "1,0,1\n0,1,0\n" * 2))) == [
        "a",
        "Out_0",
        "Out_1",
    ]


def test_measurements_and_gaps_are_no_classes_in_silence(file):
    with pytest.raises(FileFormatError, match="'price' holds measurements"):
        read_patterns(file("x,price\n1,1.5\n2,2.5\n3,NA\n"), label="price")
    with pytest.warns(UserWarning, match="'NA' is taken as a class"):
        read_patterns(file("x,label\n1,EU\n2,NA\n"))


def test_a_semicolon_in_each_label_is_no_separator(file):
    assert read_patterns(file("x,label\n1,a;b\n2,c;d\n"))["label"] == ["a;b", "c;d"]


def test_only_a_layer_without_projections_may_be_missing_from_the_network(file):
    net = bio.Network()
    synapses = net.connect(net.add("In", LeabraLayer(1)), net.add("Out", LeabraLayer(1)))

    def weights(*senders):
        paths = [{"From": x, "Rs": [{"Ri": 0, "N": 1, "Si": [0], "Wt": [0.25]}]} for x in senders]
        layers = [{"Layer": "In"}, {"Layer": "Display"}, {"Layer": "Out", "Paths": paths}]
        return file(json.dumps({"Layers": layers}))

    with pytest.raises(FileFormatError, match="no layer 'Display'"):
        load_weights(net, weights("In", "Display"))
    with pytest.warns(UserWarning, match="'Display', which neither sends nor receives"):
        load_weights(net, weights("In"))
    assert synapses.dense().tolist() == [[0.25]]
    with pytest.raises(FileFormatError, match="none of the layers"):
        load_weights(bio.Network(), file('{"Layers": [{"Layer": "Display"}]}'))
