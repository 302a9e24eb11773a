"""The parts that a ``LeabraLayer`` gets from a preset, or from True."""

from __future__ import annotations

from typing import Any

from ...inhibition import FFFB, Inhibition
from .activations import ConvolvedXX1, NoisyXX1
from .averages import LongTermAverage, LongTermAverage80, LongTermAverage82
from .membranes import DualMembrane, SimpleMembrane
from .options import AdaptationCurrent, BiasLearning, LeabraAdaptation, LeabraNoise, VesicleRelease

# The membrane, the activation function, the long-term average, and the two sending thresholds.
PRESETS: dict[str, tuple[Any, Any, Any, float, float]] = {
    "emer": (SimpleMembrane, NoisyXX1, LongTermAverage, 0.1, 0.005),
    "8.0": (DualMembrane, ConvolvedXX1, LongTermAverage80, 0.0, 0.0),
    "8.2": (DualMembrane, ConvolvedXX1, LongTermAverage82, 0.0, 0.0),
}

# The optional parts: what each must be, and what True stands for.
OPTIONS: dict[str, tuple[Any, Any]] = {
    "inhibition": (Inhibition, FFFB),
    "pool_inhibition": (Inhibition, FFFB),
    "adaptation": (LeabraAdaptation, AdaptationCurrent),
    "short_term": (VesicleRelease, VesicleRelease),
    "noise": (LeabraNoise, LeabraNoise),
    "bias_rule": (BiasLearning, BiasLearning),
}
