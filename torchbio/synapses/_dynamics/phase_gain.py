from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from ..._core import Constant, State
from .._parts import SynapseModel


class PhaseGain(SynapseModel):
    """Synapses whose strength depends on the phase of the trial, as under the theta rhythm.

    The gain multiplies what the senders transmit, so it is a change of ``abs``, not of ``rel``.
    Outside a trial it is 1. The gains are the constants ``gain_<phase>`` and ``test_gain_<phase>``.

    Args:
        gains: For the name of every phase of the schedule, a number or one per sender.
        testing: Other gains for some of those phases, in trials that do not learn.
    """

    def __init__(
        self, gains: Mapping[str, Constant], *, testing: Mapping[str, Constant] | None = None
    ) -> None:
        super().__init__()
        testing = {} if testing is None else testing
        for given in (gains, testing):
            named = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
            if not named or not gains or any("." in name for name in given):
                raise TypeError(
                    "PhaseGain maps names of phases, without dots, to gains, as "
                    f"{{'minus': 1.0, 'plus': 0.0}}, not {given!r}."
                )
        if unknown := [name for name in testing if name not in gains]:
            raise ValueError(f"PhaseGain: testing names {unknown}, but the phases are {[*gains]}.")
        self._phases, self._tested = tuple(gains), tuple(testing)
        for prefix, given in (("gain_", gains), ("test_gain_", testing)):
            for name, gain in given.items():
                self.add_constant(prefix + name, gain)

    def release(self, s: State, signal: Tensor) -> Tensor:
        if s.phase is None:
            return signal
        name = s.phase.name
        if name not in self._phases:
            raise ValueError(
                f"{self._label} has gains for the phases {list(self._phases)}, but the trial has a "
                f"phase {name!r}. Give the Trainer the schedule that the network was made for."
            )
        tested = name in self._tested and not s.learning
        return signal * s[("test_gain_" if tested else "gain_") + name]
