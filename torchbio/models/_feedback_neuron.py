from __future__ import annotations

from typing import Any

from .._core import Constant
from .._network import Network
from ..layers import SpikeSource, ThresholdNeuron
from ..learning import Rule
from ..synapses import DynamicSynapse, OneToOne, SynapseModel


class FeedbackNeuron(Network):
    """The neuron of Yousefi, Dibazar and Berger, with one input and inhibition from its own output.

    The layers are ``"input"`` and ``"neuron"``, and the projections ``"drive"`` and ``"feedback"``.
    Its two dynamic synapses decide how it answers a spike every 50 ms: see ``regular_spiking`` and
    ``chattering``.

    Args:
        drive: The excitatory synapse.
        feedback: The inhibitory one.
        size: The number of such neurons, which all hear the one input.
        rule: For both projections.
        exploration: That of the ``ThresholdNeuron``.
        **options: ``dt``, ``seed`` and ``engine``, for the ``Network``.
    """

    def __init__(
        self,
        drive: SynapseModel,
        feedback: SynapseModel,
        *,
        size: int = 1,
        rule: Rule | None = None,
        exploration: Constant | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        source = self.add("input", SpikeSource(1))
        neuron = self.add("neuron", ThresholdNeuron(size, exploration=exploration, role="target"))
        self.connect(source, neuron, synapse=drive, rule=rule, name="drive")
        self.connect(
            neuron, neuron, OneToOne(), synapse=feedback, rule=rule, target="inh", name="feedback"
        )

    @classmethod
    def regular_spiking(cls, **options: Any) -> FeedbackNeuron:
        """With the paper's constants for one spike per input."""
        drive = DynamicSynapse(delta_f=0.36, n_max=39.0)
        return cls(drive, DynamicSynapse(delta_f=0.21, n_max=44.0), **options)

    @classmethod
    def chattering(cls, **options: Any) -> FeedbackNeuron:
        """With the paper's constants for a burst per input."""
        drive = DynamicSynapse(delta_f=0.33, n_max=56.0)
        return cls(drive, DynamicSynapse(delta_f=0.05, n_max=54.0), **options)
