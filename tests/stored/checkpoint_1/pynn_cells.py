from tests.stored import case
from torchbio import layers
from torchbio.layers import Poisson


@case(dt=0.1, steps=6)
def pynn_cells(net):
    source = net.add("source", Poisson(3, rate=5000.0))
    kinds = ["IF_curr_exp", "IF_curr_alpha", "IF_cond_exp", "IF_cond_alpha", "HH_cond_exp"]
    for name in (*kinds, "EIF_cond_exp_isfa_ista", "EIF_cond_alpha_isfa_ista"):
        net.add(name, getattr(layers, name)(2, i_offset=[0.0, 50.0]))
        net.connect(source, name, weight=0.1)
