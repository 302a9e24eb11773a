"""Runs trials, and returns to Python only where someone listens."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._core import Advance, Block, Script, Store, check_restart, declared, overrides, reset_state
from .._engine import Control
from .._network import Driver, Moment, Network, Schedule, order, steps_per_trial
from .._support.ranks import Share
from ..layers import Layer
from ._data import Columns, DataError
from ._metrics import Scores


class Trials:
    """The trials of one run of data.

    Attributes:
        done: How many have ended.
    """

    def __init__(
        self,
        net: Network,
        schedule: Schedule,
        columns: Columns,
        batch: int,
        *,
        learn: bool,
        answers: tuple[str, ...],
        share: Share | None = None,
    ) -> None:
        self.net, self.schedule, self.batch, self.answers = net, schedule, batch, answers
        self.learn = learn and net.training
        self.share, self.opened = share, False
        self.count, self.done = len(columns) // batch, 0
        self.driver = Driver(net)
        model = self.driver.model
        self.place = (model.dtype, model.device)
        self.columns = columns = columns.on(model)
        self.rewards = columns.reward
        self.inputs = {
            name: columns.patterns(net.layers[name]).unflatten(0, (self.count, batch))
            for name in columns.values
        }
        self.trains = [name for name in self.inputs if order.takes_trains(net[name])]
        for name in self.trains:
            steps = steps_per_trial(schedule, net.dt)
            if self.inputs[name].shape[2] != steps:
                raise DataError(
                    f"{name}: the trains have {self.inputs[name].shape[2]} steps, but a trial has "
                    f"{steps}. Pass [rows, time, *shape], and a schedule of that length."
                )
            self.inputs[name] = self.inputs[name].transpose(1, 2).contiguous()
        self.outputs = {
            name: model.new_empty(self.count, batch, *net.layers[name].shape) for name in answers
        }

    def responses(self) -> dict[str, Tensor]:
        return {name: rows[: self.done].flatten(0, 1) for name, rows in self.outputs.items()}

    def score(self, scores: Scores, count: int) -> None:
        """Add the scores of the latest ``count`` trials."""
        rows = slice((self.done - count) * self.batch, self.done * self.batch)
        responses = {name: values[rows] for name, values in self.responses().items()}
        scores.add(self.net, self.columns.select(rows), responses)

    def reward(self, rows: Tensor) -> None:
        """Write rewards that were checked with the data. Checking again would wait for the device."""
        for part in map(declared, self.driver.rewarded()):
            kept = part.tensor("reward")
            if part.variables["reward"].batched and not part.geometry.in_graph:
                # A shared kernel has several rows for one.
                kept = kept.unflatten(0, (len(rows), -1))
                kept.copy_(rows.reshape(-1, *[1] * (kept.dim() - 1)))
            else:
                part.set("reward", rows.reshape(-1, *[1] * (kept.dim() - 1)).squeeze(0))

    def needs_python(self) -> bool:
        """Whether something must be done between any two trials."""
        return self.schedule.reset or self.rewards is not None or self.share is not None

    def is_plain(self) -> bool:
        """Tell whether the data went to the layers as it was, and one script did all the rest."""
        encoded = any(overrides(self.net.layers[name], Layer, "encode") for name in self.inputs)
        return not (
            encoded or self.columns.labels or self.trains or self.opened or self.needs_python()
        )

    def pieces(self, opened: bool) -> list[Block | Moment]:
        net, driver = self.net, self.driver
        cursors = {name: driver.cursor("input", name) for name in self.inputs}
        stores = [Store(net[n], net[n].response, driver.cursor("answer", n)) for n in self.answers]
        patterns = [cursor for name, cursor in cursors.items() if name not in self.trains]
        closing = Block([*stores, Advance([*patterns, *(store.cursor for store in stores)])])
        opening = [] if opened else [Block(order.open_trial(net, self.learn))]
        return [*opening, *order.trial(net, self.schedule.phases, cursors, self.learn), closing]

    def segments(self, opened: bool, events: frozenset[str]) -> list[Any]:
        """The pieces between the moments that are listened to, joined into scripts."""
        entry = order.scales(self.net, observe=False)
        segments: list[Any] = [Script([], entry)]
        pieces = self.pieces(opened)
        # What opens and ends a trial takes means over the batch. Apart, the rest can still be fused.
        apart = pieces[1:2] + pieces[-2:] if self.share is not None else []
        for piece in pieces:
            if isinstance(piece, Block):
                segments += [Script([], entry)] if any(piece is other for other in apart) else []
                segments[-1].blocks.append(piece)
            elif piece.event == "cycle_end" and piece.event in events:
                steps = segments[-1].blocks.pop()
                one = Script([Block(steps.operations)], entry)
                for cycle in range(piece.cycle, piece.cycle + steps.repeats):
                    segments += [one, replace(piece, cycle=cycle)]
                segments.append(Script([], entry))
            elif piece.event in events:
                segments += [piece, Script([], entry)]
        return [s for s in segments if isinstance(s, Moment) or any(b.operations for b in s.blocks)]

    def prepare(self, control: Control) -> bool:
        """Reset if need be. Tells whether that took the trial's opening with it."""
        net, driver = self.net, self.driver
        check_restart(driver.components, self.batch)
        old = driver.batch
        before = None if self.share is None else driver.last_share or self.share
        resized = old != self.batch or before != self.share
        opened = self.opened = driver.started and (resized or self.schedule.reset)
        if opened:
            # The slow averages take in the last trial before its rows are gone.
            driver.begin(old, False)
            driver.share(before)
            opening = lambda: Script([Block(order.open_trial(net, self.learn))])  # noqa: E731
            control.within_trial = True
            driver.execute(driver.script(("open", self.learn), opening), 1, False, control)
        if opened or resized:
            reset_state(net)
        driver.share(self.share)
        driver.last_share = self.share or driver.last_share
        driver.begin(self.batch, False)
        if opened:
            control.within_trial = True
            rescale = lambda: Script([Block(order.scales(net, observe=True))])  # noqa: E731
            driver.execute(driver.script("rescale", rescale), 1, False, control)
        return opened

    def run(
        self, most: int, control: Control, events: frozenset[str], listen: Callable[[Moment], None]
    ) -> None:
        """Run up to ``most`` more trials; only one if anyone listens within it."""
        driver, progress, control.progress = self.driver, control.progress, None
        try:
            with driver.mounted({}):
                self.advance(most, self.prepare(control), control, progress, events, listen)
        finally:
            control.within_trial, control.progress = False, progress
            driver.share(None)
            if self.rewards is not None:
                self.reward(self.rewards.new_zeros(1))

    def mount(self) -> None:
        """Put the rows from the running trial on under the cursors, in the network's present type."""
        model = self.driver.model
        if (model.dtype, model.device) != self.place:
            self.place, self.columns = (model.dtype, model.device), self.columns.on(model)
            for tensors in (self.inputs, self.outputs):
                tensors.update({name: rows.to(model) for name, rows in tensors.items()})
        for kind, tensors in (("input", self.inputs), ("answer", self.outputs)):
            for name, rows in tensors.items():
                cursor = self.driver.cursor(kind, name)
                cursor.rows = rows[self.done :].flatten(
                    0, int(kind == "input" and name in self.trains)
                )

    def go_on(self) -> None:
        """Take in what a hook has done to the network in the middle of a trial."""
        driver = self.driver
        if driver.started and driver.batch != self.batch:
            raise RuntimeError(
                f"A hook changed the batch size from {self.batch} to {driver.batch} in the middle of "
                "a trial. To try other data there, use trainer.predict, which leaves the state alone."
            )
        driver.share(self.share)
        driver.begin(self.batch, False)
        if (driver.model.dtype, driver.model.device) != self.place:
            self.mount()

    def advance(
        self,
        most: int,
        opened: bool,
        control: Control,
        progress: Callable[[int], Any] | None,
        events: frozenset[str],
        listen: Callable[[Moment], None],
    ) -> None:
        driver = self.driver
        columns = (tuple(self.inputs), self.answers)
        key = (self.schedule.phases, columns, self.learn, opened, events, self.share is None)

        def segments() -> Any:
            return driver.script(key, lambda: self.segments(opened, events))

        self.mount()
        if self.rewards is not None:
            self.reward(self.rewards[self.done * self.batch : (self.done + 1) * self.batch])
        whole = not (opened or events or self.needs_python())
        control.within_trial, control.progress = not whole, progress if whole else None
        if whole:
            control.done = 0
            try:
                driver.execute(segments()[0], min(most, self.count - self.done), False, control)
            finally:
                self.done += control.done
            return
        count = len(segments())
        for position in range(count):
            if len(now := segments()) != count:  # Anew each time: a hook may change the network.
                raise RuntimeError(
                    "A hook changed what a trial consists of, in the middle of one. Add layers and "
                    "rules in on_trial_start."
                )
            segment = now[position]
            if isinstance(segment, Moment):
                listen(segment)
                self.go_on()
            else:
                driver.execute(segment, 1, False, control)
        self.done += 1
        if progress is not None:
            progress(1)
