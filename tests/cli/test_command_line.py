import json
import struct

import pytest
import torch

from tests.catalogue import visible_state
from torchbio._cli import main
from torchbio._cli.networks import classifier
from torchbio.io import load_digits
from torchbio.training import Trainer


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*args):
        status = main(["train", *map(str, args), "--json"])
        output = capsys.readouterr()
        if status:
            return output.err
        assert "tensorboard --logdir runs" in output.out.splitlines()[-2]
        return json.loads(output.out.splitlines()[-1])

    return run


def test_the_demo_reads_held_out_digits(train, tmp_path):
    result = train()
    assert result["accuracy"] >= 0.95
    assert result["engine"] == "fused"
    assert list((tmp_path / result["logdir"]).glob("events.*"))


@pytest.mark.parametrize("name", ["random_5x5_25", "faces", "lines_5x5x1"])
def test_a_pattern_table_is_learned(train, samples, name):
    assert train(samples / f"{name}.tsv")["error"] == 0


def test_a_csv_with_labels_is_classified(train, tmp_path):
    points = torch.randn(200, 2) + 5 * (torch.arange(200) % 2)[:, None]
    rows = [f"{x:.3f},{y:.3f},{'ab'[n % 2]}" for n, (x, y) in enumerate(points.tolist())]
    (tmp_path / "points.csv").write_text("\n".join(["x,y,label", *rows]))
    assert train("points.csv", "--epochs", 5)["accuracy"] >= 0.95


def write_idx(folder, part, images, labels):
    for kind, values in (("images-idx3", images), ("labels-idx1", labels)):
        header = struct.pack(f">HBB{values.dim()}I", 0, 8, values.dim(), *values.shape)
        (folder / f"{part}-{kind}-ubyte").write_bytes(header + values.byte().numpy().tobytes())


def test_a_folder_of_idx_files_is_classified(train, tmp_path):
    digits = load_digits()
    write_idx(tmp_path, "train", digits["input"] * 255, digits["output"])
    assert train(tmp_path, "--epochs", 2)["accuracy"] >= 0.9


def test_the_classifier_learns_the_same_on_both_engines():
    data, states = {name: x[:4] for name, x in load_digits().items()}, []
    for engine in ("torch", "fused"):
        net = classifier(data["input"], 10, 1, side=4, trials=4).double()
        net.engine, start = engine, net["hidden->output"].dense()
        Trainer(net, progress=False).fit(data)
        assert net.engine_used == engine and not torch.equal(net["hidden->output"].dense(), start)
        states.append(visible_state(net))
    torch.testing.assert_close(*states, rtol=1e-8, atol=1e-10)


def test_mistakes_end_with_a_message(train, tmp_path):
    assert "missing.tsv does not exist" in train("missing.tsv")
    assert "no train-images" in train(tmp_path)
    assert "'quantum' cannot be used" in train("--device", "quantum")
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("shape", [(1, 9), (3, 40), (64, 50)])
def test_images_of_any_shape_are_classified(train, tmp_path, shape):
    labels = torch.arange(60) % 2
    images = torch.randint(100, (60, *shape)) + 1
    images[labels == 1, :, ::2] = 255
    write_idx(tmp_path, "train", images, labels)
    assert train(tmp_path, "--epochs", 10)["accuracy"] >= 0.9


def test_images_that_cannot_be_learned_are_refused(train, tmp_path):
    labels = torch.arange(10) % 2
    write_idx(tmp_path, "train", torch.zeros(10, 8, 8), labels)
    assert "blank" in train(tmp_path)
    write_idx(tmp_path, "t10k", torch.ones(10, 8, 9), labels)
    assert "test images of (8, 9)" in train(tmp_path)
