"""The network of ``benchmarks.diehl_cook`` on BindsNET.

Its own ``DiehlAndCook2015`` has no conductances and another rule. So the cells and the rule are
subclasses here, and its loop, traces, connections and normalisation run them.
"""

import importlib.util
import json
import math
import sys
import time

import numpy as np
import torch

# The package's own __init__ would import OpenCV, Gymnasium and more, which the simulator does not use.
sys.path.append(sys.argv[2])
sys.modules["bindsnet"] = importlib.util.module_from_spec(importlib.util.find_spec("bindsnet"))

from bindsnet.network import Network, nodes, topology  # noqa: E402

# isort: split
from bindsnet.learning import LearningRule  # noqa: E402

DT, SHOWN, STEPS = 0.5, 700, 1000


class Cells(nodes.Nodes):
    def __init__(self, size, tau, rest, threshold, reset, refractory, increment=0.0):
        super().__init__(size, traces=increment > 0, tc_trace=20.0)
        self.tau, self.rest, self.threshold, self.reset = tau, rest, threshold, reset
        self.pause, self.increment, self.adapts = round(refractory / DT), increment, increment > 0
        self.v = torch.full((1, size), rest)
        self.g_exc, self.g_inh, self.theta, self.wait, self.spikes = torch.zeros(5, 1, size)

    def forward(self, x):
        self.g_exc.add_(x)
        leak, free = 1 + self.g_exc + self.g_inh, self.wait <= 0
        change = self.rest - 100.0 * self.g_inh - leak * self.v
        change /= self.tau / DT + leak if self.adapts else self.tau / DT  # Implicit, or explicit.
        self.v.add_(change.mul_(free))
        self.s = free & (self.v > self.threshold + self.theta)
        self.g_exc.mul_(math.exp(-DT / 1.0))
        self.g_inh.mul_(math.exp(-DT / 2.0))
        self.wait.sub_(1)
        if self.s.any():
            self.v.masked_fill_(self.s, self.reset)
            self.wait.masked_fill_(self.s, self.pause)
            self.theta += self.increment * self.s
            self.spikes += self.s
        super().forward(x)


class Inhibition(topology.Connection):
    """A layer has one input, so this writes to the second conductance itself."""

    def compute(self, s):
        if s.any():
            self.target.g_inh += super().compute(s)
        return 0.0


class Triplets(LearningRule):
    def __init__(self, connection, **options):
        super().__init__(connection, **options)
        self.slow = torch.zeros(connection.target.n)

    def update(self, **_):
        w, pre, post = self.connection.w, self.source, self.target
        rows = pre.s[0].nonzero()[:, 0]
        if len(rows):
            w[rows] = (w[rows] - self.nu[0] * post.x).clamp_(min=0.0)
        self.slow *= math.exp(-DT / 40.0)
        if post.s.any():
            fired = post.s[0].nonzero()[:, 0]
            rise = self.nu[1] * pre.x.T * self.slow[fired]
            w[:, fired] = (w[:, fired] + rise).clamp_(max=self.wmax)
            self.slow[fired] = 1.0


def main(path):
    given = {name: torch.from_numpy(value) for name, value in np.load(path).items()}
    (size, count), lr = given["weight"].shape, float(given["lr"] * given["w_max"])
    torch.manual_seed(1)
    torch.set_flush_denormal(True)
    net, pixels = Network(dt=DT), nodes.Input(count, traces=True, tc_trace=20.0)
    excitatory = Cells(size, 100.0, -65.0, -72.0, -65.0, 5.0, float(given["increment"]))
    inhibitory = Cells(size, 10.0, -60.0, -40.0, -45.0, 2.0)
    excitatory.theta += given["theta"]
    for name, layer in (("input", pixels), ("exc", excitatory), ("inh", inhibitory)):
        net.add_layer(layer, name)
    plastic = topology.Connection(
        pixels,
        excitatory,
        nu=(lr * float(given["depression"]), lr),
        w=given["weight"].T.contiguous(),
        wmax=float(given["w_max"]),
        update_rule=Triplets,
        norm=float(given["total"]),
    )
    eye = torch.eye(size)
    net.add_connection(plastic, "input", "exc")
    net.add_connection(topology.Connection(excitatory, inhibitory, w=10.4 * eye), "exc", "inh")
    net.add_connection(Inhibition(inhibitory, excitatory, w=17.0 * (1 - eye)), "inh", "exc")
    plastic.normalize()

    start, sent = time.process_time(), 0
    with torch.inference_mode():
        for rates in given["rates"]:
            trains = torch.zeros(STEPS, 1, count, dtype=torch.bool)
            trains[:SHOWN] = torch.rand(SHOWN, 1, count) < rates * DT / 1000
            sent += int(trains.sum())
            excitatory.theta *= math.exp(-STEPS * DT / given["tau_theta"])
            net.run({"input": trains}, time=STEPS * DT)
    result = {
        "seconds": time.process_time() - start,
        "spikes": [sent, int(excitatory.spikes.sum()), int(inhibitory.spikes.sum())],
        "moved": float((plastic.w.T - given["weight"]).abs().sum()),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1])
