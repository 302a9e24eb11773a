from tests.stored import case
from torchbio.inhibition import KWTA
from torchbio.layers import (
    ContextLayer,
    LeabraLayer,
    LeabraNoise,
    LinearUnits,
    NegativeBiasLearning,
    SodiumGatedPotassium,
)
from torchbio.learning import CHL, TraceHebb, TransientWeights
from torchbio.synapses import Marker, PoolToPool, Relay, Topographic, TrialDepression


@case(trials=2)
def leabra_special_classes(net):
    source = net.add("input", LeabraLayer((4, 4), role="input", noise=LeabraNoise(into="act")))
    hidden = LeabraLayer(
        (2, 2, 1, 4),
        inhibition=KWTA(0.4, average=True),
        pool_inhibition=KWTA(2),
        adaptation=SodiumGatedPotassium(),
        bias=0.1,
        bias_rule=NegativeBiasLearning(recovery=0.1),
    )
    net.add("hidden", hidden)
    net.add("context", ContextLayer((2, 2, 1, 4), hysteresis=0.3))
    net.add("linear", LeabraLayer(4, membrane=LinearUnits(0.2), inhibition=False))
    tiring = TrialDepression(recovery=0.5, depletion=0.3)
    net.connect(source, hidden, Topographic(3), synapse=tiring, rule=TraceHebb(), abs=2.0)
    net.connect(hidden, "context")
    net.connect("context", hidden, rule=CHL(hebb=0.1, fast_weights=TransientWeights()), rel=0.3)
    net.connect(hidden, "linear", PoolToPool(), synapse=Relay("ge"))
    net.connect("linear", hidden, PoolToPool(), target="inh", abs=0.1)
    net.connect(source, "linear", synapse=Marker())
