import copy
import gzip
import json

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbio as bio
from torchbio.io import FileFormatError, load_weights, read_weights, write_weights
from torchbio.layers import ExpectedActivity, LeabraLayer
from torchbio.learning import XCAL
from torchbio.synapses import AllToAll, OneToOne
from torchbio.training import Trainer

FORMATS = ["json", "json-v1", "cpp"]
CPP = """<Fmt TEXT>
<Name Tiny>
<Epoch 3>
<Lay In>
<acts_m_avg 0.3>
<acts_p_avg 0.7>
</Lay>
<Lay Out>
<acts_m_avg 0.25>
<Ug>
<UgUn 0 first unit>
<Un>
0
<Cg 0 From:In>
<Cn 3>
2 0.3 1
0 0.1 1
1 0.2 1
</Cn>
</Cg>
</Un>
</UgUn>
<UgUn 1 >
<Un>
0
<Cg 0 Fm:In>
<Cn 3>
0 0.4 1
1 0.5 1
2 0.6 1
</Cn>
</Cg>
</Un>
</UgUn>
</Ug>
</Lay>
"""
JSON = """{"Network": "Tiny", "Layers": [
 {"Layer": "In", "MetaData": {"ActMAvg": "0.3", "ActPAvg": "0.7"}, "Paths": null},
 {"Layer": "Out", "MetaData": {"ActMAvg": "0.25"}, "Units": {"Gain": [0, 0]}, "Paths": [
  {"From": "In", "MetaData": {"GScale": "1"}, "Rs": [
   {"Ri": 1, "N": 3, "Si": [0, 1, 2], "Wt": [0.4, 0.5, 0.6]},
   {"Ri": 0, "N": 3, "Si": [2, 0, 1], "Wt": [0.3, 0.1, 0.2]}]}]}]}
"""
BIASED = CPP.replace("<Un>\n0", "<Un>\n0.5", 1)
WEIGHTS = torch.tensor([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
DIAGONAL = bio.io.SavedProjection("In", torch.ones(2, 2), torch.eye(2).bool())


def tiny(senders=3, receivers=2, expected=None, names=("in", "out"), **options):
    net = bio.Network(seed=1)
    net.add(names[0], LeabraLayer(senders, role="input", expected=expected))
    net.add(names[1], LeabraLayer(receivers, role="target"))
    net.connect(*names, rule=XCAL(), name="p", **options)
    return net


def mixed(seed, engine="auto"):
    net = bio.Network(seed=seed, engine=engine)
    source = net.add("input", LeabraLayer((2, 3), role="input"))
    hidden = net.add("hidden", LeabraLayer((2, 1, 2, 3)))
    net.add("output", LeabraLayer(6, role="target"))
    net.connect("input", "hidden", rule=XCAL())
    net.connect("hidden", "hidden", AllToAll(self_connections=False), rule=XCAL(), rel=0.1)
    net.connect(source[1], hidden[1], rule=XCAL(), rel=0.5, storage="sparse")
    net.connect("hidden", "output", rule=XCAL())
    net.connect("input", "output", OneToOne(), rel=0.3)
    return net


def same_state(net, before):
    return all(torch.equal(value, before[key]) for key, value in net.state_dict().items())


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("text", [JSON, JSON.replace("Paths", "Prjns"), CPP], ids=FORMATS)
def test_loading_sets_weights_linear_weights_and_scaling_at_once(file, text, storage):
    net = tiny(storage=storage)
    assert load_weights(net, file(text)) == []
    assert torch.equal(net["p"].dense(), WEIGHTS)
    linear = 1 / (1 + ((1 - WEIGHTS) / WEIGHTS) ** (1 / 6))
    torch.testing.assert_close(net["p"].dense("linear_weight"), linear)
    assert float(net["in"].act_m_avg) == pytest.approx(0.3)
    assert float(net["out"].act_p_avg_eff) == 0.25
    assert float(net["p"].scale) == 1 / round(0.7 * 3)


@pytest.mark.parametrize(
    ("options", "effective"), [({"fixed": True}, 0.15), ({"adjust": 0.5}, 0.35)]
)
def test_expected_activity_keeps_its_settings(file, options, effective):
    net = tiny(expected=ExpectedActivity(**options))
    load_weights(net, file(JSON))
    assert float(net["in"].act_p_avg_eff) == pytest.approx(effective)


def test_the_minus_phase_average_follows_the_minus_phase(engine):
    net = tiny()
    net.engine = engine
    trainer, batch = Trainer(net), {"in": torch.ones(3), "out": torch.ones(2)}
    trainer.step(batch)
    minus = float(net["out"].act_m.mean())
    trainer.step(batch)
    assert 0.001 < minus < 0.9
    assert float(net["out"].act_m_avg) == pytest.approx((0.15 + minus) / 2)


@pytest.mark.parametrize("form", FORMATS)
def test_a_trained_network_answers_the_same_after_a_file(tmp_path, form):
    data = {"input": torch.eye(6), "output": torch.eye(6).roll(1, 0)}
    trained, fresh = mixed(1), mixed(2)
    Trainer(trained, progress=False).fit(data, epochs=3)
    Trainer(fresh, progress=False).predict(data)
    write_weights(trained, tmp_path / "w.wts.gz", format=form)
    assert gzip.decompress((tmp_path / "w.wts.gz").read_bytes())[:1] in b"{<"
    load_weights(fresh, tmp_path / "w.wts.gz")
    for name, projection in trained.projections.items():
        assert torch.equal(fresh[name].weight, projection.weight)
    answers = [Trainer(net, progress=False).predict(data)["hidden"] for net in (trained, fresh)]
    assert answers[0].max() > 0.2
    assert torch.equal(*answers)


@pytest.mark.parametrize(("form", "key"), [("json", "Paths"), ("json-v1", "Prjns")])
def test_written_json_has_emergents_layout(tmp_path, form, key):
    write_weights(tiny(weight=WEIGHTS), tmp_path / "w.wts", format=form)
    layer = json.loads((tmp_path / "w.wts").read_text())["Layers"][1]
    assert layer["MetaData"] == {"ActMAvg": "0.15", "ActPAvg": "0.15"}
    assert layer[key][0]["From"] == "in"
    assert layer[key][0]["Rs"][1] == {"Ri": 1, "N": 3, "Si": [0, 1, 2], "Wt": [0.4, 0.5, 0.6]}


def test_written_cpp_has_only_the_tags_that_cpp_emergent_expects(file):
    write_weights(tiny(weight=WEIGHTS), path := file(""), format="cpp")
    assert path.read_text().startswith(
        "<Fmt TEXT>\n<Name >\n<Epoch 0>\n<Lay in>\n<acts_m_avg 0.15>\n<acts_p_avg 0.15>\n"
        "<acts_p_avg_eff 0.15>\n<Ug>\n<UgUn 0 >\n<Un>\n0\n</Un>\n</UgUn>\n"
    )
    assert "<Cg 0 Fm:in>\n<Cn 3>\n0 0.4\n1 0.5\n2 0.6\n</Cn>\n</Cg>\n" in path.read_text()
    with pytest.warns(UserWarning, match="without .'Gain'."):
        write_weights(read_weights(file(JSON)), path, format="cpp")


def test_a_lesioned_unit_may_be_left_out_of_cpp_text(file):
    text = CPP[: CPP.index("<UgUn 0")] + CPP[CPP.index("<UgUn 1") :]
    (saved,) = read_weights(file(text)).layers["Out"].projections
    assert saved.weight.tolist() == [[0, 0, 0], [0.4, 0.5, 0.6]]


@pytest.mark.parametrize("text", [JSON, BIASED], ids=["json", "cpp"])
def test_a_file_reads_as_a_mapping_of_records_with_matrices(file, text):
    saved = read_weights(file(text))
    assert list(saved) == ["In", "Out"] and saved["Out"].metadata["ActMAvg"] == "0.25"
    assert saved["Out"].bias.tolist() == [0.5 * (text is BIASED), 0]
    (path,) = saved["Out"].projections
    assert path.sender == "In" and torch.equal(path.weight.float(), WEIGHTS) and path.mask.all()
    assert saved == read_weights(file(text))
    with pytest.raises(ValueError, match="over max_bytes"):
        read_weights(file(text), max_bytes=40)["Out"].projections[0].weight.sum()


@pytest.mark.parametrize("form", FORMATS)
def test_edited_records_are_written_and_loaded(file, form):
    records = dict(read_weights(file(CPP)))
    (path,) = records["Out"].projections
    path.weight *= 2
    path.weight[0, 0], path.mask[1, 2], records["Out"].bias = 0.9, False, [0.25, 0.0]
    write_weights(records, written := file(""), format=form)
    found = read_weights(written)["Out"]
    assert found.projections[0].weight.tolist() == [[0.9, 0.4, 0.6], [0.8, 1.0, 0]]
    assert torch.equal(found.projections[0].mask, path.mask) and found.bias.tolist() == [0.25, 0]
    load_weights(net := tiny(pattern=path.pattern(), weight=0.5), records)
    assert torch.equal(net["p"].dense(), found.projections[0].weight.float())
    path.mask = path.mask[0]
    with pytest.raises(ValueError, match="matrices of one shape"):
        write_weights(records, written)


def test_double_precision_is_kept(tmp_path):
    net, other = tiny().double(), tiny().double()
    net["p"].set_weight(torch.rand(2, 3, dtype=torch.float64))
    write_weights(net, tmp_path / "w.wts")
    load_weights(other, tmp_path / "w.wts")
    assert torch.equal(other["p"].weight, net["p"].weight)


def with_extra_projection():
    net = tiny()
    net.connect("out", "out")
    return net


@pytest.mark.parametrize("text", [JSON, CPP], ids=["json", "cpp"])
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tiny(senders=2), "'in' has 2 units, but at least 3"),
        (lambda: tiny(senders=4), "only the network has one from unit 3 to unit 0"),
        (lambda: tiny(receivers=1), "'out' has 1 units, but 2"),
        (lambda: tiny(receivers=3), "but 2 in the file|only the network has"),
        (lambda: tiny(names=("in", "outer")), "no layer 'Out'"),
        (lambda: tiny(pattern=DIAGONAL.pattern()), "only the file has one from unit 1 to unit 0"),
        (with_extra_projection, "no weights for 'out->out'"),
    ],
)
def test_a_mismatch_is_named_and_changes_nothing(file, text, build, message):
    net = build()
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(FileFormatError, match=message):
        load_weights(net, file(text))
    assert same_state(net, before)


