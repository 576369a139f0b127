"""Plain and ImageJ TIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpudeconv.io._stack import Stack
from gpudeconv.io._units import micrometres

# What programs write when they know nothing of the sample.
_DEFAULT_DPI = (1, 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 600, 1200)


def read(path: Path) -> Stack:
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        axes, notes = series.axes.replace("S", "C"), ()
        if series.ndim == 3 and (axes[0] in "IQ" or series.axes == "SYX"):
            axes, notes = (
                "ZYX",
                (f"The file names no axes; its {series.shape[0]} pages are read as z.",),
            )
        sizes = _voxel_size(series.keyframe, tiff.imagej_metadata or {})
        return Stack(series.asarray(), axes, sizes if "Z" in axes else sizes[1:], notes=notes)


def write(path: Path, stack: Stack) -> None:
    z, y, x = (None, *stack.voxel_size)[-3:]
    metadata: dict[str, Any] = {"axes": "TZCYX"}
    if y and x:
        metadata |= {"unit": "um"} | ({"spacing": z} if z else {})
    resolution = (1 / x, 1 / y) if y and x else None
    data = np.asarray(stack._arranged("TZCYX"))
    tifffile.imwrite(path, data, imagej=True, resolution=resolution, metadata=metadata)


def _voxel_size(page: Any, imagej: dict[str, Any]) -> tuple[float | None, ...]:
    unit = imagej.get("unit", {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit))
    sizes = [micrometres(imagej.get("spacing"), imagej.get("zunit", imagej.get("unit")))]
    for tag, own_unit in (("YResolution", imagej.get("yunit", unit)), ("XResolution", unit)):
        pixels, length = page.tags.valueof(tag, (0, 1))
        size = micrometres(length / pixels, own_unit) if pixels else None
        invented = size and any(abs(25400 / size / dpi - 1) < 1e-3 for dpi in _DEFAULT_DPI)
        sizes.append(None if invented and own_unit in ("inch", "cm") else size)
    return tuple(sizes)
