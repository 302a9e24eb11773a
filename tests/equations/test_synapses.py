import copy
import math
import pickle

import pytest
import torch

import torchbio as bio
from torchbio.equations import EquationError, Neuron, Synapse
from torchbio.layers import LeakyIntegrator, Poisson, RateSource, SpikeTimes
from torchbio.synapses import FromMatrix, Projection
from torchbio.training import AlphaCycle, Trainer

SOURCE, LINEAR = Neuron("r = 0.0"), Neuron(equations="r = sum(exc)")
COUNTER = Neuron(equations="total += g_exc", spike="False")
STDP = Synapse(
    parameters="tau = 10.0; A = 0.01 : projection",
    equations="tau * dx/dt = -x : event-driven; 20 * dy/dt = -y : event-driven",
    pre_spike="g_target += w; x += A; w = clip(w + y, 0, 1)",
    post_spike="w = clip(w + x + y / 2, 0, 1); y -= A",
)
STP = Synapse(
    parameters="U = 0.4; tau = 30.0",
    equations="dx/dt = (1 - x) / tau : init=1.0, event-driven",
    pre_spike="g_target += w * U * x; x *= 1 - U",
)
NAN = math.nan


def pair(pre, post, engine="fused", dt=1.0, **options):
    net = bio.Network(dt=dt, seed=1, engine=engine).double()
    return net, net.connect(net.add("pre", pre), net.add("post", post), **options)


@pytest.mark.parametrize("tau", [10.0, torch.tensor([[10.0, 10.0]])], ids=["shared", "each"])
def test_event_driven_traces_decay_exactly(engine, tau):
    pre, post = SpikeTimes(2, [[2.0, 12.0], []]), SpikeTimes(1, [[7.0]])
    net, synapses = pair(pre, post, engine, synapse=STDP(tau=tau), weight=0.5)
    net.run(15.0)
    expected = 0.5 + 0.01 * math.exp(-5 / 10) - 0.01 * math.exp(-5 / 20)
    assert synapses.weight.tolist() == [pytest.approx([expected, 0.5], abs=1e-14)]
    x = 0.01 * (math.exp(-12 / 10) + math.exp(-2 / 10))
    assert synapses.dense("x").flatten().tolist() == pytest.approx([x, 0], abs=1e-14)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("kind", [STDP, STP], ids=["STDP", "STP"])
def test_shared_traces_give_the_numbers_of_traces_per_synapse(kind, storage):
    results = []
    for widen_at in (None, 0, 1):
        cells = Neuron(equations="dv/dt = g_exc", spike="v > 1", reset="v = 0")(3)
        options = dict(synapse=kind(tau=10.0), weight=0.3, storage=storage, delay=2.0)
        net, synapses = pair(Poisson(5, rate=150.0), cells, **options)
        for half in range(2):
            if half == widen_at:
                synapses.tau = torch.full((3, 5), 10.0)
            net.run(40.0)
        assert (synapses.x.numel() == 5) == (widen_at is None)
        results.append((synapses.dense(), synapses.dense("x"), cells.v))
    torch.testing.assert_close(results[0], results[1], rtol=1e-12, atol=1e-14)
    torch.testing.assert_close(results[0], results[2], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("pre_spike", "post_spike"),
    [
        ("x += w", ""),
        ("x += 1", "x = 0"),
        ("x += post.total", ""),
        ("x += Uniform(0, 1)", ""),
        ("x += 1 : unless_post", ""),
        ("z = w; x += z", ""),
    ],
)
def test_a_trace_that_can_differ_between_synapses_is_not_shared(pre_spike, post_spike):
    kind = Synapse("", "dx/dt = -x : event-driven", pre_spike=pre_spike, post_spike=post_spike)
    assert pair(Poisson(3), COUNTER(2), synapse=kind)[1].x.shape == (1, 2, 3)


