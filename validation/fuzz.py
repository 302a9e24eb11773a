"""Feeds each parser random input, and looks for crashes, hangs, unclear errors and misreads.

A case depends only on the parser, the seed and its number, so ``--case`` repeats one.
"""

from __future__ import annotations

import argparse
import faulthandler
import itertools
import random
import shutil
import signal
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

import torch

from ._fuzzers import FUZZERS
from ._report import Report

PATIENCE = 20.0  # Processor seconds, after which a case counts as a hang.


class Hang(BaseException):
    """It is no ``Exception``, so that a parser cannot report it as a damaged file."""


def _give_up(*_: Any) -> None:
    raise Hang(f"no end after {PATIENCE:g} s")


def run_case(name: str, seed: int, number: int, folder: Path) -> None:
    torch.manual_seed(number)
    with warnings.catch_warnings(action="ignore"):
        FUZZERS[name](random.Random(f"{name} {seed} {number}"), folder)


def fuzz(name: str, seed: int, seconds: float, only: int | None) -> tuple[int, int]:
    """The number of cases, and of different faults. The input of each fault is kept."""
    stop, faults, cases = time.monotonic() + seconds, set(), 0
    for number in itertools.count() if only is None else [only]:
        folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{name}-"))
        known = len(faults)
        signal.setitimer(signal.ITIMER_PROF, PATIENCE)
        try:
            run_case(name, seed, number, folder)
        except (Exception, Hang) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            faults.add((type(error), place.filename, place.lineno))
            if len(faults) > known:
                print(f"{name} --seed {seed} --case {number}, with its input in {folder}:")
                print("".join(traceback.format_exception(error, limit=-3))[-1500:], flush=True)
        signal.setitimer(signal.ITIMER_PROF, 0)
        if len(faults) == known:
            shutil.rmtree(folder)
        cases += 1
        if time.monotonic() > stop:
            break
    return cases, len(faults)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", metavar="PARSER", help=", ".join(FUZZERS))
    parser.add_argument("--minutes", type=float, default=10.0, help="for each; default: 10")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--case", type=int, help="run only the case of this number")
    args, report = parser.parse_args(), Report()
    if unknown := set(args.parsers) - set(FUZZERS):
        parser.error(f"there is no fuzzer for {sorted(unknown)}; choose from {', '.join(FUZZERS)}")
    faulthandler.enable()
    signal.signal(signal.SIGPROF, _give_up)
    torch.set_num_threads(1)
    for name in args.parsers or FUZZERS:
        start, used = time.monotonic(), time.process_time()
        cases, faults = fuzz(name, args.seed, 60 * args.minutes, args.case)
        took = f"{time.monotonic() - start:.0f} s ({time.process_time() - used:.0f} s of processor)"
        report.check(f"{name}: faults in {cases:,} cases and {took}", faults, "0", not faults)
    report.exit()


if __name__ == "__main__":
    main()
