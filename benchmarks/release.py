"""Times each benchmark's workload on this checkout and on an earlier commit, in turns.

python -m benchmarks.release [--commit C] [--repeats N] [NAME ...]
"""

from __future__ import annotations

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "3ad4db2465a926a4ede9feee8a142875882539a6"
LIMIT = 1.05

_START = """
import time, torch
torch.set_num_threads(1)
def timed(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start
"""
_LEABRA = """
from benchmarks.leabra import WORKLOADS, time_ours
epochs, count = WORKLOADS[{0}][:2] if {1!r} == "fused" else (1, 10)
print(min(time_ours({0}, {1!r}, epochs, count, "cpu")[0] for _ in range(3)) / 1000)
"""
_SPIKING = """
from benchmarks.peers.on_torchbio import measure
print(min(measure({0!r}, torch.float32)["seconds"] for _ in range(2)))
"""
_TEXT = """
from benchmarks.equations import measure
print(measure({0!r})[1][0])
"""
_SURROGATE = """
from benchmarks.surrogate import measure
print(measure("torchbio", {0})[0])
"""
_DIEHL_COOK = """
from torchbio.models import DiehlCookNetwork
torch.manual_seed(1)
model, images = DiehlCookNetwork(seed=1), torch.rand(200, 28, 28) ** 4
model.fit(images[:1])
print(min(timed(lambda: model.fit(images, shuffle=False)) for _ in range(2)))
"""
_DEVELOPING = """
from torchbio.models import DevelopingNetwork
DevelopingNetwork((2, 3, 3), {0!r}).develop(3)
print(timed(lambda: DevelopingNetwork((10, 20, 20), {0!r}, seed=1).run(900)))
"""
_SCALE = """
from benchmarks.scale import measure
print(sum(map(float, measure(100_000).split("|")[2:5])))
"""
_FIRST_TRIAL = """
import os, tempfile
empty = tempfile.TemporaryDirectory()
os.environ.update({{"TORCHBIO_CACHE": empty.name}} if {0} else {{}})
def first_trial():
    from benchmarks.leabra import Trainer, build, patterns
    Trainer(build(100, "fused"), progress=False).fit(patterns(100, 1))
print(timed(first_trial))
"""
# Each program prints a time in seconds.
PROGRAMS = {
    **{f"leabra{units}": _LEABRA.format(units, "fused") for units in (25, 100, 625, 1024, 2025)},
    "leabra25_torch": _LEABRA.format(25, "torch"),
    **{name: _SPIKING.format(name) for name in ("coba4k", "coba40k", "stdp", "rate2k")},
    **{f"{name}_text": _TEXT.format(name) for name in ("coba4k", "stdp")},
    **{f"surrogate{batch}": _SURROGATE.format(batch) for batch in (1, 128)},
    "diehl_cook": _DIEHL_COOK,
    **{f"developing_{preset}": _DEVELOPING.format(preset) for preset in ("source", "paper")},
    "scale100k": _SCALE,
    "start_cold": _FIRST_TRIAL.format(True),
    "start_warm": _FIRST_TRIAL.format(False),
}


@contextmanager
def package_at(commit: str) -> Iterator[Path]:
    """A temporary folder that holds the package as it was at a commit."""
    command = ["git", "archive", commit, "torchbio"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(f"git cannot give commit {commit}: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def run_with(folder: Path, program: str) -> str:
    """What a program prints when it imports torchbio from a folder, and all else from here."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PROGRAMS)}")
    parser.add_argument("--commit", default=RELEASE, help="default: the first release")
    parser.add_argument("--repeats", type=int, default=5, help="the fastest of these counts")
    args = parser.parse_args()
    if unknown := set(args.names) - set(PROGRAMS):
        parser.error(f"there is no workload {', '.join(sorted(unknown))}")
    print("workload          |   then, s |    now, s | now / then")
    ratios = []
    with package_at(args.commit) as earlier:
        for name in args.names or PROGRAMS:
            turns = [
                [float(run_with(folder, _START + PROGRAMS[name])) for folder in (earlier, ROOT)]
                for _ in range(max(args.repeats, 1))
            ]
            then, now = map(min, zip(*turns, strict=True))
            ratios.append(now / then)
            print(f"{name:17} | {then:9.4g} | {now:9.4g} | {now / then:5.2f}", flush=True)
    raise SystemExit(max(ratios) > LIMIT)


if __name__ == "__main__":
    main()
