import json

from torchbio._cli import main


def test_the_report_ends_with_json(capsys):
    assert main(["check", "--device", "cpu", "--json"]) == 0
    *lines, last = capsys.readouterr().out.splitlines()
    report = json.loads(last)
    assert report["passed"] and {"torch", "torchbio", "llvmlite"} <= set(report["versions"])
    for name, result in report["comparisons"].items():
        assert (result["engine"], result["difference"] < 1e-7) == ("fused", True)
        assert any(name in line and " ok " in line for line in lines)
    assert all(milliseconds > 0 for milliseconds in report["benchmark"]["cpu"].values())


def test_a_device_that_is_not_there_is_named(capsys):
    assert main(["check", "--device", "nowhere"]) == 1
    assert "'nowhere' cannot be used" in capsys.readouterr().err
