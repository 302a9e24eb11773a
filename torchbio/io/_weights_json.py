"""The JSON weight files of Go emergent."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._support.files import FilePath
from ._errors import FileFormatError, fault, shown
from ._saved import Gathered, SavedLayer, SavedProjection, SavedWeights, check_index, numerals
from ._source import line_at

_EARLY = re.compile(r'\s*\{\s*"(?!Layers")[^"\n]*"\s*:\s*\[\s*\{\s*"[^"\n]*"\s*:\s*\[', re.I)
_KINDS = {dict: "an object", list: "a list", str: "a string", int: "a whole number"}


class JsonReader:
    def __init__(self, path: FilePath, max_bytes: int) -> None:
        self.path, self.max_bytes = path, max_bytes

    def fault(self, cause: str) -> FileFormatError:
        return fault(self.path, None, cause)

    def unique(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {}
        for key, value in pairs:
            if key in found:
                raise self.fault(f"an object has the key {shown(key)} twice.")
            found[key] = value
        return found

    def parse(self, text: str) -> Any:
        try:
            return json.loads(text, object_pairs_hook=self.unique)
        except json.JSONDecodeError as error:
            cause = f"the JSON is damaged or cut short: {error.msg}."
            if _EARLY.match(text):
                cause = (
                    "this is the early weight format of Go emergent, which was abandoned and is "
                    "not valid JSON. Save the weights again with a later emergent."
                )
            raise fault(self.path, line_at(text, error.pos), cause) from None
        except FileFormatError:
            raise
        except (RecursionError, ValueError):
            raise self.fault("the JSON has absurd nesting or an absurdly long number.") from None

    def fields(self, where: str, value: Any) -> dict[str, Any]:
        """Go matches keys in any letter case, and takes null for absent."""
        if not isinstance(value, dict):
            raise self.fault(f"{where} must be an object, not {shown(value)}.")
        return self.unique([(key.lower(), x) for key, x in value.items() if x is not None])

    def get(self, where: str, fields: dict[str, Any], key: str, kind: type, *default: Any) -> Any:
        if key.lower() not in fields and not default:
            raise self.fault(f"{where} has no {key!r}.")
        value = fields.get(key.lower(), *default)
        if kind is int and type(value) is float and value.is_integer():
            return int(value)
        if type(value) is not kind:
            raise self.fault(f"in {where}, {key!r} must be {_KINDS[kind]}, not {shown(value)}.")
        return value

    def numbers(self, where: str, key: str, values: Any) -> list[Any]:
        if not isinstance(values, list):
            raise self.fault(f"in {where}, {shown(key)} must be a list, not {shown(values)}.")
        for value in values:
            if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
                raise self.fault(
                    f"in {where}, {shown(key)} holds {shown(value)}: no finite number."
                )
        return values

    def lists(self, where: str, fields: dict[str, Any], key: str) -> dict[str, Tensor]:
        return {
            name: torch.tensor([*map(float, self.numbers(where, name, x))], dtype=torch.float64)
            for name, x in self.get(where, fields, key, dict, {}).items()
            if x is not None
        }

    def metadata(self, where: str, fields: dict[str, Any]) -> dict[str, str]:
        found = self.get(where, fields, "MetaData", dict, {})
        for key, value in found.items():
            if isinstance(value, list | dict):
                raise self.fault(f"in {where}, the metadata {shown(key)} must be a string.")
        return {key: str(value) for key, value in found.items() if value is not None}

    def read(self, text: str) -> SavedWeights:
        where = "the file"
        fields = self.fields(where, self.parse(text))
        if "layer" in fields:  # emergent also saves one layer by itself.
            fields = {"layers": [fields]}
        if "layers" not in fields and "network" not in fields:
            raise self.fault("this JSON holds no emergent weights: it has no 'Layers'.")
        name = self.get(where, fields, "Network", str, "")
        saved = SavedWeights(name, {}, self.metadata(where, fields))
        for n, entry in enumerate(self.get(where, fields, "Layers", list, []), 1):
            layer = self.fields(f"layer {n}", entry)
            name = self.get(f"layer {n}", layer, "Layer", str)
            if name in saved.layers:
                raise self.fault(f"two layers are named {shown(name)}.")
            saved.layers[name] = self.layer(f"the layer {shown(name)}", layer)
        return saved

    def layer(self, where: str, fields: dict[str, Any]) -> SavedLayer:
        layer = SavedLayer(0, [], self.metadata(where, fields), self.lists(where, fields, "Units"))
        for index, name in self.get(where, fields, "UnitNames", dict, {}).items():
            if not re.fullmatch(r"[0-9]{1,9}", index) or not isinstance(name, str):
                raise self.fault(f"in {where}, 'UnitNames' must map indices to strings.")
            layer.unit_names[int(index)] = name
        paths, older = (self.get(where, fields, key, list, []) for key in ("Paths", "Prjns"))
        if paths and older and paths != older:
            raise self.fault(f"{where} has both 'Paths' and 'Prjns', and they differ.")
        layer.size = max(map(len, layer.units.values()), default=0)
        for entry in paths or older:
            projection, receivers = self.projection(where, entry)
            layer.projections.append(projection)
            layer.size = max(layer.size, receivers)
        return layer

    def projection(self, layer: str, entry: Any) -> tuple[SavedProjection, int]:
        fields = self.fields(f"a projection into {layer}", entry)
        sender = self.get(f"a projection into {layer}", fields, "From", str)
        place = f"the projection from {shown(sender)} into {layer}"
        gathered = Gathered(sender, self.metadata(place, fields))
        for item in self.get(place, fields, "Rs", list, []):
            row = self.fields(f"a receiver of {place}", item)
            receiver = self.get(f"a receiver of {place}", row, "Ri", int)
            where = f"receiver {shown(receiver)} of {place}"
            listed = self.numbers(where, "Si", row.get("si", []))
            senders = list(map(int, listed))
            if senders != listed:
                raise self.fault(f"in {where}, 'Si' must hold whole numbers.")
            for index in (receiver, min(senders, default=0), max(senders, default=0)):
                check_index(self.path, None, where, index, self.max_bytes)
            count = self.get(where, row, "N", int, len(senders))
            if count != len(senders):
                raise self.fault(f"{where} has N = {shown(count)}, but {len(senders)} senders.")
            numbers = {
                key: self.numbers(where, key, row.get(key.lower(), []))
                for key in ("Wt", "Wt1", "Wt2")
                if key == "Wt" or row.get(key.lower())
            }
            if wrong := gathered.add(receiver, senders, numbers):
                raise self.fault(f"{where} {wrong}.")
        projection = gathered.finish()
        projection.values = self.lists(place, fields, "MetaValues")
        return projection, max(gathered.seen, default=-1) + 1


def _list(values: Tensor) -> str:
    texts = numerals(values) if values.is_floating_point() else map(str, values.tolist())
    return f"[{', '.join(texts)}]"


def _head(depth: int, **members: Any) -> str:
    """An object's opening, and those of its members that are not empty."""
    lines = []
    for key, value in members.items():
        if isinstance(value, dict) and any(isinstance(x, Tensor) for x in value.values()):
            lists = ", ".join(f"{json.dumps(name)}: {_list(x)}" for name, x in value.items())
            lines.append(f'"{key}": {{{lists}}},')
        elif value != {}:
            lines.append(f'"{key}": {json.dumps(value)},')
    indent = "\t" * depth
    return f"{indent}{{\n" + "".join(f"{indent}\t{line}\n" for line in lines)


