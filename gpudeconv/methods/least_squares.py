"""What the methods for even, Gaussian noise share."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpudeconv.backend import Array
from gpudeconv.methods.base import Method
from gpudeconv.methods.problem import Problem
from gpudeconv.operators import interior


@dataclass(frozen=True, repr=False)
class LeastSquares(Method):
    _SIGNED: ClassVar[bool] = True


class Misfit:
    """The data less their background, and how far an estimate is from explaining them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.recorded, self.signal = problem, problem.recorded(), problem.signal()
        totals, counts = (
            field.sum(axis=(1, 2, 3), dtype=np.float64, keepdims=True)
            for field in (self.signal, self.recorded)
        )
        self.mean = (totals / problem.backend.xp.maximum(counts, 1)).astype(problem.dtype)

    def residual(self, estimate: Array) -> Array:
        """A new field, which is 0 where there is no data."""
        residual = self.signal - self._problem.blur.forward(estimate)
        residual *= self.recorded
        return residual

    def normal(self, field: Array, weights: Array) -> Array:
        """adjoint(weights forward(field)), in the operator's memory."""
        blurred = self._problem.blur.forward(field)
        blurred *= weights
        return self._problem.blur.adjoint(blurred)

    def smooth_start(self) -> Array:
        """At each voxel, the mean of the data that it reaches."""
        problem = self._problem
        centred = self.signal - self.mean * self.recorded
        return problem.blur.adjoint(centred) / problem.sensitivity + self.mean

    def image(self) -> Array:
        """The signal, with its gaps filled by the mean of what lies near them."""
        problem, xp = self._problem, self._problem.backend.xp
        if bool(self.recorded.all()):
            return self.signal
        step = problem.blur.axes[0].step
        rough = self.smooth_start()[interior(problem.blur.axes)][:, ::step]
        return xp.where(self.recorded > 0, self.signal, rough)

    def extended(self, image: Array) -> Array:
        """An image on the object's grid: the nearest recorded voxel, as a new field."""
        backend = self._problem.backend
        for index, axis in enumerate(self._problem.blur.axes, 1):
            if axis.object_size != axis.data_size:
                places = np.rint((np.arange(axis.object_size) - axis.interior.start) / axis.step)
                nearest = np.clip(places, 0, axis.data_size - 1).astype(np.int32)
                image = image.take(backend.asarray(nearest), index)
        return image.copy()
