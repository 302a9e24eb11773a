"""From what a user passes as data to checked columns, and from those to runs of trials."""

from __future__ import annotations

import difflib
import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from .._core import as_rows, as_tensor, check_input_finite, declared, steppable
from .._network import Driver, Network, takes_trains
from .._support.devices import on_host, upload
from .._support.errors import callers_level, suggest
from ..layers import Layer
from ..layers._base import LayerSteps

_ELEMENTS = 1 << 22  # About how much data is moved to the network's device at a time.
_SEQUENCE_MARKS = ("sequence", "group")


class DataError(ValueError):
    """Data that does not fit the network."""


@dataclass
class Columns:
    """Rows of data by layer name. ``labels`` names those that hold class numbers, not patterns."""

    values: dict[str, Tensor]
    labels: set[str] = field(default_factory=set)
    reward: Tensor | None = None
    unbatched: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def select(self, rows: Tensor | slice) -> Columns:
        def pick(column: Tensor) -> Tensor:
            return column[upload(rows, column) if isinstance(rows, Tensor) else rows]

        values = {name: pick(column) for name, column in self.values.items()}
        return Columns(values, self.labels, None if self.reward is None else pick(self.reward))

    def on(self, model: Tensor) -> Columns:
        """The same rows on the device of a network's tensor."""
        values = {name: upload(column, model) for name, column in self.values.items()}
        return Columns(
            values, self.labels, None if self.reward is None else upload(self.reward, model)
        )

    def patterns(self, layer: Layer) -> Tensor:
        """The layer's column, which is on its device, as ``[rows, *shape]`` in its type."""
        name, model = steppable(layer).name, steppable(layer).model
        column = self.values[name]
        if name in self.labels:
            classes = torch.arange(layer.shape[0], device=model.device)
            on = (column[:, None] == classes).reshape(
                len(column), -1, *[1] * (len(layer.shape) - 1)
            )
            column = on.expand(len(column), *layer.shape)
        return column.to(model.dtype).contiguous()


