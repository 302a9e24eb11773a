"""All of the library on a device that refuses the CPU's tensors and float64, moved or as the default."""

import json

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.distributions import Uniform
from torch.utils.data import TensorDataset

import torchbio as bio
from tests.catalogue import CASES, visible_state
from tests.devices import assert_as_on_cpu, gpu, other_device
from tests.small import network
from torchbio import analysis, io, models, plot
from torchbio._cli import main
from torchbio.layers import LIF, Poisson, SpikeTimes
from torchbio.learning import STDP
from torchbio.synapses import DynamicSynapse, FixedProbability, FromMatrix
from torchbio.training import AlphaCycle, LearningRate, Phase, Schedule, TensorBoard, Trainer

BRIEF = AlphaCycle(1)
either_way = pytest.mark.parametrize("default", [False, True], ids=["moved", "default"])


@either_way
@pytest.mark.parametrize("name", CASES)
def test_the_catalogue_gives_the_numbers_of_the_cpu(name, default):
    case = CASES[name]
    shown = case.inputs(case.build(), 2)

    def experiment(device):
        net = case.build("torch", torch.float32).to(device)
        if case.trials:
            schedule = BRIEF if case.schedule == AlphaCycle(3) else case.schedule
            trainer = Trainer(net, schedule=schedule, unfed=list(net.layers))
            trainer.step(shown, learn=any(p._learns for p in net.projections.values()))
        else:
            net.run(min(case.steps, 6) * case.dt, shown, batch_size=2)
        return visible_state(net)

    assert_as_on_cpu(experiment, default=default)


def fitted(net, data, device, schedule=BRIEF):
    trainer = Trainer(net.to(device), schedule=schedule)
    history = trainer.fit({name: column[:2] for name, column in data.items()}, batch_size=2)
    return history, visible_state(net)


def conditioned(make):
    data = lambda: models.conditioning("A+", steps=4, onset=1, delay=1, probability=0.5, seed=1)  # noqa: E731
    return lambda device: fitted(make(steps=4, seed=1, engine="torch"), data(), device)


def deep_leabra(device):
    net, data = models.deep_leabra(seed=1, engine="torch"), models.reber(1, seed=1)
    legal = models.predicts_legally(data["input"].to(device), data["legal"])
    return fitted(net, data, device), legal


def hippocampus(device):
    net = models.hippocampus(dg=(4, 4), ca3=(4, 4), ca1_pool=(2, 2), seed=1, engine="torch")
    data = models.ab_ac(2, seed=1)
    cue, whole = data["test_ab"].values()
    recalled = models.recalled(whole.to(device), cue, whole.cpu().double())
    return fitted(net, data["train_ab"], device, models.ThetaCycle(1)), recalled


def pbwm(device):
    net, data = models.pbwm(seed=1, engine="torch"), models.store_ignore_recall(4, seed=1)
    return fitted(net, data, device), models.one_two_ax(4, seed=1)["input"]


def developing(device):
    net = models.DevelopingNetwork((3, 4), seed=1, engine="torch").to(device)
    net.add_sensor("eye", (1.0, 1.0), lambda *_: np.ones(2), size=2)
    net.add_output("hand", nodes=[3, 4])
    history = net.develop(3)
    plot.space(net, ax=Figure().add_subplot())
    plot.growth(history, ax=Figure().add_subplot())
    net.wire({(0, 1): -0.5})
    net.prime()
    return history, net.centres, visible_state(net)


def diehl_cook(device):
    model = models.DiehlCookNetwork((4, 4), 3, classes=2, rate=900.0, seed=1).to(device)
    model.trainer.schedule = Schedule([Phase("show", 2.0)])
    model.fit(np.eye(16)[:1] + 1)
    model.label(np.eye(16)[:1] + 1, [1])
    return visible_state(model)


def echo_state(device):
    x, y = models.narma10(12, seed=1)
    with torch.device("cpu"):  # It starts in float64.
        model = models.EchoStateNetwork(size=8, density=0.5, ridge=1.0, seed=1)
    model.to(device or torch.get_default_device(), torch.float32).fit(x, y, washout=2)
    answers = model.fit_online(x[:3].numpy(), y[:3]), model(models.mackey_glass(3, seed=1))
    assert {a.device for a in answers} == {model.readout["output"].r.device}
    return answers


