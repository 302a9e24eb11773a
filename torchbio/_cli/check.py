"""``torchbio check``: compares the engines on a device, times them, and reports."""

from __future__ import annotations

import importlib.metadata
import platform
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Uniform

from .. import __version__
from .._network import Network, Unroll
from ..inhibition import KWTA
from ..layers import LIF, AdEx, LeabraLayer, LeakyIntegrator, Poisson, RateSource
from ..learning import STDP, XCAL, Oja
from ..synapses import Convolution, FixedNumberPre, TsodyksMarkram
from ..training import AlphaCycle, Trainer

_CPU = torch.device("cpu")
_TOLERANCES = {torch.float64: 1e-7, torch.float32: 1e-3}
_PACKAGES = ("numpy", "llvmlite", "cuda-bindings", "nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12")
_SECONDS = 0.3  # A workload is repeated until it has taken this long.


def _leabra(net: Network, units: int = 25) -> Network:
    net.add("input", LeabraLayer(units, role="input"))
    net.add("hidden", LeabraLayer(units))
    net.add("output", LeabraLayer(units, role="target", inhibition=KWTA(units // 5)))
    net.connect("input", "hidden", rule=XCAL())
    net.connect("hidden", "output", rule=XCAL())
    net.connect("output", "hidden", rule=XCAL(), rel=0.2)
    return net


def _patterns(rows: int, units: int = 25) -> dict[str, Tensor]:
    return {name: (torch.rand(rows, units) < 0.2).float() for name in ("input", "output")}


def _spiking(net: Network, cells: int) -> Network:
    net.add("noise", Poisson(100, rate=200.0))
    net.add("cells", LIF(cells, refractory=2.0))
    net.connect("noise", "cells", FixedNumberPre(5), weight=Uniform(0.0, 0.7), rule=STDP())
    net.connect("cells", "cells", FixedNumberPre(5), weight=-0.1, delay=2.0)
    return net


# Each comparison runs on a device, and gives its results and the engine that ran.
Outcome = tuple[list[Tensor], str | None]


def _state(net: Network) -> Outcome:
    outputs = [getattr(layer, layer.output) for layer in net.layers.values()]
    return [*outputs, *(p.weight for p in net.projections.values())], net.engine_used


def _leabra_learning(net: Network, device: torch.device) -> Outcome:
    trainer = Trainer(_leabra(net).to(device), schedule=AlphaCycle(4.0), progress=False)
    trainer.fit(_patterns(4), batch_size=2)
    return _state(net)


def _many_cells(net: Network, device: torch.device) -> Outcome:
    _spiking(net, 2500).to(device).run(12.0)
    return _state(net)


def _synapses_and_recording(net: Network, device: torch.device) -> Outcome:
    net.add("noise", Poisson(30, rate=300.0))
    net.add("cells", AdEx(7))
    net.connect("noise", "cells", weight=9.0, delay=Uniform(1.0, 4.0), synapse=TsodyksMarkram())
    record = net.to(device).record("cells", "v")
    net.run(12.0, batch_size=2)
    return [record["v"]], net.engine_used


def _convolution(net: Network, device: torch.device) -> Outcome:
    net.add("image", RateSource((2, 6, 6)))
    net.add("maps", LeakyIntegrator((3, 6, 6), tau=2.0))
    net.connect("image", "maps", Convolution(3, padding=1), weight=Uniform(-0.2, 0.3), rule=Oja())
    net.to(device).run(6.0, {"image": torch.rand(2, 2, 6, 6)})
    return _state(net)


def _gradients(net: Network, device: torch.device) -> Outcome:
    """A recurrent network feeds a lone cell, since the two have backward passes of their own."""
    cells = net.add("cells", LIF(8, tau=nn.Parameter(torch.tensor(5.0))))
    net.connect(cells, cells, weight=Uniform(-0.3, 0.3)).requires_grad_()
    head = Unroll(LIF(8, threshold=0.5), engine=net.engine).to(device, cells.v.dtype)
    x = torch.rand(10, 3, 8).to(device, cells.v.dtype)
    output = head(Unroll(net.to(device))({"cells": x})["cells"])
    gradients = torch.autograd.grad(output.mean(), [*net.parameters()])
    return [output, *gradients], net.engine_used


_COMPARISONS: dict[str, Callable[[Network, torch.device], Outcome]] = {
    "Leabra, learning": _leabra_learning,
    "2,500 cells with STDP": _many_cells,
    "delays, depression, recording": _synapses_and_recording,
    "a convolution that learns": _convolution,
    "gradients": _gradients,
}


def _compare(name: str, device: torch.device, dtype: torch.dtype) -> dict[str, Any]:
    def outcome(engine: str, where: torch.device) -> Outcome:
        torch.manual_seed(1)
        return _COMPARISONS[name](Network(seed=1, engine=engine).to(dtype), where)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found, engine = outcome("auto", device)
            pairs = zip(found, outcome("torch", _CPU)[0], strict=True)
            errors = [(x.detach().to(_CPU) - y.detach()).abs().max() for x, y in pairs]
        except Exception as error:  # Whatever a device does belongs in the report.
            return {"passed": False, "problem": f"{type(error).__name__}: {error}"}
    difference = float(torch.stack(errors).max())
    slower = [str(w.message) for w in caught if "torch engine" in str(w.message)]
    passed = difference <= _TOLERANCES[dtype] and not slower
    result = {"passed": passed, "engine": engine, "difference": difference}
    return {**result, "problem": slower[0]} if slower else result


def _milliseconds(run: Callable[[int], Any], net: Network) -> float:
    """Time one repeat of a workload, after a first that compiles it."""
    count = 1
    run(count)
    while True:
        start = time.perf_counter()
        run(count)
        next(iter(net.projections.values())).weight.sum().item()  # This waits for the device.
        seconds = time.perf_counter() - start
        if seconds > _SECONDS:
            return 1000 * seconds / count
        count *= 4


def _benchmark(device: torch.device) -> dict[str, float]:
    def per_pattern(batch: int) -> float:
        trainer = Trainer(_leabra(Network(seed=1)).to(device), progress=False)
        fit = lambda n: trainer.fit(_patterns(n * batch), batch_size=batch)  # noqa: E731
        return _milliseconds(fit, trainer.net) / batch

    net = _spiking(Network(seed=1), 2500).to(device)
    return {
        "Leabra, ms per pattern at batch 1": per_pattern(1),
        "Leabra, ms per pattern at batch 16": per_pattern(16),
        "2,500 cells, ms per step": _milliseconds(lambda n: net.run(n * net.dt), net),
    }


def _versions(device: torch.device) -> dict[str, str]:
    found = {"torchbio": __version__, "python": platform.python_version()}
    found |= {"system": platform.platform(), "torch": str(torch.__version__)}
    installed = {each.name.replace("_", "-"): each for each in importlib.metadata.distributions()}
    found |= {name: installed[name].version for name in _PACKAGES if name in installed}
    if device.type != "cpu" and torch.cuda.is_available():
        gpu = torch.cuda.get_device_properties(device)
        found["gpu"] = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    return found


def check(device: torch.device) -> dict[str, Any]:
    """Print the report line by line, so that a crash shows how far it got, and return it."""
    report: dict[str, Any] = {"device": str(device), "versions": _versions(device)}
    for name, version in report["versions"].items():
        print(f"{name:24} {version}")
    try:
        dtype = torch.zeros(1, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        dtype = torch.float32
    print(f"\nOn {device}, against the torch engine on the CPU, in {dtype}:", flush=True)
    results = report["comparisons"] = {}
    for name in _COMPARISONS:
        result = results[name] = _compare(name, device, dtype)
        verdict = "ok" if result["passed"] else "FAILED"
        ran = "{engine} engine, largest difference {difference:.1e}" * ("engine" in result)
        details = " ".join([ran.format(**result), result.get("problem", "")]).strip()
        print(f"  {name:31} {verdict:6} {details}", flush=True)
    report["passed"] = all(result["passed"] for result in results.values())
    report["benchmark"] = {}
    for where in dict.fromkeys([device, _CPU]) if report["passed"] else ():
        print(f"\nOn {where}, in float32:", flush=True)
        report["benchmark"][str(where)] = times = _benchmark(where)
        for name, milliseconds in times.items():
            print(f"  {name:36} {milliseconds:.3g}")
    return report
