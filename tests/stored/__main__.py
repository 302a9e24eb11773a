"""Adds the stored files that are missing. It never rewrites one."""

import ast
import inspect
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch

import torchbio as bio
from tests.catalogue import CASES
from tests.stored import CHECKPOINTS, RECORDING, build, numbers, others, pattern, recorded

OTHERS = {
    name: function
    for name, function in inspect.getmembers(others, inspect.isfunction)
    if function.__module__ == others.__name__ and not name.startswith("_")
}
BUILDERS = {name: case.fill for name, case in CASES.items()} | OTHERS


def _names(node, context):
    names = (n for n in ast.walk(node) if isinstance(n, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, context)}


def copy_builder(function, path):
    """Writes the function, with the parts of its file that it needs."""
    text = Path(inspect.getfile(function)).read_text()
    needed, kept = {function.__name__}, []
    for node in reversed(ast.parse(text).body):
        defines = {node.name} if hasattr(node, "name") else _names(node, ast.Store)
        if isinstance(node, ast.Import | ast.ImportFrom) or defines & needed:
            needed |= _names(node, ast.Load)
            first = min(n.lineno for n in (node, *getattr(node, "decorator_list", ())))
            kept[:0] = text.splitlines()[first - 1 : node.end_lineno]
    for package in (".", "tests.catalogue"):
        kept = [line.replace(f"from {package} import", "from tests.stored import") for line in kept]
    path.write_text("\n".join(kept) + "\n")
    for command in (["check", "--select", "F401,I", "--fix"], ["format"]):
        subprocess.run([sys.executable, "-m", "ruff", *command, "--quiet", path], check=True)


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname, member.mtime = 0, 0, "", "", 0
    return member


def store_module(source, folder):
    owner, module, advance = build(source, seed=1)
    advance(0)
    torch.save(module.state_dict(), folder / "state_dict.pt")
    bio.io.save_checkpoint(owner, folder / "checkpoint.pt")
    # These come from the run that was never interrupted.
    expected = {"saved": numbers(module)}
    expected["after the checkpoint"] = numbers(module, advance(1))
    kinds = {kind.__name__ for part in module.modules() for kind in type(part).__mro__}
    expected["kinds"] = sorted(kinds)

    _, module, advance = build(source, seed=2)
    module.load_state_dict(torch.load(folder / "state_dict.pt", weights_only=True))
    expected["after the state_dict"] = numbers(module, advance(1))
    (folder / "expected.json").write_text(json.dumps(expected))

    files = sorted(folder.iterdir())
    with tarfile.open(folder / "archive", "w:xz") as archive:
        for file in files:
            archive.add(file, file.name, filter=_anonymous)
    shutil.move(folder / "archive", source.with_suffix(".tar.xz"))


def store_recording(folder):
    net = bio.Network(dt=0.5, seed=1).double()
    cells = net.add("cells", bio.layers.LIF((2, 3), intrinsic=bio.layers.AdaptiveThreshold(0.1)))
    net.run(2.0, {"cells": pattern(0, 2, 2, 3)})
    names, options = ("spike", "v"), {"every": 2, "limit": 12}
    streamed = net.record(cells, *names, **options, path=folder / "recording")
    in_memory = net.record(cells, *names, **options)
    for turn in range(4):
        for recorder in (streamed, in_memory):
            recorder.pause() if turn == 2 else recorder.resume()
        net.run(5.0, {"cells": 4 * pattern(turn, 2, 2, 3)})
    assert in_memory["spike"].any()
    (folder / "expected.json").write_text(json.dumps(recorded(in_memory)) + "\n")
    shutil.copytree(folder, RECORDING)


def main():
    CHECKPOINTS.mkdir(exist_ok=True)
    for name, function in BUILDERS.items():
        source = CHECKPOINTS / f"{name}.py"
        if not source.with_suffix(".tar.xz").exists():
            copy_builder(function, source)
            with tempfile.TemporaryDirectory() as folder:
                store_module(source, Path(folder))
            print("added", name)
    if not RECORDING.exists():
        with tempfile.TemporaryDirectory() as folder:
            store_recording(Path(folder))
        print("added", RECORDING.name)


if __name__ == "__main__":
    main()
