import math
import os
import signal
import statistics

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchbio as bio
from tests.catalogue import visible_state
from tests.small import SHORT, assert_same, network, refused
from torchbio.layers import LeabraLayer
from torchbio.training import (
    Checkpoint,
    EarlyStopping,
    Hook,
    LearningRate,
    Phase,
    Schedule,
    Trainer,
)
from validation.associator import epochs_to_zero

EVENTS = [name for name in vars(Hook) if name.startswith("on_")]


def hook(**methods):
    made = Hook()
    vars(made).update(methods)
    return made


def test_the_random_associator_learns_as_fast_as_in_emer_leabra(samples):
    data = bio.io.read_patterns(samples / "random_5x5_25.tsv")
    epochs = [epochs_to_zero(data, seed) for seed in range(1, 21)]
    assert max(epochs) < math.inf
    assert statistics.median(epochs) <= 37


def test_hooks_are_called_in_order_and_see_where_they_are(data, engine):
    seen = []

    def note(event):
        return lambda t: seen.append((event[3:], t.epoch, t.trial, t.phase, t.quarter, t.cycle))

    phases = [Phase("guess", 4, quarters=2), Phase("see", 1, targets=True)]
    trainer = Trainer(
        network(engine), [hook(**{e: note(e) for e in EVENTS})], schedule=Schedule(phases)
    )
    trainer.fit({name: x[:2] for name, x in data.items()}, epochs=2)
    quarter = ["quarter_start", "cycle_end", "cycle_end", "quarter_end"]
    trial = ["trial_start", "phase_start", *quarter * 2, "phase_end", "phase_start"]
    trial += ["quarter_start", "cycle_end", "quarter_end", "phase_end", "trial_end"]
    epoch = ["epoch_start", *trial * 2, "epoch_end"]
    assert [event for event, *_ in seen] == ["fit_start", *epoch * 2, "fit_end"]
    places = [("guess", 0, 0), ("guess", 0, 1), ("guess", 1, 2), ("guess", 1, 3), ("see", 2, 4)]
    expected = [("cycle_end", e, t, *place) for e in (0, 1) for t in (0, 1) for place in places]
    assert [entry for entry in seen if entry[0] == "cycle_end"] == expected


@pytest.mark.parametrize("event", ["on_trial_end", "on_quarter_end", "on_cycle_end"])
@pytest.mark.parametrize("batch_size", [1, 3])
def test_watching_changes_no_bit(data, event, batch_size):
    plain, watched = network(), network()
    history = Trainer(plain).fit(data, 2, batch_size=batch_size)
    reader = hook(**{event: lambda t: t.net["hidden"].act.sum()})
    trainer = Trainer(watched, [reader], progress=True)
    also = trainer.fit(data, 2, batch_size=batch_size, validation=data)
    assert_same(plain, watched)
    assert also["sse"] == history["sse"]
    assert len(also["val_error"]) == 2


@pytest.mark.parametrize("loader", [False, True])
def test_an_interrupted_run_resumes_bit_for_bit(data, engine, loader, tmp_path):
    if loader:
        data = DataLoader(TensorDataset(*data.values()), batch_size=2, shuffle=True)

    def trainer(seed, *more):
        hooks = [LearningRate({1: 0.5, 2: 0.1}), *more]
        return Trainer(network(engine, seed), hooks, schedule=SHORT)

    def interrupt(t):
        if (t.epoch, t.trial, t.quarter) == (1, 1, 1):
            os.kill(os.getpid(), signal.SIGINT)

    whole = trainer(1)
    history = whole.fit(data, 3, batch_size=2)
    with pytest.raises(KeyboardInterrupt):
        trainer(1, hook(on_quarter_end=interrupt), Checkpoint(tmp_path / "c.pt")).fit(
            data, 3, batch_size=2
        )
    resumed = trainer(2)
    bio.io.load_checkpoint(resumed, tmp_path / "c.pt")
    assert (resumed.epoch, resumed.trial) == (1, 2)
    assert resumed.fit(data, 3, batch_size=2, resume=True) == history
    assert_same(whole.net, resumed.net)
    assert len(resumed.fit(data, 1)["error"]) == 4


