"""Defines parts, their state, and the scripts that engines run."""

from .alone import call_alone, check_free
from .component import Component, components_in, detach_state, reset_state
from .construction import optional_part, overrides
from .frame import NEUTRAL, SYNAPSE_GROUPS, Frame
from .inputs import as_rows, check_input_finite
from .interfaces import (
    Declared,
    Steppable,
    Units,
    Wiring,
    declared,
    step_operations,
    steppable,
    wiring,
)
from .lesions import Lesionable, living_mean
from .part import Part
from .sampling import HaltAtSpike, MakeRoom, Sample
from .script import (
    Advance,
    Block,
    Context,
    Forget,
    Learn,
    MethodCall,
    Operation,
    Rederive,
    Restructure,
    RowCursor,
    Script,
    StepValues,
    Store,
    Tick,
    Transmit,
)
from .snapshot import borrowed, capture, in_mode, restore
from .state import State, straight_through
from .torch_frame import Row, TorchFrame
from .variables import (
    Constant,
    Geometry,
    Shape,
    Variable,
    as_shape,
    as_tensor,
    broadcasts_to,
    layer_geometry,
)
from .view import View

__all__ = [
    "NEUTRAL",
    "SYNAPSE_GROUPS",
    "Advance",
    "Block",
    "Component",
    "Constant",
    "Context",
    "Declared",
    "Forget",
    "Frame",
    "Geometry",
    "HaltAtSpike",
    "Learn",
    "Lesionable",
    "MakeRoom",
    "MethodCall",
    "Operation",
    "Part",
    "Rederive",
    "Restructure",
    "Row",
    "RowCursor",
    "Sample",
    "Script",
    "Shape",
    "State",
    "StepValues",
    "Steppable",
    "Store",
    "Tick",
    "TorchFrame",
    "Transmit",
    "Units",
    "Variable",
    "View",
    "Wiring",
    "as_rows",
    "as_shape",
    "as_tensor",
    "borrowed",
    "broadcasts_to",
    "call_alone",
    "capture",
    "check_free",
    "check_input_finite",
    "components_in",
    "declared",
    "detach_state",
    "in_mode",
    "layer_geometry",
    "living_mean",
    "optional_part",
    "overrides",
    "reset_state",
    "restore",
    "step_operations",
    "steppable",
    "straight_through",
    "wiring",
]
