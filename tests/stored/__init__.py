"""Files that were saved once, and that every later release must open.

``checkpoint_<version>/NAME.tar.xz`` holds a ``state_dict``, a checkpoint and the numbers that followed.
``NAME.py`` beside it is a copy of the builder as it was then, so editing the catalogue changes nothing
here. ``python -m tests.stored`` adds what is missing.

The stored numbers depend on the functions below, so what those do must never change.
"""

import functools
import math
import runpy
from pathlib import Path

import numpy as np
import torch

import torchbio as bio
from torchbio.io import _checkpoints
from torchbio.training import AlphaCycle, Trainer

HERE = Path(__file__).parent
CHECKPOINTS = HERE / f"checkpoint_{_checkpoints._VERSION}"
RECORDING = HERE / f"recording_{bio._recording.VERSION}"


def pattern(turn, *shape):
    """Scattered numbers between 0 and 1 that depend on no random generator."""
    places = torch.arange(math.prod(shape), dtype=torch.float64) + 1 + 101 * turn
    return (places**2 * 0.6180339887).frac().reshape(shape)


def case(*, dt=1.0, steps=20, trials=0, drive=None, schedule=None):
    """Turns a case of the catalogue into a builder like those in ``others``."""

    def build(fill, seed):
        net = bio.Network(dt=dt, seed=seed).double()
        fill(net)
        shown = drive or {n: 1.0 for n, layer in net.layers.items() if layer.role != "hidden"}
        learns = any(projection.rule is not None for projection in net.projections.values())

        def inputs(turn):
            return {name: pattern(turn, 2, *net[name].shape) * top for name, top in shown.items()}

        def advance(turn):
            if not trials:
                net.run(steps * dt, inputs(turn), batch_size=2)
                return
            trainer = Trainer(net, schedule=schedule or AlphaCycle(3 * dt), unfed=list(net.layers))
            for trial in range(trials):
                trainer.step(inputs(10 * turn + trial), learn=learns)

        return net, advance

    return lambda fill: lambda seed: build(fill, seed)


def build(source, seed):
    """What to save, its module, and the function that runs it on."""
    torch.manual_seed(seed)
    owner, advance = runpy.run_path(str(source))[source.stem](seed)
    return owner, owner.net if isinstance(owner, Trainer) else owner, advance


def numbers(module, results=None):
    """A module's public tensors and the results of a run, in brief."""
    tensors = [*module.named_parameters(), *module.named_buffers(remove_duplicate=False)]
    public = {key: t for key, t in tensors if not key.rpartition(".")[2].startswith("_")}
    return {key: _brief(x) for key, x in (public | (results or {})).items()}


def _brief(values):
    """The values, or for more than four their count and two sums that weigh each differently."""
    flat = torch.as_tensor(values, dtype=torch.float64).detach().flatten().numpy()
    if len(flat) > 4:
        flat, weights = np.nan_to_num(flat, nan=0.5, posinf=2.5, neginf=-2.5), _weights(len(flat))
        flat = [len(flat), flat @ weights, abs(flat) @ weights[::-1]]
    return [float(f"{x:.12g}") for x in flat]


@functools.cache
def _weights(size):
    return 0.5 + pattern(0, size).numpy()


def recorded(recording):
    times, units = recording.events(row=1)
    about = {"times": recording.times, "span": recording.span, "rates": recording.rates()}
    traces = {name: recording[name] for name in recording}
    shapes = {f"shape of {name}": trace.shape for name, trace in traces.items()}
    everything = traces | shapes | about | {"spike times": times, "spike units": units}
    return {key: _brief(x) for key, x in everything.items()}
