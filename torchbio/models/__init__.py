"""Ready networks, built only from the public parts."""

from ._conditioning import conditioning, pvlv, td
from ._deep_leabra import deep_leabra, predicts_legally, reber
from ._developing import DevelopingNetwork
from ._diehl_cook import DiehlCookNetwork
from ._echo_state import EchoStateNetwork
from ._feedback_neuron import FeedbackNeuron
from ._hippocampus import ThetaCycle, hippocampus
from ._miconi import MiconiNetwork, delayed_non_match
from ._paired_associates import ab_ac, recalled
from ._pbwm import one_two_ax, pbwm, store_ignore_recall
from ._series import mackey_glass, narma10

__all__ = [
    "DevelopingNetwork",
    "DiehlCookNetwork",
    "EchoStateNetwork",
    "FeedbackNeuron",
    "MiconiNetwork",
    "ThetaCycle",
    "ab_ac",
    "conditioning",
    "deep_leabra",
    "delayed_non_match",
    "hippocampus",
    "mackey_glass",
    "narma10",
    "one_two_ax",
    "pbwm",
    "predicts_legally",
    "pvlv",
    "reber",
    "recalled",
    "store_ignore_recall",
    "td",
]
