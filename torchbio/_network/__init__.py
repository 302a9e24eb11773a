"""Assembles parts into networks, and schedules and records them."""

from . import self_test  # noqa: F401  It adds itself to what a device must pass.
from .driver import Driver
from .named import Named
from .network import Network
from .order import Moment, takes_trains
from .recorder import bring_up_to_date
from .recording import FORMAT, INDEX, VERSION, Contents, Recording, from_index
from .recurrent import Recurrent
from .schedule import AlphaCycle, Phase, Schedule, steps_per_trial
from .settle import Settle
from .shortcut import Shortcuts
from .unroll import Unroll

__all__ = [
    "FORMAT",
    "INDEX",
    "VERSION",
    "AlphaCycle",
    "Contents",
    "Driver",
    "Moment",
    "Named",
    "Network",
    "Phase",
    "Recording",
    "Recurrent",
    "Schedule",
    "Settle",
    "Shortcuts",
    "Unroll",
    "bring_up_to_date",
    "from_index",
    "steps_per_trial",
    "takes_trains",
]
