"""Neurons and synapses from equation text, in ANNarchy's notation."""

from ._arguments import Creating, Parameter, Pruning, Variable
from ._distributions import (
    Binomial,
    DiscreteUniform,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    Uniform,
)
from ._neuron import Neuron
from ._shared import Constant, add_function
from ._source import EquationError
from ._synapse import Synapse

__all__ = [
    "Binomial",
    "Constant",
    "Creating",
    "DiscreteUniform",
    "EquationError",
    "Exponential",
    "Gamma",
    "LogNormal",
    "Neuron",
    "Normal",
    "Parameter",
    "Pruning",
    "Synapse",
    "Uniform",
    "Variable",
    "add_function",
]
