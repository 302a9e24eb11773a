"""Runs cases on ANNarchy, in a Python that has it: ``python _annarchy_run.py CASES.json OUT.json``."""

import json
import sys
import tempfile
from pathlib import Path

import ANNarchy as ann
import numpy as np


def build(net, case):
    """The objects whose variables are compared, by the names that the case gives them."""
    made = {name: net.create(3, eval(text, vars(ann))) for name, text in case["layers"].items()}
    for name, layer in made.items():
        if "phase_" in layer.attributes:
            layer.phase_ = np.array(case["phases"][name])
    for name, (pre, post, target, text) in case["projections"].items():
        made[name] = net.connect(made[pre], made[post], target, text and eval(text, vars(ann)))
        made[name].from_matrix(np.array(case["weights"]))
    return made


def main(source, destination):
    job = json.loads(Path(source).read_text())
    for call in {call for case in job["cases"] for call in case["shared"]}:
        eval(call, vars(ann))
    net = ann.Network(dt=job["dt"])
    built = [build(net, case) for case in job["cases"]]
    with tempfile.TemporaryDirectory() as folder:
        net.compile(directory=folder, silent=True)
        traces = [{} for _ in built]
        for _ in range(job["samples"]):
            net.simulate(job["interval"])
            for made, trace in zip(built, traces, strict=True):
                for part in {"cells", "synapses"} & made.keys():
                    for name in made[part].variables:
                        value = np.array(getattr(made[part], name), float)
                        trace.setdefault(f"{part}.{name}", []).append(value.ravel().tolist())
    Path(destination).write_text(json.dumps(traces))


if __name__ == "__main__":
    main(*sys.argv[1:])
