"""Large networks on the fused engine: the gain from more threads, and the use of the memory's bandwidth.

python -m benchmarks.hardware [--workloads NAME ...] [--threads N]

A workload's traffic is the least that its algorithm must read and write, counted from its own
activity. Beside it stands the rate at which torch streams an array of the network's size, read only
or read and written, whichever is the faster.
"""

from __future__ import annotations

import argparse
import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

import torchbio as bio
from torchbio.training import Hook, Trainer

from . import leabra
from .peers.on_torchbio import coba, rate

WORD = 4


@dataclass
class Workload:
    net: bio.Network
    run: Callable[[], object]
    traffic: float  # Bytes in one run.
    prepare: Callable[[], object] = lambda: None


class LeabraTraffic(Hook):
    """A changed activation reads a row of weights. A sender that learns rewrites three rows."""

    def __init__(self) -> None:
        self.words, self.sent = 0, {}

    def on_trial_start(self, trainer: Trainer) -> None:
        self.sent = dict.fromkeys(trainer.net.projections, 0.0)

    def on_cycle_end(self, trainer: Trainer) -> None:
        for name, projection in trainer.net.projections.items():
            sent = projection.sender.sent.clone()
            self.words += int((sent != self.sent[name]).sum()) * projection.receiver.size
            self.sent[name] = sent

    def on_trial_end(self, trainer: Trainer) -> None:
        for projection in trainer.net.projections.values():
            active = torch.maximum(projection.sender.avg_s, projection.sender.avg_m)
            self.words += (
                6 * int((active >= projection.quiet_below).sum()) * projection.receiver.size
            )


def leabra_workload(units: int) -> Workload:
    epochs, count, _ = leabra.WORKLOADS[units]
    net, data, hook = leabra.build(units, "fused"), leabra.patterns(units, count), LeabraTraffic()
    untrained = copy.deepcopy(net.state_dict())

    def prepare() -> None:
        net.load_state_dict(untrained)
        bio.reset_state(net)

    def fit(*hooks: Hook) -> None:
        Trainer(net, hooks, progress=False).fit(data, epochs)

    fit(hook)
    return Workload(net, fit, hook.words * WORD, prepare)


def coba_workload(size: int, steps: int) -> Workload:
    """A cell rewrites four variables, and writes and reads its spike. A synapse is two words."""
    net = bio.Network(dt=0.1, seed=1, engine="fused")
    coba(net, size)
    net.run(50.0)
    record = net.record("cells", "spike")
    net.run(steps * net.dt)
    spikes = float(record.rates().sum()) * steps * net.dt / 1000
    record.stop()
    return Workload(
        net, partial(net.run, steps * net.dt), (10 * size * steps + 160 * spikes) * WORD
    )


def rate_workload(size: int, steps: int) -> Workload:
    net = bio.Network(seed=1, engine="fused")
    rate(net, size)
    return Workload(net, partial(net.run, steps), size * size * steps * WORD)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "leabra1024": partial(leabra_workload, 1024),
    "leabra2025": partial(leabra_workload, 2025),
    "coba40k": partial(coba_workload, 40_000, 10_000),
    "coba400k": partial(coba_workload, 400_000, 1000),
    "rate2k": partial(rate_workload, 2000, 2000),
    "rate8k": partial(rate_workload, 8000, 100),
}


def seconds(run: Callable[[], object], prepare: Callable[[], object] = lambda: None) -> float:
    best = torch.inf
    for _ in range(4):
        prepare()
        start = time.perf_counter()
        run()
        best = min(best, time.perf_counter() - start)
    return best


def bandwidth(size: int) -> float:
    array = torch.ones(size // WORD)
    return max(size / seconds(array.sum), 2 * size / seconds(array.neg_))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    print(
        f"workload   |    MB | seconds |  GB/s | torch's | share | {args.threads} threads | torch's"
    )
    for name in args.workloads:
        torch.set_num_threads(1)
        torch.manual_seed(1)
        work = WORKLOADS[name]()
        size = sum(t.nbytes for t in (*work.net.parameters(), *work.net.buffers()))
        alone, limit = seconds(work.run, work.prepare), bandwidth(size)
        torch.set_num_threads(args.threads)
        gain, limit_gain = alone / seconds(work.run, work.prepare), bandwidth(size) / limit
        ours = work.traffic / alone
        print(
            f"{name:10} | {size / 1e6:5.0f} | {alone:7.3f} | {ours / 1e9:5.1f} | {limit / 1e9:7.1f} | "
            f"{ours / limit:5.0%} | {gain:9.2f} | {limit_gain:7.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
