"""Bessel functions from a table, since a fit of the optics needs some hundred million values."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from gpudeconv.backend import Array
from gpudeconv.optics.models.offloading import Processor

_STEPS = 128  # of the table in a unit of the argument; interpolation is then right to 4e-6
_LONGEST = 2**13  # an argument beyond which a table would cost more than it saves


def interpolate_bessel(
    orders: Iterable[int], rows: np.ndarray, columns: np.ndarray, on: Processor
) -> list[Array]:
    """For each order up to 3, J(rows × columns) in single precision."""
    if (largest := float(rows.max() * columns.max())) >= _LONGEST:
        exact = _compute(np.outer(rows, columns))[list(orders)].astype(np.float32)
        return list(map(on.upload, exact))
    tables = _tabulate(2 ** math.frexp(max(largest, 256))[1])
    places = on.upload(rows * _STEPS)[:, None] * on.upload(columns)
    below, reach = places.astype(np.intp), int(largest * _STEPS) + 2
    share = (places - below).astype(np.float32)
    pairs = ([on.upload(table[order, :reach]) for table in tables] for order in orders)
    return [values.take(below) + share * slopes.take(below) for values, slopes in pairs]


@lru_cache(4)
def _tabulate(reach: int) -> tuple[np.ndarray, np.ndarray]:
    values = _compute(np.arange(reach * _STEPS + 2) / _STEPS)
    return values[:, :-1].astype(np.float32), np.diff(values).astype(np.float32)


def _compute(x: np.ndarray) -> np.ndarray:
    from scipy.special import j0, j1

    table, safe = [j0(x), j1(x)], np.maximum(x, 1e-4)
    for order in (1, 2):  # the upward recurrence loses digits only where the values vanish
        table.append(np.where(x > 0.01, 2 * order / safe * table[order] - table[order - 1], 0))
    return np.array(table)
