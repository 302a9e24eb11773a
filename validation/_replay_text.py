"""Builds a spiking or rate-coded reference case from equation text, and runs it in float64.

The text is the case's own plain maths, put into ANNarchy's notation.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

import torchbio as bio
from torchbio import layers
from torchbio.equations import Neuron, Synapse
from torchbio.synapses import FromMatrix
from validation import _replay_spiking
from validation._replay_spiking import Spec, _values

# The case tells this model in words. Its time is in seconds.
_BALLOON = """
    1000 * ds/dt = phi * sum(I_CBF) - kappa * s - gamma * (f_in - 1)
    1000 * df_in/dt = s : min=0.01
    E = 1 - (1 - E_0)^(1 / f_in)
    1000 * tau * dq/dt = f_in * E / E_0 - q / v * f_out : min=0.01
    1000 * tau * dv/dt = f_in - f_out : min=0.01
    f_out = v^(1 / alpha) : min=0.01
    BOLD = V_0 * (4.3 * v_0 * E_0 * TE * (1 - q) + epsilon * r_0 * E_0 * TE * (1 - q / v)
        + (1 - epsilon) * (1 - v))
"""
_NOTATION = (
    (r"\s+\(one .*| with the new \w+", ""),
    (r", then \w+ <- max\(\w+, ([^)]*)\)", r" : min=\1"),
    (r"^g_target <- g_target \+", "g_target +="),
    (r"<-", "="),
    (r"\bsum_(\w+)", r"sum(\1)"),
    (r"\br_(pre|post)\b", r"\1.r"),
    (r"(?<=[\w)]) +(?=[\w(])", " * "),
)


def _notation(maths: str) -> str:
    for pattern, replacement in _NOTATION:
        maths = re.sub(pattern, replacement, maths)
    return maths


def _equations(spec: Spec) -> list[str]:
    lines = []
    for maths in spec["equations"]:
        if not maths.startswith("as stepped"):
            line, moving = _notation(maths), re.search(r"\bd(\w+)/dt", maths)
            flags = ["postsynaptic"] * ("per postsynaptic unit" in maths)
            if moving:
                method = spec["method"]
                flags.append(method if isinstance(method, str) else method[moving[1]])
            lines.append(" : ".join([line, *flags]))
    return lines


def _layer(spec: Spec, dt: float, driven: str | None) -> layers.Layer:
    size, parameters = spec["size"], _values(spec, "parameters")
    if spec["model"] == "spike_source":
        return layers.SpikeTimes(size, [[n * dt for n in train] for train in spec["spike_steps"]])
    if spec["model"] == "rate_source":
        return Neuron("r = 0.0")(size)
    equations = [_BALLOON] if spec["model"] == "balloon_RN" else _equations(spec)
    spike = spec.get("spike")
    if spike is not None and "before it" in spike:
        equations.insert(0, "v_before = v")
        spike = spike.replace(" after the update and v", " and v_before").removesuffix(" before it")
    kind = Neuron(
        parameters={driven: 0.0, **parameters} if driven else parameters,
        equations=equations,
        spike=spike,
        reset=[_notation(line) for line in spec.get("reset", ())],
        refractory=next((name for name in ("t_ref", "tau_refrac") if name in parameters), None),
    )
    return kind(size, ext=driven, **_values(spec, "initial"))


def _synapse(spec: Spec) -> Synapse:
    if spec["model"] == "static":
        return Synapse()
    kind = Synapse(
        parameters=_values(spec, "parameters"),
        equations=_equations(spec),
        pre_spike=[_notation(line) for line in spec.get("on_pre", ())],
        post_spike=[_notation(line) for line in spec.get("on_post", ())],
    )
    return kind(**_values(spec, "initial"))


def build(case: Spec, engine: str) -> bio.Network:
    net = bio.Network(dt=case["dt_ms"], seed=0, engine=engine).double()
    driven = {entry["population"]: entry["variable"] for entry in case["inputs"]}
    for name, spec in case["populations"].items():
        net.add(name, _layer(spec, net.dt, driven.get(name)))
    for name, spec in case["projections"].items():
        net.connect(
            spec["pre"],
            spec["post"],
            FromMatrix(np.array(spec["weights"], np.float64)),
            name=name,
            target=spec["target"],
            delay=np.nan_to_num(np.array(spec.get("delay_ms", 0.0), np.float64)),
            storage="auto" if spec["synapse"]["model"] == "static" else "dense",
            synapse=_synapse(spec["synapse"]),
        )
    return net


def _synaptic(spec: Spec, name: str) -> tuple[str, float]:
    return "weight" if name == "w" else name, 1.0


def replay(case: Spec, engine: str = "auto", device: Any = "cpu") -> Spec:
    """What belongs under the case's ``expected``, of which only the choice of traces is read."""
    return _replay_spiking.replay(case, engine, build, _synaptic, device)
