"""The dynamic synapse of Yousefi, Dibazar and Berger: its figures, its learning, and a timing task."""

from __future__ import annotations

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbio as bio
from torchbio.learning import PolicyGradientDynamics, Rule, SupervisedDynamics
from torchbio.models import FeedbackNeuron
from torchbio.synapses import DynamicSynapse
from torchbio.training import Phase, Schedule, Trainer

from . import _timing_task as timing
from ._report import Report, parser

STEPS = 501  # The input takes one step to arrive.
INCREMENTS = [0.05, 0.1, 0.4, 0.9]
LINEAR_ERRORS = {
    ("paper", None, 50): [1.866, 2.443, 0.9729, 0.01216],
    ("linear", 1, 50): [1.823, 2.376, 0.9079, 0.003034],
    ("linear", 2, 50): [0.0313, 0.06384, 0.01818, 0.0],
    ("linear", 1, 10): [18.86, 13.58, 2.037, 0.003641],
    ("linear", 4, 10): [0.3958, 0.2278, 0.0003177, 0.0],
}
BURSTS = [start + lag for start in range(152, 500, 50) for lag in (0, 4)]
PATTERNS = {
    "regular spiking": [2, 6, 52, 102, 153, 203, 253, 304, 354, 404, 454],
    "chattering": [1, 5, 9, 13, 52, 56, 60, 102, 106, 110, *BURSTS],
}
# For each rule, the starts in 100 that must learn each pattern.
RULES = {"default": (SupervisedDynamics, (80, 70)), "paper": (SupervisedDynamics.paper, (70, 5))}


def raster(times: list[int] | range, rows: int = 1, units: int = 1) -> Tensor:
    train = torch.zeros(rows, STEPS, units, dtype=torch.float64)
    train[:, list(times)] = 1
    return train


def respond(synapse: DynamicSynapse, interval: int, size: int, *names: str) -> list[Tensor]:
    """Variables of ``size`` synapses during 500 ms of a regular train, each ``[time, size]``."""
    net = bio.Network().double()
    source, cells = net.add("input", bio.layers.SpikeSource(size)), bio.layers.ThresholdNeuron(1)
    record = net.record(net.connect(source, net.add("cell", cells), synapse=synapse), *names)
    net.run(STEPS, raster(range(0, 500, interval), units=size).transpose(0, 1))
    return [record[name][1:].flatten(1) for name in names]