def test_lenient_loading_says_what_it_passed_over(file):
    net = tiny(senders=4, weight=0.9)
    (note,) = load_weights(net, file(JSON), strict=False)
    assert "6 are in both" in note
    assert torch.equal(net["p"].dense(), torch.cat([WEIGHTS, torch.full((2, 1), 0.9)], 1))
    with pytest.raises(FileFormatError, match="no layer 'In'"):
        load_weights(tiny(names=("a", "b")), file(JSON), strict=False)


def test_an_interrupted_load_is_undone(file, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    net = tiny()
    before = copy.deepcopy(net.state_dict())
    monkeypatch.setattr(ExpectedActivity, "assume", interrupt)
    with pytest.raises(KeyboardInterrupt):
        load_weights(net, file(BIASED))
    assert net["out"].bias is None
    assert same_state(net, before)


def test_values_with_no_place_are_reported(file):
    with pytest.warns(UserWarning, match="scales of 'p'"):
        load_weights(tiny(), file(CPP.replace("0.3 1", "0.3 0.5")))
    with pytest.warns(UserWarning, match="'Gain' of 'out'"):
        load_weights(tiny(), file(JSON.replace("[0, 0]", "[0, 1]")))


@pytest.mark.parametrize(("given_scale", "scale"), [(1.0, 1 / 3), (0.1, 0.1)])
def test_cpp_biases_are_divided_by_the_fan_in_unless_a_scale_is_set(file, given_scale, scale):
    net = tiny()
    net["out"].bias_scale = given_scale
    load_weights(net, file(CPP))
    assert net["out"].bias is None
    load_weights(net, file(BIASED))
    assert net["out"].bias.tolist() == [0.5, 0]
    assert float(net["out"].bias_scale) == pytest.approx(scale)
    load_weights(net, file(JSON))
    assert not net["out"].bias.any()


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("scale", [1.0, 0.25])
def test_biases_act_the_same_after_a_file(file, engine, form, scale):
    net, other, data = tiny(), tiny(), {"in": torch.ones(1, 3)}
    net.engine = other.engine = engine
    net["out"].bias, net["out"].bias_scale = torch.tensor([0.3, -0.1]), scale
    before = Trainer(other, progress=False).predict(data)["out"]
    write_weights(net, path := file(""), format=form)
    load_weights(other, path)
    after, expected = (Trainer(x, progress=False).predict(data)["out"] for x in (other, net))
    assert torch.equal(after, expected)
    assert not torch.equal(after, before)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (JSON, '"N": 3, "Si": [0', '"N": 4, "Si": [0', "receiver 1 .* N = 4"),
        (JSON, "0.4, ", "", "3 senders, but 2 values"),
        (JSON, "0.4", "NaN", "no finite number"),
        (JSON, "0.4", "1e999", "no finite number"),
        (JSON, "0.4", "1e300", "not all finite in torch.float32"),
        (JSON, "0.4", '"0.4"', "no finite number"),
        (JSON, "[0, 1, 2]", "[0, 1, 1]", "a sender twice"),
        (JSON, "[0, 1, 2]", "[0, 1, -1]", "negative"),
        (JSON, "[0, 1, 2]", "[0, 1, 1.5]", "whole numbers"),
        (JSON, '"Ri": 1', '"Ri": 0', "listed twice"),
        (JSON, '"Ri": 1', '"Ri": 99999999999', "max_bytes"),
        (JSON, '"Out"', '"In"', "two layers"),
        (JSON, '"0.7"', '"0,7"', "ActPAvg of 'in' is '0,7'"),
        (JSON, "0.6]}", "0.6}", "line 5: the JSON is damaged"),
        (JSON, "null", "[" * 100_000, "nesting"),
        (JSON, JSON, '{"Net": [\n{"Input": [\n],\n},', "early weight format"),
        (JSON, JSON, '{"a": 1}', "no 'Layers'"),
        (JSON, JSON, "_H:\t$Name", "weights begin with"),
        (CPP, "TEXT>", "BINARY>\0\1", "BINARY"),
        (CPP, "1 0.2 1\n", "", "line 18: <Cn 3> of line 15 is cut short"),
        (CPP, "1 0.2 1\n", "1 0.2 1\n3 0.2 1\n", "line 19: expected a tag"),
        (CPP, "0.2", "0,2", "line 18: '0,2' is not a finite number"),
        (CPP, "</Ug>\n</Lay>\n", "", "cut short"),
        (CPP, "<UgUn 1", "<UgUn 0", "listed twice"),
        (CPP, "<UgUn 1", "<UgUn 7", "2 units, but 8 in the file"),
        (CPP, "<Cn 3>", "<Cn 99999999999>", "max_bytes"),
        (CPP, "From:In", "In", "names no sender"),
    ],
    ids=lambda value: value[:12],
)
def test_damage_is_named(file, text, old, new, message):
    with pytest.raises(FileFormatError, match=f"given.*{message}"):
        load_weights(tiny(), file(text.replace(old, new)))


