"""Reads each Neuron and Synapse in a checkout of ANNarchy, and compares the numbers with ANNarchy's.

Each definition runs in float64 among three cells under a fixed drive, with a constant in the place of
each distribution. Every variable must agree to within 1e-9 of its largest value, unless the model
uses something in which docs/from-annarchy.md says that the results differ.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import os
import re
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torchbio as bio
from torchbio import equations
from torchbio.equations import _model

from ._annarchy_definitions import definitions
from ._report import Report

Case = dict[str, Any]
JOB = {"dt": 0.1, "interval": 2.5, "samples": 20}
TOLERANCE = 1e-9
BATCH = 24  # Definitions that ANNarchy compiles at once.
_NOISE = r"\b(?:Discrete)?(?:Uniform|LogNormal|Normal|Exponential|Gamma)\((?:[^()]|\([^()]*\))*\)"


def define(source: str, shared: list[str]) -> Any:
    for call in shared:
        eval(call, dict(vars(equations)))
    return eval(source, dict(vars(equations)))


def _driver(spiking: bool, names: set[str], more: str = "") -> str:
    """Cells whose variables all vary, and that fire regularly if they spike."""
    lines = [
        f"{x} = 0.6 + 0.4 * sin(0.{n + 3} * t + phase_) : init=0.5"
        for n, x in enumerate(sorted(names))
    ]
    text = "; ".join([*lines, "dclock_/dt = 0.21 + 0.0371 * phase_", more]).rstrip("; ")
    firing = ", spike='clock_ > 1.0', reset='clock_ = 0.0'" * spiking
    return f"Neuron(parameters='phase_ = 0.0', equations={text.replace('; ', chr(10))!r}{firing})"


def case_of(definition: dict[str, Any]) -> Case:
    source = re.sub(_NOISE, "(0.5)", definition["source"])
    text = source.replace("\\n", " ")
    if source.startswith("Neuron"):
        spiking = bool(re.search(r"\bspike=['\"]", text))
        found = re.findall(
            r"\bg_(exc|inh|ampa|gaba|nmda)\b" if spiking else r"\bsum\((\w+)\)", text
        )
        layers = {"cells": source, "pre": _driver(spiking, set() if spiking else {"r"})}
        projections = {target: ("pre", "cells", target, None) for target in sorted(set(found))}
    else:
        spiking = bool(re.search(r"\b(pre|post)_spike=|\bt_(pre|post)\b|event-driven", text))
        layers = {}
        for side, name in (("pre", "pre"), ("post", "cells")):
            names = set(re.findall(rf"\b{side}\.(?!sum\b)(\w+)", text)) | {"r"}
            heard = "dheard_/dt = " + ("g_exc" if spiking else "sum(exc)")
            layers[name] = _driver(spiking, names - {"r"} if spiking else names, heard)
        projections = {"synapses": ("pre", "cells", "exc", source)}
        if "pre.sum" in text:
            projections["back"] = ("cells", "pre", "exc", None)
    return {
        **definition,
        "layers": layers,
        "projections": projections,
        "phases": {"pre": [0.0, 1.0, 2.0], "cells": [0.5, 1.7, 2.9]},
        "weights": [[0.011, 0.32, 0.53], [0.24, 0.005, 0.46], [0.67, 0.18, 0.009]],
    }


def on_annarchy(python: Path, cases: list[Case]) -> list[dict[str, Any] | str]:
    """Each case's traces, or ANNarchy's complaint. A batch that fails is halved to find the cause."""
    with tempfile.TemporaryDirectory() as folder:
        job, out = Path(folder, "job.json"), Path(folder, "out.json")
        job.write_text(json.dumps({**JOB, "cases": cases}))
        path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(
            [python, "-P", Path(__file__).with_name("_annarchy_run.py"), job, out],
            cwd=folder,
            env={**os.environ, "PATH": path},
            capture_output=True,
            text=True,
        )
        if out.exists():
            return json.loads(out.read_text())
    said = done.stdout + done.stderr
    if len(cases) == 1:
        return [" ".join([*re.findall(r"error: .*", said), said[-160:]][0].split())]
    # The compiler names the populations and projections at fault, which saves most of the search.
    blamed = set()
    for kind, number in re.findall(r"(pop|proj)(\d+)\.hpp:[\d:]+ error", said):
        key = "layers" if kind == "pop" else "projections"
        blamed.add([n for n, case in enumerate(cases) for _ in case[key]][int(number)])
    if blamed:
        rest = [case for n, case in enumerate(cases) if n not in blamed]
        results = iter(on_annarchy(python, rest) if rest else ())
        return [
            on_annarchy(python, [c])[0] if n in blamed else next(results)
            for n, c in enumerate(cases)
        ]
    half = len(cases) // 2
    return on_annarchy(python, cases[:half]) + on_annarchy(python, cases[half:])


def on_torchbio(case: Case, names: list[str]) -> dict[str, torch.Tensor]:
    net, made = bio.Network(dt=JOB["dt"], engine="torch").double(), {}
    for name, source in case["layers"].items():
        phases = {"phase_": case["phases"][name]} if "phase_" in source else {}
        made[name] = net.add(name, define(source, case["shared"])(3, **phases))
    weights = torch.tensor(case["weights"], dtype=torch.float64)
    for name, (pre, post, target, source) in case["projections"].items():
        synapse = source and define(source, case["shared"])
        made[name] = net.connect(pre, post, target=target, synapse=synapse, weight=weights)
        made[name].growth = None  # ANNarchy's waits until it is started.
    traces: dict[str, list[torch.Tensor]] = {name: [] for name in names}
    for _ in range(int(JOB["samples"])):
        with contextlib.suppress(FloatingPointError):  # The values then show it.
            net.run(JOB["interval"])
        for key, trace in traces.items():
            part, name = key.split(".")
            holder = made[part] if part == "cells" else made[part].synapse
            if name in holder._stored:
                value = getattr(made[part], holder._stored[name])
                if value.numel() == 9:  # Sparse storage lists the synapses in another order.
                    value = made[part].dense(holder._stored[name])
                trace.append(value.detach().double().flatten().clone())
    return {key: torch.stack(trace) for key, trace in traces.items() if trace}


def distance(case: Case, theirs: dict[str, Any]) -> float:
    """The largest difference, as a share of the variable's largest value, until ANNarchy diverges."""
    model = getattr(define(case["layers"]["cells"], case["shared"]), "_model", None)
    if "synapses" in case["projections"]:
        model = define(case["projections"]["synapses"][3], case["shared"])._plan.model
    # An event-driven variable has a value only at spikes, and an input only within a step.
    unseen = {u.name for u in model.updates["equations"] if u.method == "event-driven"}
    names = [key for key in theirs if key.split(".")[1] not in {*unseen, *model.inputs, "g_exc"}]
    expected = {key: torch.tensor(theirs[key], dtype=torch.float64) for key in names}
    sound = torch.cat([*expected.values(), torch.zeros(20, 1)], 1).abs().lt(1e12).all(1).cumprod(0)
    worst = 0.0 if sound.any() else math.nan
    for key, ours in on_torchbio(case, names).items():
        wanted, ours = expected[key][sound.bool()], ours[sound.bool()]
        if wanted.numel():
            miss = (ours - wanted).abs().max() / wanted.abs().max().clamp(min=1e-300)
            worst = max(worst, float(miss.nan_to_num(float("inf"))))
    return worst


