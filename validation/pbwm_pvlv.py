"""PBWM whose gates are taught by PVLV, as in O'Reilly and Frank (2006), on store-ignore-recall.

python -m validation.pbwm_pvlv [--seeds N]
"""

from __future__ import annotations

import math

import torchbio as bio
from torchbio.layers import PVLVDopamine, RewardPrediction
from torchbio.learning import RescorlaWagner
from torchbio.models import pbwm
from torchbio.synapses import Relay

from ._report import Report, parser
from .pbwm import epochs_taken, errors_until_solved


def with_pvlv(net: bio.Network) -> bio.Network:
    """Primary values read the task's cue, and learned values what is held in memory."""
    # Without its prediction, the network's own dopamine layer only passes the reward on.
    for name in ("value->dopamine", "dopamine->go", "dopamine->nogo"):
        net[name].lesion()
    net["judge"].wrong = -1.0  # To PVLV, a reward of 0 is no outcome at all.
    snc = net.add("snc", PVLVDopamine())
    net.connect("dopamine", snc, target="reward")
    for name, source, rule, teacher in (
        ("pvi", "control", RescorlaWagner(0.05), "received"),
        ("pvr", "control", RescorlaWagner(0.1, fall=0.01), "present"),
        ("lve", "maintenance", RescorlaWagner(0.05), "received"),
        ("lvi", "maintenance", RescorlaWagner(0.001), "received"),
    ):
        net.add(name, RewardPrediction(low=-1.0, high=1.0))
        net.connect(source, name, weight=0.0, rule=rule)
        net.connect(name, snc, target=name)
        net.connect(snc, name, target="teacher", synapse=Relay(teacher))
    for name in ("lve", "lvi"):
        net.connect(snc, name, target="gate", synapse=Relay("due"))
    for name in ("go", "nogo"):
        net.connect(snc, name, target="da", synapse=Relay())
    return net


def epochs(seed: int, *lesioned: str) -> float:
    net = with_pvlv(pbwm(seed=seed))
    for name in lesioned:
        net[name].lesion()
    return epochs_taken(errors_until_solved(net))


def main() -> None:
    seeds, report = range(1, parser(__doc__, seeds=10).parse_args().seeds + 1), Report()
    taken = [epochs(seed) for seed in seeds]
    most = sum(n < math.inf for n in taken) >= 0.8 * len(seeds)
    report.check("store-ignore-recall, epochs", taken, "at most 100 in 8 of 10", most)
    report.note("without learned values", [epochs(seed, "lve->snc", "lvi->snc") for seed in seeds])
    solved = sum(epochs(seed, "snc->go", "snc->nogo") < math.inf for seed in seeds[:3])
    report.check("without dopamine, of three seeds, solved", solved, "0", solved == 0)
    report.exit()


if __name__ == "__main__":
    main()
