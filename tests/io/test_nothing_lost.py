"""Recordings and checkpoints survive full disks, killed jobs and mistaken restarts."""

import errno
import json
import os
import warnings
from contextlib import contextmanager

import pytest
import torch

import torchbio as bio
from torchbio._support.files import write_atomically
from torchbio.layers import LeabraLayer, RateSource
from torchbio.learning import XCAL
from torchbio.training import AlphaCycle, Checkpoint, Trainer

DATA = {"input": torch.eye(4), "output": torch.eye(4)}


def source(size=3):
    net = bio.Network()
    net.add("x", RateSource(size))
    return net


def trainer(*hooks):
    net = bio.Network(seed=1)
    net.add("input", LeabraLayer(4, role="input"))
    net.add("output", LeabraLayer(4, role="target"))
    net.connect("input", "output", rule=XCAL())
    return Trainer(net, hooks, schedule=AlphaCycle(2.0))


@contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_single_steps_reach_the_folder_when_it_is_read_or_the_network_goes(tmp_path):
    net = source()
    net.record("x", path=tmp_path)
    for n in range(20):
        net(torch.full((3,), float(n)))
        if n == 9:
            assert bio.io.read_recording(tmp_path)["r"][:, 0, 0].tolist() == list(range(10))
    del net
    assert json.loads((tmp_path / "recording.json").read_text())["steps"] == 20


def test_many_short_runs_make_few_files(tmp_path):
    net = source()
    net.record("x", path=tmp_path)
    for n in range(127):
        net.run(1.0, torch.full((3,), float(n)))
    assert len(os.listdir(tmp_path)) <= 8  # One for each binary digit, and the index.
    assert bio.io.read_recording(tmp_path)["r"][:, 0, 0].tolist() == list(range(127))


def test_samples_that_found_no_room_are_written_later(tmp_path):
    net, values = source(500), torch.rand(300, 1, 500)
    record = net.record("x", path=tmp_path)
    net.run(10.0, values[:10])
    warns = pytest.warns(RuntimeWarning, match="kept in memory")
    with room_for(100_000), warns, pytest.raises(OSError, match="cannot write"):
        net.run(290.0, values[10:])
    record.stop()
    assert torch.equal(bio.io.read_recording(tmp_path)["r"], values)
    assert not list(tmp_path.glob(".*"))


def test_a_full_disk_is_named_and_leaves_the_old_checkpoint(tmp_path):
    path = tmp_path / "model.pt"
    path.write_bytes(b"old")
    with room_for(10_000), pytest.raises(OSError, match=r"model\.pt") as caught:
        bio.io.save_checkpoint(torch.nn.Linear(100, 100), path)
    assert caught.value.errno == errno.EFBIG
    assert os.listdir(tmp_path) == ["model.pt"] and path.read_bytes() == b"old"


def test_only_what_a_dead_writer_left_is_cleared_away(tmp_path):
    for name in (".run.pt.0123456789ab.torchbio.tmp", ".notes.tmp"):
        (tmp_path / name).write_bytes(b"half")
    with write_atomically(tmp_path / "run.pt") as file:
        file.write(b"slow")
        file.flush()
        bio.io.save_checkpoint(source(), tmp_path / "run.pt")
    assert sorted(os.listdir(tmp_path)) == [".notes.tmp", "run.pt"]
    assert (tmp_path / "run.pt").read_bytes() == b"slow"


def test_a_checkpoint_that_is_further_on_is_never_lost(tmp_path):
    path = tmp_path / "run.pt"
    trainer(Checkpoint(path)).fit(DATA, 3)
    saved = path.read_bytes()
    with pytest.raises(RuntimeError, match="load_checkpoint"):
        trainer(Checkpoint(path)).fit(DATA, 5, resume=True)
    assert path.read_bytes() == saved
    with pytest.warns(UserWarning, match="previous"):
        trainer(Checkpoint(path)).fit(DATA, 1)
    assert (tmp_path / "run.pt.previous").read_bytes() == saved
    resumed = trainer(Checkpoint(path))
    bio.io.load_checkpoint(resumed, path)
    with warnings.catch_warnings(action="error"):
        resumed.fit(DATA, 2, resume=True)
        trainer(Checkpoint(tmp_path / "new.pt")).fit(DATA, 1, resume=True)