@dataclass(frozen=True)
class Reader:
    """Checks data against a network.

    Attributes:
        needs: The roles of the layers that must have a column.
        unfed: Layers that may go without.
        single: A column of exactly its layer's shape is one row.
    """

    net: Network
    needs: tuple[str, ...]
    unfed: Collection[str]
    single: bool = False

    def only(self, role: str, what: str) -> str:
        names = [n for n, x in self.net.layers.items() if x.role == role and n not in self.unfed]
        if len(names) != 1:
            raise DataError(
                f"{what} needs exactly one {role} layer, but the network has {len(names)}. "
                "Pass a mapping from layer name to tensor."
            )
        return names[0]

    def named(self, data: Any) -> Mapping[Any, Any]:
        if isinstance(data, Mapping):
            return data
        if isinstance(data, tuple | list) and len(data) in (1, 2):
            named = {self.only("input", "An (x, y) pair"): data[0]}
            has_target = any(layer.role == "target" for layer in self.net.layers.values())
            if len(data) == 2 and has_target:
                named[self.only("target", "An (x, y) pair")] = data[1]
            return named
        if hasattr(data, "shape"):
            return {self.only("input", "A plain tensor"): data}
        raise TypeError(
            "Data is a mapping from layer name to tensor, an (x, y) pair, or a Dataset or DataLoader "
            f"of those, not a {type(data).__name__}."
        )

    def read(self, data: Any) -> Columns:
        try:
            return self.checked(self.named(data))
        except DataError:
            raise
        except ValueError as error:
            raise DataError(*error.args) from None

    def checked(self, data: Mapping[Any, Any]) -> Columns:
        if not data:
            raise DataError("The data set is empty.")
        keys: dict[str, Any] = {}
        for key in data:
            name = Driver(self.net).match(key)
            if name in keys:
                raise DataError(
                    f"The columns {keys[name]!r} and {key!r} both name the layer {name!r}."
                )
            if name is not None:
                keys[name] = key
        spare = [str(key) for key in data if key not in keys.values()]
        self.check_missing(keys, spare)
        columns, leads = Columns({}), set()
        for name, key in keys.items():
            layer = self.net.layers[name]
            tensor = as_tensor(f"The column {key!r}", data[key]).detach()
            check_input_finite(name, tensor)
            if 0 in tensor.shape:
                raise DataError(f"The data set is empty: the column {key!r} has no rows.")
            tensor = layer.encode(tensor)
            if takes_trains(layer):
                tensor, lead = _as_trains(layer, tensor)
            elif _holds_labels(layer, tensor, self.single and self.is_one_row(data, keys)):
                _check_labels(layer, tensor)
                columns.labels.add(name)
                tensor, lead = tensor.reshape(-1), min(tensor.dim(), 1)
            else:
                if layer.size == 1 and tensor.dim() == 1 and (len(tensor) > 1 or not self.single):
                    tensor = tensor[:, None]
                if not tensor.dim() and layer.size > 1:
                    raise DataError(
                        f"{name}: the data is one number, but the layer is {layer.shape}."
                    )
                tensor, lead = as_rows(name, tensor, layer.shape)
                tensor = tensor if lead else tensor[None]
                LayerSteps(layer).check_range(tensor)
            columns.values[name] = tensor
            leads.add(lead)
        counts = {name: len(column) for name, column in columns.values.items()}
        if len(set(counts.values())) > 1:
            raise DataError(f"The columns have different numbers of rows: {counts}.")
        columns.unbatched = leads == {0}
        for key in data:
            if key not in keys.values() and str(key).casefold() == "reward":
                columns.reward = read_reward(data[key], len(columns))
                if not Driver(self.net).rewarded():
                    message = f"The column {key!r} has no effect: no rule or layer takes a reward."
                    warnings.warn(message, stacklevel=callers_level())
        return columns

    def is_one_row(self, data: Mapping[Any, Any], keys: dict[str, Any]) -> bool:
        inputs = [name for name in keys if self.net.layers[name].role == "input"]
        return any(
            tuple(getattr(data[keys[n]], "shape", ())) == self.net.layers[n].shape for n in inputs
        )

    def check_missing(self, keys: dict[str, Any], spare: list[str]) -> None:
        for name, layer in self.net.layers.items():
            if name in keys or name in self.unfed or layer.role == "hidden":
                continue
            near = difflib.get_close_matches(name.casefold(), [s.casefold() for s in spare], 1, 0.7)
            if layer.role in self.needs or near:
                raise DataError(
                    f"No column feeds the {layer.role} layer {name!r}"
                    + (f"; the columns {spare} match no layer. " if spare else ". ")
                    + f"Name a column after it, or pass unfed=[{name!r}] to the Trainer."
                )
        if not keys:
            hint = suggest(spare[0], self.net.layers)
            raise DataError(f"No column of the data names a layer. {hint}")


def read_reward(reward: Any, rows: int) -> Tensor:
    tensor = as_tensor("The reward", reward).detach().reshape(-1)
    if len(tensor) not in (1, rows):
        raise DataError(f"The reward has {len(tensor)} values, for {rows} rows of data.")
    check_input_finite("reward", tensor)
    return tensor.expand(rows)


def _as_trains(layer: Layer, tensor: Tensor) -> tuple[Tensor, int]:
    """The column as ``[rows, time, *shape]``, and whether it came with the rows."""
    trains, lead = as_rows(declared(layer).label, tensor, layer.shape, time=True)
    if not lead:
        raise DataError(
            f"{declared(layer).label} takes a train for each row, [rows, time, *{layer.shape}], not "
            f"{tuple(tensor.shape)}."
        )
    return (trains, 1) if lead == 2 else (trains[None], 0)


def _holds_labels(layer: Layer, tensor: Tensor, one_row: bool) -> bool:
    whole = not tensor.is_floating_point() and tensor.dtype != torch.bool
    if not whole or layer.size == 1 or len(layer.shape) > 2:
        return False
    if tensor.dim() == 2:
        return tensor.shape[1] == 1 and tuple(tensor.shape) != layer.shape
    if tensor.dim() == 1 and len(tensor) == layer.size and (one_row or layer.role == "input"):
        return False
    return tensor.dim() < 2


def _check_labels(layer: Layer, labels: Tensor) -> None:
    low, high = (0, 0) if labels.is_meta else (int(labels.min()), int(labels.max()))
    if low < 0 or high >= layer.shape[0]:
        raise DataError(
            f"{declared(layer).label}: the labels run from {low} to {high}, "
            f"but a layer of shape {layer.shape} "
            f"has the classes 0 to {layer.shape[0] - 1}."
        )


