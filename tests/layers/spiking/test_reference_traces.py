"""The built-in cells and rules against ANNarchy and Brian2."""

import copy
import json
from pathlib import Path

import pytest
import torch

import torchbio as bio
from torchbio.layers import AdEx, Izhikevich, SpikeTimes
from torchbio.synapses import FromMatrix
from validation._replay_spiking import deviations, replay
from validation.spiking import CASES

FOLDER = Path(__file__).parents[2] / "reference/spiking"


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def shortened(case):
    """The case up to a little after its first spike, and for 700 steps at most."""
    expected = case["expected"]
    firsts = [t[0] for trains in expected["spike_steps"].values() for t in trains if t]
    steps = case["n_steps"] = min(case["n_steps"], min(firsts, default=300) + 60, 700)
    for trains in expected["spike_steps"].values():
        trains[:] = [[n for n in train if n < steps] for train in trains]
    for trace in expected["traces"].values():
        trace["values"] = [row[: steps // trace["every"]] for row in trace["values"]]
    return case


@pytest.mark.parametrize("name", [path.stem for path in CASES])
def test_replays_annarchy(name, engine):
    # python -m validation.spiking takes the torch engine through the whole of each case.
    case = load(name) if engine == "fused" else shortened(load(name))
    blind = copy.deepcopy(case)
    del blind["expected"]["spike_steps"]
    for trace in blind["expected"]["traces"].values():
        del trace["values"]
    found = replay(blind, engine)
    assert found["spike_steps"].keys() == case["expected"]["spike_steps"].keys()
    same_spikes, error = deviations(case, found)
    assert same_spikes
    assert error < 1e-8


def test_the_comparison_notices_a_changed_constant():
    case = load("lif_step")
    case["populations"]["cells"]["parameters"]["C"]["value"] += 1.0
    same_spikes, error = deviations(case, replay(case, "fused"))
    assert not same_spikes and error > 1e-3


def spike_steps(layer, duration, inputs=None):
    net = bio.Network(dt=0.1).double()
    record = net.record(net.add("cells", layer), "spike")
    net.run(duration, inputs)
    return [(times / 0.1).round().long().tolist() for times in record.spike_times()]


def test_adex_presets_fire_in_the_eight_patterns():
    expected = load("adex_naud2008")["expected"]["spike_steps"]["cells"]
    found = spike_steps(AdEx.preset(8, AdEx.presets), 600.0)
    assert found[:7] == expected[:7]
    assert found[7][:10] == expected[7][:10]  # The irregular cell is chaotic.


def test_izhikevich_presets_fire_as_their_types():
    expected = load("izhikevich")["expected"]["spike_steps"]["cells"]
    current = torch.zeros(3000, 1, 5)
    current[200:] = 10.0
    found = spike_steps(Izhikevich.preset(5, Izhikevich.presets[:5]), 300.0, {"cells": current})
    assert [train[:12] for train in found] == [train[:12] for train in expected]


@pytest.mark.parametrize("model", ["IF_curr_alpha", "IF_cond_alpha", "EIF_cond_alpha_isfa_ista"])
def test_alpha_cells_match_brian2(model):
    case, expected = load(f"pynn_{model}"), load("brian2/alpha")[model]
    constants = {n: x["value"] for n, x in case["populations"]["cells"]["parameters"].items()}
    trains = [[n * 0.1 for n in train] for train in case["populations"]["input"]["spike_steps"]]
    net = bio.Network(dt=0.1).double()
    net.add("input", SpikeTimes(5, trains))
    net.add("cells", getattr(bio.layers, model)(1, method="rk4", **constants))
    for spec in case["projections"].values():
        net.connect("input", "cells", FromMatrix(spec["weights"]), target=spec["target"])
    record = net.record("cells", "spike", "v", every=expected["every"])
    net.run(300.0)
    assert len(expected["spike_steps"]) > 3
    assert (record.spike_times()[0] / 0.1).round().tolist() == expected["spike_steps"]
    # Brian2 takes the alpha functions through Runge-Kutta too, where ours are exact.
    error = (record["v"].flatten() - torch.tensor(expected["v"], dtype=torch.float64)).abs().max()
    assert error < 1e-5
