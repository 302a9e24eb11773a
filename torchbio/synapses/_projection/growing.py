"""A projection's growth rule, and its place in a step."""

from __future__ import annotations

from typing import Any

from ..._core import Context, Learn, Operation, Restructure, State, StepValues
from .rewiring import Rewirable


class Growing(Rewirable):
    growth: Any

    @property
    def _learns(self) -> bool:
        return super()._learns or self.growth is not None

    def _expect_delays_of(self, growth: Any) -> None:
        """Once there is a rule or synapse model, one delay can no longer become many."""
        delay = None if growth is None else growth._values.get("delay")
        if delay is not None and not (
            isinstance(delay, int | float) and (self.delay == delay).all()
        ):
            self._check_rewirable()
            self._keep_per_synapse(self, "delay")

    def _take_part(self, name: str) -> None:
        if name == "growth" and self.growth is not None:
            self.growth._join(self)
        super()._take_part(name)

    def _grows(self, context: Context) -> bool:
        active = self.growth is not None and self.growth.training and not self.lesioned
        return active and context.learn and self.training

    def _growth(self, s: State, method: str) -> None:
        self._invoke(s, self.growth, method)

    def _growth_equations(self, method: str, context: Context) -> list[Operation]:
        if not self._grows(context) or not self.growth._defines(method):
            return []
        # Senders without a synapse count too, so `step_pre` is never run for each synapse.
        over = {"step_pre": "pre", "step_post": "post"}.get(method, "synapse")
        return [Learn(self, "_growth", context, over, method)]

    def _both(self, method: str, context: Context) -> list[Operation]:
        return super()._both(method, context) + self._growth_equations(method, context)

    def _before_cells(self, context: Context) -> list[Operation]:
        return super()._before_cells(context) + self._growth_equations("on_pre", context)

    def _rule_stages(self, context: Context) -> list[Operation]:
        methods = () if self._key else ("on_pre", "step_pre", "step_post", "step", "on_post")
        own = [call for method in methods for call in self._growth_equations(method, context)]
        return super()._rule_stages(context) + own

    def _turn(self, method: str, context: Context) -> list[Operation]:
        acts = self._grows(context) and self.growth._acts(method)
        return [Restructure(self, method)] if acts else []

    def _steps_left(self) -> tuple[int, int]:
        """The steps that are left of the growth rule's period, and its length.

        The count runs on through resets, so a period may be longer than a trial.
        """
        length = max(round(float(self.growth._buffers["period"]) / self._step_ms), 1)
        return length - int(self._tensor("_tick")) % length, length

    def _take_turn(self, method: str, step_values: StepValues) -> bool:
        """Let the growth rule act, if one of its periods begins or ends now. Tells whether it did."""
        if self._tensor("_tick").is_meta:
            return False
        left, length = self._steps_left()
        if left == length:
            self.__dict__["_growing"] = step_values
            try:
                getattr(self.growth, method)(self)
            finally:
                self.__dict__["_growing"] = None
                self._drop_sums()  # The rule may have written weights, too.
        return left == length
