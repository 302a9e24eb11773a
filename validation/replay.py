"""Replays a reference case through the public API, and prints what belongs under its "expected".

python -m validation.replay CASE.json [--engine E] [--text]
"""

from __future__ import annotations

import argparse
import importlib
import json
from pathlib import Path
from typing import Any

from tests.emulation import Unavailable, emulated_gpu

ENGINES = ("auto", "torch", "fused", "cuda-emulated")


def replay(case: dict[str, Any], engine: str, *, text: bool = False) -> dict[str, Any]:
    kind = "leabra" if "layers" in case else "text" if text else "spiking"
    module = importlib.import_module(f"validation._replay_{kind}")
    if engine != "cuda-emulated":
        return module.replay(case, engine)
    with emulated_gpu() as gpu:
        return module.replay(case, "fused", device=gpu.device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--engine", choices=ENGINES, default="auto")
    parser.add_argument(
        "--text", action="store_true", help="build spiking cases from equation text"
    )
    args = parser.parse_args()
    try:
        case = json.loads(args.case.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {args.case}: {error}")
    if not isinstance(case, dict) or not {"layers", "populations"} & set(case):
        parser.error(
            f"{args.case} has neither 'layers' nor 'populations', so it is no reference case"
        )
    try:
        print(json.dumps(replay(case, args.engine, text=args.text)))
    except Unavailable as reason:
        parser.error(str(reason))


if __name__ == "__main__":
    main()
