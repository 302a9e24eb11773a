"""Decides how much to run before returning to Python, and on how many threads."""

from __future__ import annotations

import os

import torch

_SLICE = 0.05  # Seconds between returns, for Ctrl-C and progress bars.
_THREADS_FROM = 0.004  # Starting threads costs some 0.2 ms, so a shorter slice runs on one.
_WORK_PER_BARRIER = 1.5e-6
_RETRY_EVERY = 25


def available_threads() -> int:
    if torch.get_num_threads() == 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(torch.get_num_threads(), cores or 1), 1)


class Pace:
    """Times the slices of one program.

    Results are the same at any thread count, so the choice can go by the clock alone. That also
    backs off when other processes need the cores.
    """

    def __init__(self, barriers_per_repeat: float) -> None:
        self.floor = barriers_per_repeat * _WORK_PER_BARRIER
        self.seconds: dict[bool, float] = {}  # For one repeat, alone and in a team.
        self.max_repeats = 1
        self.slices = 0

    def choose(self, left: int, threads: int) -> tuple[int, int]:
        """The repeats and the threads for the next slice."""
        max_repeats, alone = min(self.max_repeats, left), self.seconds.get(False, 0.0)
        if threads == 1 or alone < self.floor or alone * max_repeats < _THREADS_FROM:
            return max_repeats, 1
        self.slices += 1
        team = self.seconds.get(True, 0.0) < alone
        if True not in self.seconds or self.slices % _RETRY_EVERY == 0:
            return max_repeats, threads if True not in self.seconds or not team else 1
        return max_repeats, threads if team else 1

    def note(self, repeats: int, threads: int, seconds: float) -> None:
        each = seconds / max(repeats, 1)
        known = self.seconds.get(threads > 1, each)
        # The first, short slices are mostly cold caches, and say little.
        self.seconds[threads > 1] = (known + each) / 2 if self.slices else each
        self.max_repeats = max(
            min(int(_SLICE / max(each, 1e-9)), max(self.max_repeats, repeats * 8)), 1
        )
