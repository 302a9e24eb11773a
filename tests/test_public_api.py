import difflib

from tests.public_api import SNAPSHOT, describe


def test_the_public_api_is_as_listed():
    listed = SNAPSHOT.read_text(encoding="utf-8").splitlines()
    changes = [d for d in difflib.unified_diff(listed, describe().splitlines(), n=0) if d[0] != "@"]
    assert not changes, "\n".join(
        [
            "A line with - breaks users' code, unless its + only adds an optional argument.",
            "If all is meant, run python -m tests.public_api",
            *changes[2:],
        ]
    )
