"""Learning rules: local, in place, and without gradients."""

from ._base import Rule
from ._dopamine import DopamineHebb, GatingTrace, RescorlaWagner, TemporalDifference
from ._dynamics import (
    AdaptiveMoments,
    DynamicsRule,
    PolicyGradientDynamics,
    RewardedDynamics,
    SupervisedDynamics,
)
from ._fluctuation import FluctuationHebbian
from ._hebbian import BCM, IBCM, Covariance, DopamineCovariance, Hebb, Oja, RateRule
from ._leabra.chl import CHL, CPCA, TraceHebb
from ._leabra.fast_weights import FastSlowWeights, TransientWeights
from ._leabra.theta import ThetaXCAL
from ._leabra.xcal import XCAL, LeabraRule
from ._least_squares import LMS, InverseCorrelation
from ._stdp import STDP, RewardSTDP, TripletSTDP
from ._structural import HebbianGrowth, Turnover
from ._update import (
    ContrastEnhancement,
    LinearWeightBalance,
    Momentum,
    Normalisation,
    SoftBounds,
    SynapseNormalisation,
    WeightBalance,
)

__all__ = [
    "BCM",
    "CHL",
    "CPCA",
    "IBCM",
    "LMS",
    "STDP",
    "XCAL",
    "AdaptiveMoments",
    "ContrastEnhancement",
    "Covariance",
    "DopamineCovariance",
    "DopamineHebb",
    "DynamicsRule",
    "FastSlowWeights",
    "FluctuationHebbian",
    "GatingTrace",
    "Hebb",
    "HebbianGrowth",
    "InverseCorrelation",
    "LeabraRule",
    "LinearWeightBalance",
    "Momentum",
    "Normalisation",
    "Oja",
    "PolicyGradientDynamics",
    "RateRule",
    "RescorlaWagner",
    "RewardSTDP",
    "RewardedDynamics",
    "Rule",
    "SoftBounds",
    "SupervisedDynamics",
    "SynapseNormalisation",
    "TemporalDifference",
    "ThetaXCAL",
    "TraceHebb",
    "TransientWeights",
    "TripletSTDP",
    "Turnover",
    "WeightBalance",
]
