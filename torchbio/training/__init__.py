"""The trainer, its schedules and its hooks."""

from .._network import AlphaCycle, Phase, Schedule
from ._hooks import Hook
from ._steering import Checkpoint, EarlyStopping, LearningRate
from ._sweeps import sweep
from ._tensorboard import TensorBoard
from ._trainer import Trainer

__all__ = [
    "AlphaCycle",
    "Checkpoint",
    "EarlyStopping",
    "Hook",
    "LearningRate",
    "Phase",
    "Schedule",
    "TensorBoard",
    "Trainer",
    "sweep",
]
