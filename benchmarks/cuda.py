"""What each workload asks of a GPU, counted on an emulated one, and what NVRTC makes of its kernels.

python -m benchmarks.cuda [--json] [--architecture N] [NAME ...]

Nothing here is a time. Counts are per trial for Leabra and per step otherwise, in float32, once
everything has been compiled. "launches" counts each kernel, whether the host or a graph starts it,
and each operation of torch. "from_host" counts a graph as one.
"""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Callable
from typing import Any

import torch

import torchbio as bio
from benchmarks import leabra
from benchmarks.peers.on_torchbio import WORKLOADS as CELLS
from tests.emulation import Unavailable, emulated_gpu, require_gpu
from torchbio._engine import trust
from torchbio._engine.cuda import compiler
from torchbio.training import Trainer

Run = Callable[[], int]  # Runs a workload, and returns its number of trials or steps.


def training(units: int, batch: int, trials: int) -> Callable[[Any], Run]:
    def prepare(device: torch.device) -> Run:
        net, data = leabra.build(units, "fused").to(device), leabra.patterns(units, trials * batch)
        trainer = Trainer(net, progress=False)
        trainer.fit(leabra.patterns(units, batch), batch_size=batch)
        return lambda: (trainer.fit(data, batch_size=batch), trials)[1]

    return prepare


def stepping(name: str, steps: int) -> Callable[[Any], Run]:
    def prepare(device: torch.device) -> Run:
        fill, dt, _ = CELLS[name]
        torch.manual_seed(1)
        net = bio.Network(dt=dt, seed=1, engine="fused")
        fill(net)
        if net.to(device)["cells"].sends == "spikes":
            net.record("cells", "spike")
        net.run(2 * dt)
        return lambda: round(net.run(steps * dt) / dt)

    return prepare


WORKLOADS = {
    "leabra25": training(25, 1, 200),
    "leabra25_batch256": training(25, 256, 400),
    "leabra625": training(625, 1, 400),
    "coba4k": stepping("coba4k", 500),
    "stdp": stepping("stdp", 500),
    "rate2k": stepping("rate2k", 100),
}
# Their launches are all made, but return at once. What the host does depends on no value.
TOO_SLOW_TO_EXECUTE = ("leabra25_batch256", "leabra625")


def resources(sources: set[str], architecture: int) -> dict[str, int]:
    """The most registers that any kernel takes, and the bytes that they all spill."""
    log = "".join(compiler.compile_with_log(source, architecture)[1] for source in sorted(sources))
    registers, spills = (
        [int(number) for number in re.findall(pattern, log)]
        for pattern in (r"Used (\d+) registers", r"(\d+) bytes spill (?:stores|loads)")
    )
    if not registers or len(spills) < 2 * len(registers):
        raise RuntimeError(f"NVRTC's log does not tell the registers and spills:\n{log}")
    return {"registers": max(registers), "spill_bytes": sum(spills)}


def measure(name: str, architecture: int = 80) -> dict[str, Any]:
    with emulated_gpu(checked=False) as gpu:
        trust.require(gpu.device)
        if name in TOO_SLOW_TO_EXECUTE:
            gpu.skip_stages()
        with gpu.sources() as sources:
            run = WORKLOADS[name](gpu.device)
            gpu.synchronize()
            gpu.counts.reset()
            count = run()
            gpu.synchronize()
        counts = gpu.counts
        return {
            "per": "trial" if name.startswith("leabra") else "step",
            "count": count,
            "launches": (counts.kernels + counts.torch_launches) / count,
            "from_host": counts.launches / count,
            "host_waits": counts.host_waits / count,
            **resources(sources, architecture),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--architecture", type=int, default=80, help="default: 80, for sm_80")
    parser.add_argument("--json", action="store_true", help="end with one line of JSON")
    args = parser.parse_args()
    if unknown := set(args.names) - set(WORKLOADS):
        parser.error(f"there is no workload {', '.join(sorted(unknown))}")
    try:
        require_gpu(ptx=True)
    except Unavailable as reason:
        parser.error(str(reason))
    if args.architecture not in compiler.architectures():
        parser.error(f"this NVRTC knows the architectures {compiler.architectures()}")
    print("workload          |      over | launches | from host | host waits | registers | spilled")
    results = {}
    for name in args.names or WORKLOADS:
        results[name] = row = measure(name, args.architecture)
        print(
            f"{name:17} | {row['count']:3} {row['per']:5} | {row['launches']:8.2f} |",
            f"{row['from_host']:9.2f} | {row['host_waits']:10.3f} | {row['registers']:9} |",
            f"{row['spill_bytes']:7}",
            flush=True,
        )
    if args.json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
