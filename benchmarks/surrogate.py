"""LIF networks, forward and backward, beside snnTorch, SpikingJelly and a loop in plain torch.

python -m benchmarks.surrogate [WORKLOAD ...] [--batch N ...]

For the peers, it needs ``pip install --no-deps snntorch spikingjelly loguru``. Each library runs in a
process of its own, on one thread. They take turns, and the best of all turns counts.
"""

from __future__ import annotations

import argparse
import importlib.util
import itertools
import multiprocessing
import time
import timeit
from collections.abc import Callable

import torch
from torch import nn

from benchmarks.peers import chains, recurrent

# What makes the layers and the input, the libraries, and the usual batch sizes.
WORKLOADS = {
    "feedforward": (chains.feedforward, chains.LIBRARIES, (1, 128)),
    "recurrent": (recurrent.workload, recurrent.LIBRARIES, (1, 32)),
    "convolutional": (chains.convolutional, chains.LIBRARIES, (32,)),
}


def peak_megabytes(run: Callable[[], object]) -> float:
    """The most that torch's allocator holds at once, beyond what it held before."""
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return max(itertools.accumulate(sizes)) / 2**20


def measure(library: str, batch: int, workload: str = "feedforward") -> tuple[float, ...]:
    """The best processor time in seconds, the peak memory, the loss, and the first gradient's norm."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    make, libraries, _ = WORKLOADS[workload]
    layers, x, classes = make(batch)
    labels = torch.randint(classes, (batch,))
    model, weights = libraries[library](*layers)

    def run() -> float:
        loss = nn.functional.cross_entropy(model(x).mean(0), labels)
        loss.backward()
        return loss.item()

    loss, norm = run(), weights[0].grad.norm().item()  # This also compiles what the library needs.
    times = timeit.repeat(run, timer=time.process_time, number=1, repeat=30 if batch < 16 else 8)
    return min(times), peak_megabytes(run), loss, norm


def compare(workload: str, batch: int, turns: int) -> None:
    absent = [
        name for name in ("snnTorch", "SpikingJelly") if not importlib.util.find_spec(name.lower())
    ]
    results: dict[str, tuple[float, ...]] = {}
    for library in [name for name in WORKLOADS[workload][1] if name not in absent] * turns:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found = pool.apply(measure, (library, batch, workload))
        results[library] = min(found, results.get(library, found))
    peers = [seconds for name, (seconds, *_) in results.items() if not name.startswith("torchbio")]
    print(
        f"\n{workload}, batch {batch}"
        + (f" ({' and '.join(absent)} not installed)" if absent else "")
    )
    print(
        "library              |      ms | speed over the fastest peer | peak MB |    loss | gradient"
    )
    for library, (seconds, memory, loss, norm) in results.items():
        ratio = f"{min(peers) / seconds:27.2f}" if peers else " " * 27
        print(
            f"{library:20} | {1000 * seconds:7.1f} | {ratio} | {memory:7.1f} | {loss:7.4f} | {norm:.4g}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--batch", type=int, nargs="+")
    parser.add_argument("--turns", type=int, default=2)
    args = parser.parse_args()
    if unknown := set(args.names) - set(WORKLOADS):
        parser.error(f"there is no workload {', '.join(sorted(unknown))}")
    for workload in args.names or WORKLOADS:
        for batch in args.batch or WORKLOADS[workload][2]:
            compare(workload, batch, max(args.turns, 1))


if __name__ == "__main__":
    main()
