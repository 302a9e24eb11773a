"""Follows an input through a module, to find the modules and functions that it meets."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn

from .._core import Component, borrowed, in_mode, reset_state
from . import modules

Shape = tuple[int, ...]


@dataclass
class Node:
    """A module whose input is the sum of the outputs of the nodes named. Shapes have no batch."""

    name: str
    module: nn.Module
    inputs: list[str]
    before: Shape
    after: Shape


@dataclass
class Flow:
    """The nodes in the order of their calls. The model's input has the name ``""``."""

    nodes: list[Node]
    output: str


class Sum(nn.Identity):
    """Where two paths meet."""


class Function(nn.Module):
    """Stands for a function that has no module here, so that it can be refused by name."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name


def describe(name: str, module: nn.Module) -> str:
    if isinstance(module, Function):
        return f"the function {module.name}"
    return "a sum of two paths" if isinstance(module, Sum) else f"{type(module).__name__} ({name})"


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Say where a ``ValueError`` arose, before its message."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{prefix}: {error}") from error.__cause__


def _pool(kind: Any) -> Callable[..., nn.Module]:
    if kind not in modules.MAX_POOLS:
        return kind
    # The function and the module take these two in different orders.
    return lambda *args, **options: kind(
        *args[:4], **dict(zip(("ceil_mode", "return_indices"), args[4:], strict=False)), **options
    )


_POOLS = {
    f"{prefix}_pool{axes}d": _pool(kind)
    for prefix, kinds in (
        ("max", modules.MAX_POOLS),
        ("avg", modules.AVERAGE_POOLS),
        ("adaptive_max", modules.ADAPTIVE_MAX_POOLS),
        ("adaptive_avg", modules.ADAPTIVE_AVERAGE_POOLS),
    )
    for axes, kind in enumerate(kinds, 1)
}
_PLAIN: dict[str, type[nn.Module]] = {
    **dict.fromkeys(("relu", "relu_"), nn.ReLU),
    **dict.fromkeys(("dropout", "dropout1d", "dropout2d", "dropout3d", "contiguous"), nn.Identity),
    "softmax": nn.Softmax,
    "log_softmax": nn.LogSoftmax,
}
_LEAVES = (Component, modules.Scale, modules.MoveAxis, modules.Threshold)
_RESHAPES = ("flatten", "view", "reshape", "squeeze", "unsqueeze", "unflatten")


def _as_module(
    node: fx.Node, args: tuple[Any, ...], options: dict[str, Any], y: Tensor
) -> nn.Module:
    name = getattr(node.target, "__name__", str(node.target))
    home = getattr(node.target, "__module__", None) or "torch"
    tensors = [a for a in (*args, *options.values()) if isinstance(a, Tensor)]
    if node.target in (operator.add, torch.add, "add") and len(tensors) == 2 and not options:
        return Sum() if tensors[0].shape == tensors[1].shape else Function(name)
    if (
        len(tensors) != 1
        or not args
        or not home.startswith("torch")
        or y.shape[:1] != tensors[0].shape[:1]
    ):
        return Function(name)
    if name in _PLAIN:
        return _PLAIN[name]()
    if name in _POOLS:
        return _POOLS[name](*args[1:], **options)
    if name in _RESHAPES:
        return _reshape(y)
    if name == "mean" and 3 <= args[0].dim() <= 5:
        axes = args[1] if len(args) > 1 else options.get("dim", ())
        axes = [axes] if isinstance(axes, int) else axes
        if sorted(a % args[0].dim() for a in axes) == list(range(2, args[0].dim())):
            return nn.Sequential(modules.ADAPTIVE_AVERAGE_POOLS[len(axes) - 1](1), _reshape(y))
    return Function(name)


def _reshape(y: Tensor) -> nn.Module:
    return (
        nn.Flatten() if y.dim() == 2 else nn.Sequential(nn.Flatten(), nn.Unflatten(1, y.shape[1:]))
    )


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        if isinstance(m, nn.Sequential):
            return False
        return isinstance(m, _LEAVES) or super().is_leaf_module(m, module_qualified_name)


class _Follower(fx.Interpreter):
    def __init__(self, root: nn.Module, graph: fx.Graph) -> None:
        super().__init__(root, garbage_collect_values=False, graph=graph)
        self.extra_traceback = False
        self.nodes: list[Node] = []
        self.names: dict[fx.Node, str] = {}
        self.last = ""

    def run_node(self, n: fx.Node) -> Any:
        y = super().run_node(n)
        sources = [a for a in (*n.args, *n.kwargs.values()) if isinstance(a, fx.Node)]
        sources = [a for a in sources or n.all_input_nodes if a in self.names]
        if n.op == "placeholder":
            self.names[n] = ""
        elif n.op == "output":
            if not isinstance(y, Tensor) or not sources:
                raise ValueError(f"the model must return one tensor, not a {type(y).__name__}.")
            self.last = self.names[sources[0]]
        elif sources and (isinstance(y, Tensor) or n.op == "call_module"):
            self.note(n, sources, y)
        return y

    def note(self, n: fx.Node, sources: list[fx.Node], y: Any) -> None:
        if n.op == "call_module":
            module, name = (
                self.fetch_attr(str(n.target)),
                str(n.target).partition(".")[2] or "model",
            )
        else:
            module, name = _as_module(n, *self.fetch_args_kwargs_from_env(n), y), n.name
        if not isinstance(y, Tensor) or (isinstance(module, Sum) and len(sources) != 2):
            what = describe(name, module) if n.op == "call_module" else "the addition of a constant"
            raise ValueError(f"{what} is not supported.")
        inputs, x = [self.names[source] for source in sources], self.env[sources[0]]
        parts = [m for m in module.modules() if not isinstance(m, nn.Sequential)]
        for part in parts if isinstance(module, nn.Sequential) else [module]:
            while name in (node.name for node in self.nodes):
                name += "_"
            after = y if part is module else part(x)
            self.nodes.append(Node(name, part, inputs, tuple(x.shape[1:]), tuple(after.shape[1:])))
            inputs, x = [name], after
        self.names[n] = name


def follow(model: nn.Module, x: Tensor) -> Flow:
    """As in evaluation. The model, and the state of its cells, stay as they are."""
    root = nn.Sequential(model)  # So that a lone module is called too, and not looked into.
    with in_mode(model, training=False), borrowed(model), torch.no_grad():
        reset_state(model)
        try:
            graph = _Tracer().trace(root)
        except Exception as error:  # Whatever the model's own code raises on a stand-in.
            raise ValueError(
                f"torch.fx cannot follow {type(model).__name__}.forward ({error}). Put its layers "
                "in an nn.Sequential."
            ) from error
        follower = _Follower(root, graph)
        follower.run(x.clone())
    return Flow(follower.nodes, follower.last)