@pytest.mark.parametrize(
    ("text", "total"),
    [
        (dict(), 1.0),
        (dict(post_spike="w += 1"), 1.0),
        (dict(pre_spike="g_target += w; w += 1"), 2.0),
        (dict(pre_spike="w += 1; g_target += w"), 4.0),
        (dict(pre_spike="g_target -= 3 * w"), -3.0),
        (dict(pre_spike="g_target += w; g_target += 1"), 3.0),
        (dict(pre_spike="g_target += 2"), 4.0),
        (dict(pre_spike="n += 1 : init=0; g_target += n * w"), 1.5),
        (dict(pre_spike="w += 1"), 0.0),
        (dict(pre_spike="x += w", psp="x"), 0.5 + 0.5 + 1.0 + 1.0),
        (dict(pre_spike="g_target += w", psp="1"), 6.0),
    ],
)
def test_what_two_spikes_send(text, total):
    for engine in ("fused", "torch"):
        cells = COUNTER(1)
        net, _ = pair(
            SpikeTimes(1, [[0.0, 2.0]]), cells, engine, synapse=Synapse(**text), weight=0.5
        )
        net.run(5.0)
        assert float(cells.total) == total


def test_spike_times_and_unless_post(engine):
    kind = Synapse(
        pre_spike="w += 1 : unless_post; at = t - t_pre : init=0",
        post_spike="gap = t_post - t_pre : init=0",
    )
    pre, post = SpikeTimes(2, [[1.0], [3.0]]), SpikeTimes(1, [[3.0]])
    net, synapses = pair(pre, post, engine, dt=0.5, synapse=kind, weight=0.0)
    net.run(5.0)
    assert synapses.weight.tolist() == [[1, 0]]
    assert (synapses.gap.tolist(), synapses.at.tolist()) == ([[[2, 0]]], [[[0.5, 0.5]]])


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("operation", "expected"), [("sum", -7), ("max", -1), ("min", -6), ("mean", -3.5)]
)
def test_operations_count_only_the_synapses_that_exist(engine, storage, operation, expected):
    pattern = FromMatrix(torch.tensor([[1.0, NAN, 2.0], [NAN, NAN, NAN]]))
    kind, cells = Synapse(psp="-w * pre.r", operation=operation), LINEAR(2)
    source = SOURCE(3, r=[1.0, 2.0, 3.0])
    pair(source, cells, engine, pattern=pattern, synapse=kind, storage=storage)[0].run(1.0)
    assert cells.r.tolist() == [[expected, 0]]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_an_operation_follows_the_synapses_as_they_are_pruned_to_none(engine, storage):
    weights = torch.tensor([[1.0, NAN, 2.0], [NAN, 4.0, 1.0], [NAN, NAN, NAN]])
    source, cells, kind = SOURCE(3, r=[1.0, 2.0, 3.0]), LINEAR(3), Synapse(operation="max")
    options = {"pattern": FromMatrix(weights), "synapse": kind, "storage": storage}
    net, projection = pair(source, cells, engine, **options)
    for post, pre, expected in [(1, 1, [6, 3]), (0, 2, [1, 3]), (0, 0, [0, 3]), (1, 2, [0, 0])]:
        net.run(1.0)
        projection.prune_synapses(post, pre)
        net.run(1.0)
        assert cells.r.tolist() == [[*expected, 0]]


@pytest.mark.parametrize(
    ("delay", "lags"), [(0.0, [1, 1]), (3.0, [3, 3]), (torch.tensor([[1.0], [4.0]]), [1, 4])]
)
def test_a_delay_holds_back_all_variables_of_the_sender(engine, delay, lags):
    clock, cells = Neuron(equations="v += 1; r = -v")(1), LINEAR(2)
    kind = Synapse(equations="v = pre.v; rate = pre.r", psp="100 * pre.v + pre.r")
    net, synapses = pair(clock, cells, engine, synapse=kind, delay=delay)
    net.run(9.0)
    assert cells.r.flatten().tolist() == [99 * (9 - lag) for lag in lags]
    assert synapses.v.flatten().tolist() == [10 - lag for lag in lags]
    assert synapses.rate.flatten().tolist() == [lag - 10 for lag in lags]


def test_a_delay_can_grow_during_a_run():
    clock, cells = Neuron(equations="v += 1; r = 0")(1), LINEAR(1)
    net, synapses = pair(clock, cells, synapse=Synapse(psp="pre.v"), delay=3.0)
    net.run(10.0)
    synapses.delay = 4.0
    for step in (11, 12):
        net.run(1.0)
        assert float(cells.r) == step - 4


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_coarse_variables_move_first_and_pool_whole_layers(engine, storage):
    kind = Synapse(
        parameters="eta = 1.0 : postsynaptic",
        equations="""
            w = theta + pre.r
            theta = eta * level : postsynaptic
            level = mean(pre.r) + 10 * max(post.r) : projection
        """,
    )
    pattern = FromMatrix(torch.tensor([[1.0, NAN], [2.0, NAN]]))
    options = dict(pattern=pattern, synapse=kind(eta=[1.0, 2.0]), storage=storage)
    net, synapses = pair(SOURCE(2, r=[1.0, 5.0]), LINEAR(2), engine, **options)
    net.run(1.0)
    assert synapses.dense().tolist() == [[24, 0], [47, 0]]
    assert float(synapses[1].eta) == 2


