"""The network of ``benchmarks.diehl_cook`` on Brian2's standalone C++, in the current folder.

It is written for speed: all images are one run, traces are kept per cell and not per synapse, black
pixels and rests draw no random numbers, and denormals are flushed.
"""

import json
import sys
from pathlib import Path

import brian2 as b2
import numpy as np
from brian2 import ms

TRIAL = 500 * ms


def decay(tau):
    return float(np.exp(-0.5 / tau))


def inputs(rates):
    chances = b2.TimedArray(rates * 0.0005, dt=TRIAL)
    pixels = b2.NeuronGroup(
        rates.shape[1],
        f"dx/dt = {decay(20) - 1} * x / dt : 1\nchance : 1\nfired : integer",
        threshold="chance > 0 and rand() < chance",
        reset="x = 1; fired += 1",
        method="euler",
        namespace={"chances": chances},
    )
    shown = "int(timestep(t, 50 * ms) % 10 < 7)"
    pixels.run_regularly(f"chance = chances(t, i) * {shown}", dt=50 * ms)
    return pixels


def cells(given):
    # The divisor makes Euler's step the implicit one. Brian2 counts a spike's own step as refractory.
    excitatory = b2.NeuronGroup(
        len(given["theta"]),
        f"""
        dv/dt = (-65 - v - g_e * v + g_i * (-100 - v)) / (100 * ms + dt * (1 + g_e + g_i)) : 1 (unless refractory)
        dg_e/dt = {decay(1) - 1} * g_e / dt : 1
        dg_i/dt = {decay(2) - 1} * g_i / dt : 1
        dy/dt = {decay(20) - 1} * y / dt : 1
        dslow/dt = {decay(40) - 1} * slow / dt : 1
        theta : 1
        total : 1
        fired : integer
        """,  # noqa: E501
        threshold="v > -72 + theta",
        reset=f"v = -65; theta += {given['increment']}; y = 1; slow = 1; fired += 1",
        refractory=5.5 * ms,
        method="euler",
    )
    excitatory.v, excitatory.theta = -65, given["theta"]
    relax = f"theta *= {np.exp(-500 / given['tau_theta'])}; total = 0"
    excitatory.run_regularly(relax, dt=TRIAL, order=0)
    inhibitory = b2.NeuronGroup(
        len(excitatory),
        f"""
        dv/dt = (-60 - v - g_e * v) / (10 * ms) : 1 (unless refractory)
        dg_e/dt = {decay(1) - 1} * g_e / dt : 1
        fired : integer
        """,
        threshold="v > -40",
        reset="v = -45; fired += 1",
        refractory=2.5 * ms,
        method="euler",
    )
    inhibitory.v = -60
    return excitatory, inhibitory


def connect(given, pixels, excitatory, inhibitory):
    rise = given["lr"] * given["w_max"]
    fall = rise * given["depression"]
    plastic = b2.Synapses(
        pixels,
        excitatory,
        "w : 1",
        on_pre=f"g_e_post += w; w = clip(w - {fall} * y_post, 0, inf)",
        on_post=f"w = clip(w + {rise} * x_pre * slow_post, 0, {given['w_max']})",
    )
    plastic.connect()
    plastic.w = given["weight"].T.flatten()
    plastic.pre.when = "after_resets"  # Spikes of one step count as post before pre.
    plastic.run_regularly("total_post += w", dt=TRIAL, order=1)
    plastic.run_regularly(f"w *= {given['total']} / total_post", dt=TRIAL, order=2)
    forth = b2.Synapses(excitatory, inhibitory, on_pre="g_e_post += 10.4")
    forth.connect(j="i")
    back = b2.Synapses(inhibitory, excitatory, on_pre="g_i_post += 17")
    back.connect("i != j")
    return plastic, forth, back


def main(path, dtype):
    given = np.load(path)
    b2.set_device("cpp_standalone", directory="brian2")
    b2.prefs.core.default_float_dtype = getattr(np, dtype)
    b2.prefs.codegen.cpp.extra_link_args = ["-ffast-math"]
    b2.prefs.codegen.cpp.headers = ["<ctime>", "<fstream>"]
    b2.prefs.devices.cpp_standalone.extra_make_args_unix = []
    b2.defaultclock.dt = 0.5 * ms
    b2.seed(1)
    layers = (inputs(given["rates"]), *cells(given))
    synapses = connect(given, *layers)
    b2.device.insert_code("before_network_run", "const std::clock_t began = std::clock();")
    seconds = "double(std::clock() - began) / CLOCKS_PER_SEC"
    b2.device.insert_code("after_network_run", f'std::ofstream("seconds") << {seconds};')
    b2.Network(*layers, *synapses).run(len(given["rates"]) * TRIAL)
    weight = synapses[0].w[:].reshape(given["weight"].T.shape).T
    result = {
        "seconds": float(Path("brian2/seconds").read_text()),
        "spikes": [int(layer.fired[:].sum()) for layer in layers],
        "moved": float(np.abs(weight - given["weight"]).sum()),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
