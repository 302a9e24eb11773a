"""Hooks that steer training."""

from __future__ import annotations

import itertools
import math
import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from .._core import declared
from .._support import ranks
from .._support.errors import callers_level, check_count, suggest
from .._support.files import FilePath
from ..io import save_checkpoint
from ..io._checkpoints import progress_in
from ._hooks import Hook

if TYPE_CHECKING:
    from ._trainer import Trainer


class EarlyStopping(Hook):
    """Ends ``fit`` once a metric is good enough, or has stopped improving.

    It goes by the epochs of the running ``fit``, and of those that this one resumes.

    Args:
        metric: A key of the history. One that ends in ``accuracy`` should rise, any other fall.
        goal: Stop once the metric has reached this for ``patience`` epochs in a row.
        patience: Without a goal, stop after this many epochs without a new best. By default 1 with
            a goal and 5 without.
        min_delta: What counts as a new best.
    """

    _since = 0  # The first epoch that counts.

    def __init__(
        self,
        metric: str = "error",
        *,
        goal: float | None = None,
        patience: int | None = None,
        min_delta: float = 0.0,
    ) -> None:
        self.metric, self.goal, self.min_delta = metric, goal, min_delta
        self.patience = (5 if goal is None else 1) if patience is None else patience
        check_count("EarlyStopping: patience", self.patience)

    def _is_time(self, trainer: Trainer) -> bool:
        if self.metric not in trainer.history:
            hint = suggest(self.metric, trainer.history)
            raise KeyError(f"EarlyStopping: the history has no {self.metric!r}. {hint}")
        sign = -1 if self.metric.endswith("accuracy") else 1
        losses = [
            sign * x for x in trainer.history[self.metric][self._since :] if not math.isnan(x)
        ]
        recent, earlier = losses[-self.patience :], losses[: -self.patience]
        if self.goal is not None:
            return len(recent) == self.patience and max(recent) <= sign * self.goal
        return bool(earlier) and min(recent) >= min(earlier) - self.min_delta

    def on_fit_start(self, trainer: Trainer) -> None:
        if not trainer._resuming:
            self._since = trainer._epochs_done
        elif self.metric in trainer.history and self._is_time(trainer):
            trainer.stop()

    def on_epoch_end(self, trainer: Trainer) -> None:
        if self._is_time(trainer):
            trainer.stop()

    def state_dict(self) -> dict[str, Any]:
        return {"since": self._since}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._since = state.get("since", 0)


class LearningRate(Hook):
    """Sets every rule's ``lr``, at the start of each epoch, to a multiple of the rule's own.

    Args:
        factor: A function of the epoch, counted from 0, or a mapping from the epoch at which a factor
            starts to that factor: ``{12: 1 / 3}``.
    """

    def __init__(self, factor: Callable[[int], float] | Mapping[int, float]) -> None:
        if not callable(factor) and not isinstance(factor, Mapping):
            raise TypeError(
                f"LearningRate takes a function or a mapping of epochs, not {factor!r}."
            )
        self.factor = factor
        self._rates: dict[str, dict[str, torch.Tensor]] = {}

    def _factor_at(self, epoch: int) -> float:
        if callable(self.factor):
            return self.factor(epoch)
        begun = [start for start in self.factor if start <= epoch]
        return self.factor[max(begun)] if begun else 1.0

    def on_epoch_start(self, trainer: Trainer) -> None:
        factor = self._factor_at(trainer.epoch)
        for name, projection in trainer.net.projections.items():
            rule = projection.rule
            if rule is None or "lr" not in declared(rule).variables:
                continue
            now, known = rule.lr.detach().cpu().clone(), self._rates.get(name)
            # A rate that someone else has set since is the rule's own from now on.
            own = known["own"] if known and torch.equal(known["set"].to(now), now) else now
            declared(rule).set("lr", own * factor)
            self._rates[name] = {"own": own, "set": rule.lr.detach().cpu().clone()}

    def state_dict(self) -> dict[str, Any]:
        return dict(self._rates)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rates = dict(state)


class Checkpoint(Hook):
    """Saves the trainer every few epochs, and when ``fit`` ends or is stopped between two trials.

    A file that holds more training than the trainer has had is never lost. ``fit(resume=True)`` is then
    refused if nothing was loaded. Any other ``fit`` warns, and moves the file to ``<path>.previous``.

    Args:
        path: The file, which each save replaces.
        every: Epochs between saves.
    """

    _displaces = False

    def __init__(self, path: FilePath, *, every: int = 1) -> None:
        check_count("Checkpoint: every", every)
        self.path, self.every = path, every

    def on_fit_start(self, trainer: Trainer) -> None:
        # A bad path fails before training.
        Path(self.path).parent.mkdir(parents=True, exist_ok=True)
        saved, own = progress_in(self.path), (trainer._epochs_done, trainer._trials_done)
        self._displaces = saved[0] > own[0] or (saved > own and (trainer._resuming or not any(own)))
        if not self._displaces:
            return
        found = (
            f"Checkpoint: {self.path} holds {saved[0]} epoch(s), and this trainer has had {own[0]}."
        )
        if trainer._resuming and not any(own):
            raise RuntimeError(
                f"{found} To resume, call torchbio.io.load_checkpoint(trainer, path) first."
            )
        message = f"{found} At the first save, that file becomes {self._spare()}."
        warnings.warn(message, stacklevel=callers_level())

    def _spare(self) -> Path:
        """Return a name for the file that is there, which takes no other's place."""
        names = (f"{os.fspath(self.path)}.previous{n if n > 1 else ''}" for n in itertools.count(1))
        return next(path for path in map(Path, names) if not path.exists())

    def _save(self, trainer: Trainer) -> None:
        if self._displaces and ranks.rank() == 0 and os.path.exists(self.path):
            shutil.move(os.path.realpath(self.path), self._spare())
        self._displaces = False
        save_checkpoint(trainer, self.path)

    def on_epoch_end(self, trainer: Trainer) -> None:
        if (trainer.epoch + 1) % self.every == 0:
            self._save(trainer)

    def on_fit_end(self, trainer: Trainer) -> None:
        # On several processes, only the end of an epoch is a point that all are known to have reached.
        if trainer._sound and (ranks.count() == 1 or trainer._by_rank):
            self._save(trainer)