def test_each_projection_has_its_own_parameters_and_state():
    net = bio.Network()
    source, cells = net.add("in", SpikeTimes(1, [[0.0]])), net.add("cells", COUNTER(1))
    first = net.connect(source, cells, synapse=STP, name="first")
    first.U = 0.25
    second = net.connect(source, cells, synapse=STP, name="second")
    third = net.connect(source, cells, synapse=first.synapse, name="third")
    fourth = net.connect(source, cells, synapse=pickle.loads(pickle.dumps(STP(U=1.0))), name="4")
    net.run(2.0)
    assert [float(p.U) for p in (first, second, third, fourth)] == pytest.approx(
        [0.25, 0.4, 0.25, 1]
    )
    assert float(cells.total) == pytest.approx(1.9)
    with pytest.raises(AttributeError, match="belongs to each projection"):
        STP.U = 0.1


def test_the_text_can_give_the_first_weight():
    kind = Synapse(equations="dw/dt = 0 : init=0.25")
    assert float(Projection(1, 1, synapse=kind).weight) == 0.25
    assert float(Projection(1, 1, synapse=kind, weight=2.0).weight) == 2


BCM = Synapse(
    equations="""
        2 * dtheta/dt + theta = post.r : postsynaptic
        dw/dt = 0.01 * pre.r * (post.r - theta)
    """
)


def test_eval_stops_learning_but_not_short_term_dynamics(engine):
    net, synapses = pair(SOURCE(1, r=1.0), LINEAR(1), engine, synapse=BCM)
    net.run(2.0)
    learned = copy.deepcopy(net.state_dict())
    assert float(synapses.weight) > 1 and any(key.endswith("theta") for key in learned)
    net.eval().run(2.0)
    torch.testing.assert_close(net.state_dict(), learned, rtol=0, atol=0)

    kind, cells = Synapse(pre_spike="w += 1; x /= 2 : init=1; g_target += w * x"), COUNTER(1)
    pair(SpikeTimes(1, [[0.0, 1.0]]), cells, engine, synapse=kind)[0].eval().run(3.0)
    assert float(cells.total) == 0.75


def test_a_batch_learns_from_its_mean(engine):
    kind = Synapse(equations="w += pre.r")
    net, synapses = pair(RateSource(1), LeakyIntegrator(1), engine, synapse=kind)
    net.run(1.0, {"pre": torch.tensor([[1.0], [4.0]])}, batch_size=2)
    assert float(synapses.weight) == 3.5


def test_the_trainer_trains_a_network_whose_only_rule_is_text():
    # The delta rule: in the plus phase the receiver shows its target, and remembers its own answer.
    output = Neuron(equations="own = sum(exc); r = own")(2, role="target")
    delta = Synapse(equations="w += 0.2 * (post.r - post.own) * pre.r")
    net, _ = pair(SOURCE(2), output, synapse=delta, weight=0.0)
    data = {"pre": torch.eye(2), "post": 1 - torch.eye(2)}
    history = Trainer(net, schedule=AlphaCycle(2.0), progress=False).fit(data, epochs=6)
    assert (history["error"][0], history["error"][-1]) == (1, 0)
    static, _ = pair(SOURCE(2), LINEAR(2, role="target"), synapse=Synapse(psp="2 * w * pre.r"))
    with pytest.raises(ValueError, match="no learning rule"):
        Trainer(static).fit(data, epochs=1)


def test_gradients_pass_a_dynamic_synapse_even_where_the_sender_is_silent():
    synapses = Projection(2, 1, synapse=STP, weight=2.0)
    synapses.weight.requires_grad_()
    spikes = torch.tensor([[1.0, 0.0]], requires_grad=True)
    synapses(spikes).sum().backward()
    assert spikes.grad.tolist() == [pytest.approx([0.8, 0.8])]
    assert synapses.weight.grad.tolist() == [pytest.approx([0.4, 0.0])]


