"""gpudeconv info"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from gpudeconv.cli import flags
from gpudeconv.io import Stack
from gpudeconv.io.formats import contents
from gpudeconv.pipeline import console, optics, settings
from gpudeconv.pipeline.series import as_stated
from gpudeconv.pipeline.settings import Settings


@flags.with_settings([*settings.of_groups(settings.OPTICS), "voxel_size", "flip_z", "skew_angle"])
def info(
    file: Annotated[Path, typer.Argument(help="An image file, an OME-Zarr or a folder of planes.")],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the file's description as JSON instead of text.")
    ] = False,
    **typed: Any,
) -> None:
    """Show what gpudeconv understands of a file, and where each optical value comes from."""
    found, given = contents(file), Settings.of(settings.from_flags(typed))
    stacks = [as_stated(stack, given) for stack in found.series]
    if as_json:
        series = [_described(stack, given) for stack in stacks]
        print(json.dumps({"format_version": 1, "format": found.format, "series": series}, indent=2))
        return
    print(console.printable(f"{file}: {found.format}"))
    for number, stack in enumerate(stacks):
        for line in (
            f"Series {number}{': ' + stack.name if stack.name else ''}",
            *(f"  {each}" for each in _lines(stack, given)),
        ):
            print(console.printable(line))


def _resolved(stack: Stack, given: Settings) -> list[dict[str, optics.Value]]:
    every = tuple(range(len(stack.channels)))
    return [optics.resolved(stack.channels[c], given, (c, every, len(every))) for c in every]


def _lines(stack: Stack, given: Settings) -> Iterator[str]:
    def listed(axes: str, sizes: Sequence[float | None], digits: int) -> str:
        pairs = zip(axes, sizes, strict=True)
        return ", ".join(
            f"{a} {'not stated' if s is None else f'{s:.{digits}g} µm'}" for a, s in pairs
        )

    yield (
        " × ".join(f"{axis} {size}" for axis, size in stack.sizes.items()) + f", {stack.dtype.name}"
    )
    yield f"Voxel: {listed(stack.spatial_axes, stack.voxel_size, 4)}" + " (flag)" * bool(
        given.voxel_size
    )
    if stack.time_step and "T" in stack.axes:
        yield f"Time step: {stack.time_step:.4g} s"
    if stack.position:
        yield f"Stage: {listed('ZYX', stack.position, 7)}"
    if stack.reversed_z:
        yield "The planes run towards the cover glass."
    if stack.skew_angle:
        yield f"Skewed by {stack.skew_angle:g}°"
    for index, (channel, found) in enumerate(
        zip(stack.channels, _resolved(stack, given), strict=True)
    ):
        yield f"Channel {index}: {channel.name or ('unnamed' if found else 'nothing stated')}"
        for name, each in found.items():
            yield f"  {each.in_words(name)} ({each.origin}{' ' * bool(each.reason)}{each.reason})"
    yield from (f"{key}: {value}" for key, value in stack.attributes.items())
    yield from stack.notes


def _described(stack: Stack, given: Settings) -> dict[str, Any]:
    channels = [
        asdict(channel) | {"used": {name: each._asdict() for name, each in found.items()}}
        for channel, found in zip(stack.channels, _resolved(stack, given), strict=True)
    ]
    return {
        "name": stack.name,
        "axes": stack.axes,
        "shape": stack.shape,
        "dtype": stack.dtype.name,
        "voxel_size": dict(zip("ZYX", (None, *stack.voxel_size)[-3:], strict=True)),
        "time_step": stack.time_step,
        "position": stack.position and dict(zip("ZYX", stack.position, strict=True)),
        "reversed_z": stack.reversed_z,
        "skew_angle": stack.skew_angle,
        "channels": channels,
        "attributes": dict(stack.attributes),
        "notes": stack.notes,
    }
