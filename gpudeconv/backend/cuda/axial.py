"""Convolving the planes' spectra along z by direct sums, which need no planes of padding."""

from typing import NamedTuple

import numpy as np

from gpudeconv.backend.base import Array
from gpudeconv.backend.cuda.launch import BLOCK, RUN, TILE_Y, Blocks, launch
from gpudeconv.backend.geometry import Axis

_NONE = -1


class AxialPlan(NamedTuple):
    """The tables of `convolve_depth` in kernels/convolution.cu, which explains them."""

    planes: Array
    runs: Array
    starts: Array
    adjoint: bool

    @classmethod
    def of(cls, axis: Axis, adjoint: bool) -> "AxialPlan":
        import cupy

        source = np.where(axis.source < axis.object_size, axis.source, _NONE)
        recorded = np.full(len(source), _NONE)
        recorded[: axis.result_size : axis.step] = np.arange(axis.data_size)
        if adjoint:
            given, targets, first, count = recorded, source, -axis.shift, axis.object_size
        else:
            given, targets = source, recorded[: axis.result_size]
            first, count = axis.shift - axis.taps + 1, axis.data_size
        targets = np.pad(targets, (0, -len(targets) % RUN), constant_values=_NONE)
        planes = given[(first + np.arange(len(targets) + axis.taps)) % len(given)]
        tables = planes, *_runs(planes, targets.reshape(-1, RUN).tolist(), axis.taps, count)
        on_device = [cupy.asarray(np.array(table, np.int32)) for table in tables]
        return cls(on_device[0], on_device[1], on_device[2], adjoint)

    def apply(self, out: Array, spectrum: Array, transfer: Array, dtype: np.dtype) -> None:
        workers, area = len(self.starts) - 1, out.size // len(out)
        together = min(1 << (workers - 1).bit_length(), TILE_Y)
        lanes = BLOCK // together
        blocks = Blocks(-(-workers // together) * -(-area // lanes), (BLOCK,))
        sizes = len(transfer), workers, lanes, np.int64(area)
        launch(
            "convolution.cu",
            "convolve_depth",
            dtype,
            blocks,
            out,
            spectrum,
            transfer,
            *self,
            *sizes,
        )


def _runs(
    planes: np.ndarray, targets: list[list[int]], taps: int, count: int
) -> tuple[list[list[int]], list[int]]:
    """Runs that add to the same plane go to one worker, so that no two threads write it."""
    groups: list[tuple[set[int], list[list[int]]]] = []
    for number, own in enumerate(targets):
        lit = np.flatnonzero(planes[number * RUN : number * RUN + taps + RUN - 1] != _NONE)
        if not lit.size or not (written := set(own) - {_NONE}):
            continue
        runs = [[number * RUN, max(lit[0] - RUN + 1, 0), min(lit[-1] + 1, taps), *own]]
        for other in [group for group in groups if group[0] & written]:
            groups.remove(other)
            written, runs = written | other[0], other[1] + runs
        groups.append((written, runs))
    workers = [runs for _, runs in groups]
    dark = sorted(set(range(count)).difference(*(written for written, _ in groups)))
    dark += [_NONE] * (-len(dark) % RUN)
    workers += [[[0, 0, 0, *dark[k : k + RUN]]] for k in range(0, len(dark), RUN)]
    every, seen = [run for runs in workers for run in runs], {_NONE}
    for run in every:
        for place, plane in enumerate(run[3:], 3):
            if plane in seen and plane != _NONE:
                run[place] = -2 - plane
            seen.add(plane)
    return every, np.cumsum([0, *map(len, workers)]).tolist()