def feedback_neuron(device):
    net = models.FeedbackNeuron.chattering(seed=1).to(device)
    net.run(4.0, {"input": np.ones(1)})
    return visible_state(net)


def miconi(device):
    model = models.MiconiNetwork(size=8, response=2, warm_up=1, seed=1).to(device)
    stimuli, target, kind = models.delayed_non_match(stimulus=1, delay=1, duration=4)[1]
    targets = (target, torch.ones(2).to(device), np.ones(2))
    errors = [model.trial(stimuli, each, kind) for each in targets]
    assert model(stimuli).device == model.expected.device
    return errors, visible_state(model)


MODELS = {
    "DevelopingNetwork": developing,
    "DiehlCookNetwork": diehl_cook,
    "EchoStateNetwork": echo_state,
    "FeedbackNeuron": feedback_neuron,
    "MiconiNetwork": miconi,
    "deep_leabra": deep_leabra,
    "hippocampus": hippocampus,
    "pbwm": pbwm,
    "pvlv": conditioned(models.pvlv),
    "td": conditioned(models.td),
}


@either_way
@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_the_numbers_of_the_cpu(name, default):
    assert_as_on_cpu(MODELS[name], default=default)


def test_a_model_in_float64_is_made_on_the_default_device():
    with other_device(float64=True) as plain, plain.device:
        model, series = models.EchoStateNetwork(size=8, density=0.5), models.mackey_glass(3)
        assert (model(series) - series).device == plain.device


def spiking(device, storage="sparse"):
    net = bio.Network(seed=1, engine="torch").to(device)
    noise, cells = net.add("noise", Poisson(6, rate=600.0)), net.add("cells", LIF((2, 3)))
    net.add("timed", SpikeTimes(2, [[1.0], [2.0, 3.0]]))
    options = {"weight": Uniform(0.5, 0.9), "storage": storage}
    net.connect(noise, cells, FixedProbability(0.5), rule=STDP(), name="drive", **options)
    pattern = FromMatrix(torch.ones(3, 2, dtype=torch.bool).to(device))
    net.connect(noise[[4, 1]], cells[1], pattern, delay=2.0, **options)
    return net


@either_way
@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_views_lesions_and_synapses_are_set_from_any_kind_of_value(storage, default):
    def experiment(device):
        net = spiking(device, storage)
        cells, drive = net["cells"], net["drive"]
        cells[0].v, cells[:, torch.tensor([2]).to(device)].tau = 0.5, np.array([[4.0], [5.0]])
        cells[1, :2].v = torch.ones(2).to(device) / 4
        cells.lesion(share=0.3)
        net["noise"].lesion([1])
        net["timed"].times = [[2.0], torch.ones(1).to(device)]
        for weight in (0.7, np.full(drive.size, 0.6), np.full((6, 6), 0.8), 2 * drive.dense()):
            drive.set_weight(weight)
        drive[1].weight = 0.25
        post, pre = (index[:2] for index in drive.indices())
        drive.prune_synapses(post, pre)
        drive.create_synapses(post, pre, Uniform(0.1, 0.2))
        drive.prune_synapses(drive.dense() == 0.25)
        net.run(3.0)
        return visible_state(net), net["timed"].times, drive[2].senders, cells[0].tau

    assert_as_on_cpu(experiment, default=default)


@either_way
def test_recordings_are_read_plotted_and_logged(default, tmp_path):
    def experiment(device):
        net = spiking(device)
        folder = tmp_path / str(device)
        record = net.record("cells", "spike", "v", path=folder / "record")
        net.run(6.0)
        for draw in (plot.raster, plot.traces, plot.rates):
            draw(record, units=torch.tensor([2, 0]).to(device), ax=Figure().add_subplot())
        for draw in (plot.weights, plot.receptive_fields):
            draw(net["drive"], ax=Figure().add_subplot())
        plot.activity(net["cells"], ax=Figure().add_subplot())
        board = TensorBoard(folder)
        board.log(net, 0), board.log(record, 0), board.close()
        a, b = (train.float().to(device) for train in record.spike_times()[:2])
        distances = analysis.van_rossum(a, b), analysis.victor_purpura(a, b)
        saved = io.read_recording(folder / "record")
        return saved["spike"], record["v"], record.times, record.rates(), distances

    assert_as_on_cpu(experiment, default=default)


