"""How far a result, blurred again, lies from its data."""

from typing import NamedTuple

import numpy as np

from gpudeconv.backend import Array, channel_sums
from gpudeconv.methods import InverseProblem


def residual_of(problem: InverseProblem, estimate: Array) -> Array:
    """In the operator's memory."""
    residual = problem.blur.forward(estimate)
    problem.xp.copyto(residual, problem.residual(residual))
    return residual


def projected(problem: InverseProblem, residual: Array) -> tuple[np.ndarray, ...]:
    """Its sums along z and along y, in which noise cancels and what is unexplained does not."""
    return tuple(problem.backend.to_host(residual[0].sum(axis=a)) * problem.unit for a in (0, 1))


class MisfitSums(NamedTuple):
    """Sums of squares over the voxels with data, in the image's units. Those of tiles add up."""

    signal: float = 0.0
    residual: float = 0.0
    noise: float = 0.0  # judged by the residual's finest detail, which no error of the PSF has

    @classmethod
    def of(cls, problem: InverseProblem, residual: Array, core: tuple[slice, ...]) -> "MisfitSums":
        """It uses `residual` up."""
        xp = problem.xp

        def squared(values: Array) -> Array:
            return channel_sums(xp.square(values, out=values)).sum()

        signal = squared(problem.signal()[core])
        residual, noise = residual[core], 0 * signal
        if (rows := residual.shape[2]) > 2:  # across the lines, since a line may share its noise
            noise = squared(xp.diff(residual, 2, 2)) * (rows / (rows - 2) / 6)
        sums = problem.backend.to_host(xp.stack([signal, squared(residual), noise]))
        return cls(*(sums * problem.unit**2).tolist())

    def plus(self, other: "MisfitSums") -> "MisfitSums":
        return MisfitSums(*np.add(self, other).tolist())
