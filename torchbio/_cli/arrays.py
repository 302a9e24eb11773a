"""Examples from NumPy's ``.npy`` and ``.npz`` files."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

import numpy as np
import torch

from .examples import Examples, Wish, as_outputs, listed, note_left_out
from .tables import find_name

_INPUTS = {"x", "data", "images", "image", "features", "input", "inputs"}
_TARGETS = {"y", "label", "labels", "target", "targets", "output", "outputs", "classes"}
_SPLIT = re.compile(r"train(?:ing)?|test(?:ing)?|val(?:id(?:ation)?)?")
_MOST_TARGETS = 20


def is_array_file(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".npy", ".npz") or file.read(6) == b"\x93NUMPY"


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Nothing is unpickled, since that could run any code."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            loaded = np.load(file, allow_pickle=False)
            arrays = {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except Exception as error:  # NumPy's header parser and the zip reader raise many kinds.
            raise ValueError(
                f"{path} is damaged, is no NumPy file, or holds Python objects in place of numbers "
                f"and text ({type(error).__name__})."
            ) from None
    if not arrays or not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise ValueError(f"{path} holds something other than arrays.")
    return arrays


def from_arrays(path: Path, wish: Wish) -> Examples:
    arrays = load_arrays(path)
    if len(arrays) == 1:
        x, y, names = _split_matrix(path, next(iter(arrays.values())), wish)
        return _examples(path, x, y, names, 0, wish)
    pairs = _pairs(path, arrays, wish)
    for first, second in pairs:
        shapes = arrays[first].shape, arrays[second].shape
        expected = [arrays[name].shape[1:] for name in pairs[0]]
        if not all(shapes) or shapes[0][0] != shapes[1][0] or [s[1:] for s in shapes] != expected:
            found = ", ".join(f"{n} {arrays[n].shape}" for pair in pairs for n in pair)
            raise ValueError(
                f"{path}: these shapes do not give one target for each input: {found}."
            )
    if any(arrays[name].dtype.kind not in "biufSU" for pair in pairs for name in pair):
        raise ValueError(f"{path}: inputs must be real numbers, and targets numbers or text.")
    wish.notes.append(
        ", and testing ".join(
            f"{'' if n else 'Learning '}{y!r} from {x!r}" for n, (x, y) in enumerate(pairs)
        )
        + "."
    )
    if unused := [name for name in arrays if not any(name in pair for pair in pairs)]:
        wish.notes.append(f"Not used: {listed(unused)}.")
    x, y = (np.concatenate([arrays[name] for name in names]) for names in zip(*pairs, strict=True))
    y, name = y.reshape(len(y), -1) if y.size else y, pairs[0][1]
    if not y.size or (y.shape[1] > _MOST_TARGETS and not _is_one_hot(y)):
        raise ValueError(
            f"{path}: {name!r} has shape {y.shape}, not a class or a few numbers per row."
        )
    if _is_one_hot(y) and wish.task != "regress":
        y = y.argmax(1)[:, None]
        wish.notes.append(f"{name!r} is read as one-hot.")
    names = [f"{name}[{n}]" for n in range(y.shape[1])] if y.shape[1] > 1 else [name]
    return _examples(path, x, y, names, len(x) - len(arrays[pairs[0][0]]), wish)


def _is_one_hot(y: np.ndarray) -> bool:
    numeric = y.dtype.kind in "biuf" and y.shape[1] > 1
    return bool(numeric and np.isin(y, (0, 1)).all() and (y.sum(1) == 1).all())


def _pairs(path: Path, arrays: dict[str, np.ndarray], wish: Wish) -> list[tuple[str, str]]:
    """The names of the inputs and targets for training and, if there are any, for the test."""
    if wish.targets[1:]:
        raise ValueError(f"{path}: --target can name only one array.")

    def role(name: str) -> str:
        return _SPLIT.sub("", name.lower()).strip("_- ")

    wanted = {role(find_name(path, name, list(arrays), "array")) for name in wish.targets}
    if len(arrays) == 2:
        second = list(arrays)[1]
        wanted = wanted or {role(n) for n in arrays} & _TARGETS or {role(second)}
    found: dict[str, tuple[list[str], list[str]]] = {}
    for name in arrays:
        split = _SPLIT.search(name.lower())
        inputs, targets = found.setdefault(split[0][:3] if split else "tra", ([], []))
        if role(name) in (wanted or _TARGETS):
            targets.append(name)
        elif role(name) in _INPUTS or len(arrays) == 2:
            inputs.append(name)
    splits = ["tra", *[split for split in ("tes", "val") if any(found.get(split, ()))][:1]]
    if any([*map(len, found.get(split, ()))] != [1, 1] for split in splits):
        raise ValueError(
            f"{path} has the arrays {listed(list(arrays))}. Name them x and y, or x_train, y_train, "
            "x_test and y_test."
        )
    return [(found[split][0][0], found[split][1][0]) for split in splits]


def _split_matrix(
    path: Path, array: np.ndarray, wish: Wish
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    if array.dtype.names and array.ndim == 1:
        columns = {name: array[name] for name in array.dtype.names}
    elif array.ndim == 2 and array.size:
        columns = {f"column_{n}": column for n, column in enumerate(array.T)}
    else:
        raise ValueError(
            f"{path} has shape {array.shape}, and no targets. Save a matrix with a column for them, "
            "or np.savez(file, x=inputs, y=targets)."
        )
    asked = [f"column_{n}" if f"column_{n}" in columns else n for n in wish.targets]
    names = [*dict.fromkeys(find_name(path, n, list(columns)) for n in asked)] or list(columns)[-1:]
    if not asked:
        wish.notes.append(f"The target is the last column, {names[0]!r}. To choose, pass --target.")
    others = [column for name, column in columns.items() if name not in names]
    if not others or any(c.ndim != 1 or c.dtype.kind not in "biufSU" for c in columns.values()):
        raise ValueError(f"{path} needs columns of real numbers beside {listed(names)}.")
    return np.stack(others, 1), np.stack([columns[name] for name in names], 1), names


def _examples(
    path: Path, x: np.ndarray, y: np.ndarray, names: list[str], tests: int, wish: Wish
) -> Examples:
    if x.dtype.kind not in "biuf" or not x.size or x.ndim > 4:
        raise ValueError(
            f"{path}: the inputs are {x.dtype} {x.shape}, and neither features nor images."
        )
    if x.ndim == 4:
        axis = next((n for n in (3, 1) if x.shape[n] in (1, 3)), None)
        if axis is None:
            raise ValueError(f"{path}: images of shape {x.shape[1:]} need 1 or 3 channels.")
        wish.notes += ["Colour is turned to grey."] if x.shape[axis] > 1 else []
        x = x.mean(axis, np.float32)
    if np.isinf(x).any() or (x.ndim == 3 and np.isnan(x).any()):
        raise ValueError(f"{path}: an input is not a finite number.")
    if y.dtype.kind in "SU":
        y = np.char.decode(y, "utf-8", "replace") if y.dtype.kind == "S" else y
        gaps = np.isin(np.char.lower(y), ("", "nan", "na", "n/a"))
    else:
        gaps = np.isnan(y)
    missing = np.asarray(gaps.any(1))
    note_left_out(names, [str(y[n][gaps[n]][0]) for n in missing.nonzero()[0]], wish)
    tests -= int(missing[len(y) - tests :].sum())
    x = x[~missing].astype(np.float32 if x.ndim == 3 else float)
    inputs = torch.from_numpy(x[:, None] if x.ndim == 1 else x)
    return Examples(inputs, as_outputs(names, y[~missing], wish), names, tests)
