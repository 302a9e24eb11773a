import copy
import os

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import torchbio as bio
from torchbio.layers import IF, Integrator


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def mean_output(snn, x, steps=1000):
    return bio.Unroll(snn)(x.expand(steps, *x.shape)).mean(0)


def assert_approaches(snn, x, expected):
    error = (mean_output(snn, x) - expected).abs().max()
    assert error < 0.02 * expected.std(0).max()


def seasoned(model, x):
    """With batch norms that are far from the identity."""
    for norm in (m for m in model.modules() if hasattr(m, "running_mean")):
        norm.momentum = 1.0
        nn.init.uniform_(norm.weight, -2, 2)
        nn.init.normal_(norm.bias)
    model(x)
    return model.eval()


class Functional(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.middle, self.out = nn.Conv2d(2, 4, 3), nn.Linear(36, 8), nn.Linear(8, 3)

    def forward(self, x):
        x = functional.relu(functional.max_pool2d(self.conv(x), 2))
        x = functional.dropout(x.view(x.size(0), -1), 0.5, self.training)
        return self.out(self.middle(x).relu())


class Calls(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.linear = function, nn.Linear(4, 4)

    def forward(self, x):
        return self.function(self.linear(x).relu(), x)


MODELS = {
    "convolutions": lambda: nn.Sequential(
        nn.Sequential(nn.Conv2d(2, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4), nn.ReLU(True)),
        *(nn.MaxPool2d(3, 2, 1), nn.Conv2d(4, 6, 2, groups=2), nn.ReLU(), nn.AvgPool2d(2, 1)),
        *(nn.Flatten(), nn.Dropout(), nn.Linear(24, 3)),
    ),
    "norms that cannot be folded": lambda: nn.Sequential(
        *(nn.BatchNorm2d(2), nn.Conv2d(2, 4, 3), nn.ReLU(), nn.BatchNorm2d(4), nn.MaxPool2d(2)),
        *(nn.Conv2d(4, 4, 3, padding=1), nn.ReLU(), nn.AdaptiveAvgPool2d(1)),
    ),
    "a ReLU first and last": lambda: nn.Sequential(
        *(nn.ReLU(True), nn.Flatten(), nn.utils.parametrizations.weight_norm(nn.Linear(128, 5))),
        *(nn.BatchNorm1d(5), nn.ReLU()),
    ),
    "functions": Functional,
    "a mean over places": lambda: nn.Sequential(
        nn.AvgPool2d(2), Calls(lambda y, _: y.mean((2, 3)).unsqueeze(1))
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_mean_output_approaches_that_of_the_source(name):
    x = 5 * torch.randn(6, 2, 8, 8) + 3 * torch.randn(6, 2, 1, 1)
    model = seasoned(MODELS[name](), x.clone()).train()
    before, data = copy.deepcopy(model.state_dict()), x.clone()
    snn = bio.to_spiking(model, data, percentile=100)
    assert model.training and torch.equal(data, x)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert_approaches(snn, x, model.eval()(x.clone()).detach())


def test_only_spikes_pass_between_layers_and_through_max_pooling():
    x = torch.randn(4, 2, 8, 8)
    snn = bio.to_spiking(seasoned(MODELS["convolutions"](), x), x)
    second = [n for n, m in enumerate(snn) if isinstance(m, nn.Conv2d)][1]
    assert bio.Unroll(snn[:second])(x.expand(20, *x.shape)).unique().tolist() == [0, 1]
    assert not any(isinstance(m, nn.ReLU | nn.BatchNorm2d | nn.Dropout) for m in snn)


@pytest.mark.parametrize("percentile", [50.0, 99.0, 100.0])
def test_the_percentile_of_the_positive_activations_is_one_spike_per_step(percentile):
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.ReLU()).double()
    nn.init.ones_(model[0].weight)
    x = torch.linspace(-100, 100, 2001)[:, None]
    pairs = TensorDataset(x, x)
    for data in (x, x.numpy(), pairs, DataLoader(pairs, 300), iter(x.split(7))):
        snn = bio.to_spiking(model, data, percentile=percentile)
        assert float(1 / snn[0].weight) == pytest.approx(percentile, rel=0.003)
        assert snn[0].weight.dtype == snn[1].v.dtype == torch.float64


def test_a_converted_network_can_be_fine_tuned():
    x = torch.randn(4, 2, 8, 8)
    snn = bio.to_spiking(seasoned(MODELS["convolutions"](), x), x).requires_grad_()
    mean_output(snn, x, 6).square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in snn.parameters())


@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_cells_without_a_leak_follow_their_closed_forms(dt):
    current = torch.tensor([-1.0, 0.13, 0.77]).expand(round(100 / dt), 1, 3)
    counts = bio.Unroll(IF(3, threshold=3.0, gain=2.0, reset="subtract"), dt)(current).sum(0)
    assert counts.tolist() == [[0, 26 // 3, 154 // 3]]
    total = bio.Unroll(Integrator(3, gain=2.0), dt)(current)[-1]
    torch.testing.assert_close(total, 200 * current[0], rtol=1e-4, atol=0)


def hooked():
    model = nn.Sequential(nn.Linear(4, 4), nn.ReLU())
    model[0].register_forward_hook(lambda module, args, y: y + 1)
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Sequential(nn.Linear(4, 4), nn.Tanh()), r"Tanh \(1\) is not supported"),
        (lambda: nn.Sequential(nn.LeakyReLU()), "LeakyReLU"),
        (lambda: nn.Sequential(nn.Softmax(1), nn.ReLU()), "Softmax"),
        (lambda: nn.Sequential(nn.GRU(4, 4)), "GRU"),
        (lambda: nn.BatchNorm1d(4, track_running_stats=False), "without running statistics"),
        (lambda: nn.Linear(4, 4), "no ReLU"),
        (lambda: Calls(lambda y, x: torch.sigmoid(y)), "the function sigmoid"),
        (lambda: Calls(lambda y, x: torch.cat([y, x], 1)), "the function cat"),
        (lambda: Calls(lambda y, x: y + x), "a sum of two paths"),
        (lambda: Calls(lambda y, x: y.sum()), "the function sum"),
        (lambda: Calls(lambda y, x: (y, x)), "one tensor"),
        (lambda: Calls(lambda y, x: y if y.sum() > 0 else x), "cannot follow"),
        (hooked, "hooks"),
    ],
)
def test_what_does_not_convert_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        bio.to_spiking(make(), torch.randn(5, 4))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (torch.empty(0, 4), "no rows"),
        (torch.ones(4), r"\[rows, ...\]"),
        (-torch.ones(3, 4), "never active"),
        (torch.full((3, 4), torch.nan), "not finite"),
        ([torch.ones(3, 4), torch.full((3, 4), torch.inf)], "not finite"),
    ],
)
def test_unusable_data_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        bio.to_spiking(nn.ReLU(), data)


