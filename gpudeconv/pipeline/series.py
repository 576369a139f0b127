"""A series as the settings would have it: its axes, geometry and chosen channels."""

import math
from dataclasses import replace

from gpudeconv._errors import ArgumentError
from gpudeconv.io import Stack
from gpudeconv.operators.skew import Skew
from gpudeconv.pipeline.psfs import fitted
from gpudeconv.pipeline.settings import Settings
from gpudeconv.psf.varying import VaryingPSF

_MOST_SKEWED_UPSAMPLING = 3


def as_stated(stack: Stack, settings: Settings) -> Stack:
    """The series with what the flags say in place of what the file says."""
    if settings.axes and (axes := settings.axes.upper()) != stack.axes:
        if len(axes) != stack.ndim or not axes.endswith("YX"):
            raise ArgumentError(f"--axes {axes} must rename {stack.axes}, and end in YX.")
        sizes = (stack.voxel_size[0] if "Z" in stack.axes else None,) * (
            "Z" in axes
        ) + stack.voxel_size[-2:]
        same = axes.find("C") == stack.axes.find("C")
        channels = stack.channels if same else () if "C" in axes else stack.channels[:1]
        stack = replace(stack, axes=axes, voxel_size=sizes, channels=channels, notes=())
    if settings.voxel_size:
        stack = replace(stack, voxel_size=fitted("voxel_size", settings.voxel_size, stack))
    if settings.skew_angle is not None:
        stack = replace(stack, skew_angle=settings.skew_angle)
    if stack.skew_angle is not None and not (stack.skew_angle and "Z" in stack.axes):
        stack = replace(stack, skew_angle=None)
    if stack.skew_angle and settings.upsample > 1:
        raise ArgumentError(
            "--upsample does not apply to a skewed stack, whose result has cubic voxels."
        )
    if settings.flip_z is not None:
        stack = replace(stack, reversed_z=settings.flip_z)
    if settings.upsample > 1 and "Z" not in stack.axes:
        raise ArgumentError("--upsample adds planes, but the image is 2-D.")
    return stack


def upsampling(stack: Stack, settings: Settings) -> int:
    """Planes to solve for each recorded one. A skewed stack's must be as close as its result's."""
    varies = bool(settings.vary_with_depth or settings.bead_grid)
    varies = varies or any(isinstance(each, VaryingPSF) for each in settings.psf)
    if not stack.skew_angle or varies or not all(stack.voxel_size):
        return settings.upsample
    skew = Skew.of(stack.skew_angle, stack.voxel_size)
    return min(math.ceil(0.9 * skew.spacing / skew.pixel[0]), _MOST_SKEWED_UPSAMPLING)


def selected(flag: str, wanted: tuple[int, ...], count: int) -> tuple[int, ...]:
    if wanted and (max(wanted) >= count or len(set(wanted)) < len(wanted)):
        listed = ",".join(map(str, wanted))
        raise ArgumentError(f"{flag} {listed} does not fit: there are {count}, counted from 0.")
    return wanted or tuple(range(count))


def place_name(series: int, channel: int) -> str:
    return f"Series {series}, channel {channel}" if series else f"Channel {channel}"