def test_backward_works_after_the_weights_have_learned():
    net, synapses = pair(
        SOURCE(1), LINEAR(1), "torch", synapse=Synapse("", "w += 1", psp="w * pre.r^2")
    )
    x = torch.tensor([[3.0]], dtype=torch.float64, requires_grad=True)
    sum(net({"pre": x})["post"].sum() for _ in range(2)).backward()
    assert (float(x.grad), float(synapses.weight)) == (6 * (1 + 2), 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dict(pre_spike="g_target = w"), r"only \+= and -="),
        (dict(pre_spike="g_target += w : max=1"), "'max' is not supported"),
        (dict(pre_spike="g_traget += w"), "Did you mean 'g_target'"),
        (dict(pre_spike="w += g_target"), "only be added to"),
        (dict(pre_spike="post.v += w"), "writing to post.v is not supported"),
        (dict(post_spike="g_target += w"), "predefined"),
        (dict(psp="w * pree.r"), "Did you mean 'pre.r'"),
        (dict(psp="sum(exc)"), "neuron's own"),
        (dict(psp="mean(w)"), "mean.pre.r"),
        (dict(equations="dx/dt = pre.r - x : event-driven"), "changes between spikes"),
        (dict(equations="dx/dt = -x : event-driven", psp="x"), "only at spikes"),
        (dict(equations="dx/dt = -x : event-driven; w += x"), "only at spikes"),
        (dict(equations="dw/dt = -w : event-driven"), "event-driven w"),
        (dict(equations="x = pre.r : postsynaptic"), "more values"),
        (dict(equations="x = 1 : postsynaptic", pre_spike="x += 1"), "at a spike"),
        (dict(equations="w = 1 : projection"), "on the weight"),
        (dict(pre_spike="g_target += w", operation="max"), "operation on spikes"),
        (dict(pre_axon_spike="g_target += w"), "pre_axon_spike is not supported"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(text, message):
    with pytest.raises(EquationError, match=message):
        Synapse(**text)


def test_a_synapse_is_checked_against_its_layers():
    net = bio.Network()
    rates = net.add("rates", Neuron(equations="level = sum(exc); r = level")(4))
    cells = net.add("cells", COUNTER(4))
    for sender, text, message in [
        (rates, dict(psp="pre.levle"), "(?s)Did you mean 'level'.*\\^"),
        (rates, dict(psp="post.r"), "rate_window"),
        (rates, dict(pre_spike="g_target += w"), "needs spikes"),
        (rates, dict(psp="t_pre"), "needs spikes"),
        (rates[:2], dict(psp="mean(pre.r)"), "only part of a layer"),
        (cells, dict(operation="max"), "operation on spikes"),
    ]:
        with pytest.raises(ValueError, match=message):
            net.connect(sender, cells, synapse=Synapse(**text))
    assert not net.projections


def test_a_synapse_reads_what_its_ends_get_at_a_target(engine):
    kind = Synapse(equations="dw/dt = 0.1 * (post.sum(dopa) - 0.5) * pre.r; heard = pre.sum(exc)")
    net, synapses = pair(LINEAR(2), LINEAR(3, targets="dopa"), engine, synapse=kind, weight=0.0)
    net.add("vta", SOURCE(1, r=2.0))
    net.connect("vta", "pre", weight=torch.tensor([[1.0], [2.0]]))
    net.connect("vta", "post", weight=torch.tensor([[0.0], [0.25], [1.0]]), target="dopa")
    net.run(5.0)
    expected = 5 * 0.1 * torch.outer(torch.tensor([-0.5, 0.0, 1.5]), torch.tensor([2.0, 4.0]))
    torch.testing.assert_close(synapses.dense(), expected.double())
    assert synapses.dense("heard").tolist() == [[[2, 4]] * 3]
    assert r"\Sigma_{\mathrm{dopa}}^{\mathrm{post}}" in kind._repr_latex_()


def test_a_sum_that_is_not_there_is_refused():
    kind = Synapse(psp="w * post.sum(dopa)")
    for post, cause in ((LINEAR(1), r"targets=\['dopa'\]"), (LeakyIntegrator(1), "from a Neuron")):
        with pytest.raises(EquationError, match=cause):
            pair(SOURCE(1), post, synapse=kind)
    with pytest.raises(EquationError, match=r"as in post.sum\(exc\)"):
        Synapse(psp="post.sum()")
    with pytest.raises(EquationError, match="in a synapse's"):
        Neuron(equations="r = post.sum(exc)")
