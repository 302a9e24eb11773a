"""The GPU's path, as far as a CPU can show it: whole graphs, fixed addresses, no recompiling."""

import functools
import shutil

import pytest
import torch
import torch._inductor.compile_fx
from torch import nn

import torchbio as bio
from tests.catalogue import CASES, visible_state
from tests.small import SHORT
from torchbio.layers import LIF
from torchbio.training import Trainer


@pytest.fixture
def graphs(monkeypatch):
    """Every graph that is compiled, each run as it stands."""
    seen = []

    def backend(graph, inputs, **_):
        seen.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    yield seen
    torch.compiler.reset()


def written_inputs(graph):
    """A CUDA graph may write only to inputs that torch takes to be at a fixed address."""
    for node in graph.graph.nodes:
        if (
            node.op == "call_method"
            and node.target.endswith("_")
            and node.args[0].op == "placeholder"
        ):
            yield node.args[0]


@pytest.mark.parametrize("name", CASES)
def test_a_whole_step_is_one_graph_that_cuda_could_replay(name, graphs, device):
    case = CASES[name]
    net, plain = case.build("torch").to(device), case.build("torch").to(device)
    net._compile, net._runner_cache = True, None
    for each in (net, plain):
        each(case.inputs(each, 2))
    addresses = [tensor.data_ptr() for tensor in (*net.buffers(), *net.parameters())]
    for each in (net, plain):
        each.run(3 * case.dt, case.inputs(each, 2, seed=1))
    torch.testing.assert_close(visible_state(net), visible_state(plain))
    if any(projection.growth is not None for projection in net.projections.values()):
        assert not graphs  # Its shapes change, so it stays eager.
        return
    assert addresses == [tensor.data_ptr() for tensor in (*net.buffers(), *net.parameters())]
    (graph,) = graphs
    written = list(written_inputs(graph))
    assert written
    assert all(node.meta["tensor_dict"].get("_dynamo_static_input_type") for node in written)


def test_later_trials_and_other_constants_compile_nothing(graphs):
    net = bio.Network(seed=1, compile=True)
    net.add("input", bio.layers.LeabraLayer(4, role="input"))
    net.add("output", bio.layers.LeabraLayer(4, role="target"))
    net.connect("input", "output", rule=bio.learning.XCAL())
    data, trainer = {"input": torch.eye(4), "output": torch.eye(4)}, Trainer(net, schedule=SHORT)
    record = net.record("output")
    trainer.fit(data)
    net["output"].inhibition.gi = 1.5
    trainer.fit(data)
    assert (len(graphs), net.engine_used, len(record)) == (2, "torch", 8 * 12)


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_a_step_that_inductor_compiled_gives_the_eager_numbers(device, monkeypatch):
    compiled, real = [], torch._inductor.compile_fx.compile_fx

    def counted(*args, **options):
        compiled.append(args[0])
        return real(*args, **options)

    def run(**options):
        net = bio.Network(seed=1, **options).to(device, torch.float64)
        net.add("input", LIF(4, role="input"))
        net.add("cells", LIF(3, refractory=2.0))
        net.connect("input", "cells", weight=0.4, delay=3.0, rule=bio.learning.STDP())
        net.run(30.0, torch.linspace(0.2, 0.9, 8).reshape(2, 4))
        return visible_state(net)

    monkeypatch.setattr(torch._inductor.compile_fx, "compile_fx", counted)
    torch.compiler.reset()
    found, expected = run(compile=True), run(engine="torch")
    torch.compiler.reset()
    assert compiled and (expected["projections.input->cells.weight"] != 0.4).all()
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-12)


def test_modules_compile_whole_with_gradients(graphs):
    net = bio.Network(seed=1)
    net.add("cells", LIF(3, role="input"))
    model = bio.Unroll(nn.Sequential(nn.Linear(2, 3), LIF(3), net))
    x, found = torch.rand(3, 2, 2) * 4, []
    for run in (torch.compile(model, fullgraph=True), model):
        y = run(x)["cells"]
        found.append((y, torch.autograd.grad(y.sum(), list(model.parameters()))))
    torch.testing.assert_close(*found)
    assert len(graphs) == 1


@pytest.mark.parametrize("name", CASES)
def test_autocast_leaves_the_state_in_its_type(name):
    case = CASES[name]
    net = case.build("torch", torch.float32)
    with torch.autocast("cpu"):
        for _ in range(2):
            outputs = net({k: x.requires_grad_() for k, x in case.inputs(net, 2).items()})
    tensors = (*outputs.values(), *net.buffers(), *net.parameters())
    assert {t.dtype for t in tensors if t.is_floating_point()} == {torch.float32}
