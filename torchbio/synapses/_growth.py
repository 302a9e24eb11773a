"""The contract of a rule that creates and prunes synapses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Context, MethodCall, Part, State, StepValues, Variable, declared, overrides
from .._numerics.random import keyed_uniform
from ._parts import RuleContract
from ._synapse_frame import SynapseFrame

_PAIRS_AT_ONCE = 1 << 20
_CREATING, _PRUNING = -1, -2  # Streams of random numbers, apart from those of a subclass.


class GrowthRule(RuleContract):
    """Structural plasticity. Pass it to a projection as ``growth=``. It acts in training mode only.

    A subclass writes ``creating`` and ``pruning``, which are conditions. One that knows where to look
    overrides ``before_step`` or ``after_step`` instead, and calls the projection's ``create_synapses``
    and ``prune_synapses``. All of these run in Python, between steps. Like a learning rule, it may
    also declare state and advance it in every step, with ``step_pre``, ``step_post`` and the like.
    Its ``step_pre`` runs once for each sender, whatever the delays.

    Args:
        period: The time between its turns, in ms. At 0 it has one in every step.
        self_connections: Whether ``creating`` may join a unit to itself.
        **values: What ``creating`` gives new synapses: ``weight``, and any other argument of
            ``create_synapses``.

    Attributes:
        creates: Set it to False to stop creating.
        prunes: Likewise for pruning.
    """

    period: Tensor

    def __init__(
        self, *, period: float = 0.0, self_connections: bool = False, **values: Any
    ) -> None:
        super().__init__()
        self.add_constant("period", period, minimum=0, maximum=1e15)
        self.self_connections, self.creates, self.prunes = self_connections, True, True
        self._values = values

    def creating(self, s: State) -> Tensor:
        """For each pair of units without a synapse: whether it gets one, or with what probability.

        It may read ``s.pre``, ``s.post``, and what is not kept per synapse. A batch gives its mean.
        """
        raise NotImplementedError

    def newborn(self, s: State) -> Mapping[str, Any]:
        """Values for the synapses that ``creating`` makes, from the same state."""
        return {}

    def pruning(self, s: State) -> Tensor:
        """For each synapse: whether it goes, or with what probability."""
        raise NotImplementedError

    def before_step(self, projection: Any) -> None:
        """Before the first step of each period."""

    def after_step(self, projection: Any) -> None:
        """After the last step of each period, and its recording: prune, then create."""
        if self.prunes and self._has("pruning"):
            self._prune(projection)
        if self.creates and self._has("creating"):
            self._create(projection)

    def uniform(self, keys: Tensor | np.ndarray, stream: int = 0) -> Tensor:
        """For each whole number, a float64 draw on (0, 1), on the CPU.

        It depends on that number, the stream, the step and the projection's seed alone. So a draw
        for one unit or pair stays the same, whatever happens to the others.
        """
        numbers = keys.cpu().numpy() if isinstance(keys, Tensor) else keys
        seed, tick = (int(declared(self._projection).tensor(name)) for name in ("_seed", "_tick"))
        return torch.from_numpy(keyed_uniform(seed, tick, stream, numbers))

    def _has(self, method: str) -> bool:
        return overrides(self, GrowthRule, method)

    def _acts(self, method: str) -> bool:
        conditions = method == "after_step" and (self._has("creating") or self._has("pruning"))
        return conditions or self._has(method)

    def _check_constants(self) -> None:
        if self.period.numel() != 1:
            raise ValueError(f"{self._label}: period must be one number.")

    def _chance(self, s: State, method: str) -> Tensor:
        chance = torch.as_tensor(getattr(self, method)(s[self]), device=s.dt.device)
        return s.mean(chance.to(s.dt.dtype), "batch")

    def _frame(self, kind: type[SynapseFrame], method: str) -> Any:
        projection, step_values = self._projection, StepValues(False)
        step_values.given = {} if projection._growing is None else projection._growing.given
        return kind(MethodCall(projection, method, Context(), "synapse"), step_values)

    def _drawn(self, chance: Tensor, keys: np.ndarray, stream: int) -> np.ndarray:
        return (self.uniform(keys, stream) < chance.cpu()).numpy()

    @torch.no_grad()
    def _prune(self, projection: Any) -> None:
        frame = self._frame(SynapseFrame, "pruning")
        s = State(frame)
        for part in (projection.rule, projection.synapse, self):
            if part is not None:
                part._catch_up(s[part], 0)
        chance = projection._layout.as_list(frame.whole(self._chance(s, "pruning")))
        projection.prune_synapses(self._drawn(chance, projection._layout.keys(), _PRUNING))

    @torch.no_grad()
    def _create(self, projection: Any) -> None:
        senders, receivers = projection._pre.size, projection._post.size
        pre_units, post_units = (
            projection._wiring.end(e).numbers().numpy() for e in ("pre", "post")
        )
        one_layer = projection._pre.layer is projection._post.layer is not None
        made: list[np.ndarray] = []
        values: dict[str, list[Tensor]] = {}
        width = max(_PAIRS_AT_ONCE // (receivers * projection._geometry.batch), 1)
        for first in range(0, senders, width):
            frame = self._frame(_PairFrame, "creating")
            frame.senders = slice(first, min(first + width, senders))
            s = State(frame)
            chance = frame.whole(self._chance(s, "creating"))
            rows, columns = (chance > 0).nonzero(as_tuple=True)
            post, pre = rows.cpu().numpy(), columns.cpu().numpy() + first
            keys = pre * receivers + post
            chosen = self._drawn(chance[rows, columns], keys, _CREATING)
            if one_layer and not self.self_connections:
                chosen &= pre_units[pre] != post_units[post]
            chosen[chosen] = ~projection._layout.search(keys[chosen])[1]
            made.append(keys[chosen])
            kept = torch.from_numpy(chosen).to(rows.device)
            for name, value in self.newborn(s[self]).items():
                value = torch.as_tensor(value, dtype=frame.real, device=rows.device)
                whole = frame.whole(s.mean(value, "batch"))
                values.setdefault(name, []).append(whole[rows[kept], columns[kept]])
        given = {**self._values, **{name: torch.cat(parts) for name, parts in values.items()}}
        if "weight" not in given:
            raise ValueError(f"{self._label}: new synapses need a weight; pass weight=.")
        pre, post = np.divmod(np.concatenate(made), receivers)
        projection.create_synapses(post, pre, **given)


class _PairFrame(SynapseFrame):
    """Shows some senders and all receivers as a matrix of pairs, in either storage."""

    senders: slice

    def __init__(self, call: MethodCall, step_values: StepValues) -> None:
        super().__init__(call, step_values)
        self.rank, self.gathers = 2, False

    def view(self, tensor: Tensor, per: str) -> Tensor:
        if per == "synapse":
            raise ValueError(
                f"{self.geometry.label}: creating cannot read what is kept per synapse, since the "
                "synapse is not there yet."
            )
        if per == "pre":
            return tensor[..., None, self.senders]
        return tensor[..., None] if per == "post" else tensor.reshape(*tensor.shape, 1, 1)

    def load(self, part: Part, variable: Variable) -> Tensor:
        if variable.per == "synapse":
            raise ValueError(
                f"{self.geometry.label}: creating cannot read {variable.name}, which is kept per "
                "synapse, since the synapse is not there yet."
            )
        tensor = declared(part).tensor(variable.name)
        if variable.kind == "constant" and variable.batched:
            tensor = tensor.flatten()
        return self.view(tensor, str(variable.per))

    def present(self) -> None:
        return None

    def check_group(self, over: str) -> None:
        if over != "batch":
            raise ValueError(f"{self.geometry.label}: creating can add up only over the batch.")

    def extent(self) -> tuple[int, ...]:
        return self.component._post.size, self.senders.stop - self.senders.start

    def noise(self, seed: Tensor, tick: Tensor, stream: int, batched: bool) -> Tensor:
        return super().noise(seed + self.senders.start, tick, stream, batched)
