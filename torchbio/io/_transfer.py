"""Between a network and the content of a weight file."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._core import steppable, wiring
from .._network import Driver, Network
from .._support.errors import suggest
from ..layers import Layer, LeabraLayer
from ..synapses import Projection
from ..synapses._projection.wiring import ProjectionWiring
from ._errors import shown
from ._saved import BIAS, SavedLayer, SavedProjection, SavedWeights, extent, numerals

_AVERAGES = {"ActMAvg": "act_m_avg", "ActPAvg": "act_p_avg"}
_BIAS_SCALE = "bias_scale"


class Misfit(ValueError):
    """Weights that cannot go into the network, however lenient one is."""


def _into(net: Network, layer: Layer) -> list[Projection]:
    return [p for p in net.projections.values() if wiring(p).post.layer is layer]


def _synapses(projection: Projection) -> tuple[Tensor, Tensor, Tensor]:
    """Receivers, senders and weights. Units count within whole layers, as emergent has no views."""
    post, pre = (index.cpu() for index in projection.indices())
    weight = wiring(projection).layout.weights().cpu()
    return wiring(projection).post.numbers()[post], wiring(projection).pre.numbers()[pre], weight


def _has_bias(layer: Layer) -> bool:
    return "bias" in steppable(layer).names and steppable(layer).find("bias")[1].kind == "learned"


def _name(component: Layer | Projection) -> str:
    return steppable(component).name


def gather(net: Network, *, for_cpp: bool) -> SavedWeights:
    """Go works the effective average out when it loads. C++ emergent needs to be told."""
    averages = {**_AVERAGES, "acts_p_avg_eff": "act_p_avg_eff"} if for_cpp else _AVERAGES
    saved = SavedWeights()
    for name, layer in net.layers.items():
        entry = saved.layers[name] = SavedLayer(layer.size)
        for key, variable in averages.items():
            if variable in steppable(layer).names:
                entry.metadata[key] = numerals(getattr(layer, variable))[0]
        if _has_bias(layer):
            entry.units[BIAS] = layer.bias.detach().cpu().flatten()
            if isinstance(layer, LeabraLayer) and len(layer.bias_scale.unique()) == 1:
                entry.metadata[_BIAS_SCALE] = numerals(layer.bias_scale)[0]
        for projection in _into(net, layer):
            post, pre, weight = _synapses(projection)
            sender = wiring(projection).pre.layer
            order = (post * sender.size + pre).argsort()
            path = SavedProjection._from_lists(
                _name(sender), post[order], pre[order], weight[order]
            )
            if projection.scaling is not None:
                path.metadata["GScale"] = numerals(projection.scale.flatten()[:1])[0]
            entry.projections.append(path)
    return saved


@dataclass
class Plan:
    """Everything that loading would change, worked out before anything is.

    Attributes:
        unmatched: What the file or the network has, and the other lacks.
        unused: Values in the file that emer/leabra would pass over too.
    """

    net: Network
    unmatched: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    weights: list[tuple[Projection, Tensor]] = field(default_factory=list)
    settings: list[tuple[Layer, str, Tensor | float]] = field(default_factory=list)
    averages: list[tuple[Any, float, float]] = field(default_factory=list)

    def find(self, name: str) -> Layer | None:
        try:
            spellings = (name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD")))
            key = next(filter(None, map(Driver(self.net).match, spellings)), None)
        except ValueError as error:
            raise Misfit(str(error)) from None
        return None if key is None else self.net.layers[key]

    def add(self, saved: SavedWeights) -> None:
        taken: dict[str, str] = {}
        senders = {
            p.sender.casefold() for entry in saved.layers.values() for p in entry.projections
        }
        for name, entry in saved.layers.items():
            layer = self.find(name)
            if layer is None and not entry.projections and name.casefold() not in senders:
                self.unused.append(f"the layer {shown(name)}, which neither sends nor receives")
            elif layer is None:
                hint = suggest(name[:100], self.net.layers)
                self.unmatched.append(f"The network has no layer {shown(name)}. {hint}")
            elif taken.setdefault(_name(layer), name) != name:
                raise Misfit(f"Both {taken[_name(layer)]!r} and {name!r} name {_name(layer)!r}.")
            else:
                self.add_layer(layer, entry)
        for name, layer in self.net.layers.items():
            if name not in taken and _into(self.net, layer):
                self.unmatched.append(f"The file has no layer {name!r}.")

    def add_layer(self, layer: Layer, entry: SavedLayer) -> None:
        if entry.size > layer.size:
            raise Misfit(f"{_name(layer)!r} has {layer.size} units, but {entry.size} in the file.")
        self.add_averages(layer, entry)
        self.add_biases(layer, entry)
        waiting = _into(self.net, layer)
        for path in entry.projections:
            sender = self.find(path.sender)
            projection = next((p for p in waiting if wiring(p).pre.layer is sender), None)
            if projection is None:
                more = "further " * any(
                    wiring(p).pre.layer is sender for p in _into(self.net, layer)
                )
                ends = f"from {shown(path.sender)} into {_name(layer)!r}"
                self.unmatched.append(f"The network has no {more}projection {ends}.")
            else:
                waiting.remove(projection)
                self.add_projection(projection, path)
        self.unmatched += [f"The file has no weights for {_name(p)!r}." for p in waiting]

    def add_biases(self, layer: Layer, entry: SavedLayer) -> None:
        bias, model = torch.zeros(layer.size), steppable(layer).model
        takes_bias = _has_bias(layer) or isinstance(layer, LeabraLayer)
        for key, values in entry.units.items():
            is_bias = key.casefold() == BIAS.casefold()
            if is_bias and len(values) != layer.size:
                raise Misfit(
                    f"{_name(layer)!r} has {layer.size} units, but {len(values)} in the file."
                )
            if is_bias and takes_bias:
                bias = _in_range(_name(layer), values, model)
            elif values.any():
                self.unused.append(f"the unit values {shown(key)} of {_name(layer)!r}")
        if _has_bias(layer) or bias.any():
            self.settings.append((layer, "bias", bias.reshape(layer.shape)))
        if bias.any() and isinstance(layer, LeabraLayer) and (layer.bias_scale == 1).all():
            scale = _setting(layer, entry, _BIAS_SCALE)
            self.settings.append(
                (layer, "bias_scale", _cpp_scale(layer, entry) if scale is None else scale)
            )

    def add_averages(self, layer: Layer, entry: SavedLayer) -> None:
        minus, plus = (_setting(layer, entry, key) for key in _AVERAGES)
        # Older C++ files have the minus phase's average only, and scaled by that.
        minus, plus = plus if minus is None else minus, minus if plus is None else plus
        if minus is not None and plus is not None and "act_p_avg" in steppable(layer).names:
            self.averages.append((steppable(layer).find("act_p_avg")[0], minus, plus))

    def add_projection(self, projection: Projection, path: SavedProjection) -> None:
        name, sender = _name(projection), wiring(projection).pre.layer
        if extent(path._pre) > sender.size:
            raise Misfit(
                f"{_name(sender)!r} has {sender.size} units, but at least {extent(path._pre)} in the "
                f"file's weights for {name!r}."
            )
        post, pre, weight = _synapses(projection)
        ours, theirs = post * sender.size + pre, path._post * sender.size + path._pre
        filled = torch.zeros_like(ours, dtype=torch.bool)
        if len(theirs):
            theirs, order = theirs.sort()
            place = torch.searchsorted(theirs, ours).clamp(max=len(theirs) - 1)
            filled = theirs[place] == ours
            weight = torch.where(
                filled, _in_range(name, path._listed, weight)[order[place]], weight
            )
        if not int(filled.sum()) == len(ours) == len(theirs):
            spare = theirs[~torch.isin(theirs, ours)]
            owner, keys = ("file", spare) if len(spare) else ("network", ours[~filled])
            receiver, source = divmod(int(keys.min()), sender.size)
            self.unmatched.append(
                f"{name!r} has {len(ours)} synapses and the file {len(theirs)}, of which "
                f"{int(filled.sum())} are in both: only the {owner} has one from unit {source} to "
                f"unit {receiver}. To wire it as saved, connect with the pattern() from read_weights."
            )
        scale = path._extras.get("Wt1")
        if projection.rule is not None and scale is not None and scale.any() and (scale != 1).any():
            self.unused.append(f"the scales of {name!r}, which matter once it learns")
        if filled.any():
            self.weights.append((projection, weight))

    def carry_out(self) -> None:
        for projection, weight in self.weights:
            projection.set_weight(wiring(projection).layout.from_list(weight))
        for layer, name, value in self.settings:
            setattr(layer, name, value)
        for expected, minus, plus in self.averages:
            expected.assume(minus, plus)
        with torch.no_grad():
            for projection in self.net.projections.values():
                ProjectionWiring(projection).rescale()


def _setting(layer: Layer, entry: SavedLayer, name: str) -> float | None:
    for key, text in entry.metadata.items():
        if key.lower() == name.lower():
            try:
                value = float(text)
            except ValueError:
                value = math.nan
            least = 0 if name in _AVERAGES else -math.inf
            if not (least <= value and abs(value) <= torch.finfo(steppable(layer).model.dtype).max):
                raise Misfit(
                    f"{key} of {_name(layer)!r} is {shown(text)}, which is not a number in range."
                )
            return value
    return None


def _cpp_scale(layer: Layer, entry: SavedLayer) -> Tensor | float:
    """C++ emergent divides a bias by the number of the unit's synapses."""
    counts = torch.zeros(layer.size, dtype=torch.float64)
    for path in entry.projections:
        counts += torch.bincount(path._post, minlength=layer.size)
    scale = 1 / counts.clamp(min=1)
    return float(scale[0]) if (scale == scale[0]).all() else scale.reshape(layer.shape)


def _in_range(name: str, values: Tensor, like: Tensor) -> Tensor:
    converted = values.to(like.dtype)
    if not converted.isfinite().all():
        raise Misfit(f"The values for {name!r} are not all finite in {like.dtype}.")
    return converted
