"""What an earlier release saved still loads whole, and goes on to the same numbers."""

import inspect
import io
import json
import shutil
import tarfile

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchbio as bio
from tests.stored import CHECKPOINTS, HERE, RECORDING, build, numbers, recorded
from tests.stored.__main__ import BUILDERS

ARCHIVES = sorted(HERE.glob("checkpoint_*/*.tar.xz"))


def source_of(archive):
    return archive.with_name(archive.name.replace(".tar.xz", ".py"))


def unpack(path):
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def assert_holds(found, expected):
    """A later release may have more variables, but must keep these."""
    assert not expected.keys() - found.keys()
    for key, values in expected.items():
        if found[key] != values:
            ours, theirs = np.asarray(found[key]), np.asarray(values)
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), key
            assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10, err_msg=key)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: str(path.relative_to(HERE)))
def test_a_state_dict_and_a_checkpoint_load_whole_and_go_on(archive, tmp_path):
    files = unpack(archive)
    expected = json.loads(files["expected.json"])
    # They were saved with another seed, so all that is random must come from the files.
    owner, module, advance = build(source_of(archive), seed=2)

    saved = torch.load(io.BytesIO(files["state_dict.pt"]), weights_only=True)
    module.load_state_dict(saved, strict=True)
    assert_holds(numbers(module), {k: x for k, x in expected["saved"].items() if k in saved})
    assert_holds(numbers(module, advance(1)), expected["after the state_dict"])

    (tmp_path / "checkpoint.pt").write_bytes(files["checkpoint.pt"])
    bio.io.load_checkpoint(owner, tmp_path / "checkpoint.pt")
    assert_holds(numbers(module), expected["saved"])
    assert_holds(numbers(module, advance(1)), expected["after the checkpoint"])


def test_every_builder_has_stored_files():
    missing = [name for name in BUILDERS if CHECKPOINTS / f"{name}.tar.xz" not in ARCHIVES]
    assert not missing and RECORDING.exists(), "Run python -m tests.stored"
    assert sorted(HERE.glob("checkpoint_*/*.py")) == sorted(map(source_of, ARCHIVES))


def test_every_exported_kind_of_module_is_stored():
    latest = [json.loads(unpack(path)["expected.json"]) for path in CHECKPOINTS.glob("*.tar.xz")]
    stored = {kind for expected in latest for kind in expected["kinds"]}
    packages = [bio, *filter(inspect.ismodule, (getattr(bio, name) for name in bio.__all__))]
    exported = [getattr(package, name) for package in packages for name in package.__all__]
    modules = [k for k in exported if inspect.isclass(k) and issubclass(k, torch.nn.Module)]
    # A Synapse only describes the part that a projection makes from it.
    missing = {kind.__name__ for kind in modules if kind is not bio.equations.Synapse} - stored
    assert not missing, "Add a new case that holds these, and run python -m tests.stored"


@pytest.mark.parametrize("folder", sorted(HERE.glob("recording_*")), ids=lambda path: path.name)
def test_a_recording_opens(folder):
    expected = json.loads((folder / "expected.json").read_text())
    assert_holds(recorded(bio.io.read_recording(folder / "recording")), expected)


def test_a_newer_recording_is_refused(tmp_path):
    index = shutil.copytree(RECORDING / "recording", tmp_path / "run") / "recording.json"
    index.write_text(json.dumps({"format": "torchbio recording", "version": 99}))
    with pytest.raises(bio.io.FileFormatError, match="(?i)version 99.*upgrade torchbio"):
        bio.io.read_recording(index.parent)
