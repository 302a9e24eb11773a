"""The short test that a GPU must pass, once in each process, before generated kernels are trusted."""

from __future__ import annotations

import torch
from torch import Tensor

from .._engine import trust
from ..layers import LIF, LeakyIntegrator, Poisson
from ..learning import STDP, Oja
from ..synapses import FixedProbability
from .network import Network

_TOLERANCE = 1e-7  # In float64, where rounding makes far less of a difference.


def _results(device: torch.device, engine: str) -> dict[str, Tensor]:
    """Run a network with noise, delays, learning, and both ways to propagate."""
    net = Network(seed=1, engine=engine).double()
    net.add("noise", Poisson(40, rate=300.0))
    net.add("cells", LIF(35))
    net.add("rates", LeakyIntegrator(5, tau=3.0))
    net.add("output", LeakyIntegrator(3, tau=3.0))
    pattern = FixedProbability(0.3)
    net.connect("noise", "cells", pattern, weight=0.2, delay=2.0, rule=STDP(), storage="sparse")
    net.connect("cells", "rates", weight=0.05)
    net.connect("rates", "output", weight=0.1, rule=Oja())
    record = net.to(device).record("cells", "v")
    # Learning joins the rows, so it takes several launches in each step. Without it, one runs all.
    for training in (True, False):
        net.train(training).run(12.0, batch_size=2)
    weights = {f"the weights of {name}": p.dense() for name, p in net.projections.items()}
    return {"the potentials": record["v"], "the rates": net["output"].r, **weights}


def self_test(device: torch.device) -> None:
    """Compare the fused engine on a device with the torch engine on the CPU."""
    cpu = torch.device("cpu")
    # The user's program must not see it, nor it the modes that the program has set.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.no_grad(), cpu:
        found, expected = _results(device, "fused"), _results(cpu, "torch")
    for name, values in expected.items():
        error = float((found[name].to(cpu) - values).abs().max())
        if not error <= _TOLERANCE:
            raise ArithmeticError(f"{name} differ from the torch engine's by {error:.2g}")


trust.tests.append(self_test)
