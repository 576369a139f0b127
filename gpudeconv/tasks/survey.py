"""One pass over an image of any size, for its levels and for where its light is."""

from dataclasses import dataclass

import numpy as np

from gpudeconv._errors import ArgumentError
from gpudeconv.methods import intensities
from gpudeconv.methods.intensities import Levels
from gpudeconv.tasks.feed import Feed

CELL = 21  # pixels; a multiple of the block over which the peak is taken


@dataclass(frozen=True)
class Survey:
    levels: Levels
    not_finite: int
    saturation: int | None  # the value at which the detector clipped
    saturated: int  # voxels at that value that are not masked
    energy: np.ndarray  # (z, cell row, cell column): the sum of the squared signal

    def warn(self) -> None:
        intensities.warn_of_faults(self.not_finite, self.saturation, self.saturated)


def survey(feed: Feed) -> Survey:
    _, nz, ny, nx = feed.shape
    energy = np.zeros((nz, -(-ny // CELL), -(-nx // CELL)))
    sums, tops, usable, not_finite = intensities.Sums(), intensities.Tops(), 0, 0
    for region in feed.bands(CELL):
        piece = feed.read(region)
        if not np.isfinite(piece.background).all():
            raise ArgumentError("background has NaN or infinite values; mask those voxels instead.")
        values, given = piece.values(), True if piece.mask is None else piece.mask != 0
        missing = np.isnan(values)
        usable += values.size - int(missing.sum())
        not_finite += int((missing & given).sum())
        tops.add(np, piece.image, values)
        whole_blocks = values.shape[2] >= min(ny, intensities.BLOCK)
        means = sums.add(np, values, piece.background, missing, whole_blocks)

        squares, blocks = (means.astype(np.float64) ** 2).sum(axis=0), CELL // intensities.BLOCK
        for axis in (1, 2):
            squares = np.add.reduceat(squares, np.arange(0, squares.shape[axis], blocks), axis)
        first = region[1].start // CELL
        energy[region[0], first : first + squares.shape[1], : squares.shape[2]] = squares
    if not usable:
        raise ArgumentError(intensities.NO_DATA)
    return Survey(sums.levels(), not_finite, *tops.saturation(), energy)