def json_text(saved: SavedWeights, paths_key: str) -> Iterator[str]:
    yield _head(0, Network=saved.name, MetaData=saved.metadata) + '\t"Layers": ['
    for n, (name, layer) in enumerate(saved.layers.items()):
        yield ",\n" if n else "\n"
        yield _head(
            2, Layer=name, MetaData=layer.metadata, Units=layer.units, UnitNames=layer.unit_names
        )
        yield f'\t\t\t"{paths_key}": ['
        for k, path in enumerate(layer.projections):
            yield ",\n" if k else "\n"
            yield _head(4, From=path.sender, MetaData=path.metadata, MetaValues=path.values)
            yield '\t\t\t\t\t"Rs": ['
            lists = {"Si": path._pre, "Wt": path._listed, **path._extras}
            for receiver, row in enumerate(path._rows(layer.size)):
                members = ", ".join(
                    f"{json.dumps(key)}: {_list(x[row])}" for key, x in lists.items()
                )
                yield ",\n" if receiver else "\n"
                yield f'\t\t\t\t\t\t{{"Ri": {receiver}, "N": {row.stop - row.start}, {members}}}'
            yield "\n\t\t\t\t\t]\n\t\t\t\t}"
        yield "\n\t\t\t]\n\t\t}"
    yield "\n\t]\n}\n"
