"""The torch engine's operator calls per step, each of which is a kernel launch on a GPU.

python -m benchmarks.operators [--device D]

Views are left out, since they launch nothing. A single step runs the equations as they stand; a long
run replays a shortened transcript of them.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbio as bio

from . import leabra
from .peers.on_torchbio import WORKLOADS


class Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += not function.is_view
        return function(*args, **(kwargs or {}))


def count(run: Callable[[], object]) -> int:
    with Counter() as counter:
        run()
    return counter.calls


def networks() -> dict[str, tuple[bio.Network, dict[str, torch.Tensor] | None]]:
    made = {"leabra25": (leabra.build(25, "torch"), {"input": leabra.patterns(25, 1)["input"]})}
    for name in ("coba4k", "stdp", "rate2k"):
        fill, dt, _ = WORKLOADS[name]
        made[name] = (bio.Network(dt=dt, seed=1, engine="torch"), None)
        fill(made[name][0])
    return made


def measure(net: bio.Network, inputs: dict[str, torch.Tensor] | None) -> str:
    def run(steps: int) -> Callable[[], object]:
        return lambda: net.run(steps * net.dt, inputs)

    def seconds(steps: int) -> float:
        start = time.perf_counter()
        run(steps)()
        return time.perf_counter() - start

    run(20)()
    # Differences leave out what a run does once.
    calls = [count(run(2)) - count(run(1)), (count(run(40)) - count(run(20))) / 20]
    times = [min(seconds(4) for _ in range(9)) - min(seconds(1) for _ in range(9)), seconds(300)]
    return f"{calls[0]:12} | {calls[1]:8.0f} | {times[0] / 3 * 1000:15.2f} | {times[1] / 0.3:8.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    print("workload | calls, as is | replayed | ms a step, as is | replayed")
    for name, (net, inputs) in networks().items():
        print(f"{name:8} | {measure(net.to(device), inputs)}", flush=True)


if __name__ == "__main__":
    main()
