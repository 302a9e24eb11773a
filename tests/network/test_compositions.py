"""What the manual says that parts do together."""

import pytest
import torch

import torchbio as bio
from torchbio.layers import (
    AdEx,
    Instantaneous,
    LeabraLayer,
    RateSource,
    SpikeSource,
    SpikingMembrane,
    ThresholdNeuron,
)
from torchbio.learning import RewardedDynamics
from torchbio.synapses import DynamicSynapse
from torchbio.training import Phase, Schedule, Trainer
from validation import pbwm_pvlv


def test_a_spiking_leabra_unit_is_an_adex_cell():
    net = bio.Network(dt=0.01, engine="fused").double()
    options = {"adaptation": True, "inhibition": False, "bias": 0.1, "ge_init": 0.1, "vm_init": 0.3}
    unit = net.add("unit", LeabraLayer(1, membrane=SpikingMembrane(), **options))
    potentials = {"v_rest": 0.3, "reset": 0.3, "threshold": 0.5, "delta_t": 0.02, "peak": 1.2}
    constants = {"c_m": 3.3, "g_leak": 0.1, "a": 0.04, "b": 0.00805, "tau_w": 144.0}
    inputs = {"exc": Instantaneous(reversal=1.0)}
    cell = net.add("cell", AdEx(1, inputs=inputs, refractory=3.0, **potentials, **constants))
    net.connect(net.add("drive", RateSource(1)), cell, weight=0.1, target="exc")
    records = [net.record(layer, "spike") for layer in (unit, cell)]
    net.run(200.0, {"drive": [1.0]})
    ours, theirs = (record.spike_times()[0] for record in records)
    assert len(ours) >= 4 and ours.diff()[-1] > 1.2 * ours.diff()[0]
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0.2)


def test_trials_of_one_step_train_a_dynamic_synapse_online(engine):
    net = bio.Network(engine=engine).double()
    net.add("input", SpikeSource(1))
    net.add("neuron", ThresholdNeuron(1))
    synapse, rule = DynamicSynapse(delta_f=0.3, n_max=20.0), RewardedDynamics(learns="n_max")
    drive = net.connect("input", "neuron", synapse=synapse, rule=rule)
    spikes, reward = (torch.arange(16) % 5 == 0).double(), torch.linspace(2, -1, 16).double()
    trainer = Trainer(net, schedule=Schedule([Phase("step", 1.0)]))
    trainer.fit({"input": spikes[:, None, None], "reward": reward}, shuffle=False)

    f, n, n_max, psp, slope = 0.0, 1.0, 20.0, torch.zeros(2).double(), torch.zeros(2).double()
    for spike, now in zip(spikes[:-1], reward[1:], strict=True):
        f += -f / 100 + spike * 0.3 * (1 - f)
        released, kept = spike * f * n, torch.tensor([0.95, 0.8], dtype=torch.float64)
        n += (1 - n) / 200 - released
        psp, slope = kept * psp + n_max * released, kept * slope + released
        n_max += now * (slope[0] - slope[1])  # The default rate times the square of the scale is 1.
    assert float(drive.n_max) == pytest.approx(float(n_max), abs=1e-9)
    assert float(drive.psp) == pytest.approx(float(psp[0] - psp[1]), abs=1e-9)


def test_pvlv_teaches_the_gates_of_pbwm():
    assert pbwm_pvlv.epochs(seed=1) <= 100
