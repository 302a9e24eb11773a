"""What a new user runs first, on the emulated GPU."""

import json
import re
from pathlib import Path

import pytest

import torchbio as bio
from tests.emulation import emulated_gpu
from tests.emulation.rig import skip_unless_available
from torchbio._cli import main
from torchbio._engine import trust

pytestmark = pytest.mark.cuda_suite


@pytest.fixture
def gpu(tmp_path, monkeypatch):
    skip_unless_available()
    monkeypatch.chdir(tmp_path)
    with emulated_gpu(checked=False) as session:
        yield session


def test_the_example_of_the_readme(gpu, monkeypatch):
    text = (Path(__file__).parents[3] / "README.md").read_text()
    code = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    few = {name: column[:30] for name, column in bio.io.load_digits().items()}
    monkeypatch.setattr(bio.io, "load_digits", lambda: few)
    namespace = {}
    exec(code.replace("Trainer(net,", "Trainer(net.cuda(),"), namespace)
    net, accuracy = namespace["net"], namespace["trainer"].history["accuracy"]
    assert (net.engine_used, net["output"].act.device) == ("fused", gpu.device)
    assert accuracy[-1] > max(accuracy[0], 0.3)


def test_the_command_line_trains(gpu, capsys):
    images, labels = (column[:60].tolist() for column in bio.io.load_digits().values())
    rows = [
        [*(x for line in image for x in line), y] for image, y in zip(images, labels, strict=True)
    ]
    lines = [[*(f"pixel{n}" for n in range(64)), "label"], *rows]
    Path("digits.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    assert main(["train", "digits.csv", "--device", "cuda", "--epochs", "2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert result["engine"] == "fused" and result["accuracy"] > 0.3
    assert gpu.counts.kernel_launches


def test_check_passes_on_a_sound_gpu_and_reports_a_faulty_one(gpu, capsys, monkeypatch):
    assert main(["check", "--json"]) == 0
    report = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert {result["engine"] for result in report["comparisons"].values()} == {"fused"}
    assert set(report["benchmark"]) == {str(gpu.device), "cpu"}
    assert "sm_80" in report["versions"]["gpu"]

    gpu.edit = lambda source: source.replace("(T)0x1p-32;", "(T)0x1p-31;")
    for verdicts, named in ((trust.verdicts, "largest difference"), ({}, "self-test")):
        monkeypatch.setattr(trust, "verdicts", verdicts)
        assert main(["check", "--device", "cuda"]) == 1
        assert re.search(f"FAILED.*{named}", capsys.readouterr().out)