@either_way
def test_training_takes_numpy_data_and_keeps_its_files(default, tmp_path):
    def experiment(device):
        net = network("torch", output=(3,)).to(device)
        trainer = Trainer(net, [LearningRate({0: 0.5})], schedule=BRIEF)
        history = trainer.fit({"input": np.eye(25)[:3], "output": np.arange(3)}, batch_size=2)
        x = torch.eye(25)[:2].to(device)
        metrics = trainer.evaluate(TensorDataset(x, torch.arange(2).to(device)), batch_size=2)
        responses = trainer.predict([{"input": row} for row in np.eye(25)[:2]], batch_size=2)
        io.save_checkpoint(trainer, tmp_path / "run.pt")
        io.load_checkpoint(trainer, tmp_path / "run.pt")
        io.write_weights(net, tmp_path / "net.wts.json")
        io.load_weights(net, tmp_path / "net.wts.json")
        io.write_patterns({"input": x}, tmp_path / "rows.tsv")
        rows = io.read_patterns(tmp_path / "rows.tsv")["input"]
        return history, metrics, responses, rows, visible_state(net)

    assert_as_on_cpu(experiment, default=default)


@either_way
def test_a_dynamic_synapse_is_analysed_in_float64_all_the_same(default):
    def experiment(device):
        synapse = DynamicSynapse(2, delta_f=0.3, n_max=10.0, model="linear").to(device)
        synapse(torch.ones(1, 2).to(device))
        return synapse.efficacy_ratio(3.0), synapse.steady_state(torch.ones(1).to(device))

    assert_as_on_cpu(experiment, default=default)


@either_way
def test_a_model_is_converted_to_spikes_and_to_nir(default):
    pytest.importorskip("nir")

    def experiment(device):
        model = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2)).to(device)
        converted = bio.to_spiking(model, np.eye(3), reset="zero")
        again = io.from_nir(io.to_nir(converted)).to(device)
        return bio.Unroll(again, engine="torch")(torch.ones(3, 1, 3).to(device))

    assert_as_on_cpu(experiment, default=default)


def test_a_network_on_the_cpu_stays_there_under_a_default_device():
    def run():
        record = net.record("cells", "spike")
        net.run(5.0, batch_size=2)
        return record["spike"]

    net = spiking("cpu")
    net.engine = "fused"
    with other_device() as plain, plain.device:
        found = run()
    net = spiking("cpu")
    assert found.any() and torch.equal(found, run())


def test_the_command_line_trains_on_the_device(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchbio.training._trainer.AlphaCycle", lambda: AlphaCycle(2))
    io.write_patterns({"input": torch.eye(4)[:2], "output": torch.eye(4)[2:]}, tmp_path / "a.tsv")

    def train(device):
        options = ["--epochs", "1", "--logdir", str(tmp_path), "--device", str(device), "--json"]
        assert main(["train", str(tmp_path / "a.tsv"), *options]) == 0
        return json.loads(capsys.readouterr().out.splitlines()[-1])["sse"]

    assert_as_on_cpu(train, default=False)


def test_sums_on_cuda_use_no_atomics_forward_or_backward():
    def gradient(device):
        net = spiking(device)
        net.add("rates", bio.layers.LeakyIntegrator(3, tau=2.0))
        loop = net.connect("rates", "rates", FixedProbability(0.7), weight=0.3, storage="sparse")
        net.run(14.0, {"rates": torch.ones(2, 3)})
        loop.weight.requires_grad_()
        net.run(14.0, {"rates": torch.ones(2, 3)})
        net["rates"].r.sum().backward()
        return loop.weight.grad.cpu(), net["cells"].v.cpu()

    with gpu() as emulated:
        found, used = gradient(emulated.device), set(emulated.counts.operations)
    torch.testing.assert_close(found, gradient("cpu"))
    assert not used & {"index_add", "index_add_", "scatter_add", "scatter_add_"}
