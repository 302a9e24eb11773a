"""The developing network against the figures of the gopher-brain paper and its author's program.

python -m validation.developing_network [--seeds N] [--figures FOLDER] [--only PART ...]

Figures that are pooled over outputs take twice as many seeds. The paper's pictures go to the folder.
"""

from __future__ import annotations

import copy
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbio as bio
from torchbio.analysis import granger_causality
from torchbio.models import DevelopingNetwork

from . import _circuits
from ._report import Report, parser

PRESETS = ("source", "paper")
History = dict[str, Tensor]


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * columns, 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def span(values: list[float]) -> str:
    return f"{min(values):.4g} to {max(values):.4g}"


def check_each(report: Report, what: str, values: list[float], low: float, high: float) -> None:
    expected = f"at least {low:g}" if high == np.inf else f"{low:g} to {high:g}"
    report.check(what, span(values), expected, low <= min(values) and max(values) <= high)


def peak_cycle(history: History) -> int:
    return int(history["cycle"][history["synapses"].argmax()])


def joined(*histories: History) -> History:
    return {name: torch.cat([history[name] for history in histories]) for name in histories[0]}


def circuits(report: Report, seeds: range, folder: Path) -> None:
    net = DevelopingNetwork(2, seed=1).double()
    net.grows = False
    net.wire({(0, 2): 0.6, (1, 2): 0.5, (0, 3): 0.3, (2, 3): 1.0, (3, 2): 0.5})
    net.nodes.x = torch.tensor([1.0, 1, 0, 0])
    found = net()["nodes"][0].tolist(), [round(w, 9) for w in net.synapses.weight.tolist()]
    expected = [0, 0, 1, 0], [0.7, 0.6, 0.95, 0.4]
    report.check("one cycle by hand", found, str(expected), found == expected)
    figure, axes = panels(1, 2)
    for ax, name, node, cycles in zip(
        axes[0], ("memory", "gating"), (4, 5), ([7, 13, 14, 15], [16, 17, 18, 19]), strict=True
    ):
        values = getattr(_circuits, name)()
        fired = _circuits.firing(values, node)
        report.check(
            f"{name}: cycles in which the output fires", fired, str(cycles), fired == cycles
        )
        ax.imshow(values.T, cmap="Greys", extent=(0.5, len(values) + 0.5, 5.5, -0.5), aspect="auto")
        ax.set(
            title=f"{name}: inputs 0 and 1, loop 2-3, output {node}", xlabel="cycle", ylabel="node"
        )
    figure.savefig(folder / "circuits.png")


def development(report: Report, seeds: range, folder: Path) -> None:
    figure, axes = panels(2, 3)
    for preset, row in zip(PRESETS, axes, strict=True):
        starts, runs, slow, sound = [], [], [], True
        for seed in seeds:
            net = DevelopingNetwork(preset=preset, seed=seed)
            centres = net.centres.reshape(20, 20, 20, 3)
            mirrored = centres.flip(0) * torch.tensor([-1, 1, 1]) + torch.tensor([19, 0, 0])
            starts.append(net.synapses.size)
            runs.append(net.develop(300))
            (post, pre), weight = net.synapses.indices(), net.synapses.weight
            sound &= torch.equal(centres, mirrored) and bool((post != pre).all())
            sound &= bool(
                pre.bincount().max() <= 8 and 0.25 <= weight.min() <= weight.max() <= 1.75
            )
            slow.append(DevelopingNetwork(preset=preset, seed=seed, lr=0.1).develop(80))
        peaks = [float(run["synapses"].max()) for run in runs]
        ends = [float(run["synapses"][-1]) for run in runs]
        report.note(f"{preset}: synapses", f"{span(starts)}, then {span(peaks)}, then {span(ends)}")
        report.check(f"{preset}: mirrored centres, and limits", sound, "True", sound)
        check_each(report, f"{preset}: peak / start", list(np.divide(peaks, starts)), 1.7, np.inf)
        check_each(report, f"{preset}: cycle of the peak", [peak_cycle(run) for run in runs], 3, 6)
        check_each(report, f"{preset}: end / peak", list(np.divide(ends, peaks)), 0.15, 0.55)
        check_each(report, f"{preset}: active", [float(run["active"][-1]) for run in runs], 0.1, 1)
        check_each(report, f"{preset}: peak at lr 0.1", [peak_cycle(run) for run in slow], 15, 40)
        for ax, name in zip(row, ("synapses", "strength"), strict=False):
            bio.plot.growth(runs[0], name, ax=ax, label="lr 1")
            bio.plot.growth(slow[0], name, ax=ax, label="lr 0.1")
        bio.plot.growth(runs[0], "no_inputs", "no_outputs", "isolated", ax=row[2])
        for ax in row:
            ax.set(title=preset, xscale="log")
    figure.savefig(folder / "development.png")


