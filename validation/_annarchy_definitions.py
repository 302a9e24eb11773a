"""Finds the ``Neuron`` and ``Synapse`` definitions in a checkout of ANNarchy, as source text.

It runs the classes and assignments that it finds, with stand-ins for ANNarchy's names. So give it
only a checkout that you would run.
"""

from __future__ import annotations

import ast
import contextlib
import json
import re
import textwrap
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

KINDS = ("Neuron", "Synapse")
SHARED = ("Constant", "constant", "add_function")
_PARTS = ("Parameter", "Variable", "Creating", "Pruning", "Uniform", "DiscreteUniform", "Normal")
_PARTS += ("LogNormal", "Exponential", "Gamma", "Binomial")


class _Call:
    """Stands in for one of ANNarchy's names, and shows as the call that made it."""

    called = ""

    def __init__(self, *args: Any, **options: Any) -> None:
        for unread in ("name", "description") if self.called in KINDS else ():
            options.pop(unread, None)
        shown = [*map(_shown, args), *(f"{k}={_shown(x)}" for k, x in options.items())]
        self._source = f"{self.called}({', '.join(shown)})"

    def __repr__(self) -> str:
        return self._source


def _shown(value: Any) -> str:
    return re.sub(r"<class '(\w+)'>", r"\1", repr(value))


class _Constant(float):
    def __new__(cls, name: str, value: float) -> _Constant:
        made = super().__new__(cls, value)
        made.call = f"Constant({name!r}, {float(value)!r})"
        return made

    def __repr__(self) -> str:
        return self.call


def _scripts(path: Path) -> Iterator[ast.Module]:
    """A file's code, and each example in its docstrings."""
    text = path.read_text(errors="replace")
    if path.suffix == ".ipynb":
        cells = [c["source"] for c in json.loads(text)["cells"] if c["cell_type"] == "code"]
        text = re.sub(r"(?m)^\s*[%!].*", "", "\n".join(map("".join, cells)))
    for code in (text, *re.findall(r"(?s)```python\n(.*?)```", text)):
        with contextlib.suppress(SyntaxError):
            yield ast.parse(textwrap.dedent(code))


def _name(node: ast.AST) -> str:
    return getattr(node, "attr", getattr(node, "id", ""))


def _in_script(tree: ast.Module) -> Iterator[tuple[int, list[str], str]]:
    known: dict[str, Any] = {
        name: type(name, (_Call,), {"called": name, "_instantiated": []})
        for name in (*KINDS, *_PARTS, "add_function")
    }
    known["Constant"] = known["constant"] = _Constant
    known["ann"] = types.SimpleNamespace(**known)
    shared: list[str] = []

    def value(node: Any) -> Any:
        return eval(compile(ast.Expression(node), "", "eval"), known)

    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.stmt | ast.Call)]
    for node in sorted(nodes, key=lambda node: (node.lineno, node.col_offset)):
        made = None
        # What needs more of its file than plain values cannot be built here.
        with contextlib.suppress(NameError, AttributeError, TypeError, LookupError):
            if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
                calls = [_name(n.func) for n in ast.walk(node) if isinstance(n, ast.Call)]
                if all(name in (*_PARTS, "Constant", "dict") for name in calls):
                    known[node.targets[0].id] = value(node.value)
            elif isinstance(node, ast.Call) and _name(node.func) in SHARED:
                node.func = ast.copy_location(ast.Name(_name(node.func), ast.Load()), node)
                shared.append(repr(value(node)))
            elif isinstance(node, ast.Call) and _name(node.func) in KINDS:
                made = value(node)
            elif isinstance(node, ast.ClassDef) and {*map(_name, node.bases)} & {*KINDS}:
                exec(compile(ast.Module([node], []), "", "exec"), known)
                made = known[node.name]()
        if made is not None and hasattr(made, "_source"):
            yield node.lineno, list(shared), repr(made)


def definitions(folders: list[Path]) -> list[dict[str, Any]]:
    """Each different one: its ``place``, its ``source``, and the ``shared`` calls that it names."""
    found: dict[str, dict[str, Any]] = {}
    files = [p for f in folders for p in sorted(f.rglob("*")) if p.suffix in (".py", ".ipynb")]
    with warnings.catch_warnings(action="ignore"):
        for path in files:
            for tree in _scripts(path):
                for line, shared, source in _in_script(tree):
                    names = [re.search(r"\((?:\\n|\W)*(\w+)", call) for call in shared]
                    pairs = zip(shared, names, strict=True)
                    used = {n[1]: c for c, n in pairs if n and re.search(rf"\b{n[1]}\b", source)}
                    entry = {"place": f"{path}:{line}", "shared": [*used.values()]}
                    found.setdefault(re.sub(r"\\n|\s", "", source), {**entry, "source": source})
    return list(found.values())
