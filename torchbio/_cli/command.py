from __future__ import annotations

import argparse
import itertools
import json
import shlex
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .. import __version__
from .._support import ranks
from ..training import TensorBoard, Trainer
from .check import check
from .examples import Wish
from .tasks import Task, task_for


def _count(text: str, minimum: int) -> int:
    if not text.isdecimal() or int(text) < minimum:
        raise argparse.ArgumentTypeError(f"expected a whole number from {minimum} up, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchbio")
    parser.add_argument("--version", action="version", version=f"torchbio {__version__}")
    summary = "Build a Leabra network that fits some data, and train it with local learning."
    commands = parser.add_subparsers(dest="command", required=True)
    train = commands.add_parser("train", help=summary, description=summary)
    add = train.add_argument
    add(
        "data",
        metavar="DATA",
        nargs="?",
        type=Path,
        help="a pattern table, a CSV, an .npy or .npz file, or a folder of IDX files or of "
        "pictures by class (default: the handwritten digits that come with torchbio)",
    )
    add("--epochs", metavar="N", type=lambda x: _count(x, 1), help="default: chosen for the data")
    add("--seed", metavar="N", type=lambda x: _count(x, 0), default=1, help="default: 1")
    add(
        "--target",
        metavar="COLUMN",
        action="append",
        help="a column to learn to produce; repeatable",
    )
    add("--task", choices=("classify", "regress"), help="default: chosen for the target")
    add(
        "--logdir", metavar="DIR", type=Path, help="for TensorBoard (default: a new folder in runs)"
    )
    add("--device", metavar="D", default="cpu", help="default: cpu")
    add("--json", action="store_true", help="end with the result as one line of JSON")
    summary = "Compare the engines on a device, time them, and print a report."
    add = commands.add_parser("check", help=summary, description=summary).add_argument
    add("--device", metavar="D", help="default: cuda if there is one, else cpu")
    add("--json", action="store_true", help="end with the report as one line of JSON")
    return parser


def _device(name: str) -> torch.device:
    try:
        device = ranks.own_device(torch.device(name))
        probe = torch.zeros(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"the device {name!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None
    return probe.device


def _new_folder(name: str) -> Path:
    folders = (Path("runs", f"{name}-{number}") for number in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def _regression(task: Task, trainer: Trainer) -> dict[str, Any]:
    """Print how near the predictions are, in each target's own units."""
    responses, scores = trainer.predict(task.held_out), {}
    for layer, measure in task.measures.items():
        share = task.net.layers[layer].decode(responses[layer]).cpu().double()
        misses = measure.low + share * (measure.high - measure.low) - measure.truth
        rmse, spread = float(misses.square().mean().sqrt()), float(measure.truth.std(correction=0))
        r2 = 1 - (rmse / spread) ** 2 if spread else None
        scores[measure.name] = {"rmse": rmse, "r2": r2}
        explained = "" if r2 is None else f", R2 {r2:.3f}"
        print(f"{measure.name} on held-out data: root mean square error {rmse:.4g}{explained}")
    return {"targets": scores} if len(scores) > 1 else scores.popitem()[1]


def _train(args: argparse.Namespace) -> None:
    device = _device(args.device)
    wish = Wish(args.target or [], args.task)
    task = task_for(args.data, wish, args.seed, args.epochs)
    for note in wish.notes:
        print(note)
    net, logdir = task.net.to(device), args.logdir or _new_folder(task.name)
    sizes = ", ".join(f"{name} {layer.size}" for name, layer in net.layers.items())
    print(f"Training on {task.description}. Units: {sizes}.", flush=True)
    trainer = Trainer(net, [*task.hooks, TensorBoard(logdir, every=max(task.epochs // 20, 1))])
    start = time.perf_counter()
    history = trainer.fit(task.data, task.epochs, validation=task.watched)
    seconds = time.perf_counter() - start
    result: dict[str, Any] = trainer.evaluate(task.data if task.held_out is None else task.held_out)
    epochs = len(history["error"])
    print(f"Trained for {epochs} epochs in {seconds:.1f} s on the {net.engine_used} engine.")
    rows = "the training data" if task.held_out is None else "held-out data"
    if task.measures:
        result = _regression(task, trainer)
    elif "accuracy" in result:
        print(f"Accuracy on {rows}: {result['accuracy']:.1%}")
    else:
        print(f"Error on {rows}: {result['error']:.1%} of the patterns have a wrong unit")
    program = Path(sys.executable).with_name("tensorboard")
    command = shlex.join(
        [str(program) if program.exists() else "tensorboard", "--logdir", str(logdir)]
    )
    print(f"To see the run: {command}")
    if args.json:
        about = {"epochs": epochs, "seconds": round(seconds, 2), "engine": net.engine_used}
        print(json.dumps({**result, **about, "seed": args.seed, "logdir": str(logdir)}))


def _check(args: argparse.Namespace) -> bool:
    report = check(_device(args.device or ("cuda" if torch.cuda.is_available() else "cpu")))
    if args.json:
        print(json.dumps(report))
    return report["passed"]


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        if args.command == "check":
            return 0 if _check(args) else 1
        _train(args)
    except (ValueError, OSError, FloatingPointError) as error:
        print(f"torchbio: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchbio: interrupted", file=sys.stderr)
        return 130
    return 0
