"""Pictures of stacks side by side: maximum projections in xy and xz, with a scale bar."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.io._atomic import replacing

_PANEL_INCHES = 4.2


class Panel(NamedTuple):
    title: str
    top: np.ndarray  # xy
    side: np.ndarray | None  # xz
    extent: tuple[float, ...]  # (z, y, x)
    unit: str

    @classmethod
    def of(cls, title: str, stack: np.ndarray, voxel_size: Sequence[float | None]) -> "Panel":
        volume = stack.reshape(-1, *stack.shape[-2:])
        top, side = np.fmax.reduce(volume, axis=0), np.fmax.reduce(volume, axis=1)
        z, y, x = (None, *voxel_size)[-3:]
        sizes = (z or x, y, x) if y and x else (1.0, 1.0, 1.0)
        extent = tuple(count * size for count, size in zip(volume.shape, sizes, strict=True))
        return cls(title, top, side if len(volume) > 1 else None, extent, "µm" if y and x else "px")


def save(path: Path, panels: Sequence[Panel], gamma: float = 1.0) -> None:
    from matplotlib.figure import Figure

    depth, height, width = panels[0].extent
    # An extreme shape is stretched rather than drawn as a line.
    shares = [min(max(height / width, 0.1), 2)]
    if panels[0].side is not None:
        shares.append(min(max(depth / width, 0.06), 2))
    size = (_PANEL_INCHES * len(panels), _PANEL_INCHES * sum(shares) + 0.45)
    figure = Figure(size, dpi=100, facecolor="#202020", layout="constrained")
    grid = figure.subplots(len(shares), len(panels), squeeze=False, height_ratios=shares)
    for column, panel in zip(grid.T, panels, strict=True):
        column[0].set_title(panel.title, color="white", parse_math=False)
        views = (("xy", panel.top), ("xz", panel.side))
        for axes, share, (name, view) in zip(column, shares, views, strict=False):
            _show(axes, view, width, width * share, gamma)
            axes.text(0.01, 0.98, name, color="white", va="top", transform=axes.transAxes)
    _scale_bar(grid[0, 0], width, width * shares[0], panels[0].unit)
    with replacing(path) as partial:
        figure.savefig(partial, format="png")


def _show(axes: Any, view: Any, width: float, height: float, gamma: float) -> None:
    view = np.nan_to_num(view.astype(np.float64), posinf=0, neginf=0)
    low, high = np.quantile(view, [0.001, 0.999 if gamma == 1 else 1])
    scaled = np.clip((view - low) / ((high - low) or 1), 0, 1) ** gamma
    axes.imshow(scaled, cmap="magma", vmin=0, vmax=1, extent=(0, width, height, 0))
    axes.set_axis_off()


def _scale_bar(axes: Any, width: float, height: float, unit: str) -> None:
    decade = 10 ** math.floor(math.log10(width / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 4 * 1.001)
    left, level = 0.04 * width, height - 0.03 * width
    axes.plot([left, left + length], [level] * 2, color="white", lw=3, solid_capstyle="butt")
    axes.text(left, level - 0.02 * width, f"{length:g} {unit}", color="white")
