"""The diffusion stencil and the Jacobi sweep. kernels/stencil.cuh describes the discretisation.

Volumes are flat. `centre` is the vector of voxels at index `p`, and sets the width of every load.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy import ndarray

from gpudeconv.backend.base import TINY, Rule
from gpudeconv.backend.cpu.jit import inline, kernel, neighbour_rows
from gpudeconv.backend.cpu.simd import (
    if_above,
    lanes_of,
    larger,
    load,
    load_like,
    load_one,
    magnitude,
    sqrt,
    store,
)

DIVERGENCE = -1  # in place of a `Rule`: write the stencil's value itself
_POSITIVE, _POISSON, _POISSON_ROOT = map(int, (Rule.POSITIVE, Rule.POISSON, Rule.POISSON_ROOT))
_ROOT_TINY = TINY**0.5
_BAND = 8192  # voxels of a plane that are followed along z, so that three planes' stay in cache


@inline
def _along(u: ndarray, d: ndarray, p: int, q: int, centre: Any, a: tuple, scale: float) -> tuple:
    """One axis's flux balance, with the diffusivity at d[q], and its part of the diagonal.

    An axis is (step back, step on, their two signs). A step of 0 meets a reflecting face.
    """
    zero, own = type(scale)(0), load_like(d, q, centre)
    behind = (own + load_like(d, q + a[0], centre)) * (scale if a[0] != 0 else zero)
    ahead = (own + load_like(d, q + a[1], centre)) * (scale if a[1] != 0 else zero)
    back, on = load_like(u, p + a[0], centre), load_like(u, p + a[1], centre)
    return behind * (back - centre) + ahead * (on - centre), behind + ahead


@inline
def _across(u: ndarray, d: ndarray, p: int, q: int, centre: Any, a: tuple, b: tuple) -> Any:
    """The two mixed derivatives of axes a and b."""
    mm, mp = load_like(u, p + a[0] + b[0], centre), load_like(u, p + a[0] + b[1], centre)
    pm, pp = load_like(u, p + a[1] + b[0], centre), load_like(u, p + a[1] + b[1], centre)
    return (
        a[3] * load_like(d, q + a[1], centre) * (pp - pm)
        - a[2] * load_like(d, q + a[0], centre) * (mp - mm)
        + b[3] * load_like(d, q + b[1], centre) * (pp - mp)
        - b[2] * load_like(d, q + b[0], centre) * (pm - mm)
    )


@inline
def _axis(back: int, on: int, one: float) -> tuple:
    return back, on, one if back != 0 else -one, one if on != 0 else -one


@inline
def _relax(
    rule: int, x: Any, flux: Any, diagonal: Any, weight: Any, source: Any, omega: float
) -> Any:
    if rule == _POISSON or rule == _POISSON_ROOT:  # noqa: SIM109
        # The positive root of a x^2 + b x = source. Omega damps the diffusion alone.
        damped = diagonal * (1 / omega)
        neighbours = flux + damped * x
        a = damped if rule == _POISSON else damped + weight
        b = weight - neighbours if rule == _POISSON else 0 - neighbours
        spread = sqrt(b * b + 4 * a * source) + magnitude(b)
        root = if_above(b, 0, 2 * source, spread) / if_above(b, 0, spread, 2 * a)
        return larger(root, TINY if rule == _POISSON else _ROOT_TINY)
    target = (source + flux + diagonal * x) / (weight + diagonal)
    relaxed = (1 - omega) * x + omega * target
    if rule == _POSITIVE:  # the bound (38) of Persch 2013, voxel by voxel
        return larger(if_above(relaxed, 0, relaxed, 0.1 * x), TINY)
    return relaxed


@inline
def _update(
    arrays: tuple, settings: tuple, p: int, centre: Any, z: tuple, y: tuple, x: tuple
) -> None:
    out, u, d, weight, source = arrays
    rule, full, scales, omega = settings
    size = len(u) if full else 0
    flux_z, diagonal_z = _along(u, d, p, p, centre, z, scales[0])
    flux_y, diagonal_y = _along(u, d, p, p + size, centre, y, scales[1])
    flux_x, diagonal_x = _along(u, d, p, p + 2 * size, centre, x, scales[2])
    value, diagonal = flux_z + flux_y + flux_x, diagonal_z + diagonal_y + diagonal_x
    if full:
        value = value + scales[3] * _across(u, d, p, p + 3 * size, centre, z, y)
        value = value + scales[4] * _across(u, d, p, p + 4 * size, centre, z, x)
        value = value + scales[5] * _across(u, d, p, p + 5 * size, centre, y, x)
    if rule != DIVERGENCE:
        here = load_like(weight, p, centre), load_like(source, p, centre)
        value = _relax(rule, centre, value, diagonal, here[0], here[1], omega)
    store(out, p, value)


@inline
def _row(arrays: tuple, settings: tuple, shape: tuple, periodic: bool, row: int) -> None:
    u, nx = arrays[1], shape[2]
    lanes, one, wrap = lanes_of(u), u.dtype.type(1), nx - 1 if periodic else 0
    below, above, before, after = neighbour_rows(row, shape, periodic)
    z, y = _axis(below, above, one), _axis(before, after, one)
    first, last = row * nx, row * nx + nx - 1
    wide = nx >= lanes + 2
    if wide:
        for start in range(first + 1, last, lanes):
            p = min(start, last - lanes)  # the last vector overlaps the one before
            _update(arrays, settings, p, load(u, p), z, y, (-1, 1, one, one))
    for p in range(first, last + 1, nx - 1 if wide else 1):
        x = _axis(-1 if p > first else wrap, 1 if p < last else -wrap, one)
        _update(arrays, settings, p, load_one(u, p), z, y, x)


@cache
def sweep_kernel(rule: int, full: bool) -> Callable[..., None]:
    """The sweep for one rule and kind of tensor, which are constants to the compiler."""

    def sweep(
        out: ndarray,
        u: ndarray,
        d: ndarray,
        weight: ndarray,
        source: ndarray,
        gap: int,
        shape: tuple[int, int, int],
        periodic: bool,
        scales: tuple,
        omega: float,
        start: int,
        stop: int,
    ) -> None:
        """Cover rows `start` to `stop` of every plane. Those of `source` are `gap` apart."""
        nz, ny, nx = shape
        # As literals, these would have Numba compile the helpers anew for every kernel.
        settings = (np.int64(rule), np.bool_(full), scales, omega)
        height = max(_BAND // nx, 4)
        for top in range(start, stop, height):
            for z in range(nz):
                arrays = out, u, d, weight, source[z * gap :]
                for y in range(top, min(top + height, stop)):
                    _row(arrays, settings, shape, periodic, z * ny + y)

    # Numba names compiled code, and its cache files, after the function.
    sweep.__qualname__ = f"sweep_{rule - DIVERGENCE}_{'tensor' if full else 'scalar'}"
    return kernel(sweep)
