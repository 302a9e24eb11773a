"""One case for each parser: valid input must come back as written, and damaged input be refused clearly."""

from __future__ import annotations

import contextlib
import csv
import gzip
import io
import json
import math
import pickle
import re
import struct
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random
from typing import Any
from unittest import mock

import numpy as np
import torch
from PIL import Image

import torchbio as bio
from torchbio._cli.examples import Examples, Wish
from torchbio._cli.tasks import read_data
from torchbio._network import Contents
from torchbio.equations import EquationError, Neuron, Synapse, _shared, add_function
from torchbio.io import FileFormatError
from torchbio.layers import LIF, LeabraLayer

from . import _texts

LIMIT = 1 << 22
_PIECES = [
    *"\t\n\r ,;|\"'\\#$%&@^<>[]{}():=-+./01e",
    "\r\n",
    "_H:",
    "_D:",
    "NA",
    "nan",
    "inf",
    "1e999",
]
_PIECES += [
    "9" * 12,
    "9" * 5000,
    "-1",
    "\0",
    "\ufeff",
    "é",
    "²",
    "٣",
    "null",
    "[]",
    "{}",
    "[2:0,0]",
]
_NOTATION = (
    "a b v w r x t dt dv/dt dx/dt pre.r post.v g_exc g_target t_last t_pre pi sum(exc) sum() "
)
_NOTATION += (
    "mean(v) Uniform(0,1) Normal(a,1) Gamma(2,1) Binomial(3,.5) f(v) 'k' 0 1e308 1e-320 2147483647 "
)
_NOTATION += (
    ":init=a :init=Normal(0,1) :min=0 :max=b :int :bool :population :postsynaptic :projection "
)
_NOTATION += (
    ":rk4 :midpoint :implicit :semiimplicit :exponential :event-driven :held :unless_post += *= "
)
_NOTATION += "if else: and not ^ < == ; ( ) + - * /"
_MODELS: list[tuple[Any, dict[str, str]]] = [
    (Neuron, {"equations": "x = f(v) - t; b * dv/dt = x + sum(exc) : rk4; r = pos(v)"}),
    (Neuron, {"equations": "dv/dt = x : midpoint; x = a - v; dw/dt = x - w : midpoint; r = w"}),
    (
        Neuron,
        {
            "equations": "x = a - v; dv/dt = x + g_exc : exponential",
            "spike": "v > 0.1",
            "reset": "v = 0; x += b",
            "refractory": "b",
        },
    ),
    (
        Synapse,
        {
            "equations": "x = pre.r * post.v - w; b * dw/dt = x : min=0, implicit",
            "psp": "w * f(pre.r)",
            "pruning": "w < a : proba=0.5",
        },
    ),
    (
        Synapse,
        {
            "equations": "b * dx/dt = -x : event-driven",
            "pre_spike": "g_target += w; x += a",
            "post_spike": "w += x : max=2",
        },
    ),
]


def damaged(rng: Random, data: bytes, pieces: list[str] = _PIECES) -> bytes:
    """A few cuts, repeats, swaps and insertions, of bytes or of whole words."""
    for _ in range(rng.choice((1, 1, 2, 4))):
        words = [found.span() for found in re.finditer(rb"[\w.]+", data)]
        start = rng.randint(0, len(data))
        stop = start + rng.choice((0, 0, 1, 1, 5, 40, len(data)))
        start, stop = rng.choice(words) if words and rng.random() < 0.5 else (start, stop)
        other = rng.randint(0, len(data))
        piece = rng.choice(pieces).encode()
        choices = [b"", piece, piece, piece, rng.randbytes(1), data[other : other + 30]]
        choices += [data[start:stop] * 2, piece[:9] * rng.choice((2, 50, 3000))]
        data = data[:start] + rng.choice(choices) + data[stop:]
    return data


def _text(rng: Random, least: int = 0) -> str:
    parts = [*"abXY \t\n,;\"'\\=-#<>&é名", "\\n", '\\"', "1", "_D:"]
    return "".join(rng.choices(parts, k=rng.randint(least, 5)))


