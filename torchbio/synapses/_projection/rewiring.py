"""Creating and pruning the synapses of a projection."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._core import Declared, Part, StepValues, as_tensor, declared, steppable
from ..._numerics.random import keyed_words, sample
from ..._support.errors import suggest
from .delays import ONE_KIND_OF_DELAY
from .layouts import Member


class Rewirer(Declared):
    """Checks a request to create or prune, works out the new values, and has the layout carry it out.

    Making one for a projection whose layout cannot be rewired raises a ``ValueError``.
    """

    def __init__(self, projection: Any) -> None:
        super().__init__(projection)
        self.layout = projection._layout
        self.layout.check_rewirable()

    def has(self, post: Any, pre: Any) -> Tensor:
        keys = self._keys_of(post, pre)
        return torch.from_numpy(self.layout.search(keys.reshape(-1))[1].reshape(keys.shape))

    def create(self, post: Any, pre: Any, values: Mapping[str, Any]) -> None:
        keys = self._keys_of(post, pre).reshape(-1)
        order = np.argsort(keys, kind="stable")
        ordered = keys[order]
        places, found = self.layout.search(ordered)
        self._refuse(ordered[found], "there is a synapse already")
        self._refuse(ordered[1:][ordered[1:] == ordered[:-1]], "two synapses were asked for")
        if not len(keys):
            return
        given, sorting = {}, torch.from_numpy(order)
        for name, value in values.items():
            member = self._member(name)
            given[member] = self._for_new(member, value, keys).index_select(0, sorting)
        self._check_free_of_graph()
        with torch.inference_mode(False):
            self._make_room_for(given)
            new = {member: self._first_of(member, given, len(keys)) for member in self._synaptic()}
            self.layout.insert(ordered, places, new)
            self._finish()

    def prune(self, post: Any, pre: Any) -> None:
        if pre is None:
            places = np.flatnonzero(self._flags(post))
        else:
            keys = np.unique(self._keys_of(post, pre))
            places, found = self.layout.search(keys)
            self._refuse(keys[~found], "there is no synapse")
        if not len(places):
            return
        self._check_free_of_graph()
        with torch.inference_mode(False):
            self.layout.remove(places, self._synaptic())
            self._finish()

    def expect_delay(self, delay: Any) -> None:
        """Keep a delay per synapse if new ones will differ. It is too late once there is a rule."""
        if not (isinstance(delay, int | float) and (self.part.delay == delay).all()):
            self._keep_per_synapse(self.part, "delay")

    def expect(self, values: Mapping[str, Any]) -> None:
        """Lay the projection out for new synapses with these values, which a run could not do."""
        differ = []
        for (part, name), value in {self._member(n): x for n, x in values.items()}.items():
            holder = declared(part)
            variable = holder.variables[name]
            if isinstance(value, int | float):
                variable.check(holder.label, as_tensor(name, value))
                if variable.kind == "constant" and bool((holder.tensor(name) == value).all()):
                    continue
            if variable.per != "synapse":
                self._check_spreads(part, name)
                differ.append((part, name))
        for part, name in differ:
            self._keep_per_synapse(part, name)
        self.layout.allow_gaps()

    def _keys_of(self, post: Any, pre: Any) -> np.ndarray:
        ends, shape = [], self.layout.shape
        for name, units, size in (("post", post, shape[0]), ("pre", pre, shape[1])):
            numbers = units.cpu().numpy() if isinstance(units, Tensor) else np.asarray(units)
            if numbers.size and numbers.dtype.kind not in "iu":
                raise TypeError(
                    f"{self.label}: {name} must hold the flat numbers of units, not {numbers.dtype}."
                )
            if numbers.size and not 0 <= numbers.min() <= numbers.max() < size:
                raise IndexError(
                    f"{self.label}: {name} must be from 0 to {size - 1}, but runs from "
                    f"{numbers.min()} to {numbers.max()}."
                )
            ends.append(numbers.astype(np.int64, copy=False))
        try:
            return np.asarray(ends[1] * shape[0] + ends[0])
        except ValueError:
            raise ValueError(
                f"{self.label}: post has shape {ends[0].shape} and pre {ends[1].shape}. Give as "
                "many of one as of the other, or just one."
            ) from None

    def _refuse(self, keys: np.ndarray, what: str) -> None:
        if len(keys):
            pre, post = divmod(int(keys[0]), self.layout.shape[0])
            more = f", and likewise for {len(keys) - 1} more" if len(keys) > 1 else ""
            raise ValueError(f"{self.label}: {what} from sender {pre} to receiver {post}{more}.")

    def _flags(self, condition: Any) -> np.ndarray:
        """Turn booleans in a matrix or a list into a list."""
        flags = as_tensor(f"{self.label}: the synapses to prune", condition)
        keys, matrix = self.layout.keys(), self.layout.shape
        if flags.dtype != torch.bool or flags.shape not in ((len(keys),), matrix):
            raise ValueError(
                f"{self.label}: to prune, give post and pre, or booleans of shape {matrix} or "
                f"{(len(keys),)}, not {flags.dtype} of shape {tuple(flags.shape)}."
            )
        listed = flags if flags.dim() == 1 else flags[self.layout.pairs(keys, flags.device)]
        return listed.cpu().numpy()

    def _member(self, name: str) -> Member:
        index = steppable(self.part).names
        if name not in index or name == "mask" or index[name][1].startswith("_"):
            known = [n for n in index if "." not in n and not n.startswith("_")]
            raise TypeError(f"{self.label}: a synapse has no {name!r}. {suggest(name, known)}")
        return index[name]

    def _synaptic(self) -> list[Member]:
        """List all that is kept per synapse. The list is cached until the structure changes."""
        listed, revision = self.part._listed, self.geometry.revision
        if listed[0] != revision:
            found = [(p, v.name) for p, v in steppable(self.part).members() if v.per == "synapse"]
            listed[:] = revision, [member for member in found if member[1] != "mask"]
        return listed[1]

    def _for_new(self, member: Member, value: Any, keys: np.ndarray) -> Tensor:
        """Check a given value, and return one element of it for each new synapse."""
        holder, name = declared(member[0]), member[1]
        if isinstance(value, Distribution):
            which = np.array([zlib.crc32((holder.path + name).encode() + keys.tobytes())])
            word = keyed_words(int(self.tensor("_seed")), int(self.tensor("_tick")), 0, which)
            value = sample(value, (len(keys),), torch.Generator().manual_seed(int(word[0]) >> 1))
        tensor, matrix = as_tensor(f"{self.label}: {name}", value).detach(), self.layout.shape
        if tensor.shape == matrix:
            tensor = tensor[self.layout.pairs(keys, tensor.device)]
        elif tensor.numel() not in (1, len(keys)):
            raise ValueError(
                f"{self.label}: {name} has shape {tuple(tensor.shape)}. Give one number, one for "
                f"each of the {len(keys)} new synapses, or a matrix {matrix}."
            )
        holder.variables[name].check(holder.label, tensor)
        if member == (self.part, "delay") and bool(tensor.isinf().any()):
            raise ValueError(f"{self.label}: delay must be finite.")
        return tensor.cpu().reshape(-1).expand(len(keys))

    def _check_free_of_graph(self) -> None:
        """Refuse to change the length of a parameter that a running graph needs a gradient for."""
        turn = self.part._growing
        if turn is None or not turn.wants_grad or self.geometry.rank > 1:
            return
        for part, name in self._synaptic():
            tensor = declared(part).tensor(name)
            if isinstance(tensor, nn.Parameter) and tensor.requires_grad:
                raise RuntimeError(
                    f"{self.label}: synapses cannot come and go while a gradient for {name} is being "
                    "recorded. Run under torch.no_grad(), create and prune between runs, or use "
                    'storage="dense".'
                )

    def _make_room_for(self, given: dict[Member, Tensor]) -> None:
        """From now on, keep per synapse whatever the new synapses differ in."""
        for part, name in self._synaptic():
            if (part, name) not in given and declared(part).variables[name].kind == "constant":
                raise ValueError(
                    f"{self.label}: {name} differs between synapses, so new ones need {name}=."
                )
        shared = [member for member, values in given.items() if not _can_hold(*member, values)]
        for part, name in shared:
            self._check_spreads(part, name)
            if self.part._growing is not None:
                raise ValueError(
                    f"{self.label}: all synapses share {name}, and that cannot change during a run. "
                    f"Give the projection a {name} per synapse before it."
                )
        for part, name in shared:
            self._keep_per_synapse(part, name)

    def _check_spreads(self, part: Part, name: str) -> None:
        """Refuse a variable that cannot be kept per synapse."""
        projection, variable = self.part, declared(part).variables[name]
        if variable.kind == "constant":
            spreads = part is not projection.scaling and name not in part._parameters
        else:
            spreads = name in getattr(part, "_reads", ())
        if not spreads:
            raise ValueError(
                f"{self.label}: {name} has one value per {variable.per}, so a new synapse cannot "
                "have its own."
            )
        if (part, name) == (projection, "delay") and not projection._delay_line.differs:
            if any(projection._modules.get(kind) for kind in ("rule", "synapse")):
                raise ValueError(f"{self.label}: {ONE_KIND_OF_DELAY}")

    def _keep_per_synapse(self, part: Any, name: str) -> None:
        holder = declared(part)
        variable = holder.variables[name]
        if variable.per == "synapse":
            return
        if variable.kind != "constant":
            part._widen(name)
            return
        if part is not self.part:
            part._settle()
        # Setting the constant would not do: the value of a single synapse counts as a shared one.
        values = self.part._wiring.for_each_synapse(holder.tensor(name), variable.per)
        holder.adopt(name, values, per="synapse")
        if part is self.part:
            part._delay_line.fit()
        else:
            part._fit_state()

    def _first_of(self, member: Member, given: dict[Member, Tensor], count: int) -> Tensor:
        """Return a variable's values at the new synapses, as ``[..., count]``."""
        holder, name = declared(member[0]), member[1]
        old, init = holder.tensor(name), holder.variables[name].init
        if member in given:
            value = given[member]
        elif name == "_relaxed_at":
            value = steppable(self.part).clock
        elif isinstance(init, str):
            value = given.get((holder.part, init), holder.tensor(init).detach())
            value = value.flatten(1) if holder.variables[init].batched else value
        else:
            value = old.new_full((), init)
        lead = old.shape[: old.dim() - self.geometry.rank]
        return value.to(old.device, old.dtype).expand(*lead, count)

    def _finish(self) -> None:
        """Bring everything that depends on the connections into line with them."""
        fan_in = len(self.layout.keys()) / self.layout.shape[0]
        self.adopt("_fan_in", self.tensor("_fan_in").fill_(fan_in))
        if self.variables["delay"].per == "synapse":
            self.part._delay_line.fit()
        wiring = self.part._wiring
        wiring.drop_sums()
        wiring.rederive()
        wiring.rescale(StepValues(self.geometry.in_graph), observe=False)


def _can_hold(part: Part, name: str, values: Tensor) -> bool:
    """Tell whether a variable, as it is kept now, can give new synapses these values."""
    variable, kept = declared(part).variables[name], declared(part).tensor(name)
    if variable.per == "synapse":
        return True
    return (
        variable.kind == "constant" and kept.numel() == 1 and bool((values.to(kept) == kept).all())
    )
