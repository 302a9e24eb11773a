"""What other packages may know of a part, a layer or a projection.

Any plain name on a part would be public, and could clash with a user's variable. So these names live
on small companion objects, which hold nothing but their part. They are made on demand and never saved.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from .guard import Guard
from .part import Part
from .script import Context, MethodCall, Operation, StepValues
from .state import State
from .variables import Geometry, Variable, broadcasts_to
from .view import Units

_STRUCTURE = ("weight", "mask", "intact")


class Declared:
    """The constants and state that a part has declared. ``declared(part)`` makes one."""

    def __init__(self, part: Part) -> None:
        self.part: Any = part
        # A part that is in nothing yet has None.
        self.geometry: Geometry = part._geometry  # type: ignore[assignment]
        self.variables: Mapping[str, Variable] = part._variables

    @property
    def label(self) -> str:
        """The part's name in messages."""
        return self.part._label

    @property
    def path(self) -> str:
        """The part's place in its layer or projection, such as ``"rule.momentum."``."""
        return self.part._path

    @property
    def revision(self) -> int:
        """The number of changes so far after which generated code may be out of date."""
        return self.part._revision

    def tensor(self, name: str) -> Tensor:
        """Return a variable as it is stored."""
        parameters = self.part._parameters
        return parameters[name] if name in parameters else self.part._buffers[name]

    def parts(self) -> list[Part]:
        """List the part itself and all the parts that it holds."""
        return list(self.part._parts())

    def update_derived(self) -> None:
        """Bring up to date the variables that ``parametrize`` or ``prune`` compute from others."""
        for part in self.part._parts():
            part._derive()

    def set(self, name: str, value: Any) -> None:
        """Set a variable. Unlike an assignment, this leaves the part's copies elsewhere alone."""
        constant = self.variables[name].kind == "constant"
        (self.part._set_constant if constant else self.part._set_state)(name, value)

    def initialise(self, name: str) -> None:
        """Put a state variable back to its first value."""
        self.part._initialise(name)

    def stepper(self) -> Population | None:
        """Return the population of which one step is all that calling the part does, if any."""
        component = self.part._stepper()
        return None if component is None else component._steppable_type(component)

    def adopt(self, name: str, tensor: Tensor, **changes: Any) -> None:
        """Make a tensor a variable's storage, unchecked, and apply ``changes`` to its declaration."""
        self.part._home(name)[name] = tensor
        self.part._exact.pop(name, None)
        if changes:
            self.part._variables[name] = replace(self.variables[name], **changes)
        if changes.keys() - {"depth"}:  # Generated code takes a depth as an argument.
            self.part._changed()


