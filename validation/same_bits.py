"""Checks that seeded runs give the same bits as on an earlier commit, on this machine.

python -m validation.same_bits [--commit C]

The runs are those of the test catalogue, on both engines, and noisy parts that are called alone.
"""

from __future__ import annotations

import argparse
import hashlib
import inspect
import json
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torchbio as bio
from benchmarks.release import RELEASE, ROOT, package_at, run_with
from tests.catalogue import CASES, visible_state
from tests.stored import pickles

from ._report import Report


def _noisy_sequence(engine: str) -> dict[str, Tensor]:
    torch.manual_seed(0)
    cells = bio.layers.LIF(37, tau=nn.Parameter(5 + torch.rand(37)), noise=0.2, refractory=2.0)
    leabra = bio.layers.LeabraLayer(37, noise=True)
    step = nn.Sequential(nn.Linear(5, 37), cells, bio.synapses.DynamicSynapse(37, delta_f=0.3))
    model = bio.Unroll(step.append(leabra), engine=engine)
    output = model(torch.rand(20, 3, 5) * 3)
    output.sum().backward()
    return {"output": output, **{name: p.grad for name, p in model.named_parameters()}}


def _runs() -> Iterator[tuple[str, dict[str, Tensor]]]:
    for engine in ("fused", "torch"):
        for name, case in CASES.items():
            for batch, dtype in ((1, torch.float32), (3, torch.float32), (2, torch.float64)):
                try:
                    net = case.build(engine, dtype)
                except AttributeError as error:
                    if not inspect.ismodule(error.obj):
                        raise
                    continue  # The earlier commit does not have one of its parts.
                case.run(net, batch)
                yield f"{name}, {engine}, batch {batch}", visible_state(net)
        yield f"a noisy sequence, {engine}", _noisy_sequence(engine)
    for builder in pickles.OWN:
        module, advance = pickles.build(builder.__name__, seed=1)
        results = advance(0) or {}
        yield builder.__name__, {**visible_state(module), **results}


def digests() -> dict[str, str]:
    torch.set_num_threads(1)
    found = {}
    for name, tensors in _runs():
        values = (torch.as_tensor(x).detach().numpy().tobytes() for x in tensors.values())
        found[name] = hashlib.sha256(b"".join(values)).hexdigest()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE, help="default: the first release")
    program = "import json, validation.same_bits as v; print(json.dumps(v.digests()))"
    with package_at(parser.parse_args().commit) as earlier:
        then, now = (json.loads(run_with(folder, program)) for folder in (earlier, ROOT))
    report, differing = Report(), [name for name in then if then[name] != now[name]]
    report.check(f"of {len(then)} runs, those that differ", differing, "none", not differing)
    report.exit()


if __name__ == "__main__":
    main()
