"""Miconi's (2017) network on delayed non-match to sample.

python -m validation.miconi [--seeds N]

The criterion is the paper's: 95 right of 100 trials in a row. Training goes on to 100 of 100, and the
network is then tested, frozen but still perturbed, on 200 new trials. The controls run on the first three
seeds, each for as many trials as the whole network of its seed had.
"""

from __future__ import annotations

import math
import statistics

from torchbio.learning import FluctuationHebbian
from torchbio.models import MiconiNetwork, delayed_non_match

from ._report import Report, parser

TRIALS, LIMIT = delayed_non_match(), 10_000


def train(model: MiconiNetwork, limit: int) -> float:
    """The trials to criterion."""
    right, criterion = [], math.inf
    while len(right) < limit and sum(right[-100:]) < 100:
        right.append(model.trial(*TRIALS[len(right) % 4]) < 1)
        if len(right) >= 100 and sum(right[-100:]) >= 95:
            criterion = min(criterion, len(right))
    return criterion


def accuracy(model: MiconiNetwork) -> float:
    model.eval()
    return statistics.mean(model.trial(*trial) < 1 for trial in TRIALS * 50)


def linear(seed: int) -> MiconiNetwork:
    return MiconiNetwork(seed=seed, engine="fused", rule=FluctuationHebbian(power=1))


def unperturbed(seed: int) -> MiconiNetwork:
    model = MiconiNetwork(seed=seed, engine="fused")
    model.net["perturbations"].rate = 0.0
    return model


def main() -> None:
    seeds = range(1, parser(__doc__, seeds=10).parse_args().seeds + 1)
    report, criteria, tested, lengths = Report(), [], [], []
    for seed in seeds:
        model = MiconiNetwork(seed=seed, engine="fused")
        criterion = train(model, LIMIT)
        criteria.append(criterion)
        lengths.append(int(model.trials))
        tested.append(accuracy(model))
        figures = f"{criterion}, {lengths[-1]}, {tested[-1]:.3f}"
        report.note(f"seed {seed}: trials to criterion, trials in all, accuracy", figures)
    report.check("most trials to criterion", max(criteria), f"<= {LIMIT}", max(criteria) <= LIMIT)
    report.note("median", statistics.median(criteria))
    mean = statistics.mean(tested)
    report.check("mean accuracy on new trials", mean, "at least 0.95", mean >= 0.95)
    report.note("lowest", min(tested))
    for name, control in (("a linear rule", linear), ("no perturbations", unperturbed)):
        models = [control(seed) for seed in seeds[:3]]
        for model, length in zip(models, lengths, strict=False):
            train(model, length)
        mean = statistics.mean(map(accuracy, models))
        report.check(f"mean accuracy with {name}", mean, "below 0.75", mean < 0.75)
    report.exit()


if __name__ == "__main__":
    main()
