import copy
import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchbio as bio
from torchbio.models import DevelopingNetwork
from torchbio.models._developing_space import Grid
from validation import _circuits

SMALL = (4, 6, 6)
presets = pytest.mark.parametrize("preset", ["source", "paper"])


def by_hand(engine="fused", **settings):
    net = DevelopingNetwork(2, engine=engine, **settings)
    net.grows = False
    net.wire({(0, 2): 0.6, (1, 2): 0.5, (0, 3): 0.3, (2, 3): 1.0, (3, 2): 0.5})
    net.nodes.x = torch.tensor([1.0, 1, 0, 0])
    return net


def embodied(preset, **options):
    net = DevelopingNetwork(SMALL, preset, **{"seed": 1, **options})
    net.add_sensor("eye", (1, 3, 3), size=8)
    net.add_output("hand", (2, 1, 4), size=20)
    return net


def test_one_cycle_by_hand(engine):
    net = by_hand(engine)
    assert net()["nodes"].tolist() == [[0, 0, 1, 0]]
    assert net.synapses.weight.tolist() == pytest.approx([0.7, 0.6, 0.95, 0.4])
    assert net.statistics() == pytest.approx(
        dict(
            cycle=1, synapses=4, strength=0.6625, active=0.25, no_inputs=2, no_outputs=0, isolated=0
        )
    )


@pytest.mark.parametrize("moves", [False, True])
def test_pruning_may_move_an_axon_to_the_targets_that_it_keeps(engine, moves):
    net = DevelopingNetwork(3, engine=engine, priming=0.0, pruning_moves_centres=moves)
    net.wire({(0, 1): 0.26, (0, 2): 1.0, (0, 5): 1.0, (1, 4): 0.26, (2, 3): 1.0, (2, 4): 1.0})
    expected = net.centres
    expected[0] = 3.5 if moves else expected[0]
    net.run(1)
    assert net.synapses.size == 4 and torch.equal(net.centres, expected)


def test_growth_loss_and_decay_may_be_functions(engine):
    half = {"growth": lambda s: s.weight / 2, "loss": lambda s: 0.02, "decay": lambda s: s.t + 0.3}
    net = by_hand(engine, lr=0.5, **half)
    net.run(1)
    assert net.synapses.weight.tolist() == pytest.approx([0.75, 0.29, 0.625, 0.85, 0.49])


def test_a_loop_remembers_and_gates(engine):
    assert _circuits.firing(_circuits.memory(engine), 4) == [7, 13, 14, 15]
    assert _circuits.firing(_circuits.gating(engine), 5) == [16, 17, 18, 19]


@presets
def test_synapses_overshoot_and_are_pruned(preset):
    net = DevelopingNetwork(preset=preset, seed=1)
    start, counts = net.synapses.size, net.develop(60)["synapses"]
    low, high = (26_100, 26_600) if preset == "source" else (27_400, 28_000)
    assert low <= start <= high
    assert counts.max() >= 1.7 * start and 3 <= counts.argmax() + 1 <= 6
    assert 0.15 <= counts[-1] / counts.max() <= 0.55


@presets
@pytest.mark.parametrize("shape", [(40,), (5, 9), SMALL, (2, 3, 3, 3, 3), (1, 2)])
def test_hemispheres_start_as_mirror_images_and_limits_hold(preset, shape):
    net = DevelopingNetwork(shape, preset, seed=2, slots=4)
    centres = net.centres.reshape(*net.nodes.shape, -1)
    assert torch.equal(centres[..., 1:], centres[..., 1:].flip(0))
    assert (centres[..., 0] + centres[..., 0].flip(0) == 2 * shape[0] - 1).all()
    assert (centres[: shape[0], ..., 0] < shape[0]).all()
    assert (net.centres != net.positions).any(1).all()
    for _ in range(12):
        net.run(1)
        (post, pre), weight = net.synapses.indices(), net.synapses.weight
        assert (post != pre).all() and (pre.bincount() <= 4).all()
        assert ((weight >= 0.25) & (weight <= 1.75)).all()


@pytest.mark.parametrize(("rounding", "rounded"), [("truncate", np.trunc), ("nearest", np.rint)])
def test_places_are_distributed_as_if_drawn_again_until_they_fit(rounding, rounded):
    rng = np.random.default_rng(0)
    drawn = Grid((6,), rounding).draw(np.ones((1, 1)), 2.0, rng.random((1, 100_000)))[0]
    tried = 1 + rounded(2 * rng.standard_normal(200_000)).astype(int)
    kept = tried[(tried >= 0) & (tried < 6)]
    assert np.bincount(drawn) / len(drawn) == pytest.approx(
        np.bincount(kept) / len(kept), abs=0.006
    )


def test_the_presets_differ_in_signs_centres_and_priming():
    source, paper = (DevelopingNetwork(SMALL, preset, seed=1) for preset in ("source", "paper"))
    assert torch.equal(source.nodes.x, source.nodes.x.flip(1))
    assert not torch.equal(paper.nodes.x, paper.nodes.x.flip(1))
    fixed, before, old = source.centres, paper.centres, paper.synapses.indices()[1].bincount()
    source.run(1)
    paper.run(1)
    assert torch.equal(source.centres, fixed)
    post, pre = paper.synapses.indices()
    assert torch.equal(paper.synapses.sign, paper.synapses.node_sign[pre])
    means = torch.zeros_like(before).index_add(0, pre, paper.positions[post].float())
    grew = pre.bincount() > old
    assert 0 < grew.sum() < len(grew)
    expected = (means / pre.bincount()[:, None]).where(grew[:, None], before)
    torch.testing.assert_close(paper.centres, expected)


