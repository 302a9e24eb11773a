"""The cache, threads and forks."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from benchmarks.leabra import build, patterns
from tests.catalogue import CASES
from tests.small import assert_same, network
from torchbio._engine import cache
from torchbio._engine.cpu import executable, pacing
from torchbio._engine.llvm import jit
from torchbio.training import Trainer

SCRIPT = """
import torch, torchbio as bio
from torchbio._engine.llvm import jit
compiled, compile = [], jit._Jit.compile
jit._Jit.compile = lambda *args: compiled.append(1) or compile(*args)
net = bio.Network(seed=1, engine="fused")
net.add("x", bio.layers.LeabraLayer(4, clamp=bio.layers.SoftClamp()))
net.run(20.0, {"x": torch.arange(4.0)})
print(len(compiled), net["x"].act.sum().item())
"""


def start(cache):
    environment = {**os.environ, "TORCHBIO_CACHE": str(cache)}
    command, root = [sys.executable, "-c", SCRIPT], Path(__file__).parents[3]
    return subprocess.Popen(command, env=environment, cwd=root, stdout=subprocess.PIPE, text=True)


def finish(process):
    compiled, result = process.communicate()[0].split()
    return int(compiled), float(result)


def test_the_cache_is_shared_repaired_and_optional(tmp_path):
    first, second = map(finish, [start(tmp_path), start(tmp_path)])
    assert first[1] == second[1] > 0
    assert max(first[0], second[0]) > 0
    cut, flipped, *_ = tmp_path.iterdir()
    cut.write_bytes(cut.read_bytes()[:100])
    flipped.write_bytes(flipped.read_bytes()[:-1] + b"\xff")
    repaired, homeless = start(tmp_path), start(cut / "below a file")
    assert finish(repaired) == (2, first[1])
    assert finish(homeless) == (len(list(tmp_path.iterdir())), first[1])


@pytest.mark.parametrize("damage", ["empty", "cut", "garbage", "another's", "a folder"])
def test_a_damaged_entry_is_not_run(tmp_path, damage):
    entry, other = tmp_path / "entry", tmp_path / "other"
    cache._write(entry, b"machine code")
    cache._write(other, b"other code")
    assert cache._read(entry) == b"machine code"
    contents = {"empty": b"", "cut": entry.read_bytes()[:-1], "garbage": bytes(range(99))}
    entry.unlink()
    if damage == "a folder":
        entry.mkdir()
    else:
        entry.write_bytes(contents.get(damage, other.read_bytes()))
    assert cache._read(entry) is None
    cache._write(entry, b"machine code")
    assert cache._read(entry) == (None if damage == "a folder" else b"machine code")
    assert sorted(tmp_path.iterdir()) == [entry, other]


def test_where_the_cache_is(monkeypatch, tmp_path):
    def no_entry(uid):
        raise KeyError(uid)

    monkeypatch.setattr("pwd.getpwuid", no_entry)
    for name in ("HOME", "XDG_CACHE_HOME", "TORCHBIO_CACHE"):
        monkeypatch.delenv(name, raising=False)
    assert cache.cache_folder() is None
    below = {"HOME": ".cache/torchbio", "XDG_CACHE_HOME": "torchbio", "TORCHBIO_CACHE": ""}
    for name, folder in below.items():
        monkeypatch.setenv(name, str(tmp_path / name))
        assert cache.cache_folder() == tmp_path / name / folder


def test_other_constants_and_sizes_compile_nothing():
    Trainer(build(25, "fused")).fit(patterns(25, 2))
    known = jit.compile_kernel.cache_info().currsize
    net = build(49, "fused", seed=2)
    net["hidden1"].inhibition.gi, net["output"].vm_tau = 2.0, 4.0
    net["input->hidden1"].lr, net["hidden2->hidden1"].rel = 0.01, 0.3
    Trainer(net).fit(patterns(49, 2))
    assert jit.compile_kernel.cache_info().currsize == known


@pytest.fixture
def use_threads(monkeypatch):
    """Small networks would never be given threads, so take the choice away."""

    def use(count):
        monkeypatch.setattr(executable, "available_threads", lambda: count)
        monkeypatch.setattr(pacing.Pace, "choose", lambda self, left, threads: (left, threads))

    return use


@pytest.mark.parametrize("batch", [1, 3])
def test_threads_change_no_bit_of_training(use_threads, batch):
    nets = []
    for count in (1, 2, 3):
        use_threads(count)
        nets.append(build(100, "fused"))
        Trainer(nets[-1]).fit(patterns(100, 3), batch_size=batch)
        assert_same(nets[0], nets[-1])


@pytest.mark.parametrize("name", CASES)
def test_threads_change_no_bit_of_any_part(use_threads, name):
    nets = [CASES[name].build("fused") for _ in range(2)]
    for count, net in enumerate(nets, 1):
        use_threads(count)
        CASES[name].run(net, 3)
    assert_same(*nets)


def train(seed):
    return Trainer(network(seed=seed)).fit(patterns(25, 3))["sse"]


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_forks_work_after_a_run_on_threads(use_threads):
    torch.set_num_threads(2)
    use_threads(2)
    expected = train(1)
    assert torch.get_num_threads() == 2
    assert len(list(DataLoader(range(4), num_workers=2))) == 4
    torch.set_num_threads(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(train, (1,)).get(timeout=120) == expected


def test_denormals_work_again_after_a_run():
    train(1)
    assert torch.tensor(1e-38) / 100 > 0


def test_importing_loads_nothing_that_is_slow():
    slow = {"torch._dynamo", "sympy", "matplotlib", "tensorboard", "scipy", "llvmlite"}
    script = (
        f"import sys, torchbio; assert not {slow} & set(sys.modules), {slow} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[3])
