import pytest

from tests.public_api import SNAPSHOT, describe, still_serves

LISTED = SNAPSHOT.read_text(encoding="utf-8").splitlines()


def test_all_that_is_public_is_listed():
    new = [line for line in describe().splitlines() if line not in LISTED]
    assert not new, "If these are meant to be public for ever, run python -m tests.public_api"


def test_all_that_was_ever_listed_still_works():
    now = describe().splitlines()
    gone = [line for line in LISTED if line not in now]
    assert [old for old in gone if not any(still_serves(old, new) for new in now)] == []


@pytest.mark.parametrize(
    ("new", "serves"),
    [
        ("f(a, b=1, d=<factory>, *, c=2)", True),
        ("f(a=0, b=1, *, c=2, d=None, **options)", True),
        ("g(a, b=1, *, c=2)", False),
        ("f(a, b=3, *, c=2)", False),
        ("f(a, d=0, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=2): staticmethod", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(new, serves):
    assert still_serves("f(a, b=1, *, c=2)", new) == serves


def test_a_property_may_gain_a_setter_but_not_lose_it():
    assert still_serves("x: property", "x: property, settable")
    assert not still_serves("x: property, settable", "x: property")
