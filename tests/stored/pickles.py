"""Whole objects that a release pickled. ``python -m tests.stored.pickles`` adds those of this one.

``pickles_<release>/NAME.tar.xz`` holds an object as ``torch.save`` and as ``pickle`` wrote it, and the
numbers that followed. The builders are those of the checkpoints and those below. The stored numbers
depend on them, so what they do must never change.
"""

import importlib
import inspect
import io
import json
import pickle
import sys
import tarfile

import torch
from torch import nn

import torchbio as bio
from tests.stored import HERE, numbers, pattern, recorded
from torchbio import layers, learning, synapses
from torchbio.inhibition import FFFB
from torchbio.training import Trainer


def parts_called_alone(seed):
    parts = {"fffb": FFFB(), "averages": layers.RunningAverages()}
    parts |= {"long": layers.LongTermAverage(), "expected": layers.ExpectedActivity()}
    model = nn.ModuleDict({**parts, "shape": layers.ExponentialDecay(5.0)}).double()

    def advance(turn):
        x = pattern(turn, 2, 5)
        results = {name: model[name](x) for name in ("long", "expected")}
        results["shape"] = model["shape"](x, dt=1.0)
        return {**results, "gi": model["fffb"](x, x / 2), "medium": model["averages"](x)[1]}

    return model, advance


def rule_called_alone(seed):
    model = nn.ModuleDict({"linear": nn.Linear(4, 3), "rule": learning.STDP(w_min=-1.0)}).double()

    def advance(turn):
        for spikes in pattern(turn, 6, 2, 7).round():
            model["rule"](model["linear"].weight, spikes[:, :4], spikes[:, 4:])

    return model, advance


def projections_called_alone(seed):
    options = {"weight": 0.5, "delay": 3 * pattern(0, 3, 4), "rule": learning.STDP()}
    model = nn.ModuleList(
        [
            synapses.Projection(4, 3, storage="sparse", **options),
            synapses.Projection(4, 3, delay=2.0, synapse=synapses.TsodyksMarkram()),
        ]
    ).double()

    def advance(turn):
        outputs = []
        for spikes in pattern(turn, 6, 2, 7).round():
            outputs += [projection(spikes[:, :4]) for projection in model]
            model[0].learn(spikes[:, :4], spikes[:, 4:])
        return {"out": torch.stack(outputs)}

    return model, advance


def converted_network(seed):
    features = (nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.ReLU(), nn.MaxPool2d(2))
    source = nn.Sequential(*features, nn.Flatten(), nn.Linear(2, 3)).double().eval()
    model = bio.Unroll(bio.to_spiking(source, pattern(0, 6, 1, 4, 4)), reset=False)

    @torch.no_grad()
    def advance(turn):
        return {"out": model(pattern(turn, 9, 2, 1, 4, 4))}

    return model, advance


def imported_graph(seed):
    net = bio.Network(seed=seed)
    net.add("input", layers.SpikeSource(3))
    net.add("cells", layers.LIF(4))
    net.connect("input", "cells", weight=pattern(0, 4, 3), delay=3.0)
    net.connect("cells", "cells", weight=pattern(1, 4, 4) - 0.5)
    model = bio.Unroll(bio.io.from_nir(bio.io.to_nir(net)), reset=False).double()

    @torch.no_grad()
    def advance(turn):
        return {"out": model(pattern(turn, 12, 2, 3).round())}

    return model, advance


def view_and_recording(seed):
    model = nn.ModuleDict({"net": bio.Network(seed=seed).double()})
    cells = model["net"].add("cells", layers.LIF(6, noise=0.1))
    model.view, model.recording = cells[[4, 1]], model["net"].record(cells, "spike", "v")

    def advance(turn):
        if not turn:
            model["net"].run(9.0, {"cells": pattern(turn, 2, 6)})
            model.recording.stop()
        return {"v": model.view.v, **recorded(model.recording)}

    return model, advance


OWN = (
    *(parts_called_alone, rule_called_alone, projections_called_alone),
    *(converted_network, imported_graph, view_and_recording),
)
NAMES = [*sorted(p.stem for p in HERE.glob("checkpoint_1/*.py")), *(f.__name__ for f in OWN)]


def build(name, seed):
    """An object, and the function that runs it on. Classes of the builder's own can be pickled."""
    torch.manual_seed(seed)
    if name in (function.__name__ for function in OWN):
        return globals()[name](seed)
    return getattr(importlib.import_module(f"tests.stored.checkpoint_1.{name}"), name)(seed)


def redirect(advance, old, new):
    """Make a builder's function run another object than the one that it was made for."""
    cells = [cell for cell in inspect.unwrap(advance).__closure__ if cell.cell_contents is old]
    assert cells
    for cell in cells:
        cell.cell_contents = new


def numbers_of(owner, results=None):
    return numbers(owner.net if isinstance(owner, Trainer) else owner, results)


def store(name, path):
    owner, advance = build(name, seed=1)
    advance(0)
    saved = io.BytesIO()
    torch.save(owner, saved)
    files = {"saved.pt": saved.getvalue(), "pickled": pickle.dumps(owner)}
    expected = {"saved": numbers_of(owner), "after": numbers_of(owner, advance(1))}
    files["expected.json"] = json.dumps(expected).encode()
    with tarfile.open(path, "x:xz") as archive:
        for key, content in files.items():
            member = tarfile.TarInfo(key)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1].isdigit():
        sys.exit("usage: python -m tests.stored.pickles RELEASE")
    folder = HERE / f"pickles_{sys.argv[1]}"
    folder.mkdir(exist_ok=True)
    for name in NAMES:
        if not (folder / f"{name}.tar.xz").exists():
            store(name, folder / f"{name}.tar.xz")
            print("added", name)
