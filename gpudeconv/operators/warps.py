"""Reading the object on a view's grid, and the adjoint of that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpudeconv.backend import Array, Axis, Backend, Warp


class Placement(NamedTuple):
    """A view's voxel o shows the result at matrix @ (*o, 1) + shifts[:, *o]."""

    shape: tuple[int, ...]
    matrix: np.ndarray  # 3 × 4
    shifts: np.ndarray | None = None

    def positions(self, axis: int) -> np.ndarray:
        """Along one axis of the result, for each voxel; they broadcast to the view."""
        row, lines = self.matrix[axis], np.ogrid[tuple(map(slice, self.shape))]
        terms = (np.float32(k) * np.float32(line) for k, line in zip(row, lines, strict=False) if k)
        return np.asarray(sum(terms, row[3] if self.shifts is None else self.shifts[axis] + row[3]))

    @property
    def steps(self) -> np.ndarray:
        """The lengths of a voxel's sides, in the result's voxels."""
        return np.linalg.norm(self.matrix[:, :3], axis=0)


class Interpolation(NamedTuple):
    backend: Backend
    warp: Warp

    def read(self, view: Array, scene: Array) -> None:
        self.backend.warp(view, scene, self.warp, False)

    def add(self, view: Array, scene: Array) -> None:
        self.backend.warp(view, scene, self.warp, True)


class Rearrangement(NamedTuple):
    """Whole shifts and quarter turns, which need no interpolation."""

    order: tuple[int, ...]
    box: tuple[slice, ...]

    def read(self, view: Array, scene: Array) -> None:
        view[...] = scene.transpose(self.order)[self.box]

    def add(self, view: Array, scene: Array) -> None:
        part = scene.transpose(self.order)[self.box]
        part += view


def warping(
    backend: Backend,
    placement: Placement,
    view: Sequence[Axis],
    scene: Sequence[Axis],
    cubic: bool,
    dtype: np.dtype,
) -> Interpolation | Rearrangement:
    """Between the grids of a view's blur and of the object, each with its margin."""
    matrix, shifts = placement.matrix.copy(), placement.shifts
    matrix[:, :3] /= [axis.step for axis in view]
    matrix[:, 3] -= matrix[:, :3] @ [axis.interior.start for axis in view]
    matrix[:, 3] += [axis.interior.start for axis in scene]
    taps = 2 if not cubic else 6 if scene[0].object_size == 1 else 4
    if shifts is not None:
        assert view[0].step == 1, "a displacement field is on the view's own grid"
        margins = [(axis.interior.start, axis.object_size - axis.interior.stop) for axis in view]
        shifts = backend.asarray(np.pad(shifts, [(0, 0), *margins], "edge").astype(dtype))
    elif np.allclose(matrix, whole := matrix.round().astype(int), rtol=0, atol=1e-6):
        taps = 2  # which is exact there
        if rearrangement := _rearrangement(whole, view, scene):
            return rearrangement
    return Interpolation(backend, Warp(backend.asarray(matrix.astype(dtype)), shifts, taps))


def _rearrangement(
    matrix: np.ndarray, view: Sequence[Axis], scene: Sequence[Axis]
) -> Rearrangement | None:
    if np.count_nonzero(matrix[:, :3]) != 3:
        return None
    order, box = abs(matrix[:, :3]).argmax(axis=0).tolist(), []
    for own, other in enumerate(order):
        first, step = matrix[other, [3, own]].tolist()
        last = first + step * (view[own].object_size - 1)
        if min(first, last) < 0 or max(first, last) >= scene[other].object_size:
            return None
        box.append(slice(first, last + step if last + step >= 0 else None, step))
    return Rearrangement(tuple(order), tuple(box))
