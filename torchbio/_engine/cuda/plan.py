"""Decides how the tasks of a script are spread over a GPU, and prints the source for that.

In a small network, each row of the batch gets one block of threads, which runs many steps without a
break. Otherwise each wave of tasks is a launch of its own, over as many blocks as it can use. Shapes
alone decide, because the plan sets the order of sums.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from importlib import resources

from .stages import Sizes, Stage, Task, TorchWork, in_waves

ROW_WARPS, WAVE_WARPS = 12, 8  # The most warps in a block. With more, registers would run short.

# Rough costs in seconds. They only set how much work is queued at a time.
_LAUNCH, _BARRIER, _ITERATION_IN_BLOCK, _ITERATION_IN_GRID = 3e-6, 1.5e-6, 1e-10, 1e-11
_RESIDENT_ROWS = 256


@dataclass
class Placed:
    """A stage's task, with its function and the teams that it can keep busy."""

    task: Task
    function: int
    teams: int
    whole_block: bool


@dataclass(eq=False)
class Wave:
    """Tasks that need not wait for each other. Those of torch are run apart from the kernel."""

    placed: list[Placed]
    by_torch: list[TorchWork]
    kernel: str = ""

    @property
    def warps(self) -> int:
        """How many it could keep busy."""
        return sum(ROW_WARPS if each.whole_block else each.teams for each in self.placed)


@dataclass(eq=False)
class Part:
    """A block of a script.

    Attributes:
        in_rows: It runs inside the kernel that has one block of threads for each row.
        joined: The last wave of one repeat and the first of the next as one, if they can be that.
        seconds: An estimate for one repeat.
    """

    waves: list[Wave]
    repeats: int
    in_rows: bool
    seconds: float
    joined: Wave | None = None
    moves: Counter[Hashable] = field(default_factory=Counter)  # The counters, in one repeat.


@functools.cache
def _library() -> str:
    files = resources.files(__package__)
    return "\n".join(files.joinpath(name).read_text("utf-8") for name in ("maths.cuh", "teams.cuh"))


class Plan:
    """
    Args:
        rows: The size of the batch.
        small: One block of threads is enough for a row.
        sizes: Sizes that take the place of the modules' own.
    """

    def __init__(self, rows: int, small: bool, sizes: Sizes) -> None:
        self.rows, self.small, self.sizes = rows, small, sizes
        self.functions: dict[str, tuple[int, str]] = {}  # The number and name for each text.
        self.kernels: dict[frozenset[int], str] = {}
        self.in_rows: set[int] = set()
        self.written: set[Hashable] = set()

    def part(self, tasks: list[Task], repeats: int = 1, *, joins: bool = False) -> Part:
        """Plan one block of a script. With ``joins``, its repeats may overlap by a wave."""
        works = [task.work for task in tasks]
        stages = [work for work in works if isinstance(work, Stage)]
        self.written.update(*(work.writes for work in works))
        apart = self.rows == 1 or all(work.keeps_to_rows() for work in works)
        in_rows = self.small and apart and len(stages) == len(works)
        groups = in_waves(tasks)
        waves = [self.wave(group, in_rows) for group in groups]
        iterations = sum(stage.iterations(self.sizes) for stage in stages)
        if in_rows:
            seconds = len(waves) * _BARRIER + iterations / self.rows * _ITERATION_IN_BLOCK
            return Part(waves, repeats, True, seconds * -(-self.rows // _RESIDENT_ROWS))
        part = Part(waves, repeats, False, len(waves) * _LAUNCH + iterations * _ITERATION_IN_GRID)
        if joins and len(groups) > 1 and len(in_waves(groups[-1] + groups[0])) == 1:
            earlier = [replace(task, before=_one_repeat_back(task)) for task in groups[-1]]
            part.joined = self.wave(earlier + groups[0], False)
        return part

    def wave(self, tasks: list[Task], in_rows: bool) -> Wave:
        placed = []
        for task in (task for task in tasks if isinstance(task.work, Stage)):
            teams, whole_block = task.work.teams(self.sizes, self.rows if in_rows else 1)
            whole_block &= not in_rows or teams == 1
            text, number = task.work.function(whole_block)[0], len(self.functions)
            number, _ = self.functions.setdefault(text, (number, f"{task.work.name}_{number}"))
            placed.append(Placed(task, number, teams, whole_block))
        wave = Wave(placed, [task.work for task in tasks if isinstance(task.work, TorchWork)])
        functions = frozenset(each.function for each in placed)
        if in_rows:
            self.in_rows |= functions
        elif placed:
            wave.kernel = self.kernels.setdefault(functions, f"wave_{len(self.kernels)}")
        return wave

    def kernel_names(self) -> list[str]:
        return ["set_words", *["rows"] * bool(self.in_rows), *self.kernels.values()]

    def source(self) -> str:
        """One file that NVRTC and nvcc compile."""
        pieces = [_library()]
        for text, (_, name) in self.functions.items():
            pieces.append(f"INLINE void {name}(const Word* words, const Team& team) {{\n{text}}}\n")
        if self.in_rows:
            pieces.append(self.kernel("rows", self.in_rows, "run_rows", ROW_WARPS))
        for functions, name in self.kernels.items():
            pieces.append(self.kernel(name, functions, "run_wave", WAVE_WARPS))
        return "\n".join(pieces)

    def kernel(
        self, name: str, functions: set[int] | frozenset[int], runner: str, warps: int
    ) -> str:
        names = dict(self.functions.values())
        cases = (
            f"            case {n}: return {names[n]}(words, team);\n" for n in sorted(functions)
        )
        return (
            f"struct stages_of_{name} {{\n"
            "    static INLINE void run(int stage, const Word* words, const Team& team) {\n"
            f"        switch (stage) {{\n{''.join(cases)}        }}\n    }}\n}};\n"
            f'extern "C" __global__ void __launch_bounds__({32 * warps}, 1) '
            f"{name}(const Launch launch) {{\n"
            f"    {runner}<stages_of_{name}>(launch);\n}}\n"
        )


def _one_repeat_back(task: Task) -> dict[Hashable, int]:
    keys = {*task.before, *task.per_repeat}
    return {key: task.before.get(key, 0) - task.per_repeat.get(key, 0) for key in keys}
