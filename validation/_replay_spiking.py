"""Builds a spiking or rate-coded reference case from built-in models, and runs it in float64."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchbio as bio
from torchbio import layers
from torchbio.learning import IBCM, STDP, Oja
from torchbio.synapses import FromMatrix, TsodyksMarkram

Spec = dict[str, Any]
Naming = Callable[[Spec, str], tuple[str, float]]

# Our names for the files' constants.
_NAMES = {
    "C": "c_m",
    "g_L": "g_leak",
    "gleak": "g_leak",
    "E_L": "v_rest",
    "v_T": "threshold",
    "v_r": "reset",
    "t_ref": "refractory",
    "delta_T": "delta_t",
    "v_spike": "peak",
}
_SQUID = {"g_Na": "g_na", "g_K": "g_k", "E_Na": "e_na", "E_K": "e_k", "E_L": "e_leak"}
_PYNN = ("IF_curr_exp", "IF_cond_exp", "EIF_cond_exp_isfa_ista", "HH_cond_exp_traub")
_SPIKING = {
    "lif": (layers.LIF.biophysical, _NAMES),
    "adex": (layers.AdEx, _NAMES),
    "izhikevich": (layers.Izhikevich, {"v_thresh": "peak"}),
    "hodgkin_huxley": (layers.HodgkinHuxley, _NAMES | _SQUID | {"v_thresh": "threshold"}),
    **{name: (getattr(layers, name.removesuffix("_traub")), {"gleak": "g_leak"}) for name in _PYNN},
}


class Pair(layers.RateLayer):
    """Two coupled variables, on which the numerical methods differ."""

    def __init__(self, shape: int, constants: Spec, **options: Any) -> None:
        super().__init__(shape, **options)
        for name, value in constants.items():
            self.add_constant(name, value)
        self.add_state("x")
        self.add_state("y")

    def rate(self, s: bio.State) -> Tensor:
        return s.x


class LinearPair(Pair):
    def derivatives(self, s: bio.State, current: Tensor) -> dict[str, Tensor]:
        return {"x": (current - s.x - self.k * s.y) / self.tau_x, "y": (s.x - s.y) / self.tau_y}


class NonlinearPair(Pair):
    def derivatives(self, s: bio.State, current: Tensor) -> dict[str, Tensor]:
        return {"x": (current - s.x - s.x * s.y) / self.tau_x, "y": (s.x**2 - s.y) / self.tau_y}


def _values(spec: Spec, key: str) -> Spec:
    return {name: entry["value"] for name, entry in spec.get(key, {}).items()}


def _layer(spec: Spec, dt: float, targets: list[str]) -> layers.Layer:
    model, size, constants = spec["model"], spec["size"], _values(spec, "parameters")
    if model == "spike_source":
        return layers.SpikeTimes(size, [[n * dt for n in train] for train in spec["spike_steps"]])
    if model == "rate_source":
        return layers.RateSource(size)
    if model == "balloon_RN":
        return layers.Balloon(size, **constants)
    methods = {n: m for n, m in spec["method"].items() if not n.startswith("g_")}
    method = methods if len(set(methods.values())) != 1 else next(iter(methods.values()))
    if model in ("linear_pair", "nonlinear_pair"):
        return (LinearPair if model == "linear_pair" else NonlinearPair)(
            size, constants, method=method
        )
    inputs = {target: layers.Instantaneous() for target in targets}
    if model == "linear_rate":
        return layers.LeakyIntegrator(size, tau=dt, inputs=inputs)
    if model == "leaky_tanh":
        tau = constants["tau"]
        return layers.LeakyIntegrator(
            size, tau=tau, activation=torch.tanh, inputs=inputs, method=method
        )
    if model not in _SPIKING:
        hint = " Its alpha function is not the built-in one; use --text." * ("alpha" in model)
        raise ValueError(f"No built-in cell replays the model {model!r}.{hint}")
    kind, names = _SPIKING[model]
    layer = kind(
        size,
        method=method,
        hold=spec.get("frozen_while_refractory"),
        **{names.get(name, name): value for name, value in constants.items()},
    )
    for target in ("exc", "inh"):
        decay = spec["method"].get(f"g_{target}", "exponential")
        if decay != "exponential":
            layer.inputs[target].method = decay
    return layer


def _plasticity(spec: Spec) -> Spec:
    """The rule or the synapse model of a projection, as arguments of ``connect``."""
    model, constants = spec["model"], _values(spec, "parameters")
    if model == "static":
        return {}
    if model == "stp":
        return {"synapse": TsodyksMarkram(**constants)}
    if model == "stdp":
        return {"rule": STDP(**{name.lower(): value for name, value in constants.items()})}
    if model in ("oja", "ibcm"):
        rule = Oja if model == "oja" else IBCM
        return {"rule": rule(constants.pop("eta"), w_min=0.0, **constants)}
    raise ValueError(f"No built-in synapse replays the model {model!r}.")


def _synaptic(spec: Spec, name: str) -> tuple[str, float]:
    """Our name for a synaptic variable, and what the file's is as a multiple of ours."""
    if spec["model"] != "stdp" or name == "w":
        return "weight" if name == "w" else name, 1.0
    constants = _values(spec, "parameters")
    if name == "x":
        return "pre_trace", constants["A_plus"] * constants["w_max"]
    return "post_trace", -constants["A_minus"] * constants["w_max"]


