"""Traces of emer/leabra v1.2.10, within the tolerances that an independent implementation meets."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from validation._replay_leabra import replay

CASES = sorted((Path(__file__).parents[2] / "reference" / "leabra").glob("*.json"))
TOLERANCES = {"ge": 1e-4, "gi": 1e-4, "vm": 1e-4, "weight": 5e-5, "scale": 1e-6, "trial": 0}


def assert_close(got, expected, key=""):
    if isinstance(expected, dict):
        assert got.keys() == expected.keys()
        for name in expected:
            assert_close(got[name], expected[name], name)
    elif key in ("cycles", "trials", "weights", "projections"):
        for ours, theirs in zip(got, expected, strict=True):
            assert_close(ours, theirs, "weight")
    else:
        ours, theirs = (torch.tensor(x, dtype=torch.float64) for x in (got, expected))
        torch.testing.assert_close(ours, theirs, rtol=0, atol=TOLERANCES.get(key, 5e-4))


@pytest.mark.parametrize(
    ("engine", "storage"), [("torch", "auto"), ("fused", "dense"), ("fused", "sparse")]
)
@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_case_replays(path, engine, storage):
    case = json.loads(path.read_text())
    expected = case.pop("expected")
    assert_close(replay(case, engine, storage), expected)


def test_the_script_prints_the_same_as_json():
    command = [sys.executable, "-m", "validation.replay", CASES[0], "--engine", "fused"]
    output = subprocess.run(command, capture_output=True, check=True, cwd=CASES[0].parents[3])
    assert_close(json.loads(output.stdout), json.loads(CASES[0].read_text())["expected"])
