"""Defines parts, their state, and the scripts that engines run."""

# Other packages import only what is listed here.
# mypy: implicit-reexport
# ruff: noqa: F401

from .alone import begin_alone, call_alone, call_in, host_of, make_host, run_alone
from .component import (
    Component,
    begin_together,
    check_restart,
    components_in,
    detach_state,
    holding,
    rebinds_state,
    usual_batch,
)
from .construction import optional_part, overrides
from .frame import NEUTRAL, SYNAPSE_GROUPS, Frame
from .guard import Guard, Holding, guarded
from .inputs import as_rows, check_input_finite, in_pools, is_picture
from .interfaces import (
    Declared,
    Population,
    Steppable,
    Wiring,
    declared,
    frame_of,
    steppable,
    wiring,
)
from .lesions import Lesionable, is_dead, living_mean
from .modes import (
    deriving_hooks,
    is_capturing,
    is_differentiated,
    is_exporting,
    is_hooked,
    is_plain_call,
    is_traced,
    is_transformed,
    write_count,
)
from .moments import Standing
from .part import Part
from .reading import Reads, is_text, is_users
from .rows import RowEnds, reset_state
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
    RowCursor,
    Script,
    StepValues,
    Store,
)
from .shaping import shape_from_saved, take_shape
from .snapshot import borrowed, capture, hosts_for, in_mode, lending, restore
from .stalls import StallWatch
from .state import State, straight_through
from .step import STEP, Restructure, Tick, Transmit, step_operations
from .ties import tied_weights
from .torch_frame import Row, TorchFrame
from .unchanged import Unchanged
from .variables import (
    NO_SHAPE,
    Constant,
    Geometry,
    Shape,
    Variable,
    as_shape,
    as_tensor,
    broadcasts_to,
    layer_geometry,
)
from .view import Units, View
from .wrappers import watch_wrappers
