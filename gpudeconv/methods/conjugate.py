"""Preconditioned conjugate gradients."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpudeconv.backend import Array

Map = Callable[[Array], Array]


def conjugate_gradients(
    xp: Any, matrix: Map, estimate: Array, residual: Array, precondition: Map, tolerance: float = 0
) -> Iterator[Array]:
    """Improve `estimate` in place, given the right side less matrix(estimate).

    Both maps must be symmetric and return new arrays. Yields after each step, and ends when the
    residual has shrunk by `tolerance` or as far as the precision allows.
    """
    direction = precondition(residual)
    energy = dot(xp, residual, direction)
    least = energy * max(tolerance, 4 * float(np.finfo(estimate.dtype).eps)) ** 2
    while energy > max(least, 1e-25):
        change = matrix(direction)
        if (curvature := dot(xp, direction, change)) <= 0:
            return
        change *= energy / curvature
        residual -= change
        estimate += xp.multiply(direction, energy / curvature, out=change)
        yield estimate
        change = precondition(residual)
        before, energy = energy, dot(xp, residual, change)
        direction *= energy / before
        direction += change


def dot(xp: Any, first: Array, second: Array) -> float:
    return float(xp.vdot(first, second))
