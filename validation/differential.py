"""Compares the torch engine with a back end, on random expressions and small random networks.

python -m validation.differential [--minutes N] [--seed S] [--engine fused|cuda-emulated]

Each fault is printed with its seed. ``--minutes 0`` tries that one seed again.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import random
import time
from typing import Any

import torch

from tests.emulation import Unavailable, emulated_gpu

from ._expressions import TEMPLATES, Program
from ._networks import outcome
from ._report import Report

_LINES = 40


def expression_faults(
    seed: int, device: Any = "cpu", templates: list[str] | None = None
) -> list[str]:
    rng = random.Random(seed)
    program = Program(rng, templates or rng.choices(TEMPLATES, k=_LINES))
    dtype, found = rng.choice([torch.float32, torch.float64]), []
    for engine, place in (("torch", "cpu"), ("fused", device)):
        layer = program.run(engine, dtype, place)
        found += [f"{engine}: {fault}" for fault in program.faults(layer)]
    return found


def network_faults(seed: int, device: Any = "cpu") -> list[str]:
    right, got = outcome(seed, "torch"), outcome(seed, "fused", device)
    wrong = (n for n in right if not torch.allclose(got[n], right[n], rtol=1e-8, atol=1e-10))
    return [
        f"{n} is out by {float((got[n].double() - right[n].double()).abs().max()):g}" for n in wrong
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10.0, help="default: 10")
    parser.add_argument("--seed", type=int, default=0, help="the first of consecutive seeds")
    parser.add_argument("--engine", choices=("fused", "cuda-emulated"), default="fused")
    args = parser.parse_args()
    torch.set_num_threads(1)
    end, faults = time.monotonic() + 60 * args.minutes, 0
    with contextlib.ExitStack() as stack:
        try:
            device = "cpu" if args.engine == "fused" else stack.enter_context(emulated_gpu()).device
        except Unavailable as reason:
            parser.error(str(reason))
        for seed in itertools.count(args.seed):
            for compare in (expression_faults, network_faults):
                try:
                    found = compare(seed, device)
                except Exception as error:  # One crash must not hide what later seeds would find.
                    found = [repr(error)]
                faults += len(found)
                for fault in found:
                    print(f"seed {seed}, {compare.__name__}: {fault}", flush=True)
            if time.monotonic() >= end:
                break
    report = Report()
    report.note(f"programs of {_LINES} lines, and as many networks", seed + 1 - args.seed)
    report.check("faults", faults, "none", not faults)
    report.exit()


if __name__ == "__main__":
    main()
