"""From the command line's data to a network and a plan for training it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core import check_input_finite
from .._network import Network
from .._numerics.random import derive_seed
from .._support.devices import on_host
from .._support.errors import suggest
from ..io import load_digits, read_idx, read_patterns
from ..training import EarlyStopping, Hook
from .codes import code_features, code_images, learn_filters
from .networks import associator, classifier

Data = dict[str, Tensor]
_TARGET_NAMES = ("output", "target", "out", "ecout")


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


def _split(data: Data, seed: int) -> tuple[Data, Data]:
    """Hold out a fifth, at random."""
    generator = torch.Generator().manual_seed(derive_seed(seed, "split"))
    order = torch.randperm(len(data["output"]), generator=generator)
    cut = len(order) // 5
    if not cut:
        raise ValueError(f"the data has only {len(order)} rows, too few to hold a fifth out.")
    kept, held_out = (
        {name: x[rows] for name, x in data.items()} for rows in (order[cut:], order[:cut])
    )
    return kept, held_out


def _classification(name: str, data: Data, held_out: Data, seed: int, epochs: int | None) -> Task:
    rows = len(data["output"])
    few = rows <= 10_000
    epochs = epochs or min(max(round((15_000 if few else 300_000) / rows), 2), 50)
    classes = int(max(data["output"].max(), held_out["output"].max())) + 1
    net = classifier(data["input"], classes, seed, side=12 if few else 16, trials=rows * epochs)
    description = f"{rows:,} rows of {name}, with {len(held_out['output']):,} held out"
    return Task(name, description, net, data, epochs, [], held_out, held_out if few else None)


def _images(name: str, data: Data, held_out: Data, seed: int, epochs: int | None) -> Task:
    filters = learn_filters(data["input"], seed)
    data, held_out = ({**x, "input": code_images(x["input"], filters)} for x in (data, held_out))
    return _classification(name, data, held_out, seed, epochs)


def _idx_pair(folder: Path, prefixes: tuple[str, ...]) -> Data | None:
    def find(kind: str) -> Path | None:
        files = sorted(f for f in folder.iterdir() if f.is_file())
        named = (f for f in files if any(p in f.name.lower() for p in prefixes))
        return next((f for f in named if kind in f.name.lower()), None)

    images, labels = find("images"), find("labels")
    if images is None and labels is None:
        return None
    if images is None or labels is None:
        raise ValueError(
            f"{images or labels} has no file of {'labels' if images else 'images'} beside it."
        )
    data = {"input": read_idx(images), "output": read_idx(labels).long()}
    if (
        data["input"].dim() != 3
        or data["output"].shape != data["input"].shape[:1]
        or not data["input"].numel()
    ):
        shapes = f"{tuple(data['input'].shape)} and {tuple(data['output'].shape)}"
        raise ValueError(
            f"{images} and {labels} must hold images and a label for each, not {shapes}."
        )
    if data["output"].min() < 0:
        raise ValueError(f"{labels} has a negative label.")
    check_input_finite(str(images), data["input"])
    return data


def _folder(folder: Path, seed: int, epochs: int | None) -> Task:
    data, held_out = _idx_pair(folder, ("train",)), _idx_pair(folder, ("t10k", "test"))
    if data is None:
        raise ValueError(
            f"{folder} has no train-images-idx3-ubyte and train-labels-idx1-ubyte files."
        )
    if held_out is None:
        data, held_out = _split(data, seed)
    sizes = [tuple(part["input"].shape[1:]) for part in (data, held_out)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"{folder} has training images of {sizes[0]}, but test images of {sizes[1]}."
        )
    return _images(folder.resolve().name, data, held_out, seed, epochs)


def _choose_targets(path: Path, columns: Data, wanted: list[str] | None) -> list[str]:
    by_case = {name.casefold(): name for name in columns}
    for name in wanted or ():
        if name.casefold() not in by_case:
            raise ValueError(f"{path} has no column of patterns {name!r}. {suggest(name, columns)}")
    targets = [by_case[n.casefold()] for n in wanted or _TARGET_NAMES if n.casefold() in by_case]
    if not targets:
        names = list(columns)
        targets = (
            [n for n in names if n != by_case["input"]] if "input" in by_case else names[1:][-1:]
        )
    if len(set(targets)) == len(columns):
        raise ValueError(f"{path} has no column left to be the input.")
    return targets


def _table(path: Path, wanted: list[str] | None, seed: int, epochs: int | None) -> Task:
    table: dict[str, Any] = read_patterns(path)
    columns = {name: x for name, x in table.items() if isinstance(x, Tensor) and x.dim() > 1}
    if not columns and wanted:
        table = read_patterns(path, label=wanted[0])
    labels = table.get("output")
    for name, column in columns.items():
        check_input_finite(f"{path}: {name}", column)
    if isinstance(labels, Tensor) and labels.dim() == 1 and "input" in table:
        data, held_out = _split({"input": table["input"].flatten(1), "output": labels}, seed)
        known = data["input"]
        for part in (data, held_out):
            part["input"] = code_features(part["input"], known)
        return _classification(path.stem, data, held_out, seed, epochs)
    if not columns or not len(next(iter(columns.values()))):
        raise ValueError(f"{path} holds neither patterns nor numbers with a label column.")
    names = _choose_targets(path, columns, wanted)
    inputs = {name: x for name, x in columns.items() if name not in names}
    # With one column there is nothing to associate it with but itself.
    targets = {n: columns[n] for n in names} or {f"{n} copy": x for n, x in inputs.items()}
    rows = len(next(iter(inputs.values())))
    description = f"{rows:,} patterns, from {', '.join(inputs)} to {', '.join(targets)}"
    hooks: list[Hook] = [] if epochs else [EarlyStopping("val_error", goal=0, patience=3)]
    net, data = associator(inputs, targets, seed), inputs | targets
    # Trials without an error still move the weights, so the table is tested after each epoch.
    return Task(path.stem, description, net, data, epochs or 200, hooks, watched=data)


@on_host
def task_for(path: Path | None, targets: list[str] | None, seed: int, epochs: int | None) -> Task:
    if path is not None and not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if path is not None and not path.is_dir():
        return _table(path, targets, seed, epochs)
    if targets:
        raise ValueError("--target names a column of a table, and the data is not one.")
    if path is not None:
        return _folder(path, seed, epochs)
    return _images("digits", *_split(load_digits(), seed), seed, epochs)
