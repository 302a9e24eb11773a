"""From the command line's data to a network and a plan for training it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from .._network import Network
from .._numerics.random import derive_seed
from .._support.devices import on_host
from ..io import load_digits
from ..training import EarlyStopping, Hook
from .arrays import from_arrays, is_array_file
from .codes import code_features, code_images, learn_filters
from .examples import Data, Examples, Patterns, Wish
from .folders import from_folder
from .networks import associator, classifier, regressor
from .tables import from_table


@dataclass
class Measure:
    """A target that a layer stands for, from ``low`` at 0 to ``high`` at 1, and its held-out values."""

    name: str
    low: float
    high: float
    truth: Tensor


@dataclass
class Task:
    """``held_out`` gives the result, and nothing depends on it. ``watched`` is tested after each epoch."""

    name: str
    description: str
    net: Network
    data: Data
    epochs: int
    hooks: list[Hook]
    held_out: Data | None = None
    watched: Data | None = None
    measures: dict[str, Measure] = field(default_factory=dict)  # By layer.


def _split(rows: int, tests: int, seed: int) -> tuple[Tensor, Tensor]:
    """The rows to train on and those to hold out: the data's own, or else a fifth at random."""
    if tests == rows:
        raise ValueError("the data has no rows to train on.")
    if tests:
        return torch.arange(rows - tests), torch.arange(rows - tests, rows)
    if rows < 5:
        raise ValueError(f"the data has only {rows} rows, too few to hold a fifth out.")
    order = torch.randperm(
        rows, generator=torch.Generator().manual_seed(derive_seed(seed, "split"))
    )
    return order[rows // 5 :], order[: rows // 5]


def _prediction(name: str, examples: Examples, wish: Wish, seed: int, epochs: int | None) -> Task:
    x, y = examples.inputs, examples.outputs
    parts = kept, tested = _split(len(x), examples.tests, seed)
    if x.dim() == 3:
        filters = learn_filters(x[kept], seed)
        data, held_out = ({"input": code_images(x[rows], filters)} for rows in parts)
    else:
        if gaps := int(x.isnan().sum()):
            wish.notes.append(f"{gaps:,} of the inputs' values are missing, and excite no unit.")
        data, held_out = ({"input": code_features(x[rows], x[kept])} for rows in parts)
    rows, few = len(kept), len(kept) <= 10_000
    epochs = epochs or min(max(round((15_000 if few else 300_000) / rows), 2), 50)
    side, trials, measures = 12 if few else 16, rows * epochs, {}
    if y.is_floating_point():
        for n, target in enumerate(examples.targets):
            low, high = (float(end) for end in y[kept, n].aminmax())
            layer = f"output {n}" if y.shape[1] > 1 else "output"
            scaled = ((y[:, n] - low) / (high - low or 1.0)).clamp(0, 1).float()
            data[layer], held_out[layer] = scaled[kept], scaled[tested]
            measures[layer] = Measure(target, low, high, y[tested, n])
        net = regressor(data["input"], list(measures), seed, side=side, trials=trials)
    else:
        data["output"], held_out["output"] = y[kept], y[tested]
        net = classifier(data["input"], int(y.max()) + 1, seed, side=side, trials=trials)
    description = f"{rows:,} rows of {name}, with {len(tested):,} held out"
    return Task(
        name, description, net, data, epochs, [], held_out, held_out if few else None, measures
    )


def _association(name: str, patterns: Patterns, seed: int, epochs: int | None) -> Task:
    inputs, targets = patterns.inputs, patterns.targets
    rows = len(next(iter(inputs.values())))
    description = f"{rows:,} patterns, from {', '.join(inputs)} to {', '.join(targets)}"
    hooks: list[Hook] = [] if epochs else [EarlyStopping("val_error", goal=0, patience=3)]
    net, data = associator(inputs, targets, seed), inputs | targets
    # Trials without an error still move the weights, so the table is tested after each epoch.
    return Task(name, description, net, data, epochs or 200, hooks, watched=data)


def read_data(path: Path | None, wish: Wish) -> Examples | Patterns:
    if path is None:
        if wish.targets or wish.task == "regress":
            raise ValueError("--target and --task need data of your own, and none is given.")
        digits = load_digits()
        return Examples(digits["input"], digits["output"], ["digit"])
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if path.is_dir():
        return from_folder(path, wish)
    return (
        from_arrays(path, wish)
        if path.is_file() and is_array_file(path)
        else from_table(path, wish)
    )


@on_host
def task_for(path: Path | None, wish: Wish, seed: int, epochs: int | None) -> Task:
    data = read_data(path, wish)
    name = "digits" if path is None else path.resolve().name if path.is_dir() else path.stem
    if isinstance(data, Patterns):
        return _association(name, data, seed, epochs)
    return _prediction(name, data, wish, seed, epochs)
