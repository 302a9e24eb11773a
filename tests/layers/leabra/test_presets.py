import warnings

import pytest
import torch

import torchbio as bio
from tests.layers.leabra import transcription as text
from torchbio.inhibition import FFFB
from torchbio.layers import ConvolvedXX1, ExpectedActivity, LeabraLayer, SpikingMembrane
from torchbio.learning import XCAL, FastSlowWeights
from torchbio.training import Trainer
from validation import associator, leabra_presets, leabra_spiking

SIZES = {"input": 6, "hidden": 5, "target": 3}
PATHS = (("input", "hidden", 1.0), ("hidden", "target", 1.0), ("target", "hidden", 0.2))


def close(ours, theirs, atol):
    expected = torch.tensor(theirs, dtype=torch.float64)
    torch.testing.assert_close(ours.reshape(expected.shape), expected, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("preset", "options", "engine", "trials"),
    [
        ("8.0", False, "fused", 6),
        ("8.2", False, "fused", 6),
        ("8.0", True, "fused", 6),
        ("8.2", True, "fused", 6),
        ("8.2", True, "torch", 1),
    ],
)
def test_a_preset_matches_the_transcription_of_its_text(preset, options, engine, trials):
    net, layers, projections = bio.Network(seed=3, engine=engine).double(), {}, {}
    for role, size in SIZES.items():
        on, integ = options and role == "hidden", 0.8 if options else 1.0
        parts = dict(adaptation=on, short_term=on, expected=ExpectedActivity(0.4, fixed=True))
        net.add(
            role,
            LeabraLayer(size, role=role, preset=preset, inhibition=FFFB(1.2), integ=integ, **parts),
        )
        layers[role] = text.Layer(
            size, preset, 1.2, target=role == "target", integ=integ, adapt=on, stp=on
        )
    for pre, post, rel in PATHS:
        slow = options and pre != "hidden"
        rule = XCAL(
            preset=preset, balance=options, fast_weights=slow and FastSlowWeights(weight_tau=2)
        )
        ours = net.connect(pre, post, rule=rule, rel=rel)
        if pre == "target":
            ours.set_weight(ours.dense() / 3)  # Below the band of weight balance.
        scale = rel / (1.2 if post == "hidden" else 1.0) / round(0.4 * SIZES[pre])
        projections[ours] = text.Projection(
            layers[pre], layers[post], ours.dense().tolist(), scale, balance=options, slow=slow
        )
    first, trainer = net["input->hidden"].dense(), Trainer(net)
    for trial in range(trials):
        source = [float(n % 3 == trial % 3) for n in range(6)]
        target = [float(n == trial % 3) for n in range(3)]
        trainer.step({"input": source, "target": target})
        text.trial(list(layers.values()), list(projections.values()), source, target)
        for role in ("hidden", "target"):
            for name in ("act", "act_m", "v_m", "v_m_eq", "avg_s", "avg_m", "avg_l", "avg_l_lrn"):
                close(
                    getattr(net[role], name), [getattr(u, name) for u in layers[role].units], 2e-4
                )
    for ours, theirs in projections.items():
        close(ours.dense(), [[con.wt for con in row] for row in theirs.cons], 5e-6)
    assert (net["input->hidden"].dense() - first).abs().max() > 5e-5


def test_the_spiking_mode_matches_the_transcription(engine):
    drive = [0.04, 0.15, 0.4, 0.9]
    net = bio.Network(engine=engine).double()
    parts = dict(membrane=SpikingMembrane(), adaptation=True, short_term=True, inhibition=False)
    record = net.record(
        net.add("cells", LeabraLayer(4, bias=drive, **parts)), "act", "v_m", "i_adapt"
    )
    net.run(120.0)
    cells = text.Layer(4, "8.0", 0.0, adapt=True, stp=True, spiking=True)
    for step in range(120):
        cells.cycle(drive)
        for ours, theirs in (("act", "act"), ("v_m", "v_m"), ("i_adapt", "adapt")):
            close(record[ours][step], [getattr(u, theirs) for u in cells.units], 1e-9)
    assert (record["act"] > 0).sum() > 20 and 0 < record["act"][-10:].max() < 1


def test_the_spiking_rate_follows_the_rate_code():
    spiking, coded = leabra_spiking.curves(0.5, leabra_spiking.FITTED_GAIN)
    assert torch.corrcoef(torch.stack([spiking, coded]))[0, 1] >= 0.95
    assert spiking[0] == 0 and spiking[-1] > 150


@pytest.mark.parametrize("preset", ["8.0", "8.2"])
def test_a_preset_solves_the_random_associator(preset):
    assert leabra_presets.epochs(preset, associator.random_pairs(), seed=1) <= 60


@pytest.mark.parametrize(("gain", "noise"), [(100.0, 0.005), (600.0, 0.01), (20.0, 0.05)])
def test_the_activation_is_the_convolution(gain, noise):
    x = torch.linspace(-0.3, 0.6, 451, dtype=torch.float64)
    expected = [text.nxx1(value, gain, noise) for value in x.tolist()]
    close(ConvolvedXX1(gain, noise=noise).double()(x), expected, 3e-6)


def test_presets_that_differ_warn():
    net = bio.Network()
    for name, preset in (("a", "8.2"), ("b", "8.2"), ("c", "emer")):
        net.add(name, LeabraLayer(3, preset=preset))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        matching = net.connect("a", "b", rule=XCAL(preset="8.2"))
    for ends in (("a", "c"), ("c", "a")):
        with pytest.warns(UserWarning, match="preset='8.2', but c has preset='emer'") as caught:
            net.connect(*ends, rule=XCAL(preset="8.2"))
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="preset='8.0'"):
        matching.rule = XCAL(preset="8.0")


def test_arguments_override_a_preset():
    rule = XCAL(0.1, preset="8.2", momentum=False, quiet_below=0.5)
    assert (rule.momentum, rule.quiet_below, float(rule.lr)) == (None, 0.5, pytest.approx(0.1))
    assert LeabraLayer(2, preset="8.0", send_threshold=0.25).send_threshold == 0.25
    for make in (lambda: XCAL(preset="8.1"), lambda: LeabraLayer(2, preset=8.2)):
        with pytest.raises(ValueError, match="preset is .* unknown"):
            make()
