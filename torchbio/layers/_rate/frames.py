from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import Shape, as_shape, as_tensor, check_input_finite
from ..._numerics.steps import whole_steps
from .sources import TimedArray


class Frames(TimedArray):
    """Shows images one after another as its rate ``r``. The last one stays.

    An image is ``[height, width]`` or ``[height, width, channels]``, as in NumPy, Pillow and OpenCV.
    It is resized to the layer by averaging, its channels are averaged if the layer has none, and 8-
    and 16-bit values are scaled to run from 0 to 1.

    An array, list or tuple is kept whole, and starts over at ``reset_state``. Any other source is
    read one image at a time, when that is due, and goes on after a reset. A ``Trainer`` reads it only
    at the start of a trial.

    Args:
        shape: ``(height, width)`` or ``(height, width, channels)``.
        source: ``[time, *image]``; any iterable of images; or an object whose ``read()`` returns
            ``(ok, image)``, such as ``cv2.VideoCapture``. For one still image, ``[image]``.
        interval: How long each image is shown, in ms. By default, one step.
        dt: The step in ms, for use outside a network. 1 by default.

    Attributes:
        exhausted: Whether a source that is read image by image has run out.
    """

    def __init__(
        self, shape: Shape, source: Any, *, interval: float | None = None, dt: float | None = None
    ) -> None:
        label = type(self).__name__
        shape = as_shape(label, shape)
        if len(shape) not in (2, 3):
            raise ValueError(f"{label}: shape is (height, width[, channels]), not {shape}.")
        values, stream = _open(label, source, shape)
        super().__init__(shape, values, interval=interval, dt=dt)
        self._source = stream
        self._shown = 0  # The number, since the last reset, of the image that is held.
        self.exhausted = False

    def show(self, source: Any) -> None:
        """Take another source. An array is played from the place that the clock has reached."""
        self.values, self._source = _open(self._label, source, self.shape)
        self._shown = int((self._now() + 0.5) * self.dt / (self._interval or self.dt))
        self._shown -= self._start_of(self._shown) > self._now()  # It starts on a half step.
        self.exhausted = False

    def play(self, values: Any = None, **timing: Any) -> None:
        """Play from the first image, starting now. The arguments are those of ``TimedArray.play``."""
        if values is None and self._source is not None:
            raise ValueError(
                f"{self._label}: a source that is read image by image cannot start over."
            )
        images, stream = (None, None) if values is None else _open(self._label, values, self.shape)
        super().play(images, **timing)
        self._source, self._shown, self.exhausted = stream, 0, False

    def _start_of(self, image: int) -> int:
        return whole_steps(image * (self._interval or self.dt), self.dt)

    def _now(self) -> int:
        began: Any = self._buffers.get("_began", 0)
        return int(self._tensor("_tick") - self._tensor("_origin") - began)

    def _begin(self, batch: int, wants_grad: bool) -> None:
        super()._begin(batch, wants_grad)
        while self._streams() and self._start_of(self._shown + 1) <= self._now():
            assert self._source is not None
            image = next(self._source, None)
            if image is None:
                self.__dict__["exhausted"] = True
            else:
                self._store(
                    "values", _fitted(self._label, image, self.shape)[None].reshape_as(self.values)
                )
                self._shown += 1

    def _streams(self) -> bool:
        return self._source is not None and not self.exhausted

    def _steps_unattended(self) -> int | None:
        return max(self._start_of(self._shown + 1) - self._now(), 1) if self._streams() else None

    def _restart(self) -> None:
        self._shown = -1 if self._geometry.running else min(self._shown, 0)
        super()._restart()


def _open(label: str, source: Any, shape: tuple[int, ...]) -> tuple[Tensor, Iterator[Any] | None]:
    """The images to start with, and what gives the rest."""
    whole = isinstance(source, Tensor | np.ndarray | list | tuple)
    stream = None if whole else _stream(label, source)
    images = [_fitted(label, x, shape) for x in (source if stream is None else islice(stream, 1))]
    if not images:
        raise ValueError(f"{label}: the source has no images.")
    return torch.stack(images), stream


def _stream(label: str, source: Any) -> Iterator[Any]:
    if hasattr(source, "__iter__") or hasattr(source, "__getitem__"):
        if not isinstance(source, str | bytes):
            return iter(source)
    elif hasattr(source, "read"):
        return _read_all(source)
    raise TypeError(
        f"{label}: source must be an array of images, an iterable of them or a capture with "
        f"read(), not {source!r}."
    )


def _read_all(capture: Any) -> Iterator[Any]:
    while (result := capture.read())[0]:
        yield result[1]


def _fitted(label: str, image: Any, shape: tuple[int, ...]) -> Tensor:
    given = as_tensor(f"{label}: an image", image).detach().cpu()
    if given.dim() not in (2, 3) or not given.numel():
        raise ValueError(
            f"{label}: an image has shape {tuple(given.shape)}. Give (height, width[, channels]), "
            "and a single image in a list."
        )
    check_input_finite(label, given)
    full = {torch.uint8: 255.0, torch.uint16: 65535.0}.get(given.dtype, 1.0)
    pixels = given.double().reshape(*given.shape[:2], -1) / full
    if len(shape) == 2:
        pixels = pixels[..., :3].mean(-1, keepdim=True)  # A fourth channel is opacity.
    elif pixels.shape[2] not in (1, shape[2]):
        raise ValueError(
            f"{label}: an image has shape {tuple(given.shape)}, but the layer has {shape[2]} "
            "channels. Channels come last."
        )
    resized = torch.nn.functional.adaptive_avg_pool2d(pixels.permute(2, 0, 1), (shape[0], shape[1]))
    return resized[0] if len(shape) == 2 else resized.permute(1, 2, 0).expand(shape)
