"""An encoder learns the digits through a fixed Leabra network with feedback, in every seed.

Only the encoder is trained, so all that it learns has come back through the settling.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

import torchbio as bio
from torchbio.layers import ExpectedActivity, LeabraLayer, NoisyXX1

from ._report import Report, parser

UPDATES, BATCH, HELD_OUT = 600, 32, 360
Split = tuple[Tensor, Tensor]


def through_leabra(seed: int, horizon: float | None) -> nn.Module:
    net = bio.Network(seed=seed)
    net.add("input", LeabraLayer(64, role="input", expected=ExpectedActivity(0.3)))
    net.add("hidden", LeabraLayer(100))
    # With the usual sharp corner, a unit that is silent for all patterns never gets a gradient.
    net.add("output", LeabraLayer(10, activation=NoisyXX1(20.0, noise=0.05)))
    net.connect("input", "hidden")
    net.connect("hidden", "output")
    net.connect("output", "hidden", rel=0.2)
    encoder = nn.Linear(64, 64)
    nn.init.constant_(encoder.bias, -1.0)
    return nn.Sequential(encoder, nn.Sigmoid(), bio.Settle(net, horizon=horizon))


def accuracy(model: nn.Module, training: Split, held_out: Split) -> float:
    optimiser = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
    for _ in range(UPDATES):
        rows = torch.randint(len(training[0]), (BATCH,))
        optimiser.zero_grad()
        nn.functional.cross_entropy(5 * model(training[0][rows]), training[1][rows]).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return 100 * float((model.eval()(held_out[0]).argmax(1) == held_out[1]).float().mean())


def main() -> None:
    arguments = parser(__doc__, seeds=10)
    arguments.add_argument("--first", type=int, default=1, help="the first seed; default: 1")
    options, report, digits = arguments.parse_args(), Report(), bio.io.load_digits()
    images, labels = digits["input"].flatten(1), digits["output"]
    for seed in range(options.first, options.first + options.seeds):
        order = torch.randperm(len(labels), generator=torch.manual_seed(seed))
        splits = [(images[rows], labels[rows]) for rows in (order[HELD_OUT:], order[:HELD_OUT])]
        scores = []
        for horizon in (15.0, None):
            torch.manual_seed(seed)
            scores.append(accuracy(through_leabra(seed, horizon), *splits))
        recent, whole = scores
        report.check(f"seed {seed}: held-out accuracy in %", recent, "85 or more", recent >= 85)
        report.note("  without a horizon", whole)
        report.note("  logistic regression", accuracy(nn.Linear(64, 10), *splits))
    report.exit()


if __name__ == "__main__":
    main()