def test_ctrl_c_stops_a_fused_run_between_trials(data):
    many = {name: x.repeat(5000, 1, 1) for name, x in data.items()}
    trainer, twin = Trainer(network()), Trainer(network())
    trainer.step(data)
    twin.step(data)
    before = signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGINT))
    signal.setitimer(signal.ITIMER_REAL, 0.4)
    try:
        with pytest.raises(KeyboardInterrupt):
            trainer.fit(many, 10**6, shuffle=False)
    finally:
        signal.signal(signal.SIGALRM, before)
    done = trainer.epoch * 35000 + trainer.trial
    rows = torch.arange(done) % 7
    if done:
        twin.fit({name: x[rows] for name, x in data.items()}, shuffle=False)
        assert_same(trainer.net, twin.net)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("write", ["set_weight", "data", "rel"])
def test_a_write_in_the_middle_of_a_trial_counts_on_both_engines(data, write):
    def change(trainer):
        projection = trainer.net["input->hidden"]
        if trainer.quarter == 0 and write == "set_weight":
            projection.set_weight(projection.dense().flip(0))
        elif trainer.quarter == 0 and write == "data":
            projection.weight.data.mul_(0.9)
        elif trainer.quarter == 0:
            projection.rel = 0.5

    nets = [network(engine).double() for engine in ("torch", "fused", "fused")]
    for net, hooks in zip(nets, [[hook(on_quarter_end=change)]] * 2 + [[]], strict=True):
        Trainer(net, hooks, schedule=SHORT).step({name: x[0] for name, x in data.items()})
    torch.testing.assert_close(visible_state(nets[0]), visible_state(nets[1]), rtol=0, atol=1e-9)
    assert not torch.allclose(nets[1]["hidden"].ge, nets[2]["hidden"].ge)


def test_a_batch_of_equal_rows_learns_like_one_row(data, engine):
    one, four = network(engine).double(), network(engine).double()
    for row in range(2):
        Trainer(one, schedule=SHORT).step({name: x[row] for name, x in data.items()})
        Trainer(four, schedule=SHORT).step({name: x[[row] * 4] for name, x in data.items()})
    torch.testing.assert_close(one.state_dict(), four.state_dict(), rtol=0, atol=1e-10)


def test_a_new_batch_size_loses_no_row_and_nothing_pending(data):
    sizes = []
    counter = hook(on_trial_end=lambda t: sizes.append(len(t.net["hidden"].act)))
    Trainer(network(), [counter]).fit(data, batch_size=3)
    assert sizes == [3, 3, 1]
    nets = [network(), network()]
    for net, rows in zip(nets, (3, 2), strict=True):
        Trainer(net).step({name: x[:3] for name, x in data.items()})
        Trainer(net).step({name: x[:rows] for name, x in data.items()})
    torch.testing.assert_close(nets[0]["hidden"].avg_l, nets[1]["hidden"].avg_l)


def test_every_form_of_data_trains_alike(data):
    pairs = TensorDataset(*data.values())
    rows = [{"INPUT": x.flatten(), "Output": y, "note": "text"} for x, y in pairs]
    nets = []
    for form in (data, tuple(data.values()), pairs, DataLoader(pairs, 2), rows):
        nets.append(network())
        Trainer(nets[-1]).fit(form, 2, batch_size=2, shuffle=False)
        assert_same(nets[0], nets[-1])


@pytest.mark.parametrize("shape", [(3,), (3, 4)])
def test_labels_drive_a_layer_of_classes(data, shape):
    labels = torch.tensor([0, 1, 2, 0, 1, 2, 0])
    trainer = Trainer(network(output=shape))
    history = trainer.fit(
        {"input": data["input"], "output": labels}, 60, validation=(data["input"], labels)
    )
    assert history["val_accuracy"][-1] == 1
    answers = trainer.predict({"input": data["input"]})["output"]
    assert torch.equal(answers.reshape(7, 3, -1).sum(2).argmax(1), labels)
    assert trainer.predict({"input": data["input"][0]})["hidden"].shape == (4, 5)


