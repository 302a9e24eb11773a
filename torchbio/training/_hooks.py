from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._support.errors import suggest

if TYPE_CHECKING:
    from ._trainer import Trainer


class Hook:
    """Watches or steers training. Override what you need: the other points cost nothing.

    Each method gets the trainer, which shows ``net``, ``epoch``, ``trial``, ``phase``, ``quarter``,
    ``cycle`` and ``history``. What a hook writes to the network counts from then on.

    Attributes:
        in_evaluation: Also call the trial, phase, quarter and cycle methods during ``evaluate``,
            ``predict`` and validation. Set it in a hook that is part of the model.
    """

    in_evaluation: bool = False

    def on_fit_start(self, trainer: Trainer) -> None:
        """The data has been checked."""

    def on_fit_end(self, trainer: Trainer) -> None:
        """Also called when ``fit`` is interrupted or fails."""

    def on_epoch_start(self, trainer: Trainer) -> None:
        """Also called when an interrupted epoch is resumed."""

    def on_epoch_end(self, trainer: Trainer) -> None:
        """The history holds this epoch, with its validation."""

    def on_trial_start(self, trainer: Trainer) -> None:
        """Nothing of the trial has happened yet, so roles may still be changed."""

    def on_trial_end(self, trainer: Trainer) -> None:
        """The rules have learned."""

    def on_phase_start(self, trainer: Trainer) -> None:
        """Before the phase's first quarter."""

    def on_phase_end(self, trainer: Trainer) -> None:
        """Leabra layers have kept ``act_m`` or ``act_p``."""

    def on_quarter_start(self, trainer: Trainer) -> None:
        """Before the quarter's first cycle."""

    def on_quarter_end(self, trainer: Trainer) -> None:
        """After its last."""

    def on_cycle_end(self, trainer: Trainer) -> None:
        """After every step. This is the slow one: ``net.record`` is much cheaper."""

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint should keep, as tensors and plain values."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take back what ``state_dict`` gave."""


_EVENTS = tuple(name[3:] for name in vars(Hook) if name.startswith("on_"))
WITHIN_TRIAL = frozenset(e for e in _EVENTS if e.split("_")[0] in ("phase", "quarter", "cycle"))
IN_STEP = WITHIN_TRIAL | {"trial_start", "trial_end"}


def _listens(hook: Hook, event: str) -> bool:
    method = getattr(hook, "on_" + event)
    return getattr(method, "__func__", None) is not getattr(Hook, "on_" + event)


def listeners(hooks: list[Hook], *, evaluating: bool = False) -> dict[str, list[Any]]:
    """For each event that some hook overrides, those methods."""
    if not hooks:
        return {}
    for hook in hooks:
        if not isinstance(hook, Hook):
            raise TypeError(f"hooks must be instances of Hook, not {hook!r}.")
        for name in (n for n in vars(type(hook)) if n.startswith("on_") and n[3:] not in _EVENTS):
            hint = suggest(name, ["on_" + event for event in _EVENTS])
            raise AttributeError(f"{type(hook).__name__}.{name} would never be called. {hint}")
    awake = [hook for hook in hooks if hook.in_evaluation or not evaluating]
    found = {e: [getattr(h, "on_" + e) for h in awake if _listens(h, e)] for e in _EVENTS}
    return {event: methods for event, methods in found.items() if methods}


def by_name(hooks: list[Hook]) -> dict[str, Hook]:
    """Name hooks by class and order, as a checkpoint does."""
    kinds = [type(hook).__name__ for hook in hooks]
    return {f"{kind}.{kinds[:n].count(kind)}": hooks[n] for n, kind in enumerate(kinds)}