def _same(found: Any, wanted: Any) -> None:
    if isinstance(wanted, dict):
        assert list(found) == list(wanted), f"{list(found)} is not {list(wanted)}"
        for key in wanted:
            _same(found[key], wanted[key])
    elif isinstance(wanted, torch.Tensor):
        torch.testing.assert_close(found, wanted, rtol=0, atol=0, equal_nan=True)
    else:
        assert found == wanted, f"{found!r} is not {wanted!r}"


def _abuse(rng: Random, path: Path, read: Callable[[], Any]) -> None:
    whole = path.read_bytes()
    for _ in range(8):
        path.write_bytes(
            damaged(rng, gzip.compress(whole, mtime=0) if rng.random() < 0.05 else whole)
        )
        with contextlib.suppress(FileFormatError):
            read()


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    """Let a ``ValueError`` pass if the library raised it on purpose, and not NumPy or torch."""
    try:
        yield
    except ValueError as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        if "torchbio" not in Path(place.filename).parts or "raise" not in (place.line or ""):
            raise


def _numbers(rng: Random, dtype: torch.dtype, *shape: int) -> torch.Tensor:
    """Any pattern of bits, so that the edges of the type come up."""
    data = bytearray(rng.randbytes(int(np.prod(shape)) * dtype.itemsize))
    values = torch.frombuffer(data, dtype=torch.uint8 if dtype == torch.bool else dtype)
    return (values > 127 if dtype == torch.bool else values).reshape(shape)


def _shape(rng: Random) -> list[int]:
    return [rng.randint(1, 3) for _ in range(rng.choice((0, 0, 1, 2, 4)))]


def equations(rng: Random, folder: Path) -> None:
    kind, sections = rng.choice(_MODELS)
    sections = {"parameters": "a = 0.5; b = 'k'", "functions": "f(y) = -y / 2", **sections}
    key = rng.choice([*sections, "equations"])
    pieces = rng.choice([_PIECES, *[[f" {word} " for word in _NOTATION.split()]] * 4])
    sections[key] = damaged(rng, sections[key].encode(), pieces).decode(errors="replace")
    (folder / "text.json").write_text(json.dumps(sections))
    with contextlib.suppress(EquationError), mock.patch.dict(_shared._FUNCTIONS):
        add_function(sections["functions"])
    try:
        model = kind(**sections, extra_values={"k": 2.0})
    except EquationError:
        return
    assert pickle.loads(pickle.dumps(model))._repr_latex_() == model._repr_latex_()
    net = bio.Network(engine="torch")
    # A model may not fit its layers, or may diverge, and then says so.
    with _refusing(), contextlib.suppress(FloatingPointError):
        if kind is Neuron:
            net.add("cells", model(2))
        else:
            spiking = {"spike": "v > 0.5", "reset": "v = 0"} if "pre_spike" in sections else {}
            cells = net.add(
                "cells", Neuron(equations="dv/dt = 1; r = v", **spiking)(2, targets=["exc"])
            )
            net.connect(cells, cells, synapse=model)
        net.run(3.0)


def expressions(rng: Random, folder: Path) -> None:
    _texts.compare(rng, ("torch", "fused") if rng.random() < 0.1 else ("torch",))


def patterns(rng: Random, folder: Path) -> None:
    rows, table = rng.randint(1, 4), {}
    for n in range(rng.randint(1, 4)):
        dtype = rng.choice(
            [None, None, torch.float32, torch.float64, torch.int64, torch.uint8, torch.bool]
        )
        texts = [_text(rng) for _ in range(rows)]
        table[f"{_text(rng)}{n}"] = _numbers(rng, dtype, rows, *_shape(rng)) if dtype else texts
    path = folder / rng.choice(("table.tsv", "table.csv"))
    bio.io.write_patterns(table, path)
    _same(bio.io.read_patterns(path), table)
    _abuse(rng, path, lambda: bio.io.read_patterns(path, max_bytes=LIMIT))


