"""Builds and runs a reference case that was recorded from emer/leabra."""

from __future__ import annotations

from typing import Any

import torch

import torchbio as bio
from torchbio import layers, learning
from torchbio.inhibition import FFFB
from torchbio.synapses import FromMask
from torchbio.training import Hook, Trainer

# For each of our constructors, the prefix of emer/leabra's parameters and our name for each.
_NAMES: dict[Any, dict[str, dict[str, str]]] = {
    layers.LeabraLayer: {
        "Act.XX1.": {"Thr": "threshold", "VmActThr": "silent_below"},
        "Act.OptThresh.": {"Send": "send_threshold", "Delta": "delta_threshold"},
        "Act.Init.": {"Decay": "decay", "Vm": "vm_init", "Act": "act_init", "Ge": "ge_init"},
        "Act.Dt.": {"VmTau": "vm_tau", "GTau": "ge_tau"},
        "Act.Gbar.": {"E": "g_bar_e", "L": "g_bar_l", "I": "g_bar_i"},
        "Act.Erev.": {"E": "e_rev_e", "L": "e_rev_l", "I": "e_rev_i"},
        "Act.VmRange.": {"Min": "vm_min", "Max": "vm_max"},
        "Learn.CosDiff.": {"Tau": "cos_diff_tau"},
    },
    layers.NoisyXX1: {"Act.XX1.": {"Gain": "gain", "NVar": "noise"}},
    layers.HardClamp: {"Act.Clamp.Range.": {"Min": "low", "Max": "high"}},
    layers.SoftClamp: {"Act.Clamp.": {"Gain": "gain"}},
    FFFB: {
        "": {"Gi": "gi", "FF": "ff", "FB": "fb", "FBTau": "fb_tau", "MaxVsAvg": "max_vs_avg", "FF0": "ff0"}
    },
    layers.ExpectedActivity: {
        "Inhib.ActAvg.": {
            "Init": "initial", "Fixed": "fixed", "UseFirst": "use_first", "Tau": "tau", "Adjust": "adjust",
        }
    },
    layers.RunningAverages: {
        "Learn.ActAvg.": {
            "SSTau": "ss_tau", "STau": "s_tau", "MTau": "m_tau", "LrnM": "m_in_s", "Init": "avg_init",
        }
    },
    layers.LongTermAverage: {
        "Learn.AvgL.": {
            "Init": "avg_l_init", "Gain": "gain", "Min": "floor", "Tau": "tau", "LrnMax": "lrn_max",
            "LrnMin": "lrn_min", "ErrMod": "error_modulation", "ModMin": "mod_min",
        }
    },
    learning.XCAL: {
        "Learn.": {"Lrate": "lr"},
        "Learn.XCal.": {"MLrn": "error", "DRev": "d_rev", "DThr": "d_thr", "LrnThr": "quiet_below"},
    },
    learning.ContrastEnhancement: {"Learn.WtSig.": {"Gain": "gain", "Off": "offset"}},
    learning.Normalisation: {"Learn.Norm.": {"DecayTau": "tau", "NormMin": "floor", "LrComp": "gain"}},
    learning.Momentum: {"Learn.Momentum.": {"MTau": "tau", "LrComp": "gain"}},
    learning.WeightBalance: {
        "Learn.WtBal.": {
            "Targs": "into_targets", "AvgThr": "counts_from", "HiThr": "high", "HiGain": "high_gain",
            "LoThr": "low", "LoGain": "low_gain",
        }
    },
}  # fmt: skip


