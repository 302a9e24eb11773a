"""The hippocampus on AB-AC lists, beside a plain cortical network.

python -m validation.hippocampus [PATH] [--seeds N]

PATH is emer/leabra's train_ab.tsv, or the folder that holds it with train_ac.tsv, test_ab.tsv,
test_ac.tsv and test_lure.tsv. Without it, each seed gets lists of the same kind.

Every network studies AB until it recalls all of it, and then AC likewise, for at most 100 epochs
each. This is done twice: with emer/leabra's score, which lets a third of the associate be missing,
and with the exact score of the textbook's abac simulation, which wants each of its units right. One
cortical network is drilled on the test cues themselves, which the others never study.
"""

from __future__ import annotations

import copy
import math
import statistics
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchbio as bio
from torchbio.inhibition import FFFB
from torchbio.layers import LeabraLayer
from torchbio.learning import XCAL
from torchbio.models import ThetaCycle, ab_ac, hippocampus, recalled
from torchbio.training import Trainer

from ._report import Report, parser

Lists = dict[str, dict[str, Tensor]]
LIMIT = 100
# For each cortical network, the side of its hidden layer and the lists that it studies.
CORTICES = {
    "cortex of 225": (15, "train"),
    "cortex of 900": (30, "train"),
    "drilled cortex of 225": (15, "test"),
}


def read_lists(path: Path) -> Lists:
    folder, lists = path if path.is_dir() else path.parent, {}
    for name in ("train_ab", "train_ac", "test_ab", "test_ac", "test_lure"):
        table = bio.io.read_patterns(folder / f"{name}.tsv")
        lists[name] = {"input": table["Input"], "ecout": table["ECout"]}
    return lists


def cortex(shape: Any, side: int, seed: int) -> Trainer:
    net = bio.Network(seed=seed, engine="fused")
    net.add("input", LeabraLayer(shape, role="input"))
    net.add("hidden", LeabraLayer((side, side)))
    net.add("ecout", LeabraLayer(shape, role="target", inhibition=False, pool_inhibition=FFFB(1.6)))
    net.connect("input", "hidden", rule=XCAL())
    net.connect("hidden", "ecout", rule=XCAL())
    net.connect("ecout", "hidden", rule=XCAL(), rel=0.2)
    return Trainer(net, progress=False)


def theta(net: bio.Network) -> Trainer:
    return Trainer(net, schedule=ThetaCycle(), progress=False)


def recall(trainer: Trainer, test: dict[str, Tensor]) -> dict[str, float]:
    """The share of the list that is recalled, by each score."""
    patterns = trainer.predict(test)["ecout"], test["input"], test["ecout"]
    # The exact score leaves out the pools of the cue: a slip in copying those is not forgetting.
    gap = test["input"].sum((-2, -1), keepdim=True) == 0
    hits = {
        "lenient": recalled(*patterns),
        "exact": recalled(*(x * gap for x in patterns), tolerance=0),
    }
    return {score: float(hit.double().mean()) for score, hit in hits.items()}


def study(trainer: Trainer, data: Any, test: Any, score: str, limit: int = LIMIT) -> float:
    """The epochs until the whole list is recalled."""
    for epoch in range(1, limit + 1):
        trainer.fit(data)
        if recall(trainer, test)[score] == 1:
            return epoch
    return math.inf


def interference(
    trainer: Trainer, lists: Lists, score: str, kind: str = "train"
) -> dict[str, float]:
    """Study AB and then AC, each until all of it passes the score."""
    found = {"epochs": study(trainer, lists[f"{kind}_ab"], lists["test_ab"], score)}
    found["AB at first"] = recall(trainer, lists["test_ab"])[score]
    lures = recall(trainer, lists["test_lure"])["lenient"]
    study(trainer, lists[f"{kind}_ac"], lists["test_ac"], score)
    found["AC"] = recall(trainer, lists["test_ac"])[score]
    found["lures"] = max(lures, recall(trainer, lists["test_lure"])["lenient"])
    return found | recall(trainer, lists["test_ab"])


def similarity(net: bio.Network, layer: str, first: Tensor, second: Tensor) -> float:
    """The mean cosine of a layer's answers to pairs of inputs, without the loop through ECout."""
    trainer = theta(copy.deepcopy(net))
    trainer.net["ecout->ecin"].lesion()
    answers = (trainer.predict({"input": x})[layer].flatten(1) for x in (first, second))
    return float(torch.cosine_similarity(*answers).mean())


def separation(net: bio.Network, lists: Lists) -> float:
    """The overlap in the DG of patterns that differ only in their associate."""
    return similarity(net, "dg", lists["train_ab"]["input"], with_other_associates(lists))


def with_other_associates(lists: Lists) -> Tensor:
    cue = lists["test_ab"]["input"]
    return cue + (lists["train_ab"]["input"] - cue).roll(1, 0)


def halved(patterns: Tensor) -> Tensor:
    half = patterns.clone()
    half[:, :, 1] = 0
    return half