def _connect(net: bio.Network, case: Spec, name: str, spec: Spec) -> None:
    weights = np.array(spec["weights"], np.float64)
    receiver = case["populations"][spec["post"]]
    if receiver["model"] == "leaky_tanh" and spec["target"] == "exc":
        weights = weights * np.reshape(_values(receiver, "parameters")["g"], (-1, 1))
    projection = net.connect(
        spec["pre"],
        spec["post"],
        FromMatrix(weights),
        name=name,
        target=spec["target"],
        delay=np.nan_to_num(np.array(spec.get("delay_ms", 0.0), np.float64)),
        storage="auto" if spec["synapse"]["model"] == "static" else "dense",
        **_plasticity(spec["synapse"]),
    )
    for variable, value in _values(spec["synapse"], "initial").items():
        ours, scale = _synaptic(spec["synapse"], variable)
        setattr(projection, ours, np.divide(value, scale or 1.0))


def build(case: Spec, engine: str) -> bio.Network:
    net = bio.Network(dt=case["dt_ms"], seed=0, engine=engine).double()
    for name, spec in case["populations"].items():
        targets = [p["target"] for p in case["projections"].values() if p["post"] == name]
        layer = net.add(name, _layer(spec, net.dt, targets))
        for variable, value in _values(spec, "initial").items():
            setattr(layer, variable, value)
    for name, spec in case["projections"].items():
        _connect(net, case, name, spec)
    return net


def _inputs(case: Spec) -> dict[str, Tensor]:
    """Each population's input in every step, as ``[time, 1, units]``."""
    inputs = {}
    for entry in case["inputs"]:
        population = case["populations"][entry["population"]]
        # Until the first entry, the variable has the value of its constant, to which ours is added.
        base = _values(population, "parameters").get(entry["variable"], 0.0)
        rows = np.array(entry["values"], np.float64) - base
        rows = np.concatenate([np.zeros_like(rows[:1]), rows])
        current = np.searchsorted(entry["start_steps"], np.arange(case["n_steps"]), "right")
        inputs[entry["population"]] = torch.from_numpy(rows[current])[:, None]
    return inputs


def _record(
    case: Spec, net: bio.Network, key: str, every: int, synaptic: Naming
) -> Callable[[], Tensor]:
    """Start a trace. Returns what reads it as ``[time, element]``, numbered as in the files."""
    owner, _, name = key.rpartition(".")
    if owner in case["populations"]:
        record = net.record(owner, name, every=every)
        return lambda: record[name].flatten(1)
    spec = case["projections"][owner]
    name, scale = synaptic(spec["synapse"], name)
    record = net.record(owner, name, every=every)
    present = torch.from_numpy(~np.isnan(np.array(spec["weights"], np.float64)))

    def read() -> Tensor:
        samples = scale * record[name].flatten(1)
        if name == "theta":
            return samples
        # What is kept once for each sender or receiver stands for all of its synapses.
        shape = (len(present), -1) if key.endswith(".y") else (-1, present.shape[1])
        return samples.unflatten(1, shape).expand(-1, *present.shape)[:, present]

    return read


def replay(
    case: Spec,
    engine: str = "auto",
    build: Callable[[Spec, str], bio.Network] = build,
    synaptic: Naming = _synaptic,
    device: Any = "cpu",
) -> Spec:
    """What belongs under the case's ``expected``, of which only the choice of traces is read."""
    net = build(case, engine).to(device)
    wanted = case["expected"]["traces"]
    readers = {
        key: _record(case, net, key, trace["every"], synaptic) for key, trace in wanted.items()
    }
    spiking = [name for name, spec in case["populations"].items() if "spike" in spec]
    spikes = {name: net.record(name, "spike") for name in spiking}
    net.run(case["n_steps"] * net.dt, _inputs(case))

    traces = {}
    for key, read in readers.items():
        values = read()[:, wanted[key]["indices"]]
        kept = {field: value for field, value in wanted[key].items() if field != "values"}
        traces[key] = {**kept, "values": values.T.tolist()}
    steps = {
        name: [(times / net.dt).round().long().tolist() for times in record.spike_times()]
        for name, record in spikes.items()
    }
    return {"spike_steps": steps, "traces": traces}


def deviations(case: Spec, found: Spec) -> tuple[bool, float]:
    """Whether all spikes fall on the expected steps, and the worst error of a trace.

    An error is the largest deviation over the largest value. Cells that the case marks as amplifying
    rounding errors are compared up to the step that it gives.
    """
    ends = {
        (cell["population"], cell["index"]): cell["compare_before_step"]
        for cell in case.get("rounding_sensitive", ())
    }
    same, worst = True, 0.0
    for name, trains in case["expected"]["spike_steps"].items():
        for cell, pair in enumerate(zip(trains, found["spike_steps"][name], strict=True)):
            end = min(ends.get((name, cell), math.inf), case["n_steps"])
            theirs, ours = ([n for n in train if n < end] for train in pair)
            same = same and theirs == ours
    for key, trace in case["expected"]["traces"].items():
        rows = zip(trace["indices"], trace["values"], found["traces"][key]["values"], strict=True)
        for index, theirs, ours in rows:
            end = min(ends.get((key.rpartition(".")[0], index), math.inf), case["n_steps"])
            theirs, ours = (np.array(x[: end // trace["every"]]) for x in (theirs, ours))
            error = np.abs(theirs - ours).max() / (np.abs(theirs).max() or 1.0)
            worst = max(worst, float(np.nan_to_num(error, nan=math.inf)))
    return same, worst
