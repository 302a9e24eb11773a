from __future__ import annotations

import importlib
from typing import Any


def require(extra: str) -> Any:
    """The package of the extra of the same name."""
    try:
        return importlib.import_module(extra)
    except ModuleNotFoundError as error:
        if error.name != extra:
            raise
        raise ModuleNotFoundError(
            f"This needs the optional package {extra}: pip install {extra}", name=extra
        ) from None
