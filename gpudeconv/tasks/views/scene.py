"""Views as they lie on the result, and the problem that they pose."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gpudeconv._errors import ArgumentError
from gpudeconv.backend import Backend, Grid
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.recording import Recording
from gpudeconv.execution.source import Chunk
from gpudeconv.methods import InverseProblem, Method
from gpudeconv.methods.intensities import Levels
from gpudeconv.operators import Blur
from gpudeconv.operators.views import ViewModel, ViewsBlur, stacked
from gpudeconv.operators.warps import Placement


class View(NamedTuple):
    image: np.ndarray  # (z, y, x), less its background, with NaN where there is no data
    placement: Placement
    upsample: int = 1
    corner: tuple[int, ...] = (0, 0, 0)  # of `image` in the whole view

    def within(self, start: np.ndarray, shape: Iterable[int], reach: np.ndarray) -> "View | None":
        """What shows this box of the result, and nothing outside it for `reach` voxels around."""
        from scipy import ndimage

        shape = tuple(shape)
        if self.placement.shifts is None:  # so that no array as large as a whole view is made
            corners = np.array(
                list(product(*((s - 1, s + n) for s, n in zip(start, shape, strict=True))))
            )
            matrix = self.placement.matrix
            places = np.linalg.solve(matrix[:, :3], (corners - matrix[:, 3]).T)
            low = np.maximum(np.floor(places.min(axis=1)) - 1, 0).astype(int).tolist()
            high = np.maximum(np.ceil(places.max(axis=1)) + 2, 0).astype(int).tolist()
            self = self._part(tuple(map(slice, low, high)))
        inside = np.ones(self.image.shape, bool)
        for axis, size in enumerate(shape):
            inside &= abs(self.placement.positions(axis) - start[axis] - (size - 1) / 2) < size / 2
        if reach.any() and not inside.all():
            inside = ndimage.minimum_filter(inside, 2 * reach + 1, mode="nearest")
        inside &= ~np.isnan(self.image)
        if not inside.any():
            return None
        (box,) = ndimage.find_objects(inside.astype(np.uint8))
        image, placement, upsample, corner = self._part(box)
        placement.matrix[:, 3] -= start
        return View(np.where(inside[box], image, np.nan), placement, upsample, corner)

    def _part(self, box: tuple[slice, ...]) -> "View":
        corner, matrix = [part.start for part in box], self.placement.matrix.copy()
        matrix[:, 3] += matrix[:, :3] @ corner
        shifts = None if self.placement.shifts is None else self.placement.shifts[:, *box]
        image, corner = self.image[box], np.add(self.corner, corner).tolist()
        return View(image, Placement(image.shape, matrix, shifts), self.upsample, tuple(corner))


@dataclass(frozen=True)
class Scene:
    views: dict[int, View]  # by their numbers
    shape: tuple[int, ...]  # of the result
    grid: Grid
    levels: Levels

    def trimmed(self, reaches: Sequence[np.ndarray]) -> "Scene":
        """Without what lies outside the result. Only the first view says what that is."""
        views = {}
        for number, view in self.views.items():
            if (
                kept := view.within(np.zeros(3), self.shape, reaches[number] * (number > 0))
            ) is None:
                raise ArgumentError(
                    f"View {number} has no data within the result. Check its mask and its "
                    "transform, which maps the view's voxels to the result's."
                )
            views[number] = kept
        return replace(self, views=views)

    def cropped(self, voxels: int) -> "Scene":
        """A box of about this size, where the views have the most detail in common."""
        from scipy import ndimage

        if math.prod(self.shape) <= 1.3 * voxels:
            return self
        side = 1
        while np.minimum(self.shape, side + 1).prod() <= voxels:
            side += 1
        shape, cell = np.minimum(self.shape, side), max(side // 8, 1)
        cells, common = -(-np.array(self.shape) // cell), 1.0
        for view in self.views.values():
            places = [
                np.broadcast_to(view.placement.positions(axis), view.image.shape)[:, ::2, ::2]
                // cell
                for axis in range(3)
            ]
            flat = np.ravel_multi_index([p.astype(int).ravel() for p in places], cells, mode="clip")
            values = np.nan_to_num(view.image[:, ::2, ::2] - np.nanmedian(view.image)).ravel()
            energy = np.bincount(flat, abs(values), cells.prod()).reshape(cells)
            common *= ndimage.uniform_filter(energy, -(-shape // cell), mode="constant") + 1e-9
        centre = (np.array(np.unravel_index(np.argmax(common), cells)) + 0.5) * cell
        start = np.clip(centre - shape / 2, 0, self.shape - shape).astype(int)
        return self.box(start, shape) or self

    def box(self, start: np.ndarray, shape: np.ndarray) -> "Scene | None":
        """This part of the result, if any view shows it."""
        kept = {n: view.within(start, shape, np.zeros(3, int)) for n, view in self.views.items()}
        views = {number: view for number, view in kept.items() if view is not None}
        return replace(self, views=views, shape=tuple(shape.tolist())) if views else None

    def chunk(self) -> Chunk:
        shape, places = stacked([view.image.shape for view in self.views.values()])
        data = np.full(shape, np.nan, np.float32)
        for view, place in zip(self.views.values(), places, strict=True):
            data[place] = view.image
        return Chunk(data, None, 0.0)

    def optics(self, blurs: Sequence[Blur]) -> Instrument:
        models = tuple(
            ViewModel(view.placement, blurs[number], view.upsample, view.corner)
            for number, view in self.views.items()
        )
        return Instrument(ViewsBlur(blurs[0].kernel, models, self.shape), self.grid, "open", 1)

    def problem(
        self,
        backend: Backend,
        blurs: Sequence[Blur],
        method: Method,
        dtype: np.dtype,
        mask: np.ndarray | None = None,
    ) -> InverseProblem:
        optics = self.optics(blurs)
        chunk = self.chunk()._replace(mask=mask)
        return Recording.of(backend, optics, chunk, dtype, self.levels).into_problem(method)
