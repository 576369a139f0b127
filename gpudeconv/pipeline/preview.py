"""Pictures of stacks side by side: maximum projections in xy and xz, with a scale bar."""

import math
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.io import Stack
from gpudeconv.io.atomic import replacing
from gpudeconv.io.stack import read_region

_WIDTH, _TITLE, _GAP = 412, 32, 8  # pixels
# From black through purple and orange to pale yellow, ever lighter.
_RAMP = np.array([[0, 0, 4], [80, 18, 123], [182, 54, 121], [251, 136, 97], [252, 253, 191]])
_MOST_PIXELS = 512


class Panel(NamedTuple):
    title: str
    top: np.ndarray  # xy
    side: np.ndarray | None  # xz
    extent: tuple[float, ...]  # (z, y, x)
    unit: str

    @classmethod
    def of(cls, title: str, array: np.ndarray, voxel_size: Sequence[float | None]) -> "Panel":
        return cls.of_stack(title, Stack(array, "ZYX"[-array.ndim :], tuple(voxel_size)), 0)

    @classmethod
    def of_stack(cls, title: str, stack: Stack, channel: int) -> "Panel":
        """The first time point, read a plane at a time."""
        counts, top, lines = [stack.sizes.get(axis, 1) for axis in "ZYX"], np.array(np.nan), []
        for z in range(counts[0]):
            plane = read_region(stack, T=0, C=channel, Z=z)
            plane = _reduced(plane.sum(axis=0) if "H" in stack.axes else plane)
            top = np.fmax(top, plane)
            lines.append(np.fmax.reduce(plane, axis=0))
        step, y, x = (None, *stack.voxel_size)[-3:]
        sizes = (step or x, y, x) if y and x else (1.0, 1.0, 1.0)
        extent = tuple(count * size for count, size in zip(counts, sizes, strict=True))
        side = _reduced(np.array(lines)) if len(lines) > 1 else None
        return cls(title, top, side, extent, "µm" if y and x else "px")


def save(path: Path, rows: Sequence[Sequence[Panel]], gamma: float = 1.0) -> None:
    """Drawn with Pillow, since Matplotlib would take a second of every command."""
    from PIL import Image, ImageDraw, ImageFont

    depth, height, width = rows[0][0].extent
    # An extreme shape is stretched rather than drawn as a line.
    heights = [round(_WIDTH * min(max(height / width, 0.1), 2))]
    if rows[0][0].side is not None:
        heights.append(round(_WIDTH * min(max(depth / width, 0.06), 2)))
    step = _WIDTH + _GAP, _TITLE + sum(heights) + _GAP * len(heights)
    picture = Image.new("RGB", (_GAP + step[0] * len(rows[0]), step[1] * len(rows)), "#202020")
    draw = ImageDraw.Draw(picture)
    text = partial(draw.text, fill="white", font=ImageFont.truetype(_font_file(), 15))
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            left, top = _GAP + column * step[0], row * step[1] + _TITLE
            text((left + _WIDTH // 2, top - _GAP), " ".join(panel.title.split())[:50], anchor="mb")
            for size, name, view in zip(heights, ("xy", "xz"), panel[1:3], strict=False):
                shown = Image.fromarray(_coloured(view, gamma))
                picture.paste(shown.resize((_WIDTH, size), Image.Resampling.BOX), (left, top))
                text((left + 4, top + 3), name)
                top += size + _GAP
    decade = 10 ** math.floor(math.log10(width / 4))
    length = max(k * decade for k in (1, 2, 5) if k * decade <= width / 4 * 1.001)
    left, level = _GAP + 16, _TITLE + heights[0] - 12
    draw.line([(left, level), (left + _WIDTH * length / width, level)], "white", 4)
    text((left, level - 6), f"{length:g} {rows[0][0].unit}", anchor="lb")
    with replacing(path) as unfinished:
        picture.save(unfinished, format="png", compress_level=3)


def save_depth(path: Path, image: np.ndarray, depth: np.ndarray, unit: str) -> None:
    """An image, (channel, y, x), beside its depth in colour."""
    from matplotlib.figure import Figure

    step = -(-max(depth.shape) // (2 * _MOST_PIXELS))
    image, depth = image[:, ::step, ::step], depth[::step, ::step]
    low, high = np.quantile(image, [0.001, 0.999])
    image = np.clip((image - low) / ((high - low) or 1), 0, 1)
    shape = min(max(depth.shape[0] / depth.shape[1], 0.3), 2)
    figure = Figure((14, 6.4 * shape + 0.5), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2)
    left.imshow(np.moveaxis(image, 0, -1) if len(image) == 3 else image.mean(axis=0), cmap="gray")
    low, high = np.quantile(depth, [0.005, 0.995])
    figure.colorbar(right.imshow(depth, cmap="turbo", vmin=low, vmax=high), label=unit)
    for axes, title in ((left, "All in focus"), (right, "Depth")):
        axes.set_title(title)
        axes.set_axis_off()
    with replacing(path) as unfinished:
        figure.savefig(unfinished, format="png")


def _reduced(plane: np.ndarray) -> np.ndarray:
    """Maxima over blocks, so that small bright objects stay in the picture."""
    for axis, size in enumerate(plane.shape):
        plane = np.fmax.reduceat(plane, np.arange(0, size, -(-size // _MOST_PIXELS)), axis)
    return plane.astype(np.float32)


def _coloured(view: Any, gamma: float) -> np.ndarray:
    view = np.nan_to_num(view.astype(np.float64), posinf=0, neginf=0)
    low, high = np.quantile(view, [0.001, 0.999 if gamma == 1 else 1])
    scaled = np.clip((view - low) / ((high - low) or 1), 0, 1) ** gamma
    stops = np.linspace(0, 1, len(_RAMP))
    return np.stack([np.interp(scaled, stops, band) for band in _RAMP.T], -1).astype(np.uint8)


def _font_file() -> str:
    """Matplotlib's, found without importing it. Pillow's own has no micro sign."""
    spec = find_spec("matplotlib")
    assert spec is not None
    return str(Path(str(spec.origin)).with_name("mpl-data") / "fonts/ttf/DejaVuSans.ttf")