@presets
def test_both_engines_develop_alike(preset):
    options = {"fatigue": 0.02, "max_interval": 2}
    eager, fused = (embodied(preset, engine=e, **options).double() for e in ("torch", "fused"))
    torch.testing.assert_close(eager.develop(12), fused.develop(12))
    torch.testing.assert_close(eager.state_dict(), fused.state_dict())


@presets
def test_a_restored_run_goes_on_identically(preset, tmp_path):
    net, fresh = embodied(preset), embodied(preset, seed=2)
    net.run(3)
    net.sensors["eye"].on = False
    bio.io.save_checkpoint(net, tmp_path / "net.pt")
    bio.io.load_checkpoint(fresh, tmp_path / "net.pt")
    others = [fresh, copy.deepcopy(net), pickle.loads(pickle.dumps(net))]
    expected = net.develop(15)
    for other in others:
        torch.testing.assert_close(other.develop(15), expected, rtol=0, atol=0)


def test_a_node_s_draws_do_not_depend_on_the_others():
    net = DevelopingNetwork(SMALL, seed=1)
    other = copy.deepcopy(net)
    node = int(net.nodes.x.flatten().nonzero()[0])
    other.nodes.x.view(-1)[node] = 0
    net.adapts = other.adapts = False
    net.run(1)
    other.run(1)
    differs = (net.synapses.dense() != other.synapses.dense()).any(0)
    near = net.synapses.dense()[node] != 0
    assert differs[node] and differs.sum() <= near.sum() + 1


def test_a_sensor_closes_the_loop_within_the_cycle(engine):
    net = DevelopingNetwork(2, priming=0.0, engine=engine).eval()
    net.wire({(0, 2): 1.0})
    net.add_output("hand", nodes=[2], weight=2.0)
    net.add_sensor("eye", nodes=[0, 1], function=lambda cycle, outputs: [outputs["hand"] == 0, 0])
    history = net.develop(6)
    assert history["hand"].tolist() == [0, 2, 0, 2, 0, 2]
    assert history["eye"].tolist() == [0.5, 0, 0.5, 0, 0.5, 0]


def test_clusters_are_distinct_nodes_around_mirrored_centres():
    net = DevelopingNetwork(seed=1)
    net.add_sensor("eye", (3, 10, 7), size=40, sheet=2)
    left, right = (net.positions[net.sensors[name].nodes] for name in ("eye", "eye_twin"))
    assert len(left.unique(dim=0)) == 40 and (left[:, 2] == 7).all()
    assert left.double().mean(0).tolist() == pytest.approx([3, 10, 7], abs=1.0)
    assert right.double().mean(0).tolist() == pytest.approx([16, 10, 7], abs=1.0)


def test_fatigue_drains_a_node_until_its_effect_fails(engine):
    net = DevelopingNetwork(2, priming=0.0, fatigue=0.2, recovery=0.1, engine=engine).eval()
    net.wire({(0, 1): 1.3})
    record = net.record("nodes", "fired", "reserve")
    net.run(6, {"nodes": torch.eye(4)[0]})
    assert record["reserve"][:, 0, 0].tolist() == pytest.approx([1, 0.9, 0.8, 0.7, 0.6, 0.5])
    assert record["fired"][:, 0, 1].tolist() == [0, 1, 1, 1, 0, 0]


def test_a_node_waits_for_its_interval(engine):
    net = DevelopingNetwork(2, priming=0.0, engine=engine).eval()
    net.wire({(0, 1): 1.0, (0, 2): 1.0, (0, 3): 1.0})
    net.nodes.interval = torch.tensor([4.0, 1, 2, 3])
    record = net.record("nodes", "x")
    net.run(7, {"nodes": torch.eye(4)[0]})
    assert [_circuits.firing(record["x"][:, 0], n) for n in (2, 3)] == [[2, 4, 6], [2, 5]]
    assert record["x"][:, 0, :2].sum(0).tolist() == [7, 6]


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: DevelopingNetwork((1, 1)), "at least two nodes"),
        (lambda: DevelopingNetwork(SMALL, "papers"), "'source' or 'paper'"),
        (lambda: DevelopingNetwork(SMALL, slot=3), "Did you mean 'slots'"),
        (lambda: DevelopingNetwork(SMALL, candidates=(9, 5)), "least, most"),
        (lambda: DevelopingNetwork(SMALL, excitatory=2), "from 0 to 1"),
        (lambda: DevelopingNetwork(SMALL, axon_spread=0.01), "never leave"),
        (lambda: embodied("source").add_sensor("ear", (0, 0, 0), size=289), "do not fit"),
        (lambda: embodied("source").add_sensor("ear", (0, 0, 0), spread=0.1), "do not fit"),
        (lambda: embodied("source").add_sensor("ear", (8, 0, 0)), "not in the grid"),
        (lambda: embodied("source").add_sensor("hand", (1, 0, 0)), "taken"),
        (lambda: embodied("source").add_output("foot", nodes=[1, 1]), "distinct"),
        (lambda: embodied("source").wire({(1, 1): 1.0}), "none onto itself"),
    ],
)
def test_bad_input_is_refused(act, message):
    with pytest.raises((ValueError, TypeError), match=message):
        act()


@pytest.mark.parametrize(("shape", "projection"), [((30,), None), (SMALL, None), (SMALL, "3d")])
def test_plots_show_every_synapse_and_the_history(shape, projection):
    net = DevelopingNetwork(shape, seed=1)
    history = net.develop(5)
    ax = bio.plot.space(net, ax=Figure().add_subplot(projection=projection))
    assert sum(len(line.get_xdata()) for line in ax.lines[:2]) == 3 * net.synapses.size
    line = bio.plot.growth(history, ax=Figure().add_subplot()).lines[0]
    assert line.get_xydata()[-1].tolist() == [5, net.synapses.size]
