"""What other packages may know of a part, a layer or a projection.

Any plain name on a part would be public, and could clash with a user's variable. So these names live
on small companion objects, which hold no state of their own. They are made on demand and never saved.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .part import Part
from .script import Context, MethodCall, Operation, StepValues
from .variables import Geometry, Variable
from .view import View


class Declared:
    """The constants and state that a part has declared."""

    def __init__(self, part: Part) -> None:
        self.part: Any = part

    @property
    def label(self) -> str:
        """The part's name in messages."""
        return self.part._label

    @property
    def path(self) -> str:
        """Its place in its layer or projection, such as ``"rule.momentum."``."""
        return self.part._path

    @property
    def geometry(self) -> Geometry:
        return self.part._geometry

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.part._variables

    @property
    def revision(self) -> int:
        """Counts the changes after which generated code may be out of date."""
        return self.part._revision

    def tensor(self, name: str) -> Tensor:
        """A variable as it is stored."""
        return self.part._tensor(name)

    def parts(self) -> list[Part]:
        """The part itself and all the parts that it holds."""
        return list(self.part._parts())


class Steppable(Declared, ABC):
    """A layer or projection, as a network and an engine see it."""

    @property
    def name(self) -> str:
        """Its name in its network, or an empty string."""
        return self.part._key

    @property
    def model(self) -> Tensor:
        """A tensor with its device and floating-point type."""
        return self.part._tensor("_dt")

    def find(self, name: str) -> tuple[Part, Variable]:
        """The variable that a name leads to, and the part that holds it."""
        part, own = self.part._find("", name)
        return part, part._variables[own]

    def members(self) -> list[tuple[Part, Variable]]:
        """Every variable of its own and of its parts."""
        return self.part._members()

    def receives(self, target: str) -> bool:
        """Whether a projection of its network delivers to a target."""
        return target in getattr(self.part, "_connected", ())

    @abstractmethod
    def operations(self, point: str, context: Context) -> list[Operation]:
        """What it does at one point of a step or a trial."""


class Units:
    """The units that a view selects."""

    def __init__(self, view: View) -> None:
        self.view, self.layer, self.shape, self.size = view, view.layer, view.shape, view.size
        self.first, self.listed = view._first, view._units

    @property
    def identity(self) -> object:
        return self.view._identity

    def numbers(self, device: Any = "cpu") -> Tensor:
        return self.view._numbers(device)

    def find(self, name: str) -> tuple[Part, Variable]:
        part, own = self.view._find(name)
        return part, part._variables[own]


class Wiring(Steppable):
    """A projection, as an engine sees it."""

    @property
    def pre(self) -> Units:
        return Units(self.part._pre)

    @property
    def post(self) -> Units:
        return Units(self.part._post)

    @property
    def windows(self) -> Any:
        return self.part._windows

    def end(self, side: str) -> Units:
        return self.pre if side == "pre" else self.post

    def columns(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.part._columns()

    def window_table(self) -> Tensor:
        return self.part._window_table()

    def siblings(self, name: str) -> list[Any]:
        return self.part._siblings(name)

    def keeps_sums(self) -> bool:
        return self.part._keeps_sums()

    def watched(self) -> list[tuple[Part, str]]:
        return self.part._watched()

    def after_write(self) -> MethodCall:
        return MethodCall(self.part, "_after_write", Context(), "synapse")

    def steps_left(self) -> int:
        return self.part._steps_left()[0]

    def take_turn(self, method: str, step_values: StepValues) -> bool:
        return self.part._take_turn(method, step_values)

    def operations(self, point: str, context: Context) -> list[Operation]:
        return self.part._both(point, context)


class _LayerSteps(Steppable):
    def operations(self, point: str, context: Context) -> list[Operation]:
        return self.part._stages(point, context)


def declared(part: Part) -> Declared:
    return Declared(part)


def steppable(component: Any) -> Steppable:
    return (_LayerSteps if "unit" in component._geometry.shapes else Wiring)(component)


def wiring(projection: Any) -> Wiring:
    return Wiring(projection)


def step_operations(components: list[Any], context: Context) -> list[Operation]:
    return [
        operation
        for point in ("emit", "step")
        for component in components
        for operation in steppable(component).operations(point, context)
    ]
