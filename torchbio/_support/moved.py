"""The private modules and classes of earlier releases, under their old names.

A pickle names the module and class of each object, so those names must lead somewhere for ever.
"""

from __future__ import annotations

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# For each private folder, the modules that it took from the package around it. Each lost its
# underscore on the way: `layers._lif` is now `layers._spiking.lif`.
_TAKEN = {
    "_support": "errors files progress ranks",
    "_numerics": "duals random",
    "_core": "alone construction frame inputs lesions part script snapshot state variables view",
    "_network": "bold named order recorder recording schedule settle unroll",
    "layers._leabra": "activations averages basal_ganglia biased clamping context deep theta values",
    "layers._spiking": "adex hodgkin_huxley izhikevich lif presets pynn surrogates threshold",
    "layers._rate": "frames reservoir",
    "synapses._patterns": "connections topographic",
    "synapses._projection": "receiver",
    "synapses._convolution": "shared windows",
    "synapses._dynamics": "dynamic lone_host phase_gain release short_term special",
    "learning._leabra": "chl fast_weights theta xcal",
}
MOVED = {
    **{
        f"{folder[: folder.rfind('_')]}_{name}": f"{folder}.{name}"
        for folder, names in _TAKEN.items()
        for name in names.split()
    },
    **{f"_interchange._{name}": f"_interchange.{name}" for name in ("circuit", "flow", "modules")},
    **{f"_cli._{name}": f"_cli.{name}" for name in ("codes", "networks", "tasks")},
    "_cli._main": "_cli.command",
    "_host": "_core.component",
    "_methods": "_numerics.integration",
    "_network": "_network.network",
    "layers._leabra": "layers._leabra.layer",
    "layers._leabra_choices": "layers._leabra.choices",
    "layers._leabra_membranes": "layers._leabra.membranes",
    "layers._leabra_options": "layers._leabra.options",
    "layers._rate": "layers._rate.cells",
    "layers._rate_sources": "layers._rate.sources",
    "layers._spike_sources": "layers._spiking.sources",
    "layers._spiking": "layers._spiking.base",
    "synapses._convolution": "synapses._convolution.patterns",
    "synapses._distance_patterns": "synapses._patterns.distance",
    "synapses._matrix_patterns": "synapses._patterns.matrix",
    "synapses._patterns": "synapses._patterns.basic",
    "synapses._projection": "synapses._projection.projection",
    "synapses._storage": "synapses._projection.geometry",
}
RENAMED: dict[str, str] = {}


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools that go through all modules must not set off imports.
        raise AttributeError(name)
    return getattr(importlib.import_module(f"torchbio.{module}"), RENAMED.get(name, name))


def keep_old_names() -> None:
    """Let each old module name answer for the new one. A name that is now a folder does so itself."""
    for old, new in MOVED.items():
        name = f"torchbio.{old}"
        holder = sys.modules.setdefault(name, ModuleType(name))
        vars(holder)["__getattr__"] = partial(_look_up, new)
        parent, _, leaf = name.rpartition(".")
        if parent in sys.modules:
            vars(sys.modules[parent]).setdefault(leaf, holder)
