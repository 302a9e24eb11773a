"""Torch's tools on chains of cells, and what is refused. ``contracts`` tries them on every part."""

import copy
import importlib
import pickle
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn
from torch.func import functional_call, grad, jvp, vmap
from torch.nn.utils import parametrize, prune
from torch.utils.checkpoint import checkpoint

import torchbio as bio
from tests.catalogue import CASES
from torchbio._core import modes
from torchbio.layers import LIF, LeabraLayer, LeakyIntegrator, RateSource
from torchbio.learning import Hebb

same = torch.testing.assert_close


def chain(**options):
    return nn.Sequential(nn.Linear(4, 6), LIF(6, **options), nn.Linear(6, 4)).double()


def inputs(*shape):
    return 3 * torch.rand(*shape, 4, dtype=torch.float64)


def network(engine="auto", **options):
    net = bio.Network(seed=1, engine=engine).double()
    net.add("input", RateSource(4))
    net.add("cells", LeakyIntegrator(3))
    net.connect("input", "cells", **{"weight": torch.rand(3, 4), **options})
    return net


class Recurrent(nn.Module):
    """It reads the cell's state before it calls the cell, and returns state."""

    def __init__(self):
        super().__init__()
        self.back, self.cell = nn.Linear(4, 4), LIF(4, noise=0.2)

    def forward(self, x):
        before = self.cell.v
        self.cell(x + self.back(self.cell.spike))
        return before.expand_as(x), self.cell.v


