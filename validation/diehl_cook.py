"""Diehl and Cook's network learns Fashion-MNIST without labels, beside one that has no STDP.

Any folder of IDX files that are named like MNIST's will do; what is expected holds for Fashion-MNIST.
"""

from __future__ import annotations

import time

from torchbio.models import DiehlCookNetwork

from . import _fashion
from ._report import Report

LABELLED = 5000


def main() -> None:
    parser, report = _fashion.arguments(__doc__, epochs=1), Report()
    parser.add_argument("--images", type=int, default=20_000, help="to learn from; default: 20000")
    options = parser.parse_args()
    if min(options.seeds, options.images, options.epochs) < 1:
        parser.error("--seeds, --images and --epochs must be at least 1.")
    (images, labels), (scored, answers), name = _fashion.load(options)
    images, labels = images[: options.images], labels[: options.images]

    def accuracy(model: DiehlCookNetwork, title: str) -> float:
        start = time.process_time()
        model.fit(images, options.epochs)
        report.note(f"{title}: CPU seconds of training", time.process_time() - start)
        model.label(images[:LABELLED], labels[:LABELLED])
        return 100 * float((model.predict(scored) == answers).double().mean())

    first = 101 if options.validation else 1  # Settings are never chosen on the reported seeds.
    for seed in range(first, first + options.seeds):
        same = dict(
            shape=images.shape[1:], classes=int(labels.max()) + 1, seed=seed, engine="fused"
        )
        learned = accuracy(DiehlCookNetwork(**same), f"seed {seed}")
        report.check(f"seed {seed}: {name} accuracy, %", learned, "at least 70", learned >= 70)
        control = accuracy(DiehlCookNetwork(**same, lr=0.0), f"seed {seed}, without STDP")
        holds = control <= learned - 20
        report.check(f"seed {seed}, without STDP: %", control, "at least 20 points less", holds)
    report.exit()


if __name__ == "__main__":
    main()
