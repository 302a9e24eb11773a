from torch.distributions import Uniform

from tests.stored import case
from torchbio.models._developing_parts import Axons, Coactivity, Nodes, Signed
from torchbio.models._developing_settings import Settings
from torchbio.models._developing_space import Grid
from torchbio.synapses import FixedProbability


@case(steps=6, drive={"nodes": 1.0})
def developing_parts(net):
    settings = Settings.of("paper", {"fatigue": 0.3, "lr": 3.0})
    nodes = net.add("nodes", Nodes((4, 3), settings, 2))
    parts = {"synapse": Signed(), "rule": Coactivity(settings)}
    axons = Axons(Grid((4, 3), "nearest"), settings)
    net.connect(
        nodes, nodes, FixedProbability(0.2), weight=Uniform(0.3, 1.5), growth=axons, **parts
    )
