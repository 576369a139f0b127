"""Drawing projections of stacks side by side, for previews, reports and notebooks."""

import base64
import io
import math
from collections.abc import Iterable, Sequence
from functools import partial
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_WIDTH, _TITLE, _GAP = 412, 32, 8  # pixels
# From black through purple and orange to pale yellow, ever lighter.
_RAMP = np.array([[0, 0, 4], [80, 18, 123], [182, 54, 121], [251, 136, 97], [252, 253, 191]])
_SIGNED_RAMP = np.array([[40, 110, 220], [235, 235, 235], [210, 50, 40]])
MOST_PIXELS = 512
PSF_GAMMA = 0.4

Box = tuple[int, int, int, int]  # left, top, right, bottom


class Panel(NamedTuple):
    title: str
    top: np.ndarray  # xy
    side: np.ndarray | None  # xz
    extent: tuple[float, ...]  # (z, y, x)
    unit: str
    gamma: float = 1.0
    signed: bool = False
    names: tuple[str, ...] = ("xy", "xz")

    @classmethod
    def of(
        cls, title: str, array: np.ndarray, voxel_size: Sequence[float | None] | None
    ) -> "Panel":
        planes = array.reshape(-1, *array.shape[-2:])
        return cls.of_planes(title, planes, planes.shape, voxel_size or ())

    @classmethod
    def of_planes(
        cls,
        title: str,
        planes: Iterable[np.ndarray],
        shape: Sequence[int],
        voxel_size: Sequence[float | None],
    ) -> "Panel":
        """Maximum projections. The planes may be a sample of the stack of this shape."""
        top, lines = np.array(np.nan), []
        for plane in map(_reduced, planes):
            top = np.fmax(top, plane)
            lines.append(np.fmax.reduce(plane, axis=0))
        step, y, x = (None, None, None, *voxel_size)[-3:]
        sizes = (step or x, y, x) if y and x else (1.0, 1.0, 1.0)
        extent = tuple(count * size for count, size in zip(shape, sizes, strict=True))
        side = _reduced(np.array(lines)) if len(lines) > 1 else None
        return cls(title, top, side, extent, "µm" if y and x else "px")

    @classmethod
    def of_psf(cls, values: np.ndarray, voxel_size: Sequence[float | None] | None) -> "Panel":
        return cls.of(f"PSF, with gamma {PSF_GAMMA}", values, voxel_size)._replace(gamma=PSF_GAMMA)

    @property
    def heights(self) -> list[int]:
        """An extreme shape is stretched rather than drawn as a line."""
        depth, height, width = self.extent
        shares = [max(height / width, 0.1), *[max(depth / width, 0.06)] * (self.side is not None)]
        return [round(_WIDTH * min(share, 2)) for share in shares]


def drawn(rows: Sequence[Sequence[Panel]]) -> tuple[Any, list[list[Box]]]:
    """A Pillow image, and where each panel lies. Matplotlib would take a second of each command."""
    from PIL import Image, ImageDraw, ImageFont

    tallest = max(sum(p.heights) + _GAP * len(p.heights) for panels in rows for p in panels)
    step = _WIDTH + _GAP, _TITLE + tallest
    size = _GAP + step[0] * max(map(len, rows)), step[1] * len(rows)
    picture, boxes = Image.new("RGB", size, "#202020"), []
    draw, font = ImageDraw.Draw(picture), ImageFont.truetype(_font_file(), 15)
    for row, panels in enumerate(rows):
        own = []
        for column, panel in enumerate(panels):
            left, top = _GAP + column * step[0], (first := row * step[1] + _TITLE)
            title = " ".join(panel.title.split())[:50]
            draw.text((left + _WIDTH // 2, top - _GAP), title, "white", font, "mb")
            ink = "black" if panel.signed else "white"
            text = partial(draw.text, fill=ink, font=font)
            for height, name, view in zip(panel.heights, panel.names, panel[1:3], strict=False):
                shown = Image.fromarray(_coloured(view, panel))
                picture.paste(shown.resize((_WIDTH, height), Image.Resampling.BOX), (left, top))
                text((left + 4, top + 3), name)
                top += height + _GAP
            width, level = panel.extent[2], first + panel.heights[0] - 12
            decade = 10 ** math.floor(math.log10(width / 4))
            length = max(k * decade for k in (1, 2, 5) if k * decade <= width / 4 * 1.001)
            draw.line([(left + 16, level), (left + 16 + _WIDTH * length / width, level)], ink, 4)
            text((left + 16, level - 6), f"{length:g} {panel.unit}", anchor="lb")
            own.append((left, first, left + _WIDTH, top - _GAP))
        boxes.append(own)
    return picture, boxes


def data_url(picture: Any) -> str:
    """As JPEG, which keeps a page small."""
    buffer = io.BytesIO()
    picture.convert("RGB").save(buffer, "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def card(rows: Sequence[Sequence[Panel]], facts: Iterable[tuple[str, object]]) -> str:
    """What a notebook shows."""
    cell = '<td style="text-align:left">'
    table = "".join(f"<tr><th>{escape(name)}{cell}{escape(str(value))}" for name, value in facts)
    picture = f'<img alt="Projections" src="{data_url(drawn(rows)[0])}">' if rows else ""
    return f"<div>{picture}<table>{table}</table></div>"


def lengths_in_words(values: Sequence[float | None] | None, unit: str = "µm") -> str:
    if not values or not any(values):
        return "not stated"
    return " × ".join(f"{value:.3g}" if value else "?" for value in values) + f" {unit}"


def _reduced(plane: np.ndarray) -> np.ndarray:
    """Maxima over blocks, so that small bright objects stay in the picture."""
    for _ in range(2):
        blocks = plane[:: (width := -(-len(plane) // MOST_PIXELS))].astype(np.float32)
        for rows in (plane[first::width] for first in range(1, width)):
            np.fmax(blocks[: len(rows)], rows, out=blocks[: len(rows)])
        plane = blocks.T
    return plane


def _coloured(view: Any, panel: Panel) -> np.ndarray:
    view = np.nan_to_num(view.astype(np.float64), posinf=0, neginf=0)
    if panel.signed:
        low, high = np.quantile(abs(view), 0.999) * np.array([-1, 1])
    else:
        low, high = np.quantile(view, [0.001, 0.999 if panel.gamma == 1 else 1])
    scaled = np.clip((view - low) / ((high - low) or 1), 0, 1) ** panel.gamma
    ramp = _SIGNED_RAMP if panel.signed else _RAMP
    stops, levels = np.linspace(0, 255, len(ramp)), np.arange(256)
    palette = np.stack([np.interp(levels, stops, band) for band in ramp.T], -1).astype(np.uint8)
    return palette.take(np.rint(255 * scaled).astype(np.uint8), axis=0)


def _font_file() -> str:
    """Matplotlib's, found without importing it. Pillow's own has no micro sign."""
    spec = find_spec("matplotlib")
    assert spec is not None
    return str(Path(str(spec.origin)).with_name("mpl-data") / "fonts/ttf/DejaVuSans.ttf")
