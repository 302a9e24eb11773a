"""Creating and pruning the synapses of a projection."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._core import Context, Part, StepValues, Variable, as_tensor
from ..._numerics.random import keyed_words, sample
from ..._support.errors import suggest
from .splice import Splice
from .stages import Staged

_Member = tuple[Part, str]


class Rewirable(Staged):
    """A synapse is known by its key, ``sender * receivers + receiver``. Storage is in that order."""

    _growing: StepValues | None = None  # Set while the growth rule acts.
    _born_full = False  # The mask came later, so what was saved before has none.

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._listed: list[Any] = [-1, []]  # What `_synaptic` found, and at which revision.

    def has_synapses(self, post: Any, pre: Any) -> Tensor:
        """For each pair of a flat receiver and a flat sender, whether a synapse joins them."""
        keys = self._keys_of(post, pre)
        return torch.from_numpy(self._search(keys.reshape(-1))[1].reshape(keys.shape))

    def create_synapses(self, post: Any, pre: Any, weight: Any, **values: Any) -> None:
        """Add synapses. Those that exist keep their state, and signals under way still arrive.

        Args:
            post: The flat number of each new synapse's receiver. It broadcasts against ``pre``.
            pre: That of its sender.
            weight: A number, one value per new synapse, a ``[post, pre]`` matrix, or a
                ``torch.distributions`` object.
            **values: Likewise for ``delay``, and for the constants and variables of the rule and the
                synapse model. A constant that differs between synapses must be given. State starts
                at its first value.

        Raises:
            ValueError: If a pair is connected already, or given twice. Nothing is changed then.
        """
        keys = self._keys_of(post, pre).reshape(-1)
        order = np.argsort(keys, kind="stable")
        ordered = keys[order]
        places, found = self._search(ordered)
        self._refuse(ordered[found], "there is a synapse already")
        self._refuse(ordered[1:][ordered[1:] == ordered[:-1]], "two synapses were asked for")
        if not len(keys):
            return
        given, sorting = {}, torch.from_numpy(order)
        for name, value in {"weight": weight, **values}.items():
            member = self._member(name)
            given[member] = self._for_new(member, value, keys).index_select(0, sorting)
        self._check_free_of_graph()
        with torch.inference_mode(False):
            self._make_room_for(given)
            members = self._synaptic()
            new = [self._first_of(member, given, len(keys)) for member in members]
            if self.storage == "sparse":
                self._splice(Splice(len(self._keys()), places, inserts=True), ordered, new)
            else:
                self._unmask(ordered, members, new)
            self._after_rewiring()

    def prune_synapses(self, post: Any, pre: Any = None) -> None:
        """Remove synapses, with their state. What was under way to them is lost.

        Args:
            post: The flat number of each synapse's receiver. Or, alone, booleans that are true for the
                synapses to remove: a ``[post, pre]`` matrix, or one per synapse, as in
                ``projection.weight < 0.1``.
            pre: The flat number of each synapse's sender. It broadcasts against ``post``.

        Raises:
            ValueError: If a pair that is given by number has no synapse. Nothing is changed then.
        """
        if pre is None:
            places = np.flatnonzero(self._flags(post))
        else:
            keys = np.unique(self._keys_of(post, pre))
            places, found = self._search(keys)
            self._refuse(keys[~found], "there is no synapse")
        if not len(places):
            return
        self._check_free_of_graph()
        with torch.inference_mode(False):
            if self.storage == "sparse":
                self._splice(Splice(len(self._keys()), places), self._keys()[places], [])
            else:
                self._mask(self._keys()[places])
            self._after_rewiring()

    def _keys(self) -> np.ndarray:
        if "keys" not in self._cache:
            post, pre = self.indices()
            self._cache["keys"] = (pre * self._post.size + post).cpu().numpy()
        return self._cache["keys"]

    def _keys_of(self, post: Any, pre: Any) -> np.ndarray:
        self._check_rewirable()
        ends = []
        for name, units, view in (("post", post, self._post), ("pre", pre, self._pre)):
            numbers = units.cpu().numpy() if isinstance(units, Tensor) else np.asarray(units)
            if numbers.size and numbers.dtype.kind not in "iu":
                raise TypeError(
                    f"{self._label}: {name} must hold the flat numbers of units, not {numbers.dtype}."
                )
            if numbers.size and not 0 <= numbers.min() <= numbers.max() < view.size:
                raise IndexError(
                    f"{self._label}: {name} must be from 0 to {view.size - 1}, but runs from "
                    f"{numbers.min()} to {numbers.max()}."
                )
            ends.append(numbers.astype(np.int64, copy=False))
        try:
            return np.asarray(ends[1] * self._post.size + ends[0])
        except ValueError:
            raise ValueError(
                f"{self._label}: post has shape {ends[0].shape} and pre {ends[1].shape}. Give as "
                "many of one as of the other, or just one."
            ) from None

    def _check_rewirable(self) -> None:
        if self.storage not in ("dense", "sparse"):
            raise ValueError(
                f"{self._label}: synapses that share their weights cannot be created or pruned."
            )

    def _search(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each key is or would be, and whether it is there."""
        known = self._keys()
        places = np.searchsorted(known, keys)
        found = known.take(places, mode="clip") == keys if len(known) else places > 0
        return places, found

    def _refuse(self, keys: np.ndarray, what: str) -> None:
        if len(keys):
            pre, post = divmod(int(keys[0]), self._post.size)
            more = f", and likewise for {len(keys) - 1} more" if len(keys) > 1 else ""
            raise ValueError(f"{self._label}: {what} from sender {pre} to receiver {post}{more}.")

    def _flags(self, condition: Any) -> np.ndarray:
        self._check_rewirable()
        flags = as_tensor(f"{self._label}: the synapses to prune", condition)
        count, matrix = len(self._keys()), (self._post.size, self._pre.size)
        if flags.dtype != torch.bool or flags.shape not in ((count,), matrix):
            raise ValueError(
                f"{self._label}: to prune, give post and pre, or booleans of shape {matrix} or "
                f"{(count,)}, not {flags.dtype} of shape {tuple(flags.shape)}."
            )
        return (flags if flags.dim() == 1 else self._pick(flags, self._keys())).cpu().numpy()

    def _pairs(self, keys: np.ndarray, device: torch.device) -> tuple[Tensor, Tensor]:
        pre, post = np.divmod(keys, self._post.size)
        return torch.from_numpy(post).to(device), torch.from_numpy(pre).to(device)

    def _pick(self, matrix: Tensor, keys: np.ndarray) -> Tensor:
        return matrix[self._pairs(keys, matrix.device)]

    def _member(self, name: str) -> _Member:
        index = self._index()
        if name not in index or name == "mask" or index[name][1].startswith("_"):
            known = [n for n in index if "." not in n and not n.startswith("_")]
            raise TypeError(f"{self._label}: a synapse has no {name!r}. {suggest(name, known)}")
        return index[name]

    def _synaptic(self) -> list[_Member]:
        """All that is kept per synapse."""
        geometry = self._geometry
        if self._listed[0] != geometry.revision:
            found = [(p, v) for p, v in self._members() if v.per == "synapse" and v.name != "mask"]
            self._listed[:] = geometry.revision, [(p, v.name) for p, v in found]
        return self._listed[1]

    def _for_new(self, member: _Member, value: Any, keys: np.ndarray) -> Tensor:
        """One value for each new synapse."""
        part, name = member
        if isinstance(value, Distribution):
            which = np.array([zlib.crc32((part._path + name).encode() + keys.tobytes())])
            word = keyed_words(int(self._tensor("_seed")), int(self._tensor("_tick")), 0, which)
            value = sample(value, (len(keys),), torch.Generator().manual_seed(int(word[0]) >> 1))
        tensor = as_tensor(f"{self._label}: {name}", value).detach()
        matrix = (self._post.size, self._pre.size)
        if tensor.shape == matrix:
            tensor = self._pick(tensor, keys)
        elif tensor.numel() not in (1, len(keys)):
            raise ValueError(
                f"{self._label}: {name} has shape {tuple(tensor.shape)}. Give one number, one for "
                f"each of the {len(keys)} new synapses, or a matrix {matrix}."
            )
        part._variables[name].check(part._label, tensor)
        if member == (self, "delay") and bool(tensor.isinf().any()):
            raise ValueError(f"{self._label}: delay must be finite.")
        return tensor.cpu().reshape(-1).expand(len(keys))

    def _check_free_of_graph(self) -> None:
        if self._growing is not None and self._growing.wants_grad:
            for part, name in self._synaptic():
                if self.storage == "sparse" and isinstance(part._tensor(name), nn.Parameter):
                    if part._tensor(name).requires_grad:
                        raise RuntimeError(
                            f"{self._label}: synapses cannot come and go while a gradient for "
                            f"{name} is being recorded. Run under torch.no_grad(), create and prune "
                            'between runs, or use storage="dense".'
                        )

    def _make_room_for(self, given: dict[_Member, Tensor]) -> None:
        """From now on, keep per synapse whatever the new synapses differ in."""
        for part, name in self._synaptic():
            if part._variables[name].kind == "constant" and (part, name) not in given:
                raise ValueError(
                    f"{self._label}: {name} differs between synapses, so new ones need {name}=."
                )
        shared = [
            (part, name)
            for (part, name), values in given.items()
            if part._variables[name].per != "synapse"
            and not _all_equal(part._tensor(name), part._variables[name], values)
        ]
        for part, name in shared:
            self._check_spreads(part, name)
            if self._growing is not None:
                raise ValueError(
                    f"{self._label}: all synapses share {name}, and that cannot change during a run. "
                    f"Give the projection a {name} per synapse before it."
                )
        for part, name in shared:
            self._keep_per_synapse(part, name)

    def _check_spreads(self, part: Part, name: str) -> None:
        variable = part._variables[name]
        if variable.kind == "constant":
            spreads = part is not self.scaling and name not in part._parameters
        else:
            spreads = name in getattr(part, "_reads", ())
        if not spreads:
            raise ValueError(
                f"{self._label}: {name} has one value per {variable.per}, so a new synapse cannot "
                "have its own."
            )
        parts = (self._modules.get(kind) for kind in ("rule", "synapse"))
        if (part, name) == (self, "delay") and not self._delays_differ and any(parts):
            raise ValueError(
                f"{self._label}: with a rule or synapse model, a projection cannot change between "
                "one delay and a delay per synapse. Make it with the kind that it will need."
            )

    def _keep_per_synapse(self, part: Any, name: str) -> None:
        variable = part._variables[name]
        if variable.per == "synapse":
            return
        if variable.kind != "constant":
            part._widen(name)
            return
        # Not through `_set_constant`, which takes the value of a single synapse for a shared one.
        if part is not self:
            part._settle()
        part._buffers[name] = self._for_each_synapse(part._tensor(name), variable.per)
        part._variables[name] = replace(variable, per="synapse")
        part._exact.pop(name, None)
        part._changed()
        if part is self:
            self._fit_queue()
        else:
            part._fit_state()

    def _first_of(self, member: _Member, given: dict[_Member, Tensor], count: int) -> Tensor:
        """A variable at the new synapses: ``[..., count]``."""
        part, name = member
        old, init = part._tensor(name), part._variables[name].init
        value: Any
        if member in given:
            value = given[member]
        elif name == "_relaxed_at":
            value = self._tensor("_tick") - self._tensor("_origin")
        elif isinstance(init, str):
            value = given.get((part, init), part._tensor(init).detach())
            value = value.flatten(1) if part._variables[init].batched else value
        else:
            value = old.new_full((), init)
        lead = old.shape[: old.dim() - self._geometry.rank]
        return value.to(old.device, old.dtype).expand(*lead, count)

    def _splice(self, splice: Splice, keys: np.ndarray, new: list[Tensor]) -> None:
        """Every tensor is replaced, so a graph that holds the old ones stays right."""
        geometry, device = self._geometry, self._tensor("_dt").device
        assert geometry.sparse is not None
        geometry.sparse = sparse = splice.connections(geometry.sparse, keys)
        geometry.shapes["synapse"] = geometry.views["synapse"] = (splice.size,)
        self._buffers["row_start"] = sparse.row_start.to(device)
        self._buffers["receiver_of"] = sparse.receiver_of.to(device)
        self._cache = {"keys": splice.array(self._keys(), keys)}
        for number, (part, name) in enumerate(self._synaptic()):
            old, more = part._tensor(name), new[number] if new else None
            part._exact.pop(name, None)
            if name in part._parameters:
                splice.parameter(old, more)
            else:
                part._buffers[name] = splice.tensor(old, more)

    def _ensure_mask(self) -> None:
        if self.storage == "dense" and "mask" not in self._variables:
            self._born_full = True
            self.add_state("mask", learned=True, dtype=torch.bool)
            self._tensor("mask").fill_(True)

    def _write(self, member: _Member, keys: np.ndarray, values: Tensor) -> None:
        part, name = member
        tensor = part._tensor(name)
        place = (..., *self._pairs(keys, tensor.device))
        part._exact.pop(name, None)
        if isinstance(tensor, nn.Parameter):
            tensor.detach()[place] = values
        else:
            # A copy, since a graph may hold the tensor.
            part._buffers[name] = copy = self._geometry.lay_out(tensor.clone(), "synapse")
            copy[place] = values

    def _unmask(self, keys: np.ndarray, members: list[_Member], new: list[Tensor]) -> None:
        for member, values in zip(members, new, strict=True):
            self._write(member, keys, values)
        self._write((self, "mask"), keys, self._tensor("mask").new_ones(()))
        self._cache = {}

    def _mask(self, keys: np.ndarray) -> None:
        self._ensure_mask()
        for name in ("mask", "weight"):
            self._write((self, name), keys, self._tensor(name).new_zeros(()))
        self._cache = {}

    def _after_rewiring(self) -> None:
        self._tensor("_fan_in").fill_(len(self._keys()) / self._post.size)
        self._exact.pop("_fan_in", None)
        if self._variables["delay"].per == "synapse":
            self._fit_queue()
        self._drop_sums()
        self._rederive()
        for call in self._scale_stages(Context(), observe=False):
            with torch.set_grad_enabled(self._geometry.in_graph):
                call.run(StepValues(self._geometry.in_graph))

    def _drop_sums(self) -> None:
        for name in ("_seen", "_sums") if "_seen" in self._variables else ():
            self._tensor(name).detach().zero_()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "mask" in state_dict:
            self._ensure_mask()
        elif "mask" in self._variables and self._born_full:
            state_dict[prefix + "mask"] = torch.ones_like(self._tensor("mask"))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _weight_for_graph(self) -> Tensor:
        # Rewiring changes the parameter in place, which a graph that holds it must not see.
        return self.weight.clone() if self.storage == "sparse" else super()._weight_for_graph()


def _all_equal(shared: Tensor, variable: Variable, values: Tensor) -> bool:
    if variable.kind != "constant" or shared.numel() != 1:
        return False
    return bool((values.to(shared) == shared).all())
