"""Runs on the emulated GPU behave as those on the CPU do."""

import copy
import os
import signal
import threading

import pytest
import torch

import torchbio as bio
from tests.emulation import emulated_gpu
from tests.emulation.rig import skip_unless_available
from torchbio._core import sampling
from torchbio._engine.cuda import executable, propagation
from torchbio.layers import LIF, Layer, LeakyIntegrator, RateSource
from torchbio.training import Hook

from .networks import assert_agree, assert_same_bits, leabra, patterns, spiking, state, trainer


def recorded(net, *durations, batch=2):
    cells = net.record("cells", "v", "spike")
    some, weights = (
        net.record(net["cells"][::4], "v", every=3),
        net.record(next(iter(net.projections)), every=7),
    )
    for duration in durations:
        net.run(duration, batch_size=batch)
    assert cells["spike"].any()
    return cells["v"], cells["spike"], some["v"], weights["weight"], state(net)


def test_recorders_hold_every_sample_even_if_their_buffers_are_small(gpu, plan, monkeypatch):
    monkeypatch.setattr(sampling, "_DEVICE_BUFFER_BYTES", 4000)
    assert_agree(recorded(spiking(gpu.device), 11.0, 20.0), recorded(spiking("cpu", "torch"), 31.0))


def test_bits_depend_on_neither_threads_nor_slices_nor_streams(gpu, plan, monkeypatch):
    first = recorded(spiking(gpu.device, dtype=torch.float32), 24.0)
    gpu.reseed(5)
    monkeypatch.setattr(executable, "SLICE", 5e-5)
    with gpu.second_stream():
        again = recorded(spiking(gpu.device, dtype=torch.float32), 1.0, 9.0, 14.0)
    assert_same_bits(again, first)


def test_the_allocator_is_told_of_a_second_stream(gpu):
    net = spiking(gpu.device)
    net.run(2.0), net.run(2.0)
    assert not gpu.lent
    with gpu.second_stream():
        net.run(2.0)
    assert net["cells"].v.data_ptr() in [tensor.data_ptr() for tensor in gpu.lent]


