import json
from pathlib import Path

import pytest
import torch

import torchbio as bio
from torchbio.layers import LIF, Balloon, Poisson, RateSource, SpikeTimes

CASE = json.loads(
    (Path(__file__).parents[1] / "reference/spiking/bold_balloon_RN.json").read_text()
)


def response(dt, dtype, sources=1):
    """To the reference case's step, every 20 ms."""
    net = bio.Network(dt=dt).to(dtype)
    layers = [net.add(f"in{n}", RateSource(n + 1)) for n in range(sources)]
    record = net.record_bold(layers, every=round(20 / dt))
    for duration, rate in ((2000.0, 0.0), (5000.0, 0.2), (23000.0, 0.0)):
        net.run(
            duration,
            {
                name: torch.full(net[name].shape, rate, dtype=dtype)
                for name in list(net.layers)[:-1]
            },
        )
    return record["BOLD"].flatten().double()


@pytest.mark.parametrize("sources", [1, 3])
def test_the_recorder_gives_the_reference_response(sources):
    expected = torch.tensor(CASE["expected"]["traces"]["balloon.BOLD"]["values"][0], dtype=float)
    assert (response(1.0, torch.float64, sources) - expected).abs().max() < 1e-8 * expected.max()


def test_float32_holds_at_a_short_step():
    single, double = response(0.05, torch.float32), response(0.05, torch.float64)
    assert (single - double).abs().max() < 1e-4 * double.max()


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("coefficients", ["revised", "classic"])
def test_a_steady_drive_settles_at_the_closed_form(coefficients, linear):
    net = bio.Network(dt=10.0).double()
    balloon = net.add("region", Balloon(coefficients=coefficients, linear=linear))
    net.run(60_000.0, {"region": torch.tensor([0.25])})
    flow = 1 + 0.25 * 2.46
    v = flow**0.33
    q = v * (1 - 0.66 ** (1 / flow)) / 0.34
    k1, k2 = 4.3 * 40.3 * 0.34 * 0.04, 1.43 * 25 * 0.34 * 0.04
    k1, k2, k3 = (k1, k2, -0.43) if coefficients == "revised" else (0.98 * k1, 0.68, -0.43)
    plain = (k1 + k2) * (1 - q) + (k3 - k2) * (1 - v)
    expected = plain if linear else k1 * (1 - q) + k2 * (1 - q / v) + k3 * (1 - v)
    assert float(balloon.BOLD) == pytest.approx(0.02 * expected, rel=1e-6)


def test_each_source_is_compared_with_its_own_baseline_in_each_row(engine):
    net = bio.Network(engine=engine)
    small, large = net.add("small", RateSource(1)), net.add("large", RateSource(3))
    net.run(2.0, batch_size=2)
    record = net.record_bold([small, large], "I_CBF", baseline=[2.0, 1.0])
    first = torch.tensor([[1.0, 0], [3, 0], [3, 5], [1, 5]])[..., None]
    second = torch.tensor([[4.0, -2], [6, -2], [4, -1], [4, -2]])[..., None] * torch.arange(3)
    expected = torch.tensor([[0, 0], [0.75 * 0.5, 0], [0.25 * 0.5, 0.75 * 0.5], [0.25 * -0.5, 0]])
    for _ in range(2):
        net.run(4.0, {"small": first, "large": second})
        torch.testing.assert_close(record["I_CBF"][-4:, :, 0], expected)
        bio.reset_state(net)


@pytest.mark.parametrize("dt", [1.0, 0.5])
def test_spikes_count_in_hertz(dt):
    net = bio.Network(dt=dt)
    net.add("cells", SpikeTimes(2, [[10.0, 30.0, 50.0], [20.0]]))
    record = net.record_bold("cells", "I_CBF", scale=0.5)
    net.run(100.0)
    assert float(record["I_CBF"].mean()) == pytest.approx(0.5 * 20.0)


def test_recording_changes_nothing_in_the_run():
    ends = []
    for records in (False, True):
        net = bio.Network(seed=1)
        cells = net.add("cells", LIF(5))
        net.connect(net.add("noise", Poisson(9, rate=300.0)), cells, weight=0.1)
        if records:
            net.record_bold(cells)
            voltage = net.record_bold(cells[:2], "I_CBF", variable="v")
        net.run(29.0)
        before = cells.v[0, :2].mean()
        net.run(1.0)
        ends.append(cells.v)
    assert torch.equal(*ends)
    assert float(voltage["I_CBF"][-1]) == pytest.approx(float(before))


@pytest.mark.parametrize(
    "options",
    [{"variable": "vv"}, {"baseline": -1.0}, {"scale": [1, 2]}, {"every": 0}, {"name": "cells"}],
)
def test_a_bad_request_leaves_the_network_as_it_was(options):
    net = bio.Network()
    net.add("cells", LIF(2))
    with pytest.raises(ValueError, match=r"cells|record_bold"):
        net.record_bold("cells", **options)
    assert list(net.layers) == ["cells"] and not net.projections
