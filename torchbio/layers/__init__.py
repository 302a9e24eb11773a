"""What a neuron does."""

from ._balloon import Balloon
from ._base import Layer
from ._dopamine import (
    Dopamine,
    PVLVDopamine,
    RescorlaWagnerDopamine,
    ResponseReward,
    RewardPrediction,
    TDDopamine,
)
from ._dropout import SequenceDropout
from ._encoders import LatencyEncoder, PopulationEncoder, RateEncoder
from ._integrators import IF, Integrator
from ._intrinsic import AdaptiveThreshold
from ._leabra.activations import ConvolvedXX1, NoisyXX1
from ._leabra.averages import (
    ExpectedActivity,
    LongTermAverage,
    LongTermAverage80,
    LongTermAverage82,
    RunningAverages,
)
from ._leabra.basal_ganglia import (
    GatedLayer,
    MaintenanceLayer,
    MatrixLayer,
    ModulatedLayer,
    ThalamicGate,
)
from ._leabra.clamping import HardClamp, SoftClamp
from ._leabra.context import ContextLayer
from ._leabra.deep import PulvinarLayer, SuperficialLayer
from ._leabra.layer import LeabraLayer
from ._leabra.membranes import (
    DualMembrane,
    LeabraMembrane,
    LinearUnits,
    SimpleMembrane,
    SpikingMembrane,
)
from ._leabra.options import (
    AdaptationCurrent,
    BiasLearning,
    LeabraAdaptation,
    LeabraNoise,
    NegativeBiasLearning,
    SodiumGatedPotassium,
    VesicleRelease,
)
from ._leabra.theta import ThetaLayer
from ._leabra.values import MotorForceLayer, ScalarValueLayer, TwoDValueLayer
from ._rate.cells import FiringRate, LeakyIntegrator, RateLayer
from ._rate.frames import Frames
from ._rate.reservoir import Decorrelator, LeakyRate, Perturbations, Readout
from ._rate.sources import RateSource, TimedArray
from ._shapes import (
    AlphaFunction,
    ExponentialDecay,
    Impulse,
    InputShape,
    Instantaneous,
    MagnesiumBlock,
)
from ._spiking.adaptive import AdaptiveLIF
from ._spiking.adex import AdEx
from ._spiking.base import SpikingLayer
from ._spiking.hodgkin_huxley import HodgkinHuxley
from ._spiking.izhikevich import Izhikevich
from ._spiking.lif import LIF
from ._spiking.pynn import (
    EIF_cond_alpha_isfa_ista,
    EIF_cond_exp_isfa_ista,
    HH_cond_exp,
    IF_cond_alpha,
    IF_cond_exp,
    IF_curr_alpha,
    IF_curr_exp,
)
from ._spiking.sources import CorrelatedSpikes, Poisson, SpikeTimes
from ._spiking.surrogates import (
    ArctanSurrogate,
    BoxSurrogate,
    FastSigmoidSurrogate,
    SigmoidSurrogate,
    Surrogate,
    TriangleSurrogate,
)
from ._spiking.threshold import SpikeSource, ThresholdNeuron

__all__ = [
    "IF",
    "LIF",
    "AdEx",
    "AdaptationCurrent",
    "AdaptiveLIF",
    "AdaptiveThreshold",
    "AlphaFunction",
    "ArctanSurrogate",
    "Balloon",
    "BiasLearning",
    "BoxSurrogate",
    "ContextLayer",
    "ConvolvedXX1",
    "CorrelatedSpikes",
    "Decorrelator",
    "Dopamine",
    "DualMembrane",
    "EIF_cond_alpha_isfa_ista",
    "EIF_cond_exp_isfa_ista",
    "ExpectedActivity",
    "ExponentialDecay",
    "FastSigmoidSurrogate",
    "FiringRate",
    "Frames",
    "GatedLayer",
    "HH_cond_exp",
    "HardClamp",
    "HodgkinHuxley",
    "IF_cond_alpha",
    "IF_cond_exp",
    "IF_curr_alpha",
    "IF_curr_exp",
    "Impulse",
    "InputShape",
    "Instantaneous",
    "Integrator",
    "Izhikevich",
    "LatencyEncoder",
    "Layer",
    "LeabraAdaptation",
    "LeabraLayer",
    "LeabraMembrane",
    "LeabraNoise",
    "LeakyIntegrator",
    "LeakyRate",
    "LinearUnits",
    "LongTermAverage",
    "LongTermAverage80",
    "LongTermAverage82",
    "MagnesiumBlock",
    "MaintenanceLayer",
    "MatrixLayer",
    "ModulatedLayer",
    "MotorForceLayer",
    "NegativeBiasLearning",
    "NoisyXX1",
    "PVLVDopamine",
    "Perturbations",
    "Poisson",
    "PopulationEncoder",
    "PulvinarLayer",
    "RateEncoder",
    "RateLayer",
    "RateSource",
    "Readout",
    "RescorlaWagnerDopamine",
    "ResponseReward",
    "RewardPrediction",
    "RunningAverages",
    "ScalarValueLayer",
    "SequenceDropout",
    "SigmoidSurrogate",
    "SimpleMembrane",
    "SodiumGatedPotassium",
    "SoftClamp",
    "SpikeSource",
    "SpikeTimes",
    "SpikingLayer",
    "SpikingMembrane",
    "SuperficialLayer",
    "Surrogate",
    "TDDopamine",
    "ThalamicGate",
    "ThetaLayer",
    "ThresholdNeuron",
    "TimedArray",
    "TriangleSurrogate",
    "TwoDValueLayer",
    "VesicleRelease",
]