class Steppable(Declared, ABC):
    """A layer or projection, as a network and an engine see it. ``steppable(component)`` makes one."""

    @property
    def name(self) -> str:
        """Its name in its network, or an empty string."""
        return self.part._key

    @property
    def model(self) -> Tensor:
        """A tensor with its device and floating-point type."""
        return self.part._tensor("_dt")

    @property
    def clock(self) -> Tensor:
        """The number of steps that it has taken since the last reset."""
        return self.part._tensor("_tick") - self.part._tensor("_origin")

    @property
    def names(self) -> Mapping[str, tuple[Part, str]]:
        """For each name that leads to a variable, the part that holds it and its name there."""
        return self.part._index()

    @property
    def learns(self) -> bool:
        """Whether it has a rule that training would apply."""
        return self.part._learns

    def find(self, name: str) -> tuple[Part, Variable]:
        """Return the variable that a name leads to, after the part that holds it."""
        part, own = self.part._find("", name)
        return part, part._variables[own]

    def members(self) -> list[tuple[Part, Variable]]:
        """List every variable of its own and of its parts."""
        return self.part._members()

    @property
    def derives(self) -> bool:
        """Whether ``parametrize`` or ``prune`` computes any of its variables before each call."""
        return bool(self.part._upkeep().deriving)

    def inspected(self) -> list[tuple[dict[str, Any], str]]:
        """List where the constants stand whose values are looked at before each call."""
        return [(part._home(name), name) for part, name in self.part._upkeep().inspected]

    def check_dt(self, dt: float, source: str) -> None:
        """Refuse a step that it cannot take. ``source`` says in the message where ``dt`` is from."""
        self.part._check_dt(dt, source)

    def take_dt(self, dt: float, source: str) -> None:
        """Check a step as ``check_dt`` does, and use it from now on."""
        if dt != self.part._chosen_dt or isinstance(dt, bool):
            self.part._take_dt(dt, source)

    def join(self, name: str, dt: float, steps_taken: int | None, guard: Guard) -> None:
        """Take a name, a step and a guard from a network, and its clock too if it is running."""
        self.geometry.guard = guard
        self.part._key = self.geometry.label = name
        if steps_taken is not None:
            self.tensor("_origin").copy_(self.tensor("_tick") - steps_taken)
        self.part._take_dt(dt, "the network's")
        self.part._seal()

    def change_dt(self, dt: float) -> None:
        """Take another step in place of the one that was chosen."""
        self.part._chosen_dt = None
        self.part._take_dt(dt, "the network's")

    def reseed(self, seed: int) -> None:
        """Draw noise as one does that was made with this seed, and whose steps began at the last reset."""
        clock = self.clock
        for name, value in (("_seed", seed), ("_tick", clock), ("_origin", 0)):
            self.part._set_state(name, value)

    def start_afresh(self) -> None:
        """Put the learned state back to its first values, except for connections, weights and lesions."""
        for part, variable in self.members():
            name, first = variable.name, part._firsts.get(variable.name)
            if variable.kind != "learned" or (part is self.part and name in _STRUCTURE):
                continue
            fits = first is not None and broadcasts_to(first.shape, part._tensor(name).shape)
            if name not in part._derived:
                value: Any = first if fits else part._at_rest(name).detach()
                part._store(name, value.expand(part._tensor(name).shape))

    def outlive_network(self) -> None:
        """Stop referring to itself, so that it is freed as soon as the user lets go of it too."""
        vars(self.part)["_names"], self.geometry.upkeep = (-1, {}), None

    def renew(self) -> None:
        """Move the state that users can read to new tensors, and leave the old ones to who has them."""
        self.part._renew()

    def receives(self, target: str) -> bool:
        """Tell whether a projection of its network delivers to a target."""
        return False

    def equations(self, method: str) -> Callable[..., Any]:
        """Return the function that a ``MethodCall`` names. It takes a ``State`` and the call's args."""
        return getattr(self.part, method)

    def reading(self, name: str) -> MethodCall | None:
        """Return the call that computes a variable's present value, if what is stored is older."""
        return None

    def rebuildable(self) -> Collection[str]:
        """Name the carried state that a checkpoint may lack, because nothing is lost with it."""
        return ()

    @abstractmethod
    def operations(self, point: str, context: Context) -> list[Operation]:
        """List what it does at one point of ``STEP`` or of a trial. At most points that is nothing."""


class Population(Steppable):
    """A layer, or a host that steps like one: its part has a ``shape``, ``targets`` and ``output``."""

    def route(self, x: Tensor) -> str:
        """Say where the unnamed argument of a call goes: to ``"ext"`` or to a target."""
        return "ext"


class Wiring(Steppable):
    """A projection, as the rest of the package sees it. ``wiring(projection)`` makes one.

    Attributes:
        layout: How the synapses are stored.
        delay_line: How signals get from the senders to the synapses.
        windows: Where the window of a convolution or pooling lies, or None for other patterns.
    """

    layout: Any
    delay_line: Any
    windows: Any

    @property
    def pre(self) -> Units:
        return self.end("pre")

    @property
    def post(self) -> Units:
        return self.end("post")

    def columns(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the index through which compressed rows are walked receiver by receiver."""
        return self.layout.columns()

    def window_table(self) -> Tensor:
        """Return the senders at each position of a shared kernel, with -1 for padding."""
        return self.layout.window_table()

    @abstractmethod
    def end(self, side: str) -> Units:
        """Return the senders for ``"pre"``, and the receivers for ``"post"``."""

    @abstractmethod
    def siblings(self, name: str) -> list[Any]:
        """List the working projections into the same layer and target that have a variable."""

    @abstractmethod
    def transmit(self, step_values: StepValues) -> None:
        """Send the senders' signal through the weights, on the torch engine."""

    @abstractmethod
    def keeps_sums(self) -> bool:
        """Tell whether an engine may send only changes, and keep the sums from step to step."""

    @abstractmethod
    def watched(self) -> list[tuple[Part, str]]:
        """List the tensors that an engine must watch for writes from outside."""

    @abstractmethod
    def after_write(self) -> MethodCall:
        """Return the call that brings derived state into line after such a write."""

    @abstractmethod
    def steps_left(self) -> int:
        """Count the steps until the growth rule's period ends."""

    @abstractmethod
    def take_turn(self, method: str, step_values: StepValues) -> bool:
        """Let the growth rule act if a period begins or ends now, and tell whether it did."""


declared = Declared


def steppable(component: Any) -> Steppable:
    return component._steppable_type(component)


def wiring(projection: Any) -> Wiring:
    return projection._steppable_type(projection)


def frame_of(s: State) -> Any:
    """Return the ``Frame`` behind a state, for built-in equations that need more than it shows."""
    return s._frame