def completion(net: bio.Network, lists: Lists) -> float:
    """The overlap in CA3 of half a studied pattern with the whole, less that with other patterns."""
    whole = lists["train_ab"]["input"]
    own, other = (similarity(net, "ca3", halved(whole), x) for x in (whole, whole.roll(1, 0)))
    return own - other


def cosine(first: Tensor, second: Tensor) -> float:
    return float(torch.cosine_similarity(first.flatten(1), second.flatten(1)).mean())


def mechanisms(lists: Lists, seed: int) -> dict[str, float]:
    whole = lists["train_ab"]["input"]
    net = hippocampus(tuple(whole.shape[1:]), seed=seed, engine="fused")
    dense, fixed, cut = (copy.deepcopy(net) for _ in range(3))
    dense["dg"].inhibition.gi = 1.0
    found = {
        "input overlap": cosine(whole, with_other_associates(lists)),
        "DG overlap": separation(net, lists),
        "dense DG overlap": separation(dense, lists),
        "input margin": cosine(halved(whole), whole) - cosine(halved(whole), whole.roll(1, 0)),
    }
    epochs = int(min(study(theta(net), lists["train_ab"], lists["test_ab"], "exact", 10), 10))
    found["CA3 margin"] = completion(net, lists)
    fixed["ecin->ca3"].lr = fixed["ca3->ca3"].lr = 0.0
    theta(fixed).fit(lists["train_ab"], epochs)
    found["fixed CA3 margin"] = completion(fixed, lists)
    cut["ca3"].lesion()
    theta(cut).fit(lists["train_ab"], epochs)
    found["AB without CA3"] = recall(theta(cut), lists["test_ab"])["lenient"]
    return found


def means(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: statistics.mean(run[name] for run in runs) for name in runs[0]}


def compare(report: Report, data: dict[int, Lists], score: str) -> None:
    """Report how much of AB each network keeps, when ``score`` decides how long it studies."""
    shape = tuple(data[1]["train_ab"]["input"].shape[1:])
    print(f"Each list studied until all of it passes the {score} score")
    ours = math.nan
    for name in ("hippocampus", *CORTICES):
        runs = []
        for seed, lists in data.items():
            if name in CORTICES:
                side, kind = CORTICES[name]
                runs.append(interference(cortex(shape, side, seed), lists, score, kind))
            else:
                net = hippocampus(shape, seed=seed, engine="fused")
                runs.append(interference(theta(net), lists, score))
        mean, epochs = means(runs), [run["epochs"] for run in runs]
        what = f"  {name}, epochs for AB"
        if name in CORTICES:
            report.note(what, epochs)
        else:
            ours = mean[score]
            report.check(what, epochs, "at most 10 in each", max(epochs) <= 10)
            report.check("    lures recalled", mean["lures"], "at most 0.05", mean["lures"] <= 0.05)
        for learned in ("AB at first", "AC"):
            report.check(f"    {learned}", mean[learned], "at least 0.9", mean[learned] >= 0.9)
        for other in ("lenient", "exact"):
            what, kept = f"    AB after AC, {other}", mean[other]
            # Under the lenient score a cortex can keep over 0.75, which leaves no room for this lead.
            if name in CORTICES and other == score == "exact":
                report.check(what, kept, f"at most {ours - 0.25:.3g}", kept <= ours - 0.25)
            elif name in CORTICES and other == score:
                report.check(what, kept, f"below {ours:.3g}", kept < ours)
            else:
                report.note(what, kept)


def main() -> None:
    arguments = parser(__doc__, seeds=10)
    arguments.add_argument("path", nargs="?", type=Path)
    args = arguments.parse_args()
    given = None if args.path is None else read_lists(args.path)
    data = {seed: given or ab_ac(seed=seed) for seed in range(1, args.seeds + 1)}
    report = Report()
    for score in ("lenient", "exact"):
        compare(report, data, score)
    mean = means([mechanisms(lists, seed) for seed, lists in data.items()])

    def check(what: str, name: str, *, least: float = -math.inf, most: float = math.inf) -> None:
        expected = f"at least {least:.3g}" if most == math.inf else f"at most {most:.3g}"
        report.check(what, mean[name], expected, least <= mean[name] <= most)

    check("AB recalled with CA3 lesioned", "AB without CA3", most=0.1)
    report.note("overlap of patterns with different associates", mean["input overlap"])
    check("  in the DG", "DG overlap", most=mean["input overlap"] - 0.2)
    check("  in a DG with weak inhibition", "dense DG overlap", least=mean["input overlap"])
    report.note("half a pattern: overlap with its whole, less with another", mean["input margin"])
    check("  in CA3", "CA3 margin", least=mean["input margin"] + 0.1)
    check("  in a CA3 that does not learn", "fixed CA3 margin", most=mean["CA3 margin"] - 0.1)
    report.exit()


if __name__ == "__main__":
    main()
