from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._core import Guard, borrowed, guarded, in_mode, steppable
from .._engine import Control
from .._network import AlphaCycle, Driver, Moment, Network, Schedule, Shortcuts, steps_per_trial
from .._numerics.random import derive_seed
from .._support import ranks
from .._support.errors import callers_level, check_count
from .._support.progress import tqdm
from ..io._checkpoints import undone_on
from ._data import Columns, DataError, Reader, Source, read_reward
from ._hooks import IN_STEP, WITHIN_TRIAL, Hook, by_name, listeners
from ._metrics import Backlog, Scores, read_back
from ._sharing import agree, carried_by_rank, pooled, restore_own, shards
from ._trials import Trials

# Trials after which an epoch's end reads the device for no hook, by whether the bar is hidden.
_UNREAD = {False: 100, True: 1000}


class Trainer:
    """Runs trials on a network, and calls its per-trial rules.

    ``data`` is a mapping from layer name to ``[rows, *shape]``, in any letter case; an ``(x, y)``
    pair; or a ``Dataset`` or ``DataLoader`` of either. Integer labels drive a layer shaped
    ``(classes,)`` or ``(classes, units per class)``. A column ``reward`` goes to the rules that take
    one. Other columns are left alone.

    Under ``torchrun``, each process takes ``batch_size`` rows of a larger batch, or its part of a
    ``DataLoader``'s, and all learn from the mean of all rows. Only the first logs and saves.

    Args:
        net: The network.
        hooks: Called in this order.
        schedule: The phases of a trial. ``AlphaCycle()`` by default.
        progress: Show a progress bar in ``fit``. By default only on a terminal or in a notebook.
        unfed: Input and target layers that the data need not have a column for.

    Attributes:
        history: For each metric, one value per epoch so far. ``error`` is the share of trials in
            which a target unit was 0.5 or more off, ``sse`` the sum of those units' squared errors,
            and ``accuracy`` the share of labels that had the largest response.
        epoch: The running epoch, from 0. Outside ``fit``, the number completed.
        trial: The running trial, from 0 in each epoch.
        phase: The running phase's name.
        quarter: The running quarter, from 0 in each trial.
        cycle: The running step, from 0 in each trial.
    """

    def __init__(
        self,
        net: Network,
        hooks: Sequence[Hook] = (),
        *,
        schedule: Schedule | None = None,
        progress: bool | None = None,
        unfed: Collection[str] = (),
    ) -> None:
        if not isinstance(net, Network):
            raise TypeError(f"Trainer takes a Network, not {type(net).__name__}.")
        self.net, self.progress = net, progress
        self.hooks: list[Hook] = [hooks] if isinstance(hooks, Hook) else list(hooks)
        self.schedule = AlphaCycle() if schedule is None else schedule
        if not isinstance(self.schedule, Schedule):
            raise TypeError(f"schedule takes a Schedule such as AlphaCycle(), not {schedule!r}.")
        self.unfed = tuple(
            steppable(net.layers[n]).name for n in ([unfed] if isinstance(unfed, str) else unfed)
        )
        self.history: dict[str, list[float]] = {}
        self.epoch = self.trial = self.quarter = self.cycle = 0
        self.phase = self.schedule.phases[0].name
        self._epochs_done = self._trials_done = 0
        self._scores = Scores()
        self._seed = derive_seed(net.seed, "shuffle")
        self._course: dict[str, Any] = {}  # How the unfinished epoch goes through its data.
        self._by_rank: list[Any] = []  # At the end of an epoch on several processes.
        self._stopping = self._resuming = False
        self._sound = True  # No trial was left half done.
        self._listeners = listeners(self.hooks)

    @property
    def _guard(self) -> Guard:
        return Driver(self.net).guard

    def _tell(self, event: str) -> None:
        for method in self._listeners.get(event, ()):
            method(self)

    def _at(self, moment: Moment) -> None:
        self.phase, self.quarter = moment.phase.name, moment.quarter
        self.cycle = moment.cycle - (moment.event in ("quarter_end", "phase_end"))
        self._tell(moment.event)

    def stop(self) -> None:
        """From a hook: end ``fit`` after the running trial, or epoch if that has just ended."""
        self._stopping = True

    def _check(self, *, learning: bool) -> None:
        steps_per_trial(self.schedule, self.net.dt)  # This refuses phases of no whole length.
        if learning and not Driver(self.net).learns:
            raise ValueError(
                "The network has no learning rule, so training would change nothing. "
                "Give a projection one, as in net.connect(..., rule=XCAL())."
            )

    def _each_stretch(self, trials: Trials, control: Control) -> Iterator[int]:
        """Run the trials. Yields how many have ended since the last time, before anyone is told."""
        events = WITHIN_TRIAL & set(self._listeners)
        singly = "trial_start" in self._listeners or "trial_end" in self._listeners
        last = self.schedule.phases[-1]
        quarters = sum(phase.quarters for phase in self.schedule.phases)
        cycles = steps_per_trial(self.schedule, self.net.dt)
        while trials.done < trials.count and not self._stopping:
            control.raise_if_stopping()
            before, self._sound = trials.done, False
            self._at(Moment("trial_start", self.schedule.phases[0], 0, 0))
            try:
                trials.run(1 if singly else trials.count, control, events, self._at)
                self._sound = True
            finally:
                if trials.done > before:
                    yield trials.done - before
            if trials.done > before:
                self.trial += trials.done - before - 1
                self._at(Moment("trial_end", last, quarters - 1, cycles - 1))
                self.trial += 1

    def _trials(
        self,
        columns: Columns,
        batch: int,
        learn: bool,
        everything: bool = False,
        share: ranks.Share | None = None,
    ) -> Trials:
        # A hook may yet make any layer that has a column a target.
        changing = "trial_start" in self._listeners
        scored = [n for n in columns.values if changing or self.net.layers[n].role == "target"]
        for name in () if changing else columns.values:
            if self.net.layers[name].role == "hidden":
                warnings.warn(
                    f"The data for {name!r} has no effect, because a hidden layer takes none in a "
                    'trial. Give it role="input" or role="target".',
                    stacklevel=callers_level(),
                )
        answers = tuple(self.net.layers if everything else scored)
        return Trials(
            self.net, self.schedule, columns, batch, learn=learn, answers=answers, share=share
        )

    @guarded("fit")
    def fit(
        self,
        data: Any,
        epochs: int = 1,
        *,
        batch_size: int = 1,
        shuffle: bool = True,
        validation: Any = None,
        resume: bool = False,
    ) -> dict[str, list[float]]:
        """Train, and return a copy of the history.

        Ctrl-C stops between two trials, from where ``resume=True`` goes on exactly.

        Args:
            data: The training data. A ``DataLoader`` keeps its own batch size and order.
            epochs: Passes over the data.
            batch_size: Rows per trial. The rules learn from their mean.
            shuffle: Take the rows in a new order each epoch. A network that carries context is only
                shuffled by whole sequences, which a column ``sequence`` or ``group`` marks.
            validation: Data to evaluate after each epoch, for ``val_error`` and its fellows. It has
                no effect on the training.
            resume: Go on from where the trainer or its checkpoint stands, to ``epochs`` in all.
        """
        check_count("epochs", epochs, 0)
        check_count("batch_size", batch_size)
        self._check(learning=True)
        reader = Reader(self.net, ("input", "target"), self.unfed)
        ranks.join(Driver(self.net).model.device)
        source = Source(data, reader, batch_size * ranks.count())
        held_out = None if validation is None else Source(validation, reader, batch_size)
        course = {"rows": source.rows, "batch_size": source.batch_size, "shuffle": shuffle}
        if resume and self._trials_done and any(self._course[k] != v for k, v in course.items()):
            before = {key: self._course[key] for key in course}
            raise ValueError(
                f"The unfinished epoch began with {before}; it cannot resume with {course}."
            )
        self._listeners = listeners(self.hooks)
        if ranks.count() > 1:
            self._seed = agree(self.net, self._seed)
        if not resume:
            self._trials_done, self._scores = 0, Scores()
        self._stopping, self._resuming = False, resume
        total = epochs if resume else self._epochs_done + epochs
        each = source.trials()
        left = (
            None if each is None else max(total - self._epochs_done, 0) * each - self._trials_done
        )
        hidden = ranks.rank() > 0 or (None if self.progress is None else not self.progress)
        # Data that is loaded bit by bit shows its faults late, so the first epoch can be undone.
        unchecked = any(s is not None and s.columns is None for s in (source, held_out))
        with (
            self._mode(training=True),
            Control() as control,
            tqdm(total=left, unit="trial", disable=hidden) as bar,
        ):
            self._tell("fit_start")
            backlog = Backlog()
            try:
                while self._epochs_done < total and not self._stopping:
                    with undone_on(DataError, self) if unchecked else nullcontext():
                        self._epoch(source, held_out, course, control, bar, backlog)
                    unchecked = False
            finally:
                self.epoch = self._epochs_done
                try:
                    self._catch_up(backlog, control, bar)
                finally:
                    self._tell("fit_end")
        return copy.deepcopy(self.history)

    def _catch_up(self, backlog: Backlog, control: Control, bar: Any) -> None:
        """Wait for the device, complete the history, and raise if the state did not stay finite."""
        metrics = backlog.enter_in(self.history)
        if metrics and not bar.disable:
            bar.set_postfix({"epoch": self._epochs_done, **metrics}, refresh=False)
        sound, self._sound = self._sound, False
        control.settle()
        self._sound = sound

    def _epoch(
        self,
        source: Source,
        held_out: Source | None,
        course: dict[str, Any],
        control: Control,
        bar: Any,
        backlog: Backlog,
    ) -> None:
        self.epoch, self.trial = self._epochs_done, self._trials_done
        self._tell("epoch_start")
        watchers = self._listeners.keys() - {"fit_start", "fit_end"}
        control.defers = not Driver(self.net).model.is_cpu and watchers <= {
            "epoch_start",
            "epoch_end",
        }
        seed = derive_seed(self._seed, self.epoch)
        self._course, control.progress = course, bar.update
        self._by_rank = []
        runs = source.seeded_runs(seed, course["shuffle"], self._trials_done)
        for columns, batch, share in shards(runs, source, self.epoch):
            trials = self._trials(columns, batch, learn=True, share=share)
            for count in self._each_stretch(trials, control):
                self._trials_done += count
                if share is None or share.rows:
                    trials.score(self._scores, count)
            if trials.done < trials.count:
                return
        control.progress = None
        self._sound, scores = False, {"": pooled(self._scores)}
        self._by_rank = carried_by_rank(self.net) if ranks.count() > 1 else []
        self._sound = True
        if held_out is not None:
            scores["val_"] = self._evaluate(held_out, control)
        if watchers:  # An epoch that fails must not count, and nobody may take it for sound.
            read_back(scores.values())
            self._catch_up(backlog, control, bar)
        backlog.add(self._epochs_done, self._trials_done, scores)
        self._epochs_done, self._trials_done, self._scores = self._epochs_done + 1, 0, Scores()
        if watchers or not control.defers or backlog.trials >= _UNREAD[bool(bar.disable)]:
            self._catch_up(backlog, control, bar)
        self._tell("epoch_end")
        control.raise_if_stopping()

    @contextmanager
    def _mode(self, *, training: bool) -> Iterator[None]:
        try:
            with in_mode(self.net, training=training), torch.no_grad():
                yield
        finally:
            Driver(self.net).end_run()

    @contextmanager
    def _testing(self, seed: int | None) -> Iterator[None]:
        if seed is not None:
            check_count("seed", seed, 0)
        names = ("_listeners", "_stopping", "_sound", "trial", "phase", "quarter", "cycle")
        kept = {name: getattr(self, name) for name in names}
        self._listeners, self._stopping, self.trial = (
            listeners(self.hooks, evaluating=True),
            False,
            0,
        )
        try:
            # Starting a DataLoader draws from the global generator, which the training may be using.
            with self._mode(training=False), borrowed(self.net), torch.random.fork_rng(devices=[]):
                if seed is not None:
                    Driver(self.net).draw_noise_with(int(seed))
                yield
        finally:
            vars(self).update(kept)

    def _evaluate(self, source: Source, control: Control, seed: int | None = None) -> Scores:
        scores = Scores()
        with self._testing(seed):
            for columns, batch in source.runs(None):
                trials = self._trials(columns, batch, learn=False)
                for count in self._each_stretch(trials, control):
                    trials.score(scores, count)
        control.raise_if_stopping()
        return scores

    @guarded("evaluate")
    def evaluate(
        self, data: Any, *, batch_size: int = 1, seed: int | None = None
    ) -> dict[str, float]:
        """Test on data, in order, and return the metrics. The network is left exactly as it was.

        So two calls meet the same noise, unless they are given different values of ``seed``.
        """
        check_count("batch_size", batch_size)
        self._check(learning=False)
        if not any(layer.role == "target" for layer in self.net.layers.values()):
            raise ValueError("The network has no target layer to evaluate; use predict.")
        source = Source(data, Reader(self.net, ("input", "target"), self.unfed), batch_size)
        with Control() as control:
            control.defers = not Driver(self.net).model.is_cpu and not listeners(
                self.hooks, evaluating=True
            )
            return self._evaluate(source, control, seed).means()

    @guarded("predict")
    def predict(
        self, data: Any, *, batch_size: int = 1, seed: int | None = None
    ) -> dict[str, Tensor]:
        """Every layer's response to each row: in Leabra, its minus-phase activity.

        Target layers are shown nothing, and the network is left as it was. ``seed`` picks the noise.
        """
        check_count("batch_size", batch_size)
        self._check(learning=False)
        source = Source(data, Reader(self.net, ("input",), self.unfed, single=True), batch_size)
        parts = []
        with Control() as control, self._testing(seed):
            for columns, batch in source.runs(None):
                shown = {
                    n: c for n, c in columns.values.items() if self.net.layers[n].role != "target"
                }
                if not shown:
                    raise DataError("The data has no column for an input layer.")
                trials = self._trials(Columns(shown, columns.labels), batch, False, everything=True)
                for _ in self._each_stretch(trials, control):
                    pass
                parts.append(trials.responses())
        rows: Any = slice(None) if source.rows is None else source.order(None).argsort()
        rows = 0 if source.columns is not None and source.columns.unbatched else rows
        return {name: torch.cat([part[name] for part in parts])[rows] for name in parts[0]}

    def step(self, batch: Any, *, reward: Any = None, learn: bool = True) -> dict[str, Tensor]:
        """Run one trial, for a loop of your own, and return every layer's response.

        Args:
            batch: One row of data or several. Targets may be left out.
            reward: For rules that take one: a number, or one per row.
            learn: False makes it a test trial. Unlike ``evaluate``, its state carries on.
        """
        guard = self.net._guard
        if not guard.lock.acquire(False):
            with guard:
                return self._step(batch, reward, learn, self._open_step(reward, learn))
        try:
            key = None if guard.stepping else self._open_step(reward, learn)
            if key and self.trial:
                if results := Shortcuts.of(Driver(self.net).runner).take(key, batch):
                    self.trial += 1
                    return results
            return self._step(batch, reward, learn, key)
        finally:
            guard.lock.release()

    def _open_step(self, reward: Any, learn: bool) -> Hashable:
        """Get ready for ``step``, and return the key of its shortcut if it can have one."""
        self._listeners, self._stopping, self._by_rank = listeners(self.hooks), False, []
        if self._listeners.keys().isdisjoint(IN_STEP) and reward is None and ranks.count() == 1:
            schedule, net = self.schedule, self.net
            return schedule.phases, schedule.reset, self.unfed, learn, net.training, net.engine
        return None

    @guarded("Another trial")
    def _step(self, batch: Any, reward: Any, learn: bool, key: Hashable) -> dict[str, Tensor]:
        driver = Driver(self.net)
        self._check(learning=learn and self.net.training)
        columns = Reader(self.net, ("input",), self.unfed, single=True).read(batch)
        if reward is not None:
            if not Driver(self.net).rewarded():
                raise ValueError(
                    "A reward was given, but no rule or layer of the network takes one."
                )
            columns.reward = read_reward(reward, len(columns))
        share = None
        ranks.join(Driver(self.net).model.device)
        if ranks.count() > 1 and self.net.training:
            if Driver(self.net).last_share is None:
                self._seed = agree(self.net, self._seed)
            share = ranks.Share.given(len(columns))
        trials = self._trials(columns, len(columns), learn, everything=True, share=share)
        with torch.no_grad(), Control() as control:
            for _ in self._each_stretch(trials, control):
                pass
        found = {name: r[0] if columns.unbatched else r for name, r in trials.responses().items()}
        if key is not None and trials.is_plain():
            Shortcuts.of(driver.runner).offer(
                key, driver, batch, list(columns.values), found, answers=True
            )
        return found

    @guarded()
    def state_dict(self) -> dict[str, Any]:
        """Where training stands, without the network."""
        return {
            "epochs": self._epochs_done,
            "trials": self._trials_done,
            "course": dict(self._course),
            "seed": self._seed,
            "scores": self._scores.rows(),
            "ranks": self._by_rank,
            "history": copy.deepcopy(self.history),
            "hooks": {name: hook.state_dict() for name, hook in by_name(self.hooks).items()},
        }

    @guarded("Loading")
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Hooks are matched by class and order. One that was not saved stays as it is."""
        self.epoch = self._epochs_done = state["epochs"]
        self.trial = self._trials_done = state["trials"]
        self._course, self._seed = dict(state["course"]), state["seed"]
        self._scores, self.history = Scores(state["scores"]), copy.deepcopy(state["history"])
        self._sound, self._by_rank = True, state["ranks"]
        restore_own(self.net, self._by_rank)
        for name, hook in by_name(self.hooks).items():
            if name in state["hooks"]:
                hook.load_state_dict(state["hooks"][name])
