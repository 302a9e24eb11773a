"""What single steps cost beside the same work in one run, and Settle's gradient beside its forward pass.

python -m benchmarks.overheads

Each pair takes turns on one thread, in float32, and the best processor time of each counts.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import torch
from torch import nn
from torch.distributions import Uniform

import torchbio as bio
from torchbio.layers import LIF, LeabraLayer, LeakyIntegrator, RateSource
from torchbio.learning import XCAL
from torchbio.training import Trainer

Pair = tuple[Callable[[], object], Callable[[], object]]
_TURNS = 30


def _leabra(sizes: tuple[int, int, int], *, learns: bool) -> bio.Network:
    net = bio.Network(seed=1)
    roles = {"input": "input", "hidden": "hidden", "output": "target"}
    for (name, role), size in zip(roles.items(), sizes, strict=True):
        net.add(name, LeabraLayer(size, role=role))
    for sender, receiver, rel in (
        ("input", "hidden", 1),
        ("hidden", "output", 1),
        ("output", "hidden", 0.2),
    ):
        net.connect(sender, receiver, rel=rel, rule=XCAL() if learns else None)
    return net


def _controller() -> bio.Network:
    """20 rates in, 200 recurrent LIF cells that fire at about 60 Hz, and 4 rates out."""
    net = bio.Network(seed=1)
    net.add("input", RateSource(20))
    net.add("cells", LIF(200))
    net.add("output", LeakyIntegrator(4))
    net.connect("input", "cells", weight=Uniform(-0.02, 0.04))
    net.connect("cells", "cells", weight=Uniform(-0.1, 0.1))
    net.connect("cells", "output", weight=0.1)
    return net


def closed_loop() -> Pair:
    net, x = _controller(), torch.rand(1000, 1, 20)
    steps = list(x)
    return lambda: [net(step) and None for step in steps], lambda: net.run(1000.0, x)


def closed_loop_beside_sequential() -> Pair:
    plain, steps = (
        nn.Sequential(nn.Linear(20, 200), nn.ReLU(), nn.Linear(200, 4)),
        list(torch.rand(1000, 1, 20)),
    )
    return closed_loop()[0], lambda: [plain(step) is None for step in steps]


def own_loop() -> Pair:
    trainer = Trainer(_leabra((25, 49, 25), learns=True), progress=False)
    data = {name: (torch.rand(200, 25) < 0.24).float() for name in ("input", "output")}
    rows = [{name: column[row] for name, column in data.items()} for row in range(200)]
    return lambda: [trainer.step(row) and None for row in rows], lambda: trainer.fit(
        data, shuffle=False
    )


def settle() -> Pair:
    model = bio.Settle(_leabra((64, 100, 25), learns=False).requires_grad_())
    x, dy = (torch.rand(32, 64) < 0.2).float(), torch.randn(32, 25)
    return lambda: model(x).backward(dy), torch.no_grad()(lambda: model(x))


WORKLOADS = {
    "1,000 calls of net(inputs), over one run": closed_loop,
    "the same, over calls of an nn.Sequential": closed_loop_beside_sequential,
    "200 calls of trainer.step, over one fit": own_loop,
    "Settle forward and backward, over forward": settle,
}


def _milliseconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return 1000 * (time.process_time() - start)


def main() -> None:
    torch.set_num_threads(1)
    print("workload                                  |     ms | baseline | ratio")
    for name, make in WORKLOADS.items():
        torch.manual_seed(1)
        pair = make()
        turns = [[_milliseconds(run) for run in pair] for _ in range(_TURNS)]
        ours, baseline = map(min, zip(*turns, strict=True))
        print(f"{name:41} | {ours:6.2f} | {baseline:8.2f} | {ours / baseline:5.2f}", flush=True)


if __name__ == "__main__":
    main()
