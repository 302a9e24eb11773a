"""The self-organising network of the gopher-brain paper."""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._network import Network
from .._support.devices import made_on_host, on_host
from ..synapses import FixedProbability, Projection
from ._developing_parts import PRIMING, Axons, Coactivity, Nodes, Signed
from ._developing_ports import Output, Sense, Sensor
from ._developing_settings import Settings
from ._developing_space import Grid, axon_centres, first_targets, signs

_STATISTICS = ("cycle", "synapses", "strength", "active", "no_inputs", "no_outputs", "isolated")


class DevelopingNetwork(Network):
    r"""Binary nodes in two mirrored hemispheres, whose axons grow and are pruned (gopher-brain, 2017).

    A step is one cycle:

    1. Each active node tries some nodes around its axon's centre, and joins those that are active.
    2. :math:`y_j = 1` where :math:`\sum_i e_{ij} w_{ij} x_i \ge 1`, with signs :math:`e = \pm 1`.
    3. A strength gains ``growth`` if :math:`x_i = y_j = 1`, and loses ``loss`` if they differ or
       ``decay`` if both are 0, each times ``lr``.
    4. Strengths are capped at ``w_max``, and synapses below ``w_min`` go.
    5. Outputs are read from :math:`y`.
    6. :math:`x = y`, and sensors write to :math:`x`.

    Args:
        hemisphere: The shape of one, with any number of axes. The grid doubles the first.
        preset: ``"source"`` follows the author's program, and ``"paper"`` the text.
        seed: For the wiring, priming and growth. By default from torch's global generator.
        engine: As for ``Network``.
        **settings: Any switch or constant, in place of the preset's. docs/growth.md lists them.
            ``growth``, ``loss`` and ``decay`` may be functions of the synapses' ``State``.

    Attributes:
        settings: Those that it was made with.
        sensors: By name.
        outputs: By name.
    """

    @made_on_host
    def __init__(
        self,
        hemisphere: int | Sequence[int] = (10, 20, 20),
        preset: str = "source",
        *,
        seed: int | None = None,
        engine: str = "auto",
        **settings: Any,
    ) -> None:
        super().__init__(seed=seed, engine=engine)
        self.settings = chosen = Settings.of(preset, settings)
        half = np.atleast_1d(hemisphere)
        if half.dtype.kind not in "iu" or half.ndim != 1 or half.min() < 1 or half.prod() < 2:
            raise ValueError(
                "DevelopingNetwork: hemisphere must be a shape that holds at least two nodes, not "
                f"{hemisphere!r}."
            )
        self._grid = grid = Grid((2 * int(half[0]), *half[1:].tolist()), chosen.rounding)
        self.sensors, self.outputs = nn.ModuleDict(), nn.ModuleDict()
        self._readings: dict[str, float] = {}

        interval: Any = 1
        if chosen.max_interval > 1:
            interval = self._rng("intervals").integers(1, chosen.max_interval + 1, grid.shape)
        nodes = self.add("nodes", Nodes(grid.shape, chosen, interval))
        axons = Axons(grid, chosen)
        parts = {"synapse": Signed(), "rule": Coactivity(chosen), "growth": axons}
        self.connect(nodes, nodes, FixedProbability(0.0), name="synapses", **parts)  # type: ignore[arg-type]

        rng = self._rng("wiring")
        centres = axon_centres(grid, chosen.axon_spread, rng)
        post, pre = first_targets(grid, centres, chosen, rng)
        node_sign = np.where(rng.random(grid.size) < chosen.excitatory, 1.0, -1.0)
        sign = node_sign[pre]
        if chosen.signs == "synapse":
            sign = signs(rng.random(len(pre)) < chosen.excitatory, pre, sticky=chosen.sticky)
        axons.centre, axons.node_sign = torch.from_numpy(centres), torch.from_numpy(node_sign)
        strength = rng.uniform(*chosen.first_strength, len(pre))
        self.synapses.create_synapses(post, pre, strength, sign=sign)
        self.prime(chosen.priming)

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    @property
    def nodes(self) -> Nodes:
        """The layer, with ``x``, ``fired`` and ``reserve`` in the shape of the grid."""
        return self["nodes"]

    @property
    def synapses(self) -> Projection:
        """The projection, whose ``weight`` is the strength, beside ``sign``."""
        return self["synapses"]

    @property
    def positions(self) -> Tensor:
        """``[nodes, axes]``, by flat number."""
        return torch.from_numpy(self._grid.places(np.arange(self._grid.size)).T)

    @property
    def centres(self) -> Tensor:
        """A copy of each axon's centre: ``[nodes, axes]``."""
        return self.synapses.growth.centre.T.clone()

    @property
    def cycle(self) -> int:
        """The number of cycles so far."""
        return round(self.time)

    @property
    def grows(self) -> bool:
        """Whether synapses are created. ``eval()`` stops this and adaptation together."""
        return self.synapses.growth.creates

    @grows.setter
    def grows(self, grows: bool) -> None:
        self.synapses.growth.creates = bool(grows)

    @property
    def adapts(self) -> bool:
        """Whether strengths change, and weak synapses go."""
        return self.synapses.rule.adapts

    @adapts.setter
    def adapts(self, adapts: bool) -> None:
        self.synapses.rule.adapts = self.synapses.growth.prunes = bool(adapts)

    def prime(self, probability: float = 0.5) -> None:
        """Set each node to 1 with this probability, and to 0 otherwise. Each cycle has its own draws."""
        if not 0 <= probability <= 1:
            raise ValueError(f"prime: probability must be from 0 to 1, not {probability!r}.")
        grid = self._grid
        keys = np.arange(grid.size).reshape(grid.shape)
        keys = np.minimum(keys, keys[::-1]) if self.settings.mirrored_priming else keys
        self.nodes.x = self.synapses.growth.uniform(keys, PRIMING) < probability

    def wire(self, synapses: Mapping[tuple[int, int], float]) -> None:
        """Replace all synapses with a circuit: ``{(sender, receiver): strength}``, negative to inhibit."""
        pre, post = np.array(list(synapses), np.int64).reshape(-1, 2).T
        weight = np.array(list(synapses.values()), np.float64)
        # Refuses nodes that do not exist, while all is intact.
        self.synapses.has_synapses(post, pre)
        crowded = np.bincount(pre, minlength=1).max() > self.settings.slots
        if crowded or (pre == post).any() or not np.isfinite(weight).all():
            raise ValueError(
                f"wire: a node can have up to {self.settings.slots} synapses, of finite strength, and "
                "none onto itself."
            )
        self.synapses.prune_synapses(*self.synapses.indices())
        self.synapses.create_synapses(post, pre, abs(weight), sign=np.where(weight < 0, -1.0, 1.0))

    @on_host
    def _clusters(
        self,
        name: str,
        centre: Sequence[float] | Tensor | None,
        nodes: Sequence[int] | Tensor | None,
        twin: bool,
        size: int,
        spread: float,
        sheet: int | None,
    ) -> dict[str, np.ndarray]:
        grid = self._grid
        names = [name, f"{name}_twin"] if twin and nodes is None else [name]
        for each in names:
            if not isinstance(each, str) or not each or "." in each or hasattr(self.sensors, each):
                raise ValueError(
                    f"{each!r} cannot name a sensor or output: it is taken, or has a dot."
                )
            if each in (*_STATISTICS, *self.outputs):
                raise ValueError(f"{each!r} cannot name a sensor or output: it is taken.")
        if (centre is None) == (nodes is None):
            raise ValueError(f"{name}: give a centre or nodes, one of the two.")
        if nodes is not None:
            numbers = torch.as_tensor(nodes).cpu().numpy()
            whole = numbers.dtype.kind in "iu" and numbers.shape == np.unique(numbers).shape
            if not whole or not len(numbers) or not 0 <= numbers.min() <= numbers.max() < grid.size:
                raise ValueError(
                    f"{name}: nodes must be distinct numbers from 0 to {grid.size - 1}."
                )
            return {name: numbers.astype(np.int64)}
        place = torch.as_tensor(centre, dtype=torch.float64).cpu().numpy().reshape(-1)
        last = np.array(grid.shape) - 1
        if place.shape != last.shape or not ((place >= 0) & (place <= last)).all():
            raise ValueError(
                f"{name}: the centre {place.tolist()} is not in the grid {grid.shape}."
            )
        if not isinstance(size, int) or size < 1 or not 0 < spread < np.inf:
            raise ValueError(
                f"{name}: size and spread must be positive, not {size!r} and {spread!r}."
            )
        if sheet is not None and sheet not in range(len(last)):
            raise ValueError(f"{name}: sheet must be an axis, below {len(last)}, not {sheet!r}.")
        try:
            return {
                each: grid.cluster(self._rng("cluster " + each), at, size, spread, sheet)
                for each, at in zip(names, (place, grid.mirror(place)), strict=False)
            }
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def add_sensor(
        self,
        name: str,
        centre: Sequence[float] | Tensor | None = None,
        function: Sense | None = None,
        *,
        size: int = 25,
        spread: float = 2.0,
        sheet: int | None = None,
        twin: bool = True,
        nodes: Sequence[int] | Tensor | None = None,
    ) -> None:
        """Add a sensor, which is on, to ``sensors``.

        Args:
            name: Its key, there and in a history.
            centre: A place in the grid.
            function: Called at the end of each cycle with its number and the outputs by name. It
                returns True to write ones, False or None to write nothing, or 0 or 1 for each node.
                Without one, the sensor writes ones while it is on.
            size: The number of nodes.
            spread: The standard deviation of their places.
            sheet: An axis along which they all lie level with the centre.
            twin: Also add ``name + "_twin"``, around the mirrored centre.
            nodes: In place of a centre, the nodes' flat numbers. There is then no twin.
        """
        if function is not None and not callable(function):
            raise TypeError(f"{name}: function must be callable, not {function!r}.")
        for each, found in self._clusters(name, centre, nodes, twin, size, spread, sheet).items():
            self.sensors[each] = Sensor(found, function).to(self.nodes.x.device)

    def add_output(
        self,
        name: str,
        centre: Sequence[float] | Tensor | None = None,
        *,
        size: int = 25,
        spread: float = 2.0,
        sheet: int | None = None,
        twin: bool = True,
        nodes: Sequence[int] | Tensor | None = None,
        weight: float | None = None,
    ) -> None:
        """Add an output to ``outputs``. The arguments are those of ``add_sensor``.

        Args:
            weight: The same for each node, in place of random strengths and signs.
        """
        chosen = self.settings
        for each, found in self._clusters(name, centre, nodes, twin, size, spread, sheet).items():
            rng = self._rng("output " + each)
            if chosen.signs == "node":
                sign = self.synapses.growth.node_sign.cpu().numpy()[found]
            else:
                excites = rng.random(len(found)) < chosen.output_excitatory
                sign = signs(excites, np.zeros(len(found)), sticky=chosen.sticky)
            drawn = sign * rng.uniform(*chosen.output_strength, len(found))
            weights = drawn if weight is None else np.full(len(found), float(weight))
            self.outputs[each] = (
                Output(found, weights).to(self.nodes.x.dtype).to(self.nodes.x.device)
            )

    def _read_and_sense(self) -> None:
        if not self.sensors and not self.outputs:
            return
        x, fired = self.nodes.x.detach(), self.nodes.fired.detach()
        if len(x) != 1:
            raise ValueError(f"Sensors and outputs serve one world, not a batch of {len(x)}.")
        x, fired, cycle = x.view(-1), fired.view(-1), self.cycle
        outputs = {name: float(output(fired)) for name, output in self.outputs.items()}
        sensors: Any = self.sensors.items()
        self._readings = outputs | {n: each.write(n, x, cycle, outputs) for n, each in sensors}

    def statistics(self) -> dict[str, float]:
        """The network as it is now.

        Returns:
            ``cycle``; the number of ``synapses``; their mean ``strength``; the share of the nodes that
            are ``active``; and how many nodes have ``no_inputs``, ``no_outputs``, or are ``isolated``.
        """
        synapses, x = self.synapses, self.nodes.x.detach()
        starts, count = synapses.row_start.cpu().numpy(), synapses.size
        silent, deaf = starts[1:] == starts[:-1], np.ones(self._grid.size, bool)
        deaf[synapses.receiver_of.cpu().numpy().astype(np.intp)] = False
        strength = float(synapses.weight.detach().sum()) / max(count, 1)
        lacking = (int(np.count_nonzero(each)) for each in (deaf, silent, deaf & silent))
        values = (self.cycle, count, strength, float(x.sum()) / x.numel(), *lacking)
        return dict(zip(_STATISTICS, values, strict=True))

    def run(
        self, duration: float, inputs: Any = None, *, until: Any = None, **options: Any
    ) -> float:
        """As ``Network.run``, with sensors at work. ``until`` can only be a function."""
        if not self.sensors and not self.outputs:
            return super().run(duration, inputs, until=until, **options)
        if until is not None and (not callable(until) or isinstance(until, nn.Module)):
            raise ValueError(f"With sensors or outputs, until must be a function, not {until!r}.")
        done: Callable[..., Any] = until or (lambda: False)
        takes = (self,) if inspect.signature(done).parameters else ()

        def after_cycle() -> Any:
            self._read_and_sense()
            return done(*takes)

        return super().run(duration, inputs, until=after_cycle, **options)

    def forward(self, inputs: Any = None) -> dict[str, Tensor]:
        """One cycle, with sensors at work."""
        outputs = super().forward(inputs)
        self._read_and_sense()
        return outputs | {"nodes": self.nodes.x.clone().reshape(outputs["nodes"].shape)}

    def develop(self, cycles: int, *, progress: bool = False) -> dict[str, Tensor]:
        """Run, and return the history.

        Returns:
            One value for the end of each cycle: of each of the ``statistics``, of each output, and for
            each sensor the share of its nodes that it set to 1.
        """
        if isinstance(cycles, bool) or not hasattr(cycles, "__index__") or cycles < 0:
            raise ValueError(f"develop: cycles must be a whole number from 0 up, not {cycles!r}.")
        rows: list[dict[str, float]] = []

        def note() -> bool:
            rows.append(self.statistics() | self._readings)
            return False

        self.run(cycles, until=note, progress=progress)
        return {
            name: torch.tensor([row[name] for row in rows], dtype=torch.float64, device="cpu")
            for name in (*_STATISTICS, *self.outputs, *self.sensors)
        }