def verdict(case: Case, theirs: dict[str, Any] | str) -> tuple[str, object, bool]:
    if isinstance(theirs, str):
        return "ANNarchy cannot run it here", theirs, True
    miss = distance(case, theirs)
    if math.isnan(miss):
        return "ANNarchy diverges at once under this drive", miss, True
    if miss <= TOLERANCE:
        return "the same numbers", miss, True
    with mock.patch.object(_model.Model, "_write_terms_out"):
        if distance(case, theirs) <= TOLERANCE:
            return "the same numbers only with its named terms held", miss, True
    if "event-driven" in case["source"]:
        return "event-driven, where ANNarchy loses a step of decay", miss, True
    return "other numbers", miss, False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="a checkout, or parts of one")
    parser.add_argument("--python", type=Path, help="one that has ANNarchy, to compare numbers")
    parser.add_argument("--keep", type=Path, help="a file that keeps ANNarchy's numbers for reuse")
    args, report = parser.parse_args(), Report()
    warnings.simplefilter("ignore")
    found, cases = definitions(args.folders), []
    for definition in found:
        try:
            define(definition["source"], definition["shared"])
            cases.append(case_of(definition))
        except equations.EquationError as error:
            cause = str(error).splitlines()[0]
            # A name that nothing defines makes a fragment, which ANNarchy cannot compile either.
            report.check(definition["place"], cause, "a fragment", "unknown name" in cause)
    report.check("accepted", f"{len(cases)} of {len(found)}", "some", cases)
    kept = json.loads(args.keep.read_text()) if args.keep and args.keep.exists() else {}
    counts: dict[str, int] = {}
    missing = [case for case in cases if case["source"] not in kept]
    missing.sort(key=lambda case: not case["shared"])
    for start in range(0, len(missing) if args.python else 0, BATCH):
        batch = missing[start : start + BATCH]
        results = on_annarchy(args.python.absolute(), batch)
        kept |= {case["source"]: x for case, x in zip(batch, results, strict=True)}
        if args.keep:
            args.keep.write_text(json.dumps(kept))
    for case in (case for case in cases if case["source"] in kept):
        kind, measured, holds = verdict(case, kept[case["source"]])
        counts[kind] = counts.get(kind, 0) + 1
        if kind != "the same numbers":
            report.check(f"{case['place']}: {kind}", measured, "a known cause", holds)
    for kind, count in counts.items():
        report.note(kind, count)
    report.exit()


if __name__ == "__main__":
    main()
