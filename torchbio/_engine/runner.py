"""Chooses the engine for a network, and keeps what was compiled for it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from operator import attrgetter, itemgetter
from typing import Any, TypeVar

import torch
from torch import nn

from .._core import (
    Component,
    MethodCall,
    Part,
    Reads,
    Script,
    StallWatch,
    StepValues,
    declared,
    is_hooked,
    is_transformed,
    steppable,
    tied_weights,
)
from .backend import Backend, Executable
from .control import Control
from .eager.compiling import Addresses
from .eager.run import TorchRun
from .gradients.running import DifferentiatedScript
from .graph.tracing import Fed
from .graph.values import Unfusable
from .kernels.lowering import Lowering

_Built = TypeVar("_Built")

_KEPT = 16  # Structures of one network whose scripts are kept.
_NOT_STRUCTURE = frozenset(
    [*vars(nn.Module()), "_revision", "_names", "_exact", "_sharers", "_cache", "_compiled"]
)
_REVISION, _TRAINING = attrgetter("revision"), attrgetter("training")
_MODEL, _PLACE = itemgetter("_dt"), attrgetter("dtype", "device")


def settings(module: nn.Module) -> Hashable:
    """The Python values that tracing may have written into generated code."""
    plain = (v for name, v in vars(module).items() if name not in _NOT_STRUCTURE)
    values = (
        v if isinstance(v, int | float | str) or (callable(v) and v.__hash__) else id(v)
        for v in plain
    )
    return (is_hooked(module), *values)


def _structure(module: nn.Module) -> Hashable:
    variables = tuple(declared(module).variables.values()) if isinstance(module, Part) else ()
    return module, settings(module), variables, tuple(module._parameters)


def obstacle_for(like: torch.Tensor) -> str | None:
    """Why no back end takes tensors like this one, if none does."""
    if is_transformed():
        return 'torch.func needs engine="torch"'
    if like.dtype in (torch.float32, torch.float64):
        if like.is_cpu:
            return None
        from .cuda.device import TorchCuda

        if TorchCuda.is_gpu(like.device):
            # A replay of the user's graph would skip what the host does between launches.
            return "a CUDA graph is being captured" if TorchCuda.is_capturing() else None
    return f"it runs float32 and float64 on the CPU and on CUDA, not {like.dtype} on {like.device}"


def backend_for(device: torch.device) -> Backend:
    """Each back end is loaded on first use, since that takes time."""
    if device.type == "cpu":
        from .cpu.backend import CpuBackend

        return CpuBackend(device)
    from .cuda.backend import CudaBackend

    return CudaBackend(device)


class _Compiled:
    """The scripts and kernels for one structure of the network."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self.scripts: dict[Hashable, Any] = {}
        self.kept: dict[Hashable, Any] = {}


