"""Chooses the engine for a network, and keeps what was compiled for it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import nn

from .._core import Component, MethodCall, Part, Script, StepValues
from .control import Control
from .eager.run import TorchRun
from .graph.arguments import Workspace
from .graph.symbols import Unfusable, walk
from .graph.tracing import Fed, Trace
from .kernels.lowering import Lowering, naming

_Built = TypeVar("_Built")

_KEPT = 16  # Structures of one network whose scripts are kept.
_NOT_STRUCTURE = frozenset(
    [*vars(nn.Module()), "_revision", "_names", "_exact", "_sharers", "_cache", "_compiled"]
)


def settings(module: nn.Module) -> Hashable:
    """The Python values that tracing may have written into generated code."""
    plain = (v for name, v in vars(module).items() if name not in _NOT_STRUCTURE)
    return tuple(v if isinstance(v, int | float | str) or callable(v) else id(v) for v in plain)


def _structure(module: nn.Module) -> Hashable:
    variables = tuple(module._variables.values()) if isinstance(module, Part) else ()
    return module, settings(module), variables, tuple(module._parameters)


def reduces_over_batch(stage: MethodCall, fed: Fed) -> bool:
    with naming(stage.component):
        trace = Trace(stage, fed, single=False)
        trace.evaluate()
        graph = walk([write.value for write in trace.writes()[0]])
    return any(symbol.op == "reduce" and "b" in symbol.source[1] for symbol in graph)


class _Compiled:
    """The scripts and kernels for one structure of the network."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self.scripts: dict[Hashable, Any] = {}


class Runner:
    def __init__(self, components: list[Component], fed: Fed, *, compile: bool) -> None:
        self.components, self.fed, self.compile = components, fed, compile
        self.workspace = Workspace()
        self.structures: dict[Hashable, _Compiled] = {}
        self.warned: set[str] = set()
        self.seen: Any = None
        self.current: Any = None
        self.survey()

    def survey(self) -> None:
        self.modules = [module for component in self.components for module in component.modules()]
        self.parts = [module for module in self.modules if isinstance(module, Part)]
        self.others = [module for module in self.modules if not isinstance(module, Part)]
        self.homes = [h for m in self.modules for h in (m._parameters, m._buffers) if h]

    def glance(self) -> Any:
        """Changes whenever the structure may have, and is much cheaper to compare."""
        return (
            [part._revision for part in self.parts],
            [module.training for module in self.modules],
            [settings(module) for module in self.others],
            [
                (component._tensor("_dt").dtype, component._geometry.batch == 1)
                for component in self.components
            ],
        )

    def settings(self) -> list[Hashable]:
        return [settings(module) for module in self.modules]

    def compiled(self) -> _Compiled:
        if self.glance() != self.seen:
            self.survey()
            self.seen = self.glance()
            key = (tuple(map(_structure, self.modules)), tuple(self.seen[1]), tuple(self.seen[3]))
            single = all(component._geometry.batch == 1 for component in self.components)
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

    def forget_scripts(self) -> None:
        for structure in self.structures.values():
            structure.scripts.clear()

    def needs_grad(self) -> bool:
        self.compiled()
        return any(t is not None and t.requires_grad for home in self.homes for t in home.values())

    def fuse(self, script: Script) -> Any:
        """A script, straight from ``script()``, compiled and ready to run."""
        from .cpu.fused import FusedScript  # LLVM is loaded on first use.

        if script.compiled is None:
            try:
                script.compiled = FusedScript(
                    script, self.components, self.current.lowering, self.workspace
                )
            except Unfusable as error:
                script.compiled = str(error)
        if isinstance(script.compiled, str):
            raise Unfusable(script.compiled)
        script.compiled.bind()
        return script.compiled

    def needs_other_ranks(self, script: Script) -> bool:
        """A kernel cannot wait for another process, so torch runs what reduces over a shared batch."""
        if self.components[0]._geometry.share is None:
            return False
        known = self.current.scripts
        if script not in known:
            stages = [
                o for block in script.blocks for o in block.operations if isinstance(o, MethodCall)
            ]
            known[script] = any(reduces_over_batch(stage, self.fed) for stage in stages)
        return bool(known[script])

    def choose(self, script: Script, engine: str, wants_grad: bool) -> Any:
        """The fused form of a script, or None for the torch engine."""
        if engine == "torch" or (engine == "auto" and self.compile):
            return None
        model = self.components[0]._tensor("_dt")
        obstacle = None
        if wants_grad:
            obstacle = "it gives no gradients; run under torch.no_grad()"
        elif model.device.type != "cpu" or model.dtype not in (torch.float32, torch.float64):
            obstacle = (
                f"it runs float32 and float64 on the CPU, not {model.dtype} on {model.device}"
            )
        else:
            try:
                return None if self.needs_other_ranks(script) else self.fuse(script)
            except Unfusable as error:
                obstacle = str(error)
                if engine == "auto" and obstacle not in self.warned:
                    self.warned.add(obstacle)
                    message = f"Running on the slower torch engine, because {obstacle}."
                    warnings.warn(message, RuntimeWarning, stacklevel=4)
        if engine == "fused":
            raise RuntimeError(
                f'The fused engine cannot run this network: {obstacle}. Or use engine="auto".'
            )
        return None

    def run(
        self, script: Script, passes: int, engine: str, wants_grad: bool, control: Control
    ) -> str:
        """Returns the name of the engine that ran."""
        fused = self.choose(script, engine, wants_grad)
        if fused is not None:
            fused.run(passes, control)
            return "fused"
        with torch.set_grad_enabled(wants_grad):
            TorchRun(self, script, passes).run(StepValues(wants_grad), control)
        return "torch"
