from tests.stored import case
from torchbio.layers import (
    GatedLayer,
    LeabraLayer,
    MaintenanceLayer,
    MatrixLayer,
    RescorlaWagnerDopamine,
    ResponseReward,
    ThalamicGate,
)
from torchbio.learning import DopamineHebb, GatingTrace
from torchbio.synapses import OneToOne, PoolToPool, Relay
from torchbio.training import AlphaCycle


@case(trials=3, schedule=AlphaCycle(4.0, minus_quarters=2))
def gating_loop(net):
    cues = net.add("cues", LeabraLayer(4, role="input"))
    fast = {"inhibition": False, "vm_tau": 1.0}
    matrix = net.add("matrix", MatrixLayer((1, 2, 1, 2), receptor="D2", **fast))
    thalamus = net.add("thalamus", ThalamicGate(2, gate_time=5.0, **fast))
    memory = net.add("memory", MaintenanceLayer((1, 2, 1, 2), **fast))
    recall = net.add("recall", GatedLayer((1, 2, 1, 2), **fast))
    judge = net.add("judge", ResponseReward(4, wrong=-1.0))
    dopamine = net.add("dopamine", RescorlaWagnerDopamine())
    net.connect(cues, matrix, rule=GatingTrace(spend=0.5))
    net.connect(cues, matrix, rule=DopamineHebb())
    net.connect(matrix, thalamus, PoolToPool())
    net.connect(cues[:2], thalamus, OneToOne(), target="nogo", synapse=Relay())
    for layer in (matrix, memory, recall):
        net.connect(thalamus, layer, PoolToPool(), target="gate", synapse=Relay("gate"))
    net.connect(cues, memory, OneToOne(), target="content", synapse=Relay())
    net.connect(memory, recall, OneToOne())
    net.connect(matrix, judge, OneToOne(), target="answer", synapse=Relay("act_m"))
    net.connect(cues, judge, OneToOne(), target="truth")
    net.connect(judge[0], dopamine, target="reward")
    net.connect(dopamine, matrix, target="da", synapse=Relay())
