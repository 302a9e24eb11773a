from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..._support.errors import check_choice


def look_up(
    owner: str,
    name: str | Sequence[str],
    columns: Sequence[str],
    rows: Mapping[str, Sequence[float]],
) -> dict[str, Any]:
    """The constants of one row of a table; for several names, a list of each."""
    names = [name] if isinstance(name, str) else list(name)
    for each in names:
        check_choice(f"{owner}: the preset", each, tuple(rows))
    return {column: [rows[each][i] for each in names] for i, column in enumerate(columns)}
