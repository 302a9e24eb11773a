"""Projections, their connection patterns, and the dynamics of synapses."""

from ._convolution.patterns import AveragePooling, Convolution, MaxPooling
from ._dynamics.dynamic import DynamicSynapse
from ._dynamics.phase_gain import PhaseGain
from ._dynamics.short_term import TsodyksMarkram
from ._dynamics.special import Marker, Relay, TrialDepression
from ._growth import GrowthRule
from ._parts import SynapseModel
from ._patterns.basic import (
    AllToAll,
    Ends,
    FixedNumberPost,
    FixedNumberPre,
    FixedProbability,
    FromMask,
    OneToOne,
    Pattern,
)
from ._patterns.connections import Connections
from ._patterns.distance import DifferenceOfGaussians, Gaussian
from ._patterns.matrix import FromMatrix, FromSparse
from ._patterns.topographic import PoolToPool, Topographic
from ._projection.projection import Projection
from ._scaling import NetInputScaling

__all__ = [
    "AllToAll",
    "AveragePooling",
    "Connections",
    "Convolution",
    "DifferenceOfGaussians",
    "DynamicSynapse",
    "Ends",
    "FixedNumberPost",
    "FixedNumberPre",
    "FixedProbability",
    "FromMask",
    "FromMatrix",
    "FromSparse",
    "Gaussian",
    "GrowthRule",
    "Marker",
    "MaxPooling",
    "NetInputScaling",
    "OneToOne",
    "Pattern",
    "PhaseGain",
    "PoolToPool",
    "Projection",
    "Relay",
    "SynapseModel",
    "Topographic",
    "TrialDepression",
    "TsodyksMarkram",
]
