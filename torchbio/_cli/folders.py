"""Examples from a folder: of IDX files, or of pictures in one folder for each class."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from .._core import check_input_finite
from ..io import read_idx
from .codes import LARGEST_SIDE
from .examples import Examples, Wish, as_outputs, listed

_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".pgm",
    ".ppm",
    ".pbm",
)
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_TESTS = ("test", "testing", "val", "valid", "validation")


def from_folder(folder: Path, wish: Wish) -> Examples:
    if wish.targets:
        raise ValueError("--target names a column of a table, and the data is not one.")
    parts = [_idx_pair(folder, prefixes) for prefixes in (("train",), ("t10k", "test"))]
    if parts[0] is None:
        return _pictures(folder, wish)
    images, labels = zip(*filter(None, parts), strict=True)
    sizes = [tuple(part.shape[1:]) for part in images]
    if sizes[0] != sizes[-1]:
        raise ValueError(
            f"{folder} has training images of {sizes[0]}, but test images of {sizes[1]}."
        )
    wish.task = wish.task or "classify"
    outputs = as_outputs(["labels"], torch.cat(labels).numpy()[:, None], wish)
    return Examples(torch.cat(images), outputs, ["labels"], sum(map(len, images[1:])))


def _idx_pair(folder: Path, prefixes: tuple[str, ...]) -> tuple[Tensor, Tensor] | None:
    def find(kind: str) -> Path | None:
        files = (f for f in _visible(folder) if f.is_file())
        named = (f for f in files if any(p in f.name.lower() for p in prefixes))
        return next((f for f in named if kind in f.name.lower()), None)

    images, labels = find("images"), find("labels")
    if images is None and labels is None:
        return None
    if images is None or labels is None:
        raise ValueError(
            f"{images or labels} has no file of {'labels' if images else 'images'} beside it."
        )
    x, y = read_idx(images), read_idx(labels)
    if x.dim() != 3 or y.shape != x.shape[:1] or not x.numel():
        shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
        raise ValueError(
            f"{images} and {labels} must hold images and a label for each, not {shapes}."
        )
    if y.min() < 0:
        raise ValueError(f"{labels} has a negative label.")
    check_input_finite(str(images), x)
    check_input_finite(str(labels), y)
    return x, y


def _visible(folder: Path, pattern: str = "*") -> list[Path]:
    """Without what file managers and archivers leave behind."""
    return sorted(
        path
        for path in folder.glob(pattern)
        if not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    )


def _pictures(folder: Path, wish: Wish) -> Examples:
    inner = {path.name.lower(): path for path in _visible(folder) if path.is_dir()}
    train = inner.get("train", inner.get("training"))
    # A folder called train that holds pictures itself is a class, beside car and plane.
    train = train if train and any(path.is_dir() for path in _visible(train)) else None
    test = next((inner[name] for name in _TESTS if name in inner), None) if train else None
    everything = [path for path in _visible(folder, "**/*") if path.is_file()]
    parts = [
        {
            path: place.name
            for place in (_visible(top) if top else ())
            for path in _visible(place, "**/*")
            if path.suffix.lower() in _SUFFIXES and path.is_file()
        }
        for top in (train or folder, test)
    ]
    files = parts[0] | parts[1]
    if not parts[0]:
        raise ValueError(
            f"{folder} has no train-images-idx3-ubyte and train-labels-idx1-ubyte files, and no "
            "folder of pictures for each class."
        )
    if unseen := sorted(set(parts[1].values()) - set(parts[0].values())):
        raise ValueError(f"{test} has classes that {train} lacks: {listed(unseen)}.")
    if test and parts[1]:
        wish.notes.append(f"Testing on the folder {test.name!r}.")
    if unused := [str(path.relative_to(folder)) for path in everything if path not in files]:
        wish.notes.append(f"Not used: {listed(unused, 3)}.")
    outputs = as_outputs(["the folders"], np.array([*files.values()])[:, None], wish)
    return Examples(_read(list(files), wish), outputs, ["the folders"], len(parts[1]))


def _read(files: list[Path], wish: Wish) -> Tensor:
    pictures, sizes, coloured = [], Counter[tuple[int, int]](), False
    for path in files:
        try:
            with Image.open(path, formats=_FORMATS) as opened:
                picture = ImageOps.exif_transpose(opened) or opened
                coloured |= Image.getmodebase(picture.mode) != "L"
                if picture.mode in ("RGBA", "LA", "PA") or "transparency" in picture.info:
                    white = Image.new("RGBA", picture.size, "white")
                    picture = Image.alpha_composite(white, picture.convert("RGBA"))
                sizes[picture.size] += 1
                small = min(picture.width, LARGEST_SIDE), min(picture.height, LARGEST_SIDE)
                pictures.append(picture.convert("F").resize(small, Image.Resampling.BOX))
        except Exception as error:  # Each decoder has its own kinds.
            raise ValueError(f"{path} cannot be read as a picture: {error}") from None
    width, height = (min(side, LARGEST_SIDE) for side in sizes.most_common(1)[0][0])
    if coloured:
        wish.notes.append("Colour is turned to grey.")
    if list(sizes) != [(width, height)]:
        wish.notes.append(f"The pictures are scaled to {width} by {height} pixels.")
    scaled = [picture.resize((width, height), Image.Resampling.BILINEAR) for picture in pictures]
    images = torch.from_numpy(np.stack([np.asarray(picture) for picture in scaled]))
    check_input_finite("the pictures", images)
    return images