class _Parameters:
    """Hands out a case's parameters, and refuses any that nothing asked for."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.left = dict(given)

    def take(self, name: str, default: Any) -> Any:
        return self.left.pop(name, default)

    def build(self, kind: Any, *args: Any, prefix: str = "", **options: Any) -> Any:
        for group, names in _NAMES[kind].items():
            for theirs, ours in names.items():
                if prefix + group + theirs in self.left:
                    options[ours] = self.left.pop(prefix + group + theirs)
        return kind(*args, **options)

    def switched(self, kind: Any, switch: str, default: bool, prefix: str = "") -> Any:
        part = self.build(kind, prefix=prefix)
        return part if self.take(switch, default) else None

    def finish(self, built: Any) -> Any:
        if self.left:
            raise ValueError(f"unknown parameters: {sorted(self.left)}")
        return built


def _layer(spec: dict[str, Any]) -> layers.LeabraLayer:
    p = _Parameters(spec["params"])
    hard, soft = p.build(layers.HardClamp), p.build(layers.SoftClamp)
    pools = p.switched(FFFB, "Inhib.Pool.On", False, "Inhib.Pool.")
    layer = p.build(
        layers.LeabraLayer,
        spec["shape"],
        role=spec["role"],
        inhibition=p.switched(FFFB, "Inhib.Layer.On", True, "Inhib.Layer."),
        pool_inhibition=pools if len(spec["shape"]) == 4 else None,
        activation=p.build(layers.NoisyXX1),
        clamp=hard if p.take("Act.Clamp.Hard", True) else soft,
        averages=p.build(layers.RunningAverages),
        long_term=p.build(layers.LongTermAverage),
        expected=p.build(layers.ExpectedActivity),
    )
    return p.finish(layer)  # type: ignore[no-any-return]


def _rule(spec: dict[str, Any]) -> learning.XCAL | None:
    p = _Parameters(spec["params"])
    fixed, share = p.take("Learn.XCal.SetLLrn", False), p.take("Learn.XCal.LLrn", 1.0)
    rule = p.build(
        learning.XCAL,
        bcm=share if fixed else 1.0,
        adaptive_bcm=not fixed,
        normalisation=p.switched(learning.Normalisation, "Learn.Norm.On", True),
        momentum=p.switched(learning.Momentum, "Learn.Momentum.On", True),
        bounds=bool(p.take("Learn.WtSig.SoftBound", True)),
        contrast=p.build(learning.ContrastEnhancement),
        balance=p.switched(learning.WeightBalance, "Learn.WtBal.On", False),
    )
    return p.finish(rule if p.take("Learn.Learn", True) else None)  # type: ignore[no-any-return]


class _Cycles(Hook):
    def __init__(self, names: list[str]) -> None:
        self.layers: dict[str, dict[str, list[Any]]] = {
            name: {"act": [], "ge": [], "vm": [], "gi": []} for name in names
        }

    def on_cycle_end(self, trainer: Trainer) -> None:
        for name, traces in self.layers.items():
            layer = trainer.net[name]
            pools = layer.shape[0] * layer.shape[1] if len(layer.shape) == 4 else 1
            traces["gi"].append(layer.gi.reshape(pools, -1)[:, 0].tolist())
            for key, values in (("act", layer.act), ("ge", layer.ge), ("vm", layer.v_m)):
                traces[key].append(values.flatten().tolist())


def _summary(layer: layers.Layer) -> dict[str, Any]:
    units = ("act_m", "act_p", "avg_s", "avg_m", "avg_l", "avg_l_lrn")
    return {
        **{name: getattr(layer, name).flatten().tolist() for name in units},
        **{
            name: getattr(layer, name).item()
            for name in ("cos_diff", "cos_diff_avg", "act_p_avg_eff")
        },
    }


def replay(
    case: dict[str, Any], engine: str, storage: str = "auto", device: Any = "cpu"
) -> dict[str, Any]:
    net = bio.Network(engine=engine, seed=0)
    for spec in case["layers"]:
        net.add(spec["name"], _layer(spec))
    projections = [
        net.connect(
            spec["sender"],
            spec["receiver"],
            FromMask(spec["mask"]),
            weight=spec["weights"],
            rule=_rule(spec),
            abs=spec.get("abs", 1.0),
            rel=spec.get("rel", 1.0),
            storage=storage,
        )
        for spec in case["projections"]
    ]
    net.to(device)
    free = [
        spec["name"]
        for spec in case["layers"]
        if spec["role"] != "input" or not spec["params"].get("Act.Clamp.Hard", True)
    ]
    result: dict[str, Any] = {"cycles": [], "trials": [], "weights": []}
    for number, trial in enumerate(case["trials"], 1):
        cycles = _Cycles(free)
        trainer = Trainer(net, [cycles] if number <= 2 else [], unfed=list(net.layers))
        patterns = {n: torch.tensor([x], dtype=torch.float64) for n, x in trial["patterns"].items()}
        trainer.step(patterns, learn=trial["learn"])
        summaries = {name: _summary(layer) for name, layer in net.layers.items()}
        scales = [projection.scale.item() for projection in projections]
        result["trials"].append({"trial": number, "scale": scales, "layers": summaries})
        if number <= 2:
            result["cycles"].append({"trial": number, "layers": cycles.layers})
        if number <= 2 or number == len(case["trials"]):
            weights = [projection.dense().tolist() for projection in projections]
            result["weights"].append({"trial": number, "projections": weights})
    return result
