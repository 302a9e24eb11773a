from torch.distributions import Uniform

from tests.stored import case
from torchbio.layers import (
    PVLVDopamine,
    RateSource,
    RewardPrediction,
    TDDopamine,
)
from torchbio.learning import RescorlaWagner, TemporalDifference
from torchbio.synapses import FixedProbability
from torchbio.training import AlphaCycle

SMALL = Uniform(0.0, 0.4)


@case(trials=3, schedule=AlphaCycle(3.0, minus_quarters=1))
def reward_predictions(net):
    cues = net.add("cues", RateSource(5))
    value = net.add("value", RewardPrediction(2, high=0.6))
    td = net.add("td", TDDopamine(dip_gain=0.5))
    pvlv = net.add("pvlv", PVLVDopamine())
    net.connect(cues, value, weight=SMALL, rule=TemporalDifference(persistence=0.5))
    some = FixedProbability(0.6)
    net.connect(cues, value, some, weight=0.1, rule=RescorlaWagner(fall=0.3), storage="sparse")
    net.connect(cues[0], td, target="reward")
    net.connect(value, td, target="value")
    net.connect(td, value, target="da")
    net.connect(cues[1], pvlv, target="pvr", weight=0.8)
    net.connect(value, pvlv, target="lve")
    net.connect(pvlv, value, target="teacher")
