"""The hippocampus with theta phases (Ketz, Morkonda and O'Reilly, 2013), as in emer/leabra."""

from __future__ import annotations

from typing import Any

from torch.distributions import Uniform

from .._network import Network, Phase, Schedule
from .._support.devices import made_on_host
from ..inhibition import FFFB
from ..layers import ExpectedActivity, LeabraLayer, ThetaLayer
from ..learning import CHL, ThetaXCAL
from ..synapses import AllToAll, FixedNumberPre, OneToOne, PhaseGain, PoolToPool


class ThetaCycle(Schedule):
    """The trial of ``hippocampus``: ``"encode"`` for a quarter, ``"recall"`` for two, then ``"plus"``.

    Args:
        quarter: The length of a quarter, in ms.
    """

    def __init__(self, quarter: float = 25.0) -> None:
        recall = Phase("recall", 2 * quarter, quarters=2)
        super().__init__([Phase("encode", quarter), recall, Phase("plus", quarter, targets=True)])


@made_on_host
def hippocampus(
    shape: tuple[int, int, int, int] = (6, 2, 3, 4),
    *,
    dg: tuple[int, int] = (44, 44),
    ca3: tuple[int, int] = (20, 20),
    ca1_pool: tuple[int, int] = (15, 15),
    **options: Any,
) -> Network:
    """An episodic memory. Train it with ``Trainer(net, schedule=ThetaCycle())``.

    The data has the columns ``"input"`` and ``"ecout"``, which in training hold the same pattern.
    Given part of one as input, ``predict`` shows the whole in ``"ecout"``. The other layers are
    ``"ecin"``, ``"dg"``, ``"ca3"`` and ``"ca1"``.

    Args:
        shape: The entorhinal cortex, in pools of which about a quarter of the units are active.
        dg: The dentate gyrus.
        ca3: Area CA3.
        ca1_pool: Each pool of CA1, which has one for each of the entorhinal cortex.
        **options: Those of ``Network``.
    """
    if not isinstance(shape, tuple | list) or len(shape) != 4:
        raise ValueError(f"hippocampus: shape needs 4 dimensions, to make pools, not {shape!r}.")
    net = Network(**options)

    def sparse(gi: float, share: float) -> dict[str, Any]:
        return {"inhibition": FFFB(gi), "expected": ExpectedActivity(share)}

    def pooled(gi: float, share: float) -> dict[str, Any]:
        return sparse(gi, share) | {"inhibition": False, "pool_inhibition": FFFB(gi)}

    def some(sender: str, share: float) -> FixedNumberPre:
        return FixedNumberPre(max(round(share * net[sender].size), 1))

    # Large, sparse codes are what keeps one list from overwriting another.
    net.add("input", LeabraLayer(shape, role="input"))
    net.add("ecin", ThetaLayer(shape, **pooled(2.0, 0.2)))
    net.add("ecout", ThetaLayer(shape, role="target", **pooled(2.0, 0.2)))
    net.add("ca1", ThetaLayer((*shape[:2], *ca1_pool), **pooled(2.8, 0.1)))
    net.add("dg", ThetaLayer(dg, **sparse(3.8, 0.01)))
    net.add("ca3", ThetaLayer(ca3, **sparse(3.4, 0.02)))
    strong = Uniform(0.89, 0.91)
    net.connect("input", "ecin", OneToOne(), weight=0.8)
    net.connect("ecout", "ecin", OneToOne(), weight=strong, rel=0.5)

    # CA1 learns a code that the cortex can read back. During recall it listens to CA3 instead.
    encoding = PhaseGain({"encode": 1.0, "recall": 0.0, "plus": 1.0})
    recalling = PhaseGain({"encode": 0.0, "recall": 1.0, "plus": 0.0})
    net.connect("ecin", "ca1", PoolToPool(), rule=ThetaXCAL(balance=True), synapse=encoding)
    net.connect("ca1", "ecout", PoolToPool(), rule=ThetaXCAL(0.08, balance=True), abs=4.0)
    net.connect("ecout", "ca1", PoolToPool(), rule=ThetaXCAL(balance=True), rel=0.3)
    net.connect("ca3", "ca1", rule=CHL(0.05, hebb=0.01, balance=True), synapse=recalling)

    # CA3 first answers to the cortex alone, and then learns the pattern that the DG imposes.
    separating = CHL(0.05, hebb=0.2, correction=0.1, minus="act_q1", balance=True)
    net.connect("ecin", "dg", some("ecin", 0.25), rule=separating)
    net.connect(
        "dg", "ca3", some("dg", 0.02), weight=strong, rel=4.0, synapse=_into_ca3(mossy=True)
    )
    for sender, pattern, lr, rel in (
        ("ecin", some("ecin", 0.25), 0.15, 1.0),
        ("ca3", AllToAll(self_connections=False), 0.3, 2.0),
    ):
        rule = ThetaXCAL(lr, balance=True)
        net.connect(sender, "ca3", pattern, rule=rule, rel=rel, synapse=_into_ca3(mossy=False))
    return net


def _into_ca3(*, mossy: bool) -> PhaseGain:
    """Gains that amount to a ``rel`` of the mossy fibres of 0 at first, then 4, or 1 in a test."""

    def gain(rel: float) -> float:
        others = 1 + 2  # The rel of the perforant path and of the recurrent synapses.
        return (rel / 4 if mossy else 1.0) * (others + 4) / (others + rel)

    testing = {"recall": gain(1), "plus": gain(1)}
    return PhaseGain({"encode": gain(0), "recall": gain(4), "plus": gain(4)}, testing=testing)