@pytest.fixture(scope="module")
def keras(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KERAS_BACKEND", "torch")
        patch.setenv("KERAS_HOME", os.fspath(tmp_path_factory.mktemp("keras")))
        keras = pytest.importorskip("keras")
    keras.utils.set_random_seed(0)
    return keras


def test_a_keras_classifier_converts_to_its_logits(keras):
    layers = keras.layers
    model = keras.Sequential(
        [
            keras.Input((10, 9, 2)),
            layers.Rescaling(0.5, 0.1),
            layers.Conv2D(4, 3, strides=2, padding="same"),
            layers.BatchNormalization(momentum=0.0),
            layers.ReLU(),
            layers.MaxPooling2D(2, padding="same"),
            layers.Conv2D(5, 2, activation="relu", bias_initializer="random_normal"),
            layers.Flatten(),
            layers.Dropout(0.5),
            layers.Dense(3, activation="softmax"),
        ]
    )
    x = torch.randn(6, 10, 9, 2)
    model(x, training=True)
    with pytest.warns(UserWarning, match="final Softmax is left out"):
        snn = bio.to_spiking(model, x.numpy(), percentile=100)
    model.layers[-1].activation = keras.activations.linear
    assert_approaches(snn, x, model(x).detach())


def test_a_functional_keras_model_converts_and_other_layers_are_named(keras):
    layers, x = keras.layers, torch.randn(6, 9, 2)
    start = keras.Input((9, 2))
    y = layers.Conv1D(4, 3, padding="causal", activation="relu")(start)
    y = layers.GlobalAveragePooling1D()(layers.AveragePooling1D(2)(y))
    model = keras.Model(start, layers.Dense(2)(y))
    assert_approaches(bio.to_spiking(model, x, percentile=100), x, model(x).detach())
    for end, name in (
        (layers.Dense(2, activation="tanh")(y), "tanh of Dense"),
        (layers.Add()([y, y]), "Add"),
        (layers.ReLU(max_value=6.0)(y), "ReLU"),
    ):
        with pytest.raises(ValueError, match=name):
            bio.to_spiking(keras.Model(start, end), x)