def cpp_tables(rng: Random, folder: Path) -> None:
    """C++ emergent's two forms of a table: the dump, and rows whose text has backslashes."""
    rows = rng.randint(1, 4)
    table = {
        "Name": ["plain", *(_text(rng) for _ in range(rows))],
        "In": _numbers(rng, torch.uint8, rows + 1, 2, 3),
    }
    names = [json.dumps(name, ensure_ascii=False) for name in table["Name"]]
    cells = [[*map(str, row)] for row in table["In"].flatten(1).tolist()]
    if rng.random() < 0.5:
        arrays = (
            f"[{rows + 1}] {';'.join(names)};",
            f"[3 2 {rows + 1}] {';'.join(map(';'.join, cells))};",
        )
        columns = [
            f'{kind}_Data @[0] {{\n name="{name}";\n ar {{\n name=;\n {array} }};\n}};\n'
            for kind, name, array in zip(("String", "byte"), table, arrays, strict=True)
        ]
        text = (
            f"// ta_Dump File v3.0\nDataTable .data[0] {{\n data {{\n{''.join(columns)} }};\n}};\n"
        )
    else:
        # In rows, an apostrophe before a formula is a spreadsheet's guard.
        table["Name"] = [re.sub(r"^'(?='*(?:[\t\n]|\s*[=-]))", "", name) for name in table["Name"]]
        units = [f"@In[2:{x},{y}]" + "<2:3,2>" * (x + y == 0) for y in range(2) for x in range(3)]
        lines = [
            ["_H:", "$Name", *units],
            *(["_D:", n, *c] for n, c in zip(names, cells, strict=True)),
        ]
        text = "".join("\t".join(line) + "\n" for line in lines)
    path = folder / "table.dat"
    path.write_text(text, "utf-8")
    _same(bio.io.read_patterns(path), table)
    _abuse(rng, path, lambda: bio.io.read_patterns(path, max_bytes=LIMIT))


def labels(rng: Random, folder: Path) -> None:
    """A plain CSV as Python's own writer saves it, read by the library and by the command line."""
    separator, rows, width = rng.choice(",;\t"), rng.randint(6, 12), rng.randint(1, 4)
    mark = rng.choice(".,")
    x = [[round(rng.uniform(-50, 50), 2) for _ in range(width)] for _ in range(rows)]
    kinds = rng.choice([("cat", "dog"), ("0", "1"), ("a, b", 'c "d"'), ("x;y", "z\\"), ("é", "名")])
    y = [0, 1, *(rng.randrange(2) for _ in range(rows - 2))]
    place, text = rng.randint(0, width), io.StringIO()
    lines = [
        [f"f{n}" for n in range(width)],
        *([f"{v:.2f}".replace(".", mark) for v in row] for row in x),
    ]
    for line, label in zip(lines, ["label", *(kinds[n] for n in y)], strict=True):
        line.insert(place, label)
    quoting, ending = rng.choice((csv.QUOTE_MINIMAL, csv.QUOTE_ALL)), rng.choice(("\n", "\r\n"))
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(lines)
    path = folder / "table.csv"
    path.write_bytes(text.getvalue().encode(rng.choice(("utf-8", "utf-8", "utf-8-sig", "utf-16"))))
    wanted = {"input": torch.tensor(x), "output": torch.tensor(y), "label": [kinds[n] for n in y]}
    _same(bio.io.read_patterns(path), wanted)
    found = read_data(path, Wish([]))
    assert isinstance(found, Examples)
    _same(
        {"x": found.inputs, "y": found.outputs},
        {"x": torch.tensor(x, dtype=torch.float64), "y": wanted["output"]},
    )

    def read() -> None:
        with _refusing():
            read_data(path, Wish(rng.choice([[], [], ["f0"], ["f0", "label"]])))
        bio.io.read_patterns(
            path, label=rng.choice((None, None, False, 0, "label")), max_bytes=LIMIT
        )

    _abuse(rng, path, read)


def _weights(rng: Random, folder: Path, form: Any) -> None:
    names, sizes = [f"{_text(rng)}{n}" for n in range(2)], [rng.randint(1, 3) for _ in range(2)]
    nets = [bio.Network(seed=rng.randrange(1 << 30)) for _ in range(2)]
    for net in nets:
        ends = [net.add(name, LeabraLayer(size)) for name, size in zip(names, sizes, strict=True)]
        net.connect(*ends)
    path = folder / "model.wts"
    bio.io.write_weights(nets[0], path, format=form)
    bio.io.load_weights(nets[1], path)
    _same(*(next(iter(net.projections.values())).dense() for net in nets))

    def read() -> None:
        saved = bio.io.read_weights(path, max_bytes=LIMIT)
        bio.io.load_weights(nets[1], saved, strict=rng.random() < 0.5)

    for _ in range(4):
        bio.io.write_weights(nets[0], path, format=form)
        _abuse(rng, path, read)


