import json

import numpy as np
import pytest
import torch
from PIL import Image

from torchbio._cli import main
from torchbio._cli.codes import code_features
from torchbio._cli.examples import Wish
from torchbio._cli.tasks import read_data


def read(path, *targets, task=None):
    wish = Wish(list(targets), task)
    return read_data(path, wish), " ".join(wish.notes)


@pytest.fixture
def table(tmp_path):
    def save(*lines):
        (tmp_path / "table.csv").write_text("\n".join(lines))
        return tmp_path / "table.csv"

    return save


def test_a_number_is_predicted_in_its_own_units(table, tmp_path, capsys):
    rows = [f"{a},{b},{100 + 900 * a}" for a, b in np.random.default_rng(0).random((150, 2))]
    path = table("size,age,price", *rows, "0.5,,550.5", "0.5,0.5,NA")
    assert (
        main(["train", str(path), "--epochs", "10", "--json", "--logdir", str(tmp_path / "r")]) == 0
    )
    out = capsys.readouterr().out
    result = json.loads(out.splitlines()[-1])
    # Guessing the mean misses by 900 / sqrt(12) = 260.
    assert result["r2"] > 0.8 and 1 < result["rmse"] < 130 and "accuracy" not in result
    for said in (
        "column 'price'",
        "as numbers",
        "Left out 1 rows",
        "(NA)",
        "1 of the inputs' values",
    ):
        assert said in out


def test_the_target_is_the_one_that_is_named(table):
    path = table("id,x,colour,label,note", *["1,0.5,1,0,a", "2,0.7,0,2,b"] * 5)
    data, said = read(path, "COLOUR")
    assert data.outputs[:2].tolist() == [1, 0] and data.inputs[:2].tolist() == [[0.5, 0], [0.7, 2]]
    assert "Not used as input: 'id', 'note'" in said
    assert "The target is the column 'label'" in read(path)[1]
    assert read(path, "label", task="regress")[0].outputs[:2].tolist() == [[0.0], [2.0]]
    assert read(path, "x", "label")[0].outputs[1].tolist() == [0.7, 2]
    for targets, cause in ((["colr"], "Did you mean 'colour'"), (["note", "x"], "only one column")):
        with pytest.raises(ValueError, match=cause):
            read(path, *targets)


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        (list(range(40)) * 5, False),
        (range(40), True),
        (list(range(0, 400, 10)) * 5, True),
        ([1, 2, "many"] * 3, False),
    ],
)
def test_whole_numbers_are_classes_only_if_they_look_it(table, values, numbers):
    data, _ = read(table("x,y", *(f"{n}.5,{y}" for n, y in enumerate(values))), "y")
    assert data.outputs.is_floating_point() == numbers


def test_a_word_among_measurements_is_an_error(table):
    with pytest.raises(ValueError, match="line 4: under 'y', 'about 3'"):
        read(table("x,y", "1,1.5", "2,2.5", "3,about 3"), "y")


def test_numbered_columns_are_patterns(table):
    path = table("In_10,In_2,Out_0,Out_1", *["1,0,0,1", "0,1,1,0"] * 3)
    data, _ = read(path)
    assert data.inputs["In"][0].tolist() == [0, 1] == data.targets["Out"][0].tolist()
    assert list(read(path, "in")[0].targets) == ["In"]


def test_a_missing_feature_is_silent_and_leaves_the_range_alone():
    features = torch.tensor([[0.0], [torch.nan], [2.0]])
    coded = code_features(features, features)[:, 0]
    assert coded[0, 0] == coded[2, -1] == 1 and not coded[1].any()


def test_arrays_are_found_by_their_names(tmp_path):
    path, x, y = tmp_path / "data.npz", np.arange(10 * 48).reshape(10, 4, 4, 3), np.arange(10) % 2
    hot = np.eye(2)[y]
    np.savez(
        path, test_labels=hot[8:], test_images=x[8:], train_images=x[:8], train_labels=hot[:8], z=y
    )
    data, said = read(path)
    assert data.tests == 2 and data.outputs.tolist() == y.tolist()
    assert data.inputs.tolist() == x.mean(3).tolist()
    assert "one-hot" in said and "grey" in said and "Not used: 'z'" in said
    np.savez(path, x[:, 0, 0], np.array(["b", "a"])[y])
    assert read(path)[0].outputs.tolist() == (1 - y).tolist()
    np.save(tmp_path / "m.npy", np.column_stack([y, x[:, 0, 0] / 7]))
    assert read(tmp_path / "m.npy", "0")[0].outputs.tolist() == y.tolist()
    for arrays, cause in (
        ({"x": x, "y": y[1:]}, "one target for each"),
        ({"x": [{}]}, "Python objects"),
    ):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=cause):
            read(path)


def test_pictures_of_any_kind_are_read_by_folder(tmp_path):
    pictures = {
        "train/car/a.PNG": Image.new("I;16", (4, 3), 1000),
        "train/car/more/b.bmp": Image.new("RGB", (8, 8), (9, 9, 9)),
        "train/train/c.png": Image.new("RGBA", (4, 3), (0, 0, 0, 0)),
        "val/train/d.gif": Image.new("L", (4, 3), 7),
    }
    for name, picture in pictures.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        picture.save(tmp_path / name)
    for name in ("train/car/._a.png", "train/car/notes.txt"):
        (tmp_path / name).write_text("no picture")
    data, said = read(tmp_path)
    assert data.outputs.tolist() == [0, 0, 1, 1] and data.tests == 1
    torch.testing.assert_close(
        data.inputs, torch.tensor([1000.0, 9, 255, 7])[:, None, None].expand(4, 3, 4)
    )
    assert "notes.txt" in said and "4 by 3" in said
    assert read(tmp_path / "train")[0].outputs.tolist() == [0, 0, 1]
    (tmp_path / "train/car/e.jpg").write_text("no picture")
    with pytest.raises(ValueError, match="e.jpg cannot be read"):
        read(tmp_path)