class Source:
    """A data set, cut into runs: stretches of trials that have one batch size."""

    def __init__(self, data: Any, reader: Reader, batch_size: int) -> None:
        self.data, self.reader, self.batch_size = data, reader, batch_size
        samples = isinstance(data, list) and (len(data) != 2 or not hasattr(data[0], "shape"))
        if isinstance(data, IterableDataset):
            self.data = DataLoader(data, batch_size)
        self.indexed = (isinstance(data, Dataset) or samples) and self.data is data
        self.loads = isinstance(self.data, DataLoader)
        self.columns = None if self.indexed or self.loads else reader.read(data)
        self.rows = (
            len(data) if self.indexed else None if self.columns is None else len(self.columns)
        )
        if self.rows == 0:
            raise DataError("The data set is empty.")

    def trials(self) -> int | None:
        if self.rows is not None:
            return -(-self.rows // self.batch_size)
        try:
            return len(self.data)
        except TypeError:
            return None

    @on_host
    def order(self, generator: torch.Generator | None) -> Tensor:
        """The rows in the order of their trials."""
        assert self.rows is not None
        if not any(layer.carries_context for layer in self.reader.net.layers.values()):
            plain = generator is None
            return (
                torch.arange(self.rows) if plain else torch.randperm(self.rows, generator=generator)
            )
        sequences = self.sequences()
        if generator is not None:
            sequences = [sequences[n] for n in torch.randperm(len(sequences), generator=generator)]
        order = torch.cat(sequences)
        # Each row of the batch is a stream of its own, so it gets a stretch of the data.
        whole = self.rows - self.rows % self.batch_size
        return torch.cat([order[:whole].reshape(self.batch_size, -1).T.reshape(-1), order[whole:]])

    def sequences(self) -> list[Tensor]:
        assert self.rows is not None
        keys = list(self.data) if isinstance(self.data, Mapping) else []
        for key in (k for mark in _SEQUENCE_MARKS for k in keys if str(k).casefold() == mark):
            marks = self.data[key].tolist() if hasattr(self.data[key], "tolist") else self.data[key]
            if len(marks) != self.rows:
                raise DataError(
                    f"The column {key!r} has {len(marks)} rows, the others {self.rows}."
                )
            return list(
                torch.arange(self.rows).split([len(list(g)) for _, g in itertools.groupby(marks)])
            )
        return [torch.arange(self.rows)]

    def runs(
        self, generator: torch.Generator | None, skip: int = 0
    ) -> Iterator[tuple[Columns, int]]:
        """The data after ``skip`` trials, each run with its batch size."""
        if self.loads:
            yield from self.loaded(self.data, skip)
            return
        assert self.rows is not None
        order, batch = self.order(generator), self.batch_size
        units = sum(layer.size for layer in self.reader.net.layers.values())
        length = batch * max(min(_ELEMENTS // (units * batch), 64 if self.indexed else 4096), 1)
        start, whole = skip * batch, self.rows - self.rows % batch
        while start < self.rows:
            stop = min(start + length, whole) if start < whole else self.rows
            rows = order[start:stop]
            if self.columns is None:
                columns = self.reader.read(
                    on_host(default_collate)([self.data[n] for n in rows.tolist()])
                )
            else:
                columns = self.columns.select(rows)
            yield columns, min(batch, stop - start)
            start = stop

    def seeded_runs(self, seed: int, shuffle: bool, skip: int) -> Iterator[tuple[Columns, int]]:
        """An epoch's runs. A ``DataLoader`` too shuffles from its seed, so that it can be resumed."""
        runs = self.runs(torch.Generator().manual_seed(seed) if shuffle else None, skip)
        if self.loads:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed)
                first = next(runs, None)
            if first is not None:
                yield first
        yield from runs

    def loaded(self, batches: Iterable[Any], skip: int) -> Iterator[tuple[Columns, int]]:
        count = 0
        for count, batch in enumerate(batches, 1):
            if count > skip:
                columns = self.reader.read(batch)
                yield columns, len(columns)
        if not count:
            raise DataError("The data set is empty.")