def parameters(report: Report, seeds: range, folder: Path) -> None:
    """How the peak depends on the rate of modification, the number of candidates and the slots."""
    sweeps: dict[str, Any] = {
        "lr": (0.1, 0.2, 0.5, 1, 2),
        "candidates": (1, 3, 7, 15),
        "slots": (5, 8, 12),
    }
    figure, axes = panels(2, 3)
    for (name, values), column in zip(sweeps.items(), axes.T, strict=True):
        for preset in PRESETS:
            runs = []
            for value in values:
                setting = {name: (value, value) if name == "candidates" else value}
                net = DevelopingNetwork(preset=preset, seed=seeds[0], **setting)
                runs.append(net.develop(round(10 + 4 / net.settings.lr)))
            heights, times = (
                [float(run["synapses"].max()) for run in runs],
                list(map(peak_cycle, runs)),
            )
            column[0].plot(values, heights, "o-", label=preset)
            column[1].plot(values, times, "o-", label=preset)
            if name == "lr":
                power = float(np.polyfit(np.log(values), np.log(times), 1)[0])
                falls = times == sorted(times, reverse=True) and power < 0
                report.check(f"{preset}: peak's cycle by lr", times, "to fall", falls)
                report.note(f"{preset}: it goes with lr to the power", power)
            else:
                rises = heights == sorted(set(heights))
                report.check(f"{preset}: peak by {name} {values}", heights, "to rise", rises)
        column[0].set(xlabel=name, ylabel="synapses at the peak")
        column[1].set(xlabel=name, ylabel="cycle of the peak")
    axes[0, 0].legend()
    figure.savefig(folder / "parameters.png")


def embodied(preset: str, seed: int, **settings: Any) -> DevelopingNetwork:
    net = DevelopingNetwork(preset=preset, seed=seed, **settings)
    net.add_sensor("sensor", (5, 10, 10))
    for number, centre in enumerate(np.random.default_rng(seed).integers(0, (10, 20, 20), (3, 3))):
        net.add_output(f"output{number}", centre)
    return net


def switch(net: DevelopingNetwork, on: bool) -> DevelopingNetwork:
    for sensor in net.sensors.values():
        sensor.on = on
    return net


def is_periodic(values: Tensor) -> bool:
    last = values[-100:]
    return any(bool((last[n:] - last[:-n]).abs().max() <= 1e-6) for n in range(1, 21))


def sensor_is_detected(net: DevelopingNetwork, seed: int) -> bool:
    """Freeze the network, flip its sensors at random, and read their direct targets."""
    sensed = torch.cat([sensor.nodes for sensor in net.sensors.values()])
    post, pre = net.synapses.indices()
    targets = post[torch.isin(pre, sensed) & ~torch.isin(post, sensed)].unique()
    net.outputs.clear()
    net.add_output("targets", nodes=targets, weight=1.0)
    drive, first = np.cumsum(np.random.default_rng(seed).random(1000) < 0.1) % 2, net.cycle + 1
    for sensor in net.sensors.values():
        sensor.function = lambda cycle, outputs: bool(drive[cycle - first])
    history = net.eval().develop(1000)
    return granger_causality(history["sensor"], history["targets"], seed=0).p_value <= 0.05


def responses(report: Report, seeds: range, folder: Path) -> None:
    for preset in PRESETS:
        lags, periodic, detected = [], [], []
        for seed in range(1, 2 * len(seeds) + 1):
            net = embodied(preset, seed).double()
            net.run(250)
            detected.append(sensor_is_detected(copy.deepcopy(net), seed))
            without, kept = switch(copy.deepcopy(net), False).develop(51), net.develop(51)
            for name in net.outputs:
                differs = ((without[name] - kept[name]).abs() > 1e-6).nonzero()
                lags += differs[:1, 0].tolist()
            last = net.develop(599)
            if preset == "paper":
                net.grows = False
                last = net.develop(300)
            periodic += [is_periodic(last[name]) for name in net.outputs]
        check_each(
            report,
            f"{preset}: periodic",
            [np.mean(periodic)],
            0.85 if preset == "paper" else 0.9,
            1,
        )
        check_each(report, f"{preset}: lags", lags, 1, np.inf)
        share, median = len(lags) / len(periodic), statistics.median(lags)
        if preset == "paper":
            check_each(report, "paper: outputs that respond", [share], 0.75, 1)
            check_each(report, "paper: median lag", [median], 2, 9)
        else:
            report.note("source: outputs that respond, median lag", f"{share:.2f}, {median:g}")
        check_each(
            report, f"{preset}: sensors found by Granger's test", [np.mean(detected)], 0.8, 1
        )


