"""The functions that a projection's ``MethodCall`` can name. Both engines run them."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..._core import Declared, State, declared, frame_of


class Equations(Declared):
    """Each method takes the state of the projection, and passes it on to the parts concerned.

    A call names a method with an underscore in front. That name seeds the call's noise, so renaming
    a method would change seeded runs.
    """

    def launch(self, s: State) -> None:
        self.part._delay_line.launch(s)

    def lag(self, s: State) -> Tensor:
        return self.part._delay_line._lag(s)

    def drain(self, s: State) -> None:
        self.part._delay_line.drain(s)

    def synapse(self, s: State, method: str) -> None:
        self._invoke(s, "synapse", method)

    def rule(self, s: State, method: str) -> None:
        self._invoke(s, "rule", method)

    def growth(self, s: State, method: str) -> None:
        self._invoke(s, "growth", method)

    def _invoke(self, s: State, name: str, method: str) -> None:
        part = getattr(self.part, name)
        if method == "on_pre":
            self.part._delay_line.only_where_arrived(s)
        elif method == "on_post":
            s.only_where(s.post.signal != 0)
        if method in ("on_pre", "on_post"):
            # A spike arrives at the start of a step, and is emitted at its end.
            part._catch_up(s[part], int(method == "on_post"))
        getattr(part, method)(s[part])

    def scale(self, s: State, observe: bool) -> None:
        scaling = self.part.scaling
        if observe:
            scaling.observe(s[scaling])
        scaling.update(s[scaling])

    def modulate(self, s: State) -> None:
        """Apply the synapse model once per sender, so that the weights can be sent as usual."""
        s._signal = self._effective(s)

    def send(self, s: State, varies: bool) -> None:
        """Send synapse by synapse, which is needed where their delays or efficacies differ."""
        if not varies:
            self.part._delay_line.only_where_arrived(s)
        s.send(s.weight * (self._effective(s) if varies else s.arrived))

    def _effective(self, s: State) -> Tensor:
        synapse = self.part.synapse
        if synapse._defines("response"):
            return synapse.response(s[synapse])
        self.part._delay_line.only_where_arrived(s)
        synapse._catch_up(s[synapse], 0)
        return s.arrived * synapse.efficacy(s[synapse])

    def relax(self, s: State, path: str) -> None:
        """Bring up to date the state that the part at ``path`` only touches at spikes."""
        part: Any = next(part for part in self.parts() if declared(part).path == path)
        part._catch_up(s[part], 0)

    def current(self, s: State, name: str, path: str | None) -> Tensor:
        """Return a variable as it is now. ``path`` names its part if that must catch up first."""
        if path is not None:
            self.relax(s, path)
        return s[name]

    def forget(self, s: State) -> None:
        s._seen = s._sums = 0.0

    def derive(self, s: State) -> None:
        """Let the rule bring what it derives from the weights into line, even in ``eval()`` mode."""
        frame_of(s).frozen = False
        self.part.rule.on_write(s[self.part.rule])

    def after_write(self, s: State) -> None:
        s.only_where(s._written)
        self.derive(s)
