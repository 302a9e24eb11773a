"""Whole objects that an earlier release pickled still load, and go on to the same numbers."""

import io
import json
import pickle

import pytest
import torch

from tests.stored import HERE
from tests.stored.pickles import NAMES, build, numbers_of, redirect
from tests.stored.test_stored import assert_holds, unpack

ARCHIVES = sorted(HERE.glob("pickles_*/*.tar.xz"))
LOADERS = {
    "saved.pt": lambda content: torch.load(io.BytesIO(content), weights_only=False),
    "pickled": pickle.loads,
}


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: str(path.relative_to(HERE)))
def test_a_whole_object_loads_and_goes_on(archive):
    files = unpack(archive)
    expected = json.loads(files["expected.json"])
    running, advance = build(archive.name.removesuffix(".tar.xz"), seed=2)
    for key, load in LOADERS.items():
        loaded = load(files[key])
        assert type(loaded) is type(running)
        assert_holds(numbers_of(loaded), expected["saved"])
        if key == "pickled":  # What was loaded can be saved again.
            loaded = pickle.loads(pickle.dumps(loaded))
        redirect(advance, running, loaded)
        running = loaded
        assert_holds(numbers_of(loaded, advance(1)), expected["after"])


def test_the_first_release_stored_every_builder():
    stored = [path.name.removesuffix(".tar.xz") for path in HERE.glob("pickles_1/*")]
    assert len(stored) == 43 and set(stored) <= set(NAMES)