def dynamics(report: Report) -> Figure:
    """The paper's figure 1."""
    d = torch.tensor(INCREMENTS, dtype=torch.float64)
    synapse = DynamicSynapse(delta_f=d, sensitivities="delta_f")
    psp, slope, released = respond(synapse, 50, 4, "psp", "dpsp_delta_f", "released")
    for unit, wanted in (
        (1, [0.1, 0.142313, 0.152291, 0.126157]),
        (2, [0.4, 0.373942, 0.276629, 0.195092]),
    ):
        got = released[[0, 50, 100, 450], unit]
        holds = (got - torch.tensor(wanted)).abs().max() < 1e-6
        what = f"releases 1, 2, 3 and 10 at delta_f={INCREMENTS[unit]}"
        report.check(what, [round(float(r), 6) for r in got], str(wanted), holds)
    intervals = torch.arange(2.0, 201.0)
    second, tenth = (synapse.efficacy_ratio(intervals[:, None], n).flatten(1) for n in (2, 10))
    report.note("intervals at which release 10 is largest, ms", intervals[tenth.argmax(0)].tolist())

    figure = Figure((13, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for unit, increment in enumerate(INCREMENTS):
        left.plot(psp[:, unit], label=f"Δf = {increment}")
        middle.plot(slope[:, unit])
        right.plot(1000 / intervals, tenth[:, unit], color=f"C{unit}")
        right.plot(1000 / intervals, second[:, unit], color=f"C{unit}", linestyle=":")
    left.set(title="A spike every 50 ms", xlabel="ms", ylabel="potential")
    middle.set(title="Sensitivity", xlabel="ms", ylabel="∂ potential / ∂ Δf")
    right.set(
        title="Efficacy of spikes 2 (dotted) and 10",
        xlabel="Hz",
        ylabel="release / release 1",
        xscale="log",
    )
    middle.axhline(0, color="grey", linewidth=0.5)
    right.axhline(1, color="grey", linewidth=0.5)
    left.legend()
    return figure


def linear_error(d: Tensor, model: str, order: int | None, interval: int) -> Tensor:
    synapses = DynamicSynapse(delta_f=d), DynamicSynapse(delta_f=d, model=model, order=order)
    exact, linear = (respond(synapse, interval, len(d), "psp")[0] for synapse in synapses)
    return 100 * (linear - exact).norm(dim=0) / exact.norm(dim=0)


def linear_models(report: Report) -> Figure:
    d = torch.tensor(INCREMENTS, dtype=torch.float64)
    for (model, order, interval), wanted in LINEAR_ERRORS.items():
        got, expected = linear_error(d, model, order, interval), torch.tensor(wanted)
        holds = ((got - expected).abs() < torch.where(expected > 0, 0.01 * expected, 1e-5)).all()
        what = f"% error of {f'order {order}' if order else model}, spikes {interval} ms apart"
        report.check(what, [float(f"{e:.4g}") for e in got], str(wanted), holds)
    worst = float(linear_error(d, "linear", 8, 50).max())
    report.check("% error of order 8, spikes 50 ms apart", worst, "below 1e-8", worst < 1e-8)
    mean, slope = DynamicSynapse(delta_f=0.1, model="linear").steady_state(20.0)
    got = torch.cat([mean, 1000 * slope[:1]])
    wanted = [0.166667, 0.499918, 0.084302, 0.050008, 0.012502, 6.94444]
    holds = (got - torch.tensor(wanted)).abs().max() < 1e-5
    shown = [round(float(x), 6) for x in got]
    report.check("steady state at 20 Hz, and the slope of f", shown, str(wanted), holds)

    figure, d = Figure((10, 4), layout="constrained"), torch.linspace(0.02, 0.95, 40).double()
    for axes, interval in zip(figure.subplots(1, 2, sharey=True), (50, 10), strict=True):
        axes.semilogy(d, linear_error(d, "paper", None, interval), "k--", label="paper")
        for order in (1, 2, 4):
            axes.semilogy(d, linear_error(d, "linear", order, interval), label=f"order {order}")
        title = f"A spike every {interval} ms"
        axes.set(title=title, xlabel="Δf", ylabel="error of the potential, %", ylim=(1e-6, 100))
    axes.legend()
    return figure


def learner(shape: tuple[int, ...], rule: Rule, seed: int, **options: float) -> Trainer:
    """A neuron with random constants of a shape that gives one per row, or one per neuron."""
    draws = torch.rand(2, 2, *shape, generator=torch.Generator().manual_seed(seed)).double()
    synapses = [DynamicSynapse(delta_f=0.05 + 0.9 * d, n_max=10 + 90 * w) for d, w in draws]
    net = FeedbackNeuron(*synapses, rule=rule, seed=seed, **options).double()
    schedule = Schedule([Phase("train", STEPS, targets=True)], reset=True)
    return Trainer(net, schedule=schedule, progress=False)


def task(pattern: list[int], rows: int, units: int = 1) -> dict[str, Tensor]:
    target = raster([time + 1 for time in pattern], rows, units)
    return {"input": raster(range(0, 500, 50), rows), "neuron": target}


def spikes_of(net: bio.Network, rows: int) -> tuple[list[Tensor], Tensor]:
    """Each row's spike times and potential, counted from the first arrival."""
    bio.reset_state(net)
    record = net.eval().record("neuron", "spike", "v")
    net.run(STEPS, {"input": raster(range(0, 500, 50), rows).transpose(0, 1)})
    record.stop()
    net.train()
    return [record.spike_times(row)[0] - 1 for row in range(rows)], record["v"][1:]


def supervised(report: Report, seeds: int) -> Figure:
    """The paper's figure 3, and how it is learned."""
    figure = Figure((15, 8), layout="constrained")
    grid = figure.subplots(2, 4, width_ratios=(3, 3, 3, 2))
    presets = (FeedbackNeuron.regular_spiking, FeedbackNeuron.chattering)
    for column, (name, pattern) in enumerate(PATTERNS.items()):
        trace, before, after, curve = grid[column]
        (times,), v = spikes_of(presets[column]().double(), 1)
        same = times.tolist() == pattern
        report.check(f"{name} from the paper's constants", f"{len(times)} spikes", "exact", same)
        trace.plot(v.flatten(), linewidth=1)
        trace.axhline(2.5, color="grey", linewidth=0.5)
        trace.eventplot(times, lineoffsets=float(v.max()) + 1, color="k")
        trace.set(title=f"{name.capitalize()}: the paper's constants", xlabel="ms", ylabel="v")
        for colour, (label, (make, least)) in enumerate(RULES.items()):
            solved = []
            for seed in range(seeds):
                trainer = learner((100, 1, 1), make(), seed)
                first = spikes_of(trainer.net, 100)[0]
                errors = trainer.fit(task(pattern, 100), 500, batch_size=100, shuffle=False)[
                    "error"
                ]
                last = spikes_of(trainer.net, 100)[0]
                solved.append(int((bio.analysis.similarity(last, pattern) == 1).sum()))
                shares = [100 * (1 - error) for error in errors]
                curve.plot(shares, color=f"C{colour}", label=None if seed else f"{label} rule")
                if not seed and not colour:
                    for axes, trains, when in ((before, first, "Before"), (after, last, "After")):
                        axes.eventplot(trains[:40], color="k", linewidths=1)
                        axes.eventplot(pattern, lineoffsets=-3, linelengths=2, color="C3")
                        axes.set(
                            title=f"{when} learning (target in red)", xlabel="ms", ylabel="start"
                        )
            what = f"starts in 100 that learn {name}, {label} rule"
            report.check(what, solved, f"{least[column]} or more", min(solved) >= least[column])
        curve.set(title="Starts that match", xlabel="epoch", ylabel="%", ylim=(0, 100))
        curve.legend()
    return figure


def reinforced(report: Report, seeds: int) -> None:
    for name, pattern in PATTERNS.items():
        firsts, bests, data = [], [], task(pattern, 16, 20)
        for seed in range(seeds):
            rule = PolicyGradientDynamics(modulator="similarity")
            trainer, seen = learner((20, 1), rule, seed, size=20, exploration=0.3), []
            for update in range(201):
                if update:
                    trainer.step(data)
                trainer.step(data, learn=False)
                seen.append(trainer.net["neuron"].similarity[0].clone())
            firsts.append(round(float(seen[0].mean()), 2))
            bests.append(round(float(torch.stack(seen).amax(0).mean()), 3))
        what = f"best similarity to {name} by reward alone (from {firsts})"
        report.check(what, bests, "0.8 or more", min(bests) >= 0.8)


def timing_task(report: Report, seeds: int) -> Figure:
    unseen = timing.trains(1000, torch.Generator().manual_seed(987_654_321))
    scores: dict[str, list[float]] = {"untrained": [], "dynamic": [], "static": []}
    for seed in range(seeds):
        nets = {
            kind: timing.network(seed, static=kind == "static") for kind in ("dynamic", "static")
        }
        scores["untrained"].append(timing.accuracy(nets["dynamic"], unseen))
        for kind, net in nets.items():
            timing.train(net, seed)
            scores[kind].append(timing.accuracy(net, unseen))
    shown = {kind: [round(100 * x, 1) for x in values] for kind, values in scores.items()}
    report.note("% of unseen trains told apart before learning", shown["untrained"])
    report.check(
        "% with learned dynamics", shown["dynamic"], "90 or more", min(shown["dynamic"]) >= 90
    )
    limit, best = min(shown["dynamic"]) - 15, 100 * timing.best_static(unseen)
    expected = "15 points less or worse"
    report.check(
        "% with learned static synapses", shown["static"], expected, max(shown["static"]) <= limit
    )
    report.check("% with the best static synapses of a search", best, expected, best <= limit)

    net, figure = nets["dynamic"].eval(), Figure((11, 3.8), layout="constrained")
    bio.reset_state(net)
    record = net.record("cells", "v")
    net.run(timing.STEPS, unseen[0][:2].transpose(0, 1))
    names = ("slowing down", "speeding up")
    for row, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        axes.plot(record["v"][:, row], label=[f"neuron for {name}" for name in names])
        axes.eventplot(unseen[0][row].nonzero()[:, 0], lineoffsets=-2, color="k")
        axes.axhline(2.5, color="grey", linewidth=0.5)
        axes.set(title=f"An unseen train that is {names[row]}", xlabel="ms", ylabel="v")
    axes.legend()
    return figure


def main() -> None:
    arguments = parser(__doc__, seeds=1)
    arguments.add_argument("--figures", type=Path, default=Path("runs/dynamic_synapse"))
    args, report = arguments.parse_args(), Report()
    if args.seeds < 1:
        arguments.error("--seeds must be at least 1")
    args.figures.mkdir(parents=True, exist_ok=True)
    dynamics(report).savefig(args.figures / "dynamics.png")
    linear_models(report).savefig(args.figures / "linear_models.png")
    supervised(report, args.seeds).savefig(args.figures / "learning.png")
    reinforced(report, args.seeds)
    timing_task(report, args.seeds).savefig(args.figures / "timing.png")
    report.note("figures", args.figures)
    report.exit()


if __name__ == "__main__":
    main()