def test_testing_leaves_no_trace_but_a_test_trial_does(data):
    net = network()
    trainer = Trainer(net)
    trainer.fit(data)
    before, act = visible_state(net), net["hidden"].act
    assert trainer.evaluate(data, batch_size=4).keys() == {"error", "sse"}
    trainer.predict(data)
    torch.testing.assert_close(visible_state(net), before, rtol=0, atol=0)
    assert net["hidden"].act is act
    assert net.training
    trainer.step({name: x[3] for name, x in data.items()}, learn=False)
    changed = {
        key for key, value in visible_state(net).items() if not torch.equal(value, before[key])
    }
    assert "layers.hidden.act_m" in changed
    assert not any("weight" in key or "avg_l" in key for key in changed)


def test_a_hook_may_evaluate_in_the_middle_of_a_trial(data):
    plain, watched = network(), network()
    Trainer(plain).fit(data)
    Trainer(watched, [hook(on_phase_end=lambda t: t.evaluate(data, batch_size=2))]).fit(data)
    assert_same(plain, watched)


def test_a_role_can_change_between_trials(data):
    def swap(trainer):
        trainer.net["output"].role = "input" if trainer.trial % 2 else "target"

    clamped = []
    note = hook(
        on_trial_start=swap,
        on_trial_end=lambda t: clamped.append(float(t.net["output"].act_m.max())),
    )
    Trainer(network(), [note]).fit(data)
    assert [x == pytest.approx(0.95, abs=1e-6) for x in clamped] == [n % 2 == 1 for n in range(7)]


def test_early_stopping_and_schedules(data):
    rates = []
    note = hook(on_epoch_end=lambda t: rates.append(float(t.net["hidden->output"].lr)))
    trainer = Trainer(network(), [LearningRate({2: 0.5}), EarlyStopping(goal=0, patience=2), note])
    errors = trainer.fit(data, 200)["error"]
    assert errors[-2:] == [0, 0]
    assert errors[-3] > 0
    assert rates[:4] == pytest.approx([0.04, 0.04, 0.02, 0.02])
    stuck = Trainer(network(), [LearningRate(lambda epoch: 0.0), EarlyStopping(patience=3)])
    assert len(stuck.fit(data, 200)["error"]) == 4


def with_nan(x):
    x = x.clone()
    x[-1, 2, 3] = math.nan
    return x


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: {"input": x.flatten(1)[:, :24], "output": y}, r"input.*\(7, 24\).*\(5, 5\)"),
        (lambda x, y: {"inptu": x, "output": y}, "'input'.*inptu"),
        (lambda x, y: {"input": x, "outptu": y}, "'output'.*outptu"),
        (lambda x, y: {"input": x, "output": with_nan(y)}, r"output.*NaN.*\(6, 2, 3\)"),
        (lambda x, y: DataLoader(TensorDataset(with_nan(x), y)), "input.*NaN"),
        (lambda x, y: {"input": x[:0], "output": y[:0]}, "empty"),
        (lambda x, y: DataLoader(TensorDataset(x[:0], y[:0])), "empty"),
        (lambda x, y: {}, "empty"),
        (lambda x, y: {"input": x, "output": y[:3]}, "different numbers of rows"),
        (lambda x, y: {"input": x, "output": torch.arange(7)}, "labels run from 0 to 6"),
    ],
)
def test_bad_data_is_named_and_changes_nothing(data, spoil, message):
    trainer = Trainer(network())
    trainer.fit(data)
    with refused(trainer.net, ValueError, message):
        trainer.fit(spoil(*data.values()), shuffle=False)
    assert len(trainer.history["error"]) == 1


def test_a_rule_for_the_biases_is_enough_to_train(data):
    net = bio.Network()
    net.add("input", LeabraLayer((5, 5), role="input"))
    output = net.add("output", LeabraLayer((5, 5), role="target", bias_rule=True))
    net.connect("input", "output")
    Trainer(net).fit(data)
    assert output.bias.any()


def test_a_network_without_a_rule_cannot_train_but_can_predict(data):
    net = bio.Network()
    net.add("input", LeabraLayer((5, 5), role="input"))
    net.add("output", LeabraLayer((5, 5), role="target"))
    net.connect("input", "output")
    with refused(net, ValueError, "no learning rule"):
        Trainer(net).fit(data)
    assert Trainer(net).predict(data)["output"].shape == (7, 5, 5)


def test_a_misspelt_hook_method_is_refused():
    class Typo(Hook):
        def on_epoch_ends(self, trainer):
            pass

    with pytest.raises(AttributeError, match="Did you mean 'on_epoch_end'"):
        Trainer(network(), [Typo()])
