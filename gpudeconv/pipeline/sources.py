"""Each time point of a channel as a source, with the dark and flat frames that the user gives."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpudeconv._errors import ArgumentError
from gpudeconv.execution.source import ImageSource
from gpudeconv.io import Stack
from gpudeconv.io.formats import contents
from gpudeconv.io.stack import read_region
from gpudeconv.pipeline.elements import read_sum
from gpudeconv.pipeline.settings import Settings, flag, for_channel

_DEAD = 0.02  # of the flat field's median


@dataclass(frozen=True)
class _View:
    """One time point and channel of a series, as the array of an `ImageSource`."""

    stack: Stack
    time: int
    channel: int
    shifts: np.ndarray | None = None  # of a detector array's elements

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stack.sizes[axis] for axis in self.stack.spatial_axes)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        region = dict(zip(self.stack.spatial_axes, index, strict=True))
        if self.shifts is not None:
            return read_sum(self.stack, self.shifts, T=self.time, C=self.channel, **region)
        return read_region(self.stack, T=self.time, C=self.channel, **region)


class ChannelSources:
    def __init__(
        self,
        settings: Settings,
        stack: Stack,
        channel: int,
        chosen: tuple[int, ...],
        shifts: np.ndarray | None = None,
    ) -> None:
        self._shifts = (
            np.zeros((stack.sizes["H"], 2)) if shifts is None and "H" in stack.axes else shifts
        )
        self._stack, self._channel, self.times = stack, channel, stack.sizes.get("T", 1)
        self._settings, self._place = settings, (channel, chosen, len(stack.channels))
        self.dark, self.flat, self.dtype = self._frame("dark"), self._frame("flat"), stack.dtype
        # A number, or "auto".
        self.background = for_channel("background", settings.background, *self._place)
        if self.dark is not None:
            if self.background != "auto":
                raise ArgumentError("Give --dark or --background, not both.")
            self.background = float(self.dark.mean())

    @property
    def shape(self) -> tuple[int, ...]:
        return _View(self._stack, 0, self._channel).shape

    def raw(self, time: int) -> ImageSource:
        return ImageSource(_View(self._stack, time, self._channel, self._shifts))

    def source(self, time: int, background: float) -> ImageSource:
        source, offset = replace(self.raw(time), background=background), background
        if self.dark is not None:
            offset = self.dark  # type: ignore[assignment]
            source = replace(
                source, offsets=((self.dark - background).astype(np.float32)[None, None],)
            )
        if self.flat is None:
            return source
        # Counts hold the camera's offset. A frame of fractions has been prepared.
        light = self.flat - offset if self._flat_is_raw else self.flat
        if not np.median(light) > 0:
            raise ArgumentError(f"--flat is no brighter than the offset, {background:.5g}.")
        alive = light > _DEAD * np.median(light)
        gains = np.where(alive, light / light[alive].mean(), 1).astype(np.float32)
        mask = None if alive.all() else np.broadcast_to(alive, self.shape)
        return replace(source, mask=mask, gains=(gains[None, None],))

    def _frame(self, name: str) -> np.ndarray | None:
        """The mean of a file's planes."""
        path: Path | None = for_channel(name, getattr(self._settings, name), *self._place)
        if path is None:
            return None
        file = contents(path).series[0]
        if (size := file.shape[-2:]) != self.shape[-2:]:
            raise ArgumentError(
                f"{flag(name)} {path} has planes of {size[0]} × {size[1]} pixels, but the image "
                f"has {self.shape[-2]} × {self.shape[-1]}."
            )
        own = for_channel(name, tuple(range(len(file.channels))), *self._place)
        places = list(np.ndindex(file.sizes.get("T", 1), file.sizes.get("Z", 1)))
        mean = sum(read_region(file, T=t, C=own, Z=z).astype(float) for t, z in places) / len(
            places
        )
        if not np.isfinite(mean).all():
            raise ArgumentError(f"{flag(name)} {path} has NaN or infinite values.")
        if name == "flat":
            self._flat_is_raw = file.dtype.kind != "f"
        return np.asarray(mean)
