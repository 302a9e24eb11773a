"""Assembles parts into networks, and schedules and records them."""

from .named import Named
from .network import Network
from .order import Moment, takes_trains
from .recording import FORMAT, INDEX, VERSION, Chunk, Recording
from .schedule import AlphaCycle, Phase, Schedule
from .settle import Settle
from .unroll import Unroll

__all__ = [
    "FORMAT",
    "INDEX",
    "VERSION",
    "AlphaCycle",
    "Chunk",
    "Moment",
    "Named",
    "Network",
    "Phase",
    "Recording",
    "Schedule",
    "Settle",
    "Unroll",
    "takes_trains",
]