def weights_json(rng: Random, folder: Path) -> None:
    _weights(rng, folder, rng.choice(("json", "json-v1")))


def weights_cpp(rng: Random, folder: Path) -> None:
    _weights(rng, folder, "cpp")


def idx(rng: Random, folder: Path) -> None:
    types = {8: torch.uint8, 9: torch.int8, 11: torch.int16, 12: torch.int32, 13: torch.float32}
    code, shape, path = rng.choice([*types, 14]), _shape(rng), folder / "images"
    values = _numbers(rng, types.get(code, torch.float64), *shape)
    data = values.numpy().byteswap().tobytes()
    path.write_bytes(struct.pack(f">HBB{len(shape)}I", 0, code, len(shape), *shape) + data)
    _same(bio.io.read_idx(path), values)
    _abuse(rng, path, lambda: bio.io.read_idx(path, max_bytes=LIMIT))


def recordings(rng: Random, folder: Path) -> None:
    net = bio.Network(engine="torch")
    cells = net.add("cells", LIF(4, i_offset=0.5))
    record = net.record(
        cells[rng.randrange(3) :], "v", "spike", every=rng.randint(1, 2), path=folder / "r"
    )
    net.run(float(rng.randint(2, 9)))
    wanted = {name: record[name] for name in ("v", "spike")}
    record.stop()

    def read() -> dict[str, torch.Tensor]:
        found = bio.io.read_recording(folder / "r")
        # Spikes are events, so a sound index can stand for more than memory holds.
        if (len(found) + 1) * math.prod(found.shape) * Contents(found).rows > LIMIT:
            return {}
        assert len(found.times) == len(found)
        return {name: found[name] for name in found.keys()}  # noqa: SIM118

    _same(read(), wanted)
    for path in (folder / "r" / "recording.json", *sorted((folder / "r").iterdir())):
        whole = path.read_bytes()
        _abuse(rng, path, read)
        path.write_bytes(whole)


def arrays(rng: Random, folder: Path) -> None:
    """The command line's NumPy files and pictures."""
    x, y = _numbers(rng, torch.uint8, 6, 3, 4).numpy(), np.arange(6) % 2
    form = rng.choice(("npy", "npz", "png", "bmp", "odd"))
    path = given = folder / f"data.{form}"
    if form == "npy":
        x = x.reshape(6, -1)
        np.save(path, np.column_stack([x, y]))
    elif form == "npz":
        np.savez(path, x_train=x[:4], y_train=y[:4], x_test=x[4:], y_test=y[4:])
    elif form == "odd":
        names = rng.sample(
            ["x", "y", "x_train", "y_train", "x_test", "y_test", "z"], rng.randint(1, 4)
        )
        kinds = (float, int, bool, complex, str, bytes, "f2", "M8[s]", [("a", float), ("b", int)])
        shapes = ([rng.choice((0, 6, 6)), *_shape(rng)][rng.random() < 0.1 :] for _ in names)
        content = (
            np.array(_numbers(rng, torch.uint8, 999).numpy()[: np.prod(s, dtype=int)] % 3)
            .reshape(s)
            .astype(rng.choice(kinds))
            for s in shapes
        )
        np.savez(folder / "odd.npz", **dict(zip(names, content, strict=True)))
        with _refusing():
            read_data(folder / "odd.npz", Wish([]))
        return
    else:
        y = np.sort(y)
        for n, (image, label) in enumerate(zip(x, y, strict=True)):
            path = given / str(label) / f"{n}.{form}"
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(path)
    found = read_data(given, Wish([]))
    assert isinstance(found, Examples)
    _same([found.inputs.tolist(), found.outputs.tolist()], [x.tolist(), y.tolist()])
    _abuse(rng, path, _refusing()(lambda: read_data(given, Wish([]))))


FUZZERS = {
    fuzzer.__name__.replace("_", "-"): fuzzer
    for fuzzer in (
        equations,
        expressions,
        patterns,
        cpp_tables,
        labels,
        weights_json,
        weights_cpp,
        idx,
        recordings,
        arrays,
    )
}
