"""Diehl and Cook's network beside Brian2 and BindsNET: CPU time per image, with learning on.

python -m benchmarks.diehl_cook [FOLDER] [--images N] [--peers VENV]

All start from the same trained weights and thresholds, and learn from the same images on one thread.
Compiling is left out. Brian2 needs g++, and is installed in a venv of its own; BindsNET goes into a
temporary folder. docs/models-stdp.md describes the network.
"""

from __future__ import annotations

import argparse
import copy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchbio as bio
from torchbio.models import DiehlCookNetwork

from .spiking import ROOT, install_peers, run

BINDSNET = "bindsnet==0.3.4"


def save(model: DiehlCookNetwork, images: Tensor, path: Path) -> None:
    cells, plastic = model.net["excitatory"], model.net["input->excitatory"]
    pixels = images.flatten(1).float()
    tensors = {
        "rates": model.net["input"].gain * pixels / pixels.mean(1, keepdim=True),
        "weight": plastic.dense(),
        **{name: getattr(cells, name) for name in ("theta", "increment", "tau_theta")},
        **{name: getattr(plastic, name) for name in ("lr", "depression", "w_max", "total")},
    }
    np.savez(path, **{name: tensor.numpy() for name, tensor in tensors.items()})


def on_torchbio(trained: DiehlCookNetwork, images: Tensor, dtype: torch.dtype) -> dict:
    """The spikes are counted in a twin, which does the same bit for bit."""
    timed, counted = (copy.deepcopy(trained).to(dtype) for _ in range(2))
    for model in (timed, counted):
        model.fit(images[:1])  # Generates the code.
        model.load_state_dict(trained.state_dict())
    start = time.process_time()
    timed.fit(images, shuffle=False)
    seconds = time.process_time() - start
    records = [counted.net.record(layer, "spike") for layer in counted.net.layers]
    counted.fit(images, shuffle=False)
    before, after, twin = (m.net["input->excitatory"].dense() for m in (trained, timed, counted))
    assert torch.equal(after, twin)
    spikes = [len(record.events()[0]) for record in records]
    return {"seconds": seconds, "spikes": spikes, "moved": float((after - before).abs().sum())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--images", type=int, default=100, help="to time; default: 100")
    parser.add_argument("--trained", type=int, default=5000, help="before those; default: 5000")
    parser.add_argument("--peers", type=Path, default=ROOT / ".venv-peers", metavar="VENV")
    args = parser.parse_args()
    files = sorted(args.folder.glob("train-images-idx3-ubyte*"))
    if not files:
        parser.error(f"{args.folder} has no train-images-idx3-ubyte.gz.")
    everything = bio.io.read_idx(files[0])
    if min(args.images, args.trained) < 1 or args.images + args.trained > len(everything):
        parser.error(
            f"--images and --trained must be positive, and {len(everything)} at most in all."
        )
    torch.set_num_threads(1)
    peers, images = install_peers(args.peers), everything[args.trained :][: args.images]
    model = DiehlCookNetwork(images.shape[1:], seed=1, engine="fused")
    model.fit(everything[: args.trained])

    with tempfile.TemporaryDirectory() as folder:
        start = str(Path(folder, "start.npz"))
        save(model, images, Path(start))
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, BINDSNET]
        subprocess.run([sys.executable, *install], check=True, capture_output=True)
        results = {
            "BindsNET, float32": run(Path(sys.executable), "diehl_cook_on_bindsnet", start, folder)
        }
        for dtype in ("float64", "float32"):
            results[f"Brian2, {dtype}"] = run(peers, "diehl_cook_on_brian2", start, dtype)
    fastest = min(result["seconds"] for result in results.values())
    for dtype in ("float32", "float64"):
        results[f"torchbio, {dtype}"] = on_torchbio(model, images, getattr(torch, dtype))

    print("Per image. speed: against the fastest peer; moved: the sum of the weights' net changes")
    print("simulator         |  CPU ms | speed | input, excitatory, inhibitory spikes | moved")
    for name, result in results.items():
        spikes = ", ".join(f"{count / len(images):.1f}" for count in result["spikes"])
        print(
            f"{name:17} | {1000 * result['seconds'] / len(images):7.2f} | "
            f"{fastest / result['seconds']:5.2f} | {spikes:36} | {result['moved'] / len(images):.2f}"
        )


if __name__ == "__main__":
    main()