def outputs(report: Report, seeds: range, folder: Path) -> None:
    """The paper's graphs of the outputs. The sensors are on in the grey stretches."""
    experiments = {
        "not primed": ({"priming": 0.0}, [(True, 250), (False, 100), (True, 100), (False, 100)]),
        "quick changes": ({}, [(True, 50), (False, 50)] * 4),
        "primed, no input": ({}, [(False, 900)]),
        "primed, with input": ({}, [(False, 200), (True, 150), (False, 150), (True, 100)]),
        "lr 0.1": ({"lr": 0.1}, [(True, 400)]),
    }
    figure, axes = panels(3, 2)
    for ax, (title, (settings, stretches)) in zip(axes.flat, experiments.items(), strict=False):
        net = embodied("paper", seeds[0], **settings)
        history = joined(*(switch(net, on).develop(cycles) for on, cycles in stretches))
        bio.plot.growth(history, *net.outputs, ax=ax, linewidth=0.7).get_legend().remove()
        on = history["sensor"] > 0
        ax.fill_between(history["cycle"], 0, 1, on, color="0.9", transform=ax.get_xaxis_transform())
        ax.set(title=title, ylabel="output")
    axes[2, 1].remove()
    bio.plot.space(net, ax=figure.add_subplot(3, 2, 6, projection="3d"), most=1500)
    figure.savefig(folder / "outputs.png")


def future_work(report: Report, seeds: range, folder: Path) -> None:
    def final(seed: int, **settings: Any) -> float:
        net = DevelopingNetwork(preset="paper", seed=seed, **settings)
        net.run(300)
        return net.statistics()["active"]

    base = [final(seed) for seed in seeds]
    same = final(seeds[0], fatigue=0.0, recovery=0.5, max_interval=1) == base[0]
    report.check("no fatigue and one rate are the base model", same, "True", same)
    for setting in ({"fatigue": 0.1, "recovery": 0.08}, {"max_interval": 2}):
        active = [final(seed, **setting) for seed in seeds]
        holds = all(0 < less < more for less, more in zip(active, base, strict=True))
        report.check(f"active with {setting}", span(active), f"above 0, below {span(base)}", holds)
    for shape in ((4000,), (50, 80), (4, 10, 10, 10), (3, 6, 6, 6, 6)):
        net = DevelopingNetwork(shape, "paper", seed=seeds[0])
        start, ratio = net.synapses.size, 1.5 if len(shape) == 1 else 1.8
        found = float(net.develop(20)["synapses"].max()) / start
        report.check(f"peak / start in {shape}", found, f"{ratio} ± 0.1", abs(found - ratio) <= 0.1)


def granger(report: Report, seeds: range, folder: Path) -> None:
    scores, alarms = [], []
    for trial in range(40 * len(seeds)):
        x, noise = np.random.default_rng(trial).standard_normal((2, 2003))
        x, y = x[3:], x[:-3] + noise[3:]
        scores.append(granger_causality(x, y, shifts=0).score)
        alarms.append(granger_causality(y, x, seed=trial).p_value <= 0.05)
    check_each(report, "Granger score of a delayed copy (ln 2)", scores, 0.55, 0.85)
    check_each(report, "false alarms in the other direction", [np.mean(alarms)], 0, 0.12)


PARTS = (circuits, development, parameters, outputs, responses, future_work, granger)


def main() -> None:
    arguments = parser(__doc__, seeds=5)
    arguments.add_argument("--figures", type=Path, default=Path("runs/developing_network"))
    arguments.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    args = arguments.parse_args()
    args.figures.mkdir(parents=True, exist_ok=True)
    report = Report()
    for part in PARTS:
        if not args.only or part.__name__ in args.only:
            part(report, range(1, args.seeds + 1), args.figures)
    report.exit()


if __name__ == "__main__":
    main()
