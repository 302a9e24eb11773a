"""A recurrent network of adaptive LIF cells reads Fashion-MNIST row by row."""

from __future__ import annotations

import time

import torch
from torch import Tensor, nn

import torchbio as bio
from torchbio.layers import AdaptiveLIF

from . import _fashion
from ._report import Report

CELLS = 256


class RowReader(nn.Module):
    """Each row is the input of one step. The answer is read from the cells' mean rates."""

    def __init__(self) -> None:
        super().__init__()
        cells = bio.Recurrent(AdaptiveLIF(CELLS, tau=5.0, tau_a=30.0, beta=0.2))
        self.cells = bio.Unroll(nn.Sequential(nn.Linear(28, CELLS), cells), batch_first=True)
        self.read = nn.Linear(CELLS, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.read(8 * self.cells(4 * (images[:, 0] - 0.3)).mean(1))


def main() -> None:
    options = _fashion.arguments(__doc__, epochs=6).parse_args()
    training, scored, name = _fashion.load(options)
    report = Report()
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        model, baseline, start = (
            RowReader(),
            nn.Sequential(nn.Flatten(), nn.Linear(784, 10)),
            time.time(),
        )
        _fashion.train(model, training, options.epochs)
        report.note(
            f"seed {seed}: seconds of training on the {model.cells.engine_used} engine",
            time.time() - start,
        )
        accuracy = float(_fashion.accuracy(model, scored))
        report.check(f"seed {seed}: {name} accuracy in %", accuracy, "above 85", accuracy > 85)
        _fashion.train(baseline, training, options.epochs)
        report.note(
            "logistic regression on the whole image", float(_fashion.accuracy(baseline, scored))
        )
    report.exit()


if __name__ == "__main__":
    main()