@pytest.mark.parametrize("text", [JSON, CPP], ids=["json", "cpp"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_other_ways_of_saving_load_the_same(file, text, encoding):
    net = tiny()
    load_weights(
        net,
        file(
            ("\n" + text.upper().replace("NULL", "null"))
            .replace("\n", " \r\n\r\n")
            .encode(encoding)
        ),
    )
    assert torch.equal(net["p"].dense(), WEIGHTS)
    assert float(net["in"].act_p_avg) == pytest.approx(0.7)


@pytest.mark.parametrize("form", FORMATS)
@given(name=st.text() | st.sampled_from(["a>\n<Lay b", '"},{', " &#62; ", "\\", "</Lay>"]))
def test_any_name_stays_a_name(file, form, name):
    saved = read_weights(file(CPP))
    saved.name = saved.layers["Out"].projections[0].sender = saved.metadata["Epoch"] = name + "x"
    saved.layers = {name + "x": saved.layers["In"], "Out": saved.layers["Out"]}
    saved.layers["Out"].unit_names[1] = "x" + name
    write_weights(saved, path := file(""), format=form)
    assert read_weights(path) == saved


def test_a_diverged_network_does_not_replace_a_good_file(file):
    net, path = tiny(), file(JSON)
    net["p"].weight.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="out: .* NaN"):
        write_weights(net, path)
    assert path.read_text() == JSON


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("faces.wts", "json"),
        ("necker_cube.wts", "json-v1"),
        ("v1rf_rec2.wts.gz", "json"),
        ("FaceNetworkCpp.wts", "cpp"),
        ("FaceNetworkCpp.wts", "json"),
    ],
)
def test_samples_are_unchanged_by_writing(samples, tmp_path, name, form):
    saved = read_weights(samples / name)
    write_weights(saved, tmp_path / "w.wts", format=form)
    assert read_weights(tmp_path / "w.wts") == saved
    list(saved.layers.values())[-1].projections[0].weight[0] += 1e-9
    assert read_weights(tmp_path / "w.wts") != saved


def test_the_early_sample_is_refused_by_name(samples):
    with pytest.raises(FileFormatError, match="early weight format"):
        read_weights(samples / "early_go_format.wts")


def test_a_network_is_wired_and_loaded_from_a_sample_with_a_repeated_sender(samples):
    path, net = samples / "v1rf_rec2.wts.gz", bio.Network()
    for name, shape in {"LGNon": (12, 12), "LGNoff": (12, 12), "V1": (14, 14)}.items():
        net.add(name, LeabraLayer(shape))
    for saved in read_weights(path).layers["V1"].projections:
        net.connect(saved.sender, "V1", saved.pattern(), weight=0.5)
    load_weights(net, path)
    listed = json.loads(gzip.decompress(path.read_bytes()))["Layers"][2]["Paths"]
    for projection, entry in zip(net.projections.values(), listed, strict=True):
        row = entry["Rs"][17]
        assert torch.equal(projection.dense()[17, row["Si"]], torch.tensor(row["Wt"]).float())