class Runner:
    def __init__(self, components: list[Component], fed: Fed, *, compile: bool) -> None:
        self.components, self.fed, self.compile = components, fed, compile
        self.steppables = [steppable(component) for component in components]
        self.backends: dict[torch.device, Backend] = {}
        self.structures: dict[Hashable, _Compiled] = {}
        self.addresses = Addresses()
        self.warned: set[str] = set()
        self.stalls = StallWatch()
        self.seen: Any = None
        self.current: Any = None
        self.attached: Any = None  # What the network keeps for as long as the scripts last.
        self.survey()

    def survey(self) -> None:
        self.modules = [module for component in self.components for module in component.modules()]
        geometries = (declared(m).geometry for m in self.modules if isinstance(m, Part))
        self.geometries = list({id(each): each for each in geometries if each is not None}.values())
        self.others = [
            m for m in self.modules if not isinstance(m, Part) and type(m) is not nn.ModuleDict
        ]
        self.clocks = [component._buffers for component in self.components]
        self.hooked = any(map(is_hooked, self.modules))
        self.reads = Reads(self.modules)
        self.homes = [h for m in self.modules for h in (m._parameters, m._buffers) if h]

    def glance(self) -> Any:
        """Changes whenever the structure may have, and is much cheaper to compare."""
        return (
            list(map(_REVISION, self.geometries)),
            self.unannounced(),
            [
                *map(_PLACE, map(_MODEL, self.clocks)),
                *[each.batch == 1 for each in self.geometries],
            ],
        )

    def unannounced(self) -> Any:
        """Return the part of the structure that can change without a new revision."""
        return (
            list(map(_TRAINING, self.modules)),
            [settings(module) for module in self.others],
            self.reads.watches and self.reads.values(),
        )

    def settings(self) -> list[Hashable]:
        return [*map(settings, self.modules), self.reads.values(), *self.reads.draws()]

    def compiled(self) -> _Compiled:
        if self.glance() != self.seen:
            self.survey()
            self.seen = self.glance()
            key = (
                tuple(map(_structure, self.modules)),
                tuple(self.seen[1][0]),
                self.seen[1][2],
                tuple(self.seen[2]),
            )
            single = all(each.geometry.batch == 1 for each in self.steppables)
            self.current = self.structures.pop(key, None) or _Compiled(Lowering(self.fed, single))
            self.structures[key] = self.current
            if len(self.structures) > _KEPT:
                del self.structures[next(iter(self.structures))]
        return self.current

    def script(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """What ``build`` gives, made once for each key and each structure of the network."""
        scripts = self.compiled().scripts
        if key not in scripts:
            scripts[key] = build()
        return scripts[key]

    def kept(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """As ``script``, for what does not depend on the recorders and so outlasts them."""
        kept = self.compiled().kept
        if key not in kept:
            kept[key] = build()
        return kept[key]

    def forget_scripts(self) -> None:
        self.attached = None
        for structure in self.structures.values():
            structure.scripts.clear()

    def needs_grad(self) -> bool:
        self.compiled()
        return any(t is not None and t.requires_grad for home in self.homes for t in home.values())

    def backend(self, device: torch.device) -> Backend:
        if device not in self.backends:
            self.backends[device] = backend_for(device)
        return self.backends[device]

    def source(self, script: Script, target: str) -> str:
        """The generated code for a script, straight from ``script()``."""
        try:
            backend = backend_for(torch.device(target))
            return backend.render(script, self.components, self.current.lowering)
        except Unfusable as error:
            raise RuntimeError(f"The fused engine cannot run this network: {error}.") from None

    def fuse(self, script: Script, lowering: Lowering | None = None) -> Executable:
        """Compile a script and bind it. Without its lowering, it must be straight from ``script()``."""
        if script.compiled is None:
            try:
                backend = self.backend(self.steppables[0].model.device)
                script.compiled = backend.compile(
                    script, self.components, lowering or self.current.lowering
                )
            except Unfusable as error:
                script.compiled = str(error)
        if isinstance(script.compiled, str):
            raise Unfusable(script.compiled)
        script.compiled.bind()
        return script.compiled

    def differentiated(self, script: Script) -> DifferentiatedScript:
        key, known = (DifferentiatedScript, script), self.current.scripts
        if key not in known:
            known[key] = DifferentiatedScript(script, self, self.current.lowering)
        return known[key]

    def needs_other_ranks(self, script: Script) -> bool:
        """A kernel cannot wait for another process, so torch runs what reduces over a shared batch."""
        if self.steppables[0].geometry.share is None:
            return False
        known = self.current.scripts
        if script not in known:
            lowering = Lowering(self.fed, single=False)
            calls = (o for b in script.blocks for o in b.operations if isinstance(o, MethodCall))
            known[script] = any("b" in lowering.trace(call).reduced_axes() for call in calls)
        return bool(known[script])

    def run(
        self, script: Script, passes: int, engine: str, wants_grad: bool, control: Control
    ) -> str:
        """Run a script on the engine that is asked for or fits, and return that engine's name."""
        self.latest = script
        if engine == "fused" or (engine == "auto" and not self.compile):
            obstacle, cause = obstacle_for(self.steppables[0].model), None
            if self.hooked:
                obstacle = "a hook expects a call in each step"
            try:
                if obstacle is None and not self.needs_other_ranks(script):
                    if tie := tied_weights(self.steppables):
                        raise Unfusable(tie)
                    if wants_grad:
                        self.differentiated(script).run(self, passes, control, control.recompute)
                    else:
                        self.fuse(script).launch(passes, control)
                    for alarm in self.current.lowering.alarms:
                        alarm.find(self.backend(self.steppables[0].model.device).workspace)
                        control.defer(alarm.check)
                    return "fused"
            except Unfusable as error:
                obstacle, cause = str(error), error
                if engine == "auto" and obstacle not in self.warned:
                    self.warned.add(obstacle)
                    message = f"Running on the slower torch engine, because {obstacle}."
                    warnings.warn(message, RuntimeWarning, stacklevel=3)
            if engine == "fused" and obstacle:
                raise RuntimeError(
                    f'The fused engine cannot run this network: {obstacle}. Or use engine="auto".'
                ) from cause
        with torch.set_grad_enabled(wants_grad):
            TorchRun(self, script, passes).run(StepValues(wants_grad), control)
        return "torch"