def test_a_graph_that_the_user_captures_gets_the_torch_engine(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    unrolled = bio.Unroll(LIF(2)).to(gpu.device)
    unrolled(torch.ones(3, 1, 2, device=gpu.device))
    assert unrolled.engine_used == "torch"


def test_a_checkpoint_and_a_copy_run_on_with_the_same_bits(gpu, tmp_path):
    net, restored = spiking(gpu.device), spiking(gpu.device)
    net.run(9.0)
    bio.io.save_checkpoint(net, tmp_path / "saved")
    bio.io.load_checkpoint(restored, tmp_path / "saved")
    twin = copy.deepcopy(net)
    for each in (net, restored, twin):
        each.run(9.0)
    assert_same_bits(state(restored), state(net))
    assert_same_bits(state(twin), state(net))


def test_a_network_moves_between_devices_in_the_middle_of_a_run(gpu):
    moved, stayed = spiking(), spiking()
    for device in ("cpu", gpu.device, "cpu", gpu.device):
        moved.to(device).run(6.0)
    stayed.run(24.0)
    assert_agree(state(moved), state(stayed))


def test_it_works_in_place_and_sees_writes_from_outside(gpu):
    def run(net):
        net.run(4.0)
        address = net["cells"].v.data_ptr()
        net["cells"].tau = 3.0
        next(iter(net.projections.values())).weight.data.mul_(2)
        net.run(4.0)
        assert net["cells"].v.data_ptr() == address
        return state(net)

    assert_agree(run(spiking(gpu.device)), run(spiking("cpu", "torch")))


def test_a_run_halts_at_the_first_spike(gpu, plan):
    nets = spiking(gpu.device), spiking("cpu", "torch")
    for _ in range(3):
        found, expected = (net.run(40.0, until="cells") for net in nets)
        assert found == expected < 40
    assert_agree(*map(state, nets))


class Watch(Hook):
    def __init__(self):
        self.seen = []

    def on_quarter_end(self, trainer):
        self.seen.append(trainer.net["output"].act.to("cpu", copy=True))

    def on_trial_end(self, trainer):
        trainer.net["output"].g_bar_l = 0.1 + 0.01 * trainer.trial


@pytest.mark.parametrize("hooked", [False, True])
def test_training_with_hooks_validation_and_a_short_last_batch(gpu, hooked):
    def run(net):
        watch = Watch()
        each = trainer(net, [watch] * hooked)
        history = each.fit(patterns(5), 2, batch_size=3, validation=patterns(3))
        return history, watch.seen, each.predict(patterns(3), batch_size=3), state(net)

    assert_agree(run(leabra(gpu.device)), run(leabra("cpu", "torch")))


def test_the_settings_of_a_sweep_run_side_by_side(gpu):
    def run(net):
        net["cells"].tau = torch.linspace(2, 20, 6)[:, None]
        net.eval().run(1.0)
        gpu.counts.reset()
        net.run(30.0)
        return state(net)

    expected, found = run(spiking("cpu", "torch")), run(spiking(gpu.device))
    assert_agree(found, expected)
    assert gpu.counts.kernel_launches <= 3


def test_a_large_product_over_a_batch_is_left_to_torch(gpu, monkeypatch):
    monkeypatch.setattr(propagation, "_PRODUCT_WEIGHTS", 10)
    x = torch.rand(4, 32, 7)

    def run(device, engine):
        net = bio.Network(seed=1, engine=engine).double()
        net.add("input", RateSource(7))
        net.add("cells", LeakyIntegrator(5))
        net.connect("input", "cells", weight=torch.distributions.Normal(0.0, 1.0))
        net.to(device).run(4.0, {"input": x})
        return state(net)

    assert_agree(run(gpu.device, "fused"), run("cpu", "torch"))
    assert sum(n for name, n in gpu.counts.operations.items() if "mm" in name) == 4


def test_a_steady_run_allocates_nothing_and_waits_once(gpu, plan):
    net = spiking(gpu.device)
    for _ in range(2):
        gpu.counts.reset()
        net.run(60.0)
    assert (gpu.counts.allocations, gpu.counts.torch_launches) == (0, 0)
    assert gpu.counts.host_waits == 1


def test_ctrl_c_stops_between_steps(gpu, monkeypatch):
    monkeypatch.setattr(executable, "SLICE", 5e-5)
    net, whole = spiking(gpu.device), spiking(gpu.device)
    net.run(1.0)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        net.run(1e7, progress=True)
    timer.join()
    whole.run(net.time)
    assert_same_bits(state(net), state(whole))


def test_another_thread_can_launch(gpu):
    net, expected = spiking(gpu.device), spiking()
    thread = threading.Thread(target=net.run, args=(8.0,))
    thread.start()
    thread.join()
    expected.run(8.0)
    assert_agree(state(net), state(expected))


class Wild(Layer):
    output = signal = response = "y"

    def __init__(self, shape, step):
        super().__init__(shape)
        self.formula = step
        self.add_state("y")

    def step(self, s):
        s.y = self.formula(s.y)


def test_state_that_is_no_longer_finite_stops_the_run(gpu):
    net = bio.Network(engine="fused")
    net.add("wild", Wild(3, lambda y: y * y + 2))
    with pytest.raises(FloatingPointError, match=r"in wild\.y\."):
        net.to(gpu.device).run(50.0)
    bio.reset_state(net)
    net.run(2.0)
    assert net["wild"].y.tolist() == [[6.0] * 3]


def test_what_cannot_be_fused_falls_back_with_one_warning(gpu):
    net = bio.Network()
    net.add("odd", Wild(3, lambda y: (y + 1).cumsum(-1)))
    with pytest.warns(RuntimeWarning, match="odd.*cumsum") as caught:
        net.to(gpu.device).run(1.0), net.run(1.0)
    assert (len(caught), net.engine_used, net["odd"].y.tolist()) == (1, "torch", [[2.0, 5.0, 9.0]])


def test_cuda_is_all_that_a_user_writes():
    skip_unless_available()
    with emulated_gpu():
        net = bio.Network()
        net.add("cells", LIF(3, i_offset=0.05))
        net.cuda().run(2.0)
        assert (net.engine_used, net["cells"].v.is_cpu) == ("fused", False)
        assert net["cells"].v[0].tolist() == pytest.approx([0.095] * 3)