def _rank(rank, folder):
    patience = timedelta(seconds=30)
    distributed.init_process_group("gloo", f"file://{folder}/store", patience, 2, rank)
    outputs = {}
    for name, case in CASES.items():
        step = case.build().eval()
        step.register_parameter("anchor", nn.Parameter(torch.ones(())))
        shared = nn.parallel.DistributedDataParallel(bio.Unroll(step, reset=False))
        alone, first = copy.deepcopy(shared.module), next(iter(step.layers))
        for seed in range(2):
            x = case.inputs(step, 2 + rank, seed) or {first: torch.zeros(2, *step[first].shape)}
            x = {key: value.expand(2, *value.shape) for key, value in x.items()}
            same(shared(x), alone(x), msg=name)
            step.anchor.backward()
    torch.manual_seed(0)
    step = nn.Sequential(nn.Linear(4, 99, bias=False), LeakyIntegrator(99, tau=1.0, noise=1.0))
    shared = nn.parallel.DistributedDataParallel(bio.Unroll(step.append(nn.BatchNorm1d(99)).eval()))
    step[2].running_mean.fill_(rank)
    outputs["noise"] = shared(torch.zeros(20, 3, 4)).detach()
    outputs["mean"] = step[2].running_mean
    with pytest.warns(UserWarning, match="local rule"):
        nn.parallel.DistributedDataParallel(network(rule=Hebb()).requires_grad_())
    torch.save(outputs, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


def test_each_rank_keeps_its_own_state_and_noise_but_shares_a_batch_norm(tmp_path):
    torch.multiprocessing.start_processes(_rank, (tmp_path,), nprocs=2, start_method="spawn")
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    noise = torch.stack([first["noise"].flatten(), second["noise"].flatten()])
    assert abs(torch.corrcoef(noise)[0, 1]) < 0.06
    assert not second["mean"].any()


@pytest.mark.parametrize("private_api", [True, False])
@pytest.mark.parametrize("make", [lambda: chain(noise=0.3), lambda: Recurrent().double()])
def test_checkpointed_chunks_have_the_gradient_of_the_whole(engine, make, private_api, monkeypatch):
    if not private_api:
        monkeypatch.setattr(modes, "_outside_functions", lambda: False)
    model, chunks = bio.Unroll(make(), reset=False, engine=engine), inputs(3, 5, 2)
    twin = copy.deepcopy(model)
    sum(checkpoint(model, x, use_reentrant=False)[-1].sum() for x in chunks).backward()
    sum(twin(x)[-1].sum() for x in chunks).backward()
    same([p.grad for p in model.parameters()], [p.grad for p in twin.parameters()])
    same(model(chunks[0]), twin(chunks[0]))


def test_a_reentrant_checkpoint_takes_detached_state_and_refuses_other():
    model, chunks = bio.Unroll(chain(), reset=False), inputs(2, 5, 2).requires_grad_()
    twin = copy.deepcopy(model)
    for x in chunks.detach().requires_grad_():
        bio.detach_state(nn.ModuleList([model, twin]))
        checkpoint(model, x.detach().requires_grad_(), use_reentrant=True).sum().backward()
        twin(x.detach()).sum().backward()
    same([p.grad for p in model.parameters()], [p.grad for p in twin.parameters()])
    for call in (model, lambda x: checkpoint(model, x, use_reentrant=True)):
        with pytest.raises(RuntimeError, match="use_reentrant=False"):
            call(chunks[0])


def test_a_reentrant_checkpoint_takes_a_projection_without_state_again_and_again():
    projection, x = bio.synapses.Projection(4, 4).double(), inputs(2).requires_grad_()
    y = checkpoint(projection, checkpoint(projection, x, use_reentrant=True), use_reentrant=True)
    y.sum().backward()
    same(x.grad, torch.full_like(x, 16.0))


def test_a_checkpoint_lets_a_layers_own_state_learn_only_once():
    class Counting(LIF):
        def __init__(self):
            super().__init__(4)
            self.add_state("count", learned=True)

        def step(self, s):
            super().step(s)
            s.count = s.count + 1

    model, x = bio.Unroll(Counting()), inputs(5, 2).requires_grad_()
    checkpoint(model, x, use_reentrant=True).sum().backward()
    assert (model.step.count == 5).all()


def test_a_layer_can_get_its_shape_inside_a_checkpoint():
    model, x = bio.Unroll(LIF(noise=0.3)), inputs(5, 2).requires_grad_()
    twin = copy.deepcopy(model)
    found = torch.autograd.grad(checkpoint(model, x, use_reentrant=False).sum(), x)
    same(found, torch.autograd.grad(twin(x).sum(), x))


def test_a_checkpoint_that_is_not_understood_is_refused(monkeypatch):
    monkeypatch.setattr(modes, "_region_of", lambda frame: None)
    with pytest.raises(RuntimeError, match=r"torch\.utils\.checkpoint"):
        checkpoint(bio.Unroll(chain()), inputs(3, 2), use_reentrant=False)


def test_without_the_private_test_for_transforms_torch_refuses(monkeypatch):
    monkeypatch.setattr(modes, "_transforms_active", lambda: False)
    model = bio.Unroll(chain())
    with pytest.raises(RuntimeError, match="in-place"):
        grad(lambda x: model(x).sum())(inputs(3, 2))


def test_gradients_per_sample_and_forward_derivatives_keep_the_surrogate():
    model, x = bio.Unroll(chain(v_rest=nn.Parameter(torch.tensor(0.1)))), inputs(3, 8, 1)
    weights = {name: p.detach() for name, p in model.named_parameters()}

    def loss(weights, x):
        return functional_call(model, weights, (x,)).square().sum()

    found = vmap(grad(loss), (None, 0))(weights, x)
    pickle.dumps(model)
    for n, row in enumerate(x):
        expected = torch.autograd.grad(model(row).square().sum(), list(model.parameters()))
        same(tuple(g[n] for g in found.values()), expected)
    ones = {name: torch.ones_like(w) for name, w in weights.items()}
    same(jvp(lambda w: loss(w, x[-1]), (weights,), (ones,))[1], sum(g.sum() for g in expected))
    assert model(x[0]).isfinite().all() and model.engine_used == "fused"


def test_func_grad_goes_through_settling():
    net = bio.Network(seed=1).double()
    net.add("input", LeabraLayer(4, role="input"))
    net.add("output", LeabraLayer(3))
    net.connect("input", "output")
    model, x = bio.Settle(net, schedule=bio.training.AlphaCycle(3)), inputs(2) / 3
    found = grad(lambda x: model(x).sum())(x)
    same(found, torch.autograd.grad(model(x.requires_grad_()).sum(), x)[0])
    same(vmap(model)(x[:, None])[:, 0], model(x))
    assert found.any()


def test_what_torch_func_cannot_do_is_named():
    with pytest.raises(RuntimeError, match='engine="torch"'):
        vmap(bio.Unroll(chain(), engine="fused"))(inputs(2, 3, 1))
    with pytest.raises(RuntimeError, match=r"theta is learned state.*eval"):
        vmap(bio.Unroll(chain(intrinsic=True)))(inputs(2, 3, 1))
    inhibition = bio.inhibition.FFFB()
    for waiting in (LIF(), lambda x: inhibition(x, x)):
        with pytest.raises(RuntimeError, match="no shape yet"):
            vmap(waiting)(inputs(2, 3))


def test_an_export_with_explicit_state_follows_the_model(monkeypatch):
    step, x = chain().eval(), inputs(6, 2)

    class Explicit(nn.Module):
        def __init__(self):
            super().__init__()
            self.step = step

        def forward(self, x, state):
            state = {name: tensor.clone() for name, tensor in state.items()}
            return functional_call(self.step, state, (x,)), state

    with pytest.raises(RuntimeError, match=r"torch\.export.*2 rows"):
        torch.export.export(step, (x[0],))
    with monkeypatch.context() as patch:
        patch.setattr(modes, "getattr", lambda *_: None, raising=False)  # Torch 2.6 has no flag.
        with pytest.raises(RuntimeError, match="2 rows"):
            torch.export.export(step, (x[0],))
    step(x[0])
    bio.reset_state(step)
    state = {name: buffer.clone() for name, buffer in step.named_buffers()}
    program = torch.export.export(Explicit(), (x[0], state)).module()
    for frame in x:
        y, state = program(frame, state)
        same(y, step(frame))


def test_an_exported_unroll_without_reset_carries_on():
    model, x = bio.Unroll(chain(noise=0.3), reset=False), inputs(2, 3, 2)
    model(x[0])
    bio.reset_state(model)
    twin, program = copy.deepcopy(model), torch.export.export(model, (x[0],)).module()
    same([program(chunk) for chunk in x], [twin(chunk) for chunk in x])


@pytest.mark.filterwarnings("ignore:A model attribute")
def test_an_exported_unroll_takes_any_batch_and_leaves_the_model_as_it_was():
    model, x = bio.Unroll(chain()), inputs(3, 5)
    expected = model(x)
    shapes = ({1: torch.export.Dim("batch")},)
    program = torch.export.export(model, (x[:, :2].contiguous(),), dynamic_shapes=shapes).module()
    same((program(x), pickle.loads(pickle.dumps(model))(x), model(x)), (expected,) * 3)


def test_state_that_is_returned_or_kept_does_not_depend_on_the_grad_mode():
    model, x = bio.Unroll(Recurrent().double()), inputs(6, 2)
    twin, cell, kept = copy.deepcopy(model), LIF(4), []
    cell.register_forward_hook(lambda module, *_: kept.append(module.v))
    with torch.no_grad():
        found, last = model(x), model.step.cell.v
        model(x + 1)
        for _ in range(3):
            cell(torch.full((4,), 0.05))
        bio.reset_state(cell)
    same((found, last), (twin(x), twin.step.cell.v))
    same(torch.cat(kept)[:, 0], 0.5 * (1 - 0.9 ** torch.arange(1.0, 4.0)))


@pytest.mark.parametrize("way", ["hook", "closure", "list", "none"])
def test_feedback_beside_the_chain_arrives(way):
    cell = LIF(4).double()

    class Closure(nn.Module):
        def forward(self, x):
            return x - 2 * cell.spike

    class Holder(nn.Module):
        def __init__(self, held):
            super().__init__()
            self.held = held

        def forward(self, x):
            return x - 2 * self.held[0].spike

    ways = {"hook": nn.Identity(), "closure": Closure(), "list": Holder([cell])}
    step, x = nn.Sequential(ways.get(way, Holder([LIF(4)])), cell), inputs(9, 2)
    if way == "hook":
        step[0].register_forward_hook(lambda *seen: seen[2] - 2 * cell.spike)
    expected, model = torch.stack([step(frame) for frame in x]), bio.Unroll(step)
    same(model(x), expected)
    assert model.engine_used == ("fused" if way == "none" else "torch")


def test_hooks_in_a_network_can_replace_values_and_leave_no_trace():
    net, x = network(), {"input": inputs(5, 2)}
    expected = bio.Unroll(net)(x)["cells"]
    hooks = [
        lambda: net["input->cells"].register_forward_hook(lambda module, args, y: 2 * y),
        lambda: net["input->cells"].register_forward_pre_hook(lambda module, args: 2 * args[0]),
        lambda: net["cells"].register_forward_pre_hook(
            lambda module, args, given: (args, {k: 2 * v for k, v in given.items()}),
            with_kwargs=True,
        ),
    ]
    for hook in hooks:
        with hook():
            same(bio.Unroll(net)(x)["cells"], 2 * expected)
            assert net.engine_used == "torch"
        same(bio.Unroll(net)(x)["cells"], expected)
        assert net.engine_used == "fused"
    net["cells"].register_forward_hook(lambda module, args, y: torch.ones_like(y))
    assert (net(inputs(2))["cells"] == 1).all()
    doubled = net["input"].register_forward_pre_hook(lambda module, args: 2 * args[0])
    with doubled, pytest.raises(RuntimeError, match="pre-hook"):
        net(inputs(2))
    net.engine = "fused"
    with pytest.raises(RuntimeError, match="hook"):
        net(inputs(2))


def test_backward_hooks_in_a_network_see_each_steps_gradient():
    net, x, seen = network(), inputs(4, 2).requires_grad_(), []
    expected = torch.autograd.grad(bio.Unroll(net)(x)["cells"].sum(), x)
    net["input->cells"].register_full_backward_hook(lambda module, into, _: seen.insert(0, into[0]))
    same(torch.autograd.grad(bio.Unroll(net)(x)["cells"].sum(), x), expected)
    same(torch.stack(seen), expected[0])


def test_torchinfo_and_safetensors_leave_a_network_fused(tmp_path):
    torchinfo = pytest.importorskip("torchinfo")
    pytest.importorskip("safetensors")
    files, net, other = importlib.import_module("safetensors.torch"), network(), network()
    summary = torchinfo.summary(bio.Unroll(net), input_data=inputs(3, 2), verbose=0, depth=4)
    assert summary.total_params == 12 and "LeakyIntegrator" in str(summary)
    files.save_file(net.state_dict(), tmp_path / "net.safetensors")
    other.load_state_dict(files.load_file(tmp_path / "net.safetensors"))
    x = inputs(3, 2)
    same(bio.Unroll(other)(x), bio.Unroll(net)(x))
    assert net.engine_used == "fused"


def test_a_parametrized_constant_trains_as_its_formula_does(engine):
    raw, x = torch.rand(6, dtype=torch.float64) + 2, inputs(8, 2)
    step = chain(tau=nn.Parameter(raw.clone()))
    plain, raw = copy.deepcopy(step), raw.requires_grad_()
    parametrize.register_parametrization(step[1], "tau", nn.Softplus())
    model, original = bio.Unroll(step, engine=engine), step[1].parametrizations.tau.original
    for _ in range(2):
        plain[1].tau = nn.Parameter(nn.functional.softplus(raw).detach())
        (expected,) = torch.autograd.grad(bio.Unroll(plain)(x).sum(), plain[1].tau)
        same(torch.autograd.grad(model(x).sum(), original)[0], expected * raw.sigmoid())
        with torch.no_grad():
            raw += 1
            original += 1
    assert model.engine_used == engine
    same(copy.deepcopy(model)(x), model(x))


def test_pruned_weights_stay_zero_while_the_others_train():
    net, x = network(), inputs(4, 2)
    projection = net["input->cells"].requires_grad_()
    for _ in range(2):
        prune.global_unstructured([(projection, "weight")], prune.L1Unstructured, amount=3)
    before, optimiser = projection.dense(), torch.optim.SGD(net.parameters(), lr=0.1)
    for _ in range(2):
        bio.Unroll(net)(x)["cells"].sum().backward()
        optimiser.step()
    assert torch.equal(projection.dense() == before, before == 0) and (before == 0).sum() == 6
    with torch.no_grad():
        same(bio.Unroll(net)(x), bio.Unroll(network(weight=projection.dense()))(x))
    assert net.engine_used == "fused"


def test_what_cannot_be_derived_is_named():
    net = network(rule=Hebb())
    prune.identity(net["input->cells"], "weight")
    with pytest.raises(RuntimeError, match="prune_synapses"):
        net(inputs(2))
    with pytest.raises(ValueError, match="parametrized or pruned"):
        net["input->cells"].set_weight(0.5)
    with pytest.raises(ValueError, match="v is carried state"):
        parametrize.register_parametrization(LIF(3), "v", nn.Tanh())


def test_nan_is_reported_with_its_source(engine):
    step, x = chain(), inputs(5, 2)
    x[3, 1, 2] = torch.nan
    with pytest.raises(FloatingPointError, match=r"NaN, first at index \(3, 1, 2\)"):
        bio.Unroll(step, engine=engine)(x)
    step[0].bias.data[0] = torch.nan
    with pytest.raises(FloatingPointError, match=r"LIF\.v"):
        bio.Unroll(step, engine=engine)(x[:3])


@pytest.mark.parametrize("where", ["alone", "network", "mid-sequence", "buffer"])
def test_a_constant_that_training_takes_out_of_range_is_named(where):
    net, tau = network(), nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
    cell = LIF(4).double() if where == "alone" else net["cells"]
    cell.tau = tau.detach() if where == "buffer" else tau
    tau = cell.tau.requires_grad_()
    model = bio.Unroll(cell if where == "alone" else net, reset=where != "mid-sequence")
    model(inputs(2, 2))
    tau.grad = torch.full_like(tau, 5.0)
    torch.optim.SGD([tau], lr=1.0).step()
    with pytest.raises(ValueError, match=r"tau must be positive, not -3.*parametrize"):
        model(inputs(2, 2))


def test_a_parameter_that_can_get_no_gradient_is_named(engine):
    model = bio.Unroll(chain(refractory=nn.Parameter(torch.tensor(2.0))), engine=engine)
    with pytest.warns(UserWarning, match="refractory requires a gradient but can never get one"):
        model(inputs(3, 2))
    net = network(rule=Hebb(lr=nn.Parameter(torch.tensor(0.1))))
    with pytest.warns(UserWarning, match="lr requires a gradient but can never get one"):
        net(inputs(2))
