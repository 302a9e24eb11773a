"""Small random networks, in float64. Their constants are drawn too, so no threshold is met exactly."""

from __future__ import annotations

import random
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Uniform

import torchbio as bio
from torchbio import layers, learning, synapses
from torchbio._numerics.integration import METHODS


class _Shunting(layers.Layer):
    """A user's layer, with reductions, noise and a counter."""

    output = signal = response = "r"

    def __init__(self, shape: Any, period: float) -> None:
        super().__init__(shape, targets=("exc", "inh"))
        self.add_constant("period", period)
        self.add_state("r")
        self.add_state("usual", learned=True)

    def step(self, s: Any) -> None:
        drive = s.input("exc") - s.input("inh")
        drive += s.uniform() if s.ext is None else s.ext
        share = drive.tanh() / (1 + s.sum(drive.abs(), "pool")) + s.max(drive.sigmoid())
        s.r = torch.where(s.step % s.steps(self.period) == 0, s.kth(share, s.step % 3), share)
        s.usual += (s.r - s.usual) / 7


class _Competing(learning.Rule):
    """A user's rule, with reductions over synapses."""

    def step(self, s: Any) -> None:
        grown = s.weight.abs() + 0.01 * s.mean_product(s.post.output, s.pre.output).tanh() ** 2
        s.weight = grown / (1 + s.sum(grown, "senders")) + 0.1 * s.mean(grown, "receivers")


def _layer(rng: random.Random, dt: float) -> Any:
    shape: Any = rng.choice([1, 2, 5, 16, 17, 35, (3, 4), (2, 5, 4), (2, 1, 2, 3)])
    size, draw = int(torch.tensor(shape).prod()), rng.uniform

    def constant(low: float, high: float) -> Any:
        return draw(low, high) if rng.random() < 0.6 else [draw(low, high) for _ in range(size)]

    def spiking() -> dict[str, Any]:
        shapes = [layers.Impulse(), layers.ExponentialDecay(draw(2, 6)), layers.AlphaFunction(2.0)]
        return {
            "method": rng.choice(list(METHODS)),
            "refractory": rng.choice([0.0, 1.5 * dt, constant(0, 3)]),
            "noise": rng.choice([0.0, 0.1]),
            "intrinsic": rng.random() < 0.3,
            "inputs": {"exc": rng.choice(shapes), "inh": rng.choice(shapes)},
        }

    def trains() -> list[list[float]]:
        steps = (rng.sample(range(12), rng.randrange(4)) for _ in range(size))
        return [[dt * (n + 0.5) for n in train] for train in steps]

    reset = rng.choice([None, "subtract"])
    makers = [
        lambda: layers.LIF(shape, i_offset=constant(0.1, 0.9), reset=reset, **spiking()),
        lambda: layers.LIF(shape, tau=constant(2, 9), i_offset=draw(0.1, 0.5), **spiking()),
        lambda: layers.Izhikevich(shape, i_offset=constant(5, 40)),
        lambda: layers.AdaptiveLIF(shape, i_offset=constant(0.2, 0.9)),
        lambda: layers.Poisson(shape, rate=constant(100, 700)),
        lambda: layers.SpikeTimes(shape, trains()),
        lambda: layers.LeakyIntegrator(shape, tau=constant(2, 9), activation=torch.tanh),
        lambda: _Shunting(shape, draw(1, 4)),
    ]
    return rng.choice(makers)()


def _end(rng: random.Random, layer: Any) -> Any:
    if len(layer.shape) > 1 or layer.size < 3 or rng.random() < 0.5:
        return layer
    some = rng.sample(range(layer.size), rng.randrange(1, layer.size))
    return layer[rng.choice([slice(1, None), slice(None, -1), slice(None, None, 2), some])]


def _connect(rng: random.Random, net: bio.Network) -> None:
    every = list(net.layers.values())
    pre, post = rng.choice(every), rng.choice([x for x in every if "inh" in x.targets] or [None])
    if post is None:
        return
    options: dict[str, Any] = {"weight": Uniform(0.05, 0.5), "target": rng.choice(["exc", "inh"])}
    rules: list[Any] = [_Competing, lambda: learning.Hebb(w_min=0.0, w_max=1.0), learning.Oja]
    if pre.sends == "spikes" and post.sends == "spikes":
        rules = [learning.STDP, learning.TripletSTDP, lambda: learning.RewardSTDP(baseline=-1.0)]
    if rng.random() < 0.5:
        options["rule"] = rng.choice(rules)()
    delays = [0.0, net.dt, 2.5 * net.dt, rng.uniform(0, 4), Uniform(0.0, 4 * net.dt)]
    if pre.shape == post.shape == (2, 5, 4):
        shared = synapses.Convolution(3, padding="same")
        net.connect(pre, post, shared, delay=rng.choice(delays[:-1]), **options)
        return
    if pre.sends == "spikes" and rng.random() < 0.4:
        models = [synapses.TsodyksMarkram(tau_facil=20.0), synapses.DynamicSynapse(delta_f=0.3)]
        options["synapse"] = rng.choice(models)
    pattern = rng.choice([None, synapses.FixedProbability(rng.choice([0.05, 0.5, 1.0]))])
    options.update(delay=rng.choice(delays), storage=rng.choice(["dense", "sparse"]))
    net.connect(_end(rng, pre), _end(rng, post), pattern, **options)


def outcome(seed: int, engine: str, device: Any = "cpu") -> dict[str, Tensor]:
    """Build the network of a seed, run it in a few stretches, and return its public tensors."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    net = bio.Network(dt=rng.choice([0.1, 0.5, 1.0]), seed=seed, engine=engine).double()
    for n in range(rng.randint(1, 3)):
        net.add(f"layer{n}", _layer(rng, net.dt))
    for _ in range(rng.randint(1, 3)):
        _connect(rng, net)
    net.to(device)
    batch, driven = rng.choice([1, 1, 2, 5]), [n for n, x in net.layers.items() if not x.is_source]
    driven = [name for name in driven if rng.random() < 0.6]
    for steps in rng.choice([[1, 1], [14], [3, 11]]):
        inputs = {n: torch.rand(steps, batch, *net[n].shape).double() for n in driven}
        net.run(steps * net.dt, inputs, batch_size=batch)
        net.train(rng.random() < 0.8)
    tensors = [*net.named_parameters(), *net.named_buffers()]
    return {k: x.detach().cpu() for k, x in tensors if not k.rpartition(".")[2].startswith("_")}
