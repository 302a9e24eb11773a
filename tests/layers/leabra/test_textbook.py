"""One seed of the results that validation/ measures in full."""

import math

import torchbio as bio
from torchbio.training import Trainer
from validation import _textbook as book
from validation import faces, necker_cube, pattern_associator, self_organising, srn


def test_the_faces_are_named(samples):
    net, data = faces.build(), bio.io.read_patterns(samples / "faces.tsv")
    bio.io.load_weights(net, samples / "faces.wts")
    assert Trainer(net).evaluate(data)["error"] == 0


def test_the_necker_cube_alternates_only_with_adaptation(samples):
    assert len(necker_cube.readings(samples / "necker_cube.wts", 1, adapting=False)) == 1
    assert len(necker_cube.readings(samples / "necker_cube.wts", 1, adapting=True)) > 2


def test_the_hard_task_needs_error_driven_learning(samples):
    hard = bio.io.read_patterns(samples / "hard.tsv")
    for learning, solves in ((book.HEBBIAN, False), (book.ERROR_DRIVEN, True)):
        net = pattern_associator.build(1, learning, hidden=False)
        assert (book.epochs_to_zero(net, hard, 100) < math.inf) == solves


def test_lines_are_found_without_targets(samples):
    pairs, lines = (bio.io.read_patterns(samples / f"lines_5x5x{n}.tsv") for n in (2, 1))
    assert self_organising.lines_found(pairs, lines, 1, 30) >= 8


def test_a_sequence_needs_the_context():
    for context in (True, False):
        epochs = book.epochs_to_zero(srn.build(1, context=context), srn.data(), 30)
        assert (epochs < math.inf) == context
