"""The diffusion stencil and the Jacobi sweep. kernels/stencil.cuh describes the discretisation.

Volumes are flat, and work is handed out in rows (z * ny + y).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy import ndarray

from gpudeconv.backend.base import TINY, Rule
from gpudeconv.backend.cpu.jit import at, inline, kernel, neighbour_rows

DIVERGENCE = -1  # in place of a `Rule`: write the stencil's value itself
_POSITIVE, _POISSON, _POISSON_ROOT = map(int, (Rule.POSITIVE, Rule.POISSON, Rule.POISSON_ROOT))
_ROOT_TINY = TINY**0.5


@inline
def _along(u: ndarray, d: ndarray, p: int, q: int, back: int, on: int, scale: float) -> tuple:
    """One axis's flux balance at `p`, whose diffusivity is d[q], and its part of the diagonal."""
    zero = type(scale)(0)
    behind = (d[at(q)] + d[at(q + back)]) * (scale if back != 0 else zero)
    ahead = (d[at(q)] + d[at(q + on)]) * (scale if on != 0 else zero)
    centre = u[at(p)]
    return behind * (u[at(p + back)] - centre) + ahead * (u[at(p + on)] - centre), behind + ahead


@inline
def _across(u: ndarray, d: ndarray, p: int, q: int, a: tuple, b: tuple) -> float:
    """The two mixed derivatives of axes a and b, each (step back, step on, their two signs)."""
    mm, mp = u[at(p + a[0] + b[0])], u[at(p + a[0] + b[1])]
    pm, pp = u[at(p + a[1] + b[0])], u[at(p + a[1] + b[1])]
    return (
        a[3] * d[at(q + a[1])] * (pp - pm)
        - a[2] * d[at(q + a[0])] * (mp - mm)
        + b[3] * d[at(q + b[1])] * (pp - mp)
        - b[2] * d[at(q + b[0])] * (pm - mm)
    )


@inline
def _steps(back: int, on: int, one: float) -> tuple:
    """A step of 0 is a reflection, which turns the flux through that face around."""
    return back, on, one if back != 0 else -one, one if on != 0 else -one


@inline
def _relax(
    rule: int, x: float, flux: float, diagonal: float, weight: float, source: float, omega: float
) -> float:
    real = type(x)
    if rule in (_POISSON, _POISSON_ROOT):
        # The positive root of a x^2 + b x = source. Omega damps the diffusion alone.
        damped = diagonal / omega
        neighbours = flux + damped * x
        a = damped if rule == _POISSON else damped + weight
        b = weight - neighbours if rule == _POISSON else -neighbours
        spread = np.sqrt(b * b + real(4) * a * source) + abs(b)
        top, bottom = (source + source, spread) if b > 0 else (spread, a + a)
        return max(top / bottom, real(TINY if rule == _POISSON else _ROOT_TINY))
    target = (source + flux + diagonal * x) / (weight + diagonal)
    relaxed = (real(1) - omega) * x + omega * target
    if rule == _POSITIVE:  # the bound (38) of Persch 2013, voxel by voxel
        return max(relaxed if relaxed > 0 else real(0.1) * x, real(TINY))
    return relaxed


@inline
def _voxel(
    u: ndarray, d: ndarray, p: int, z: tuple, y: tuple, x: tuple, scales: tuple, full: bool
) -> tuple:
    size = len(u) if full else 0
    flux_z, diagonal_z = _along(u, d, p, p, z[0], z[1], scales[0])
    flux_y, diagonal_y = _along(u, d, p, p + size, y[0], y[1], scales[1])
    flux_x, diagonal_x = _along(u, d, p, p + 2 * size, x[0], x[1], scales[2])
    flux = flux_z + flux_y + flux_x
    if full:
        flux += scales[3] * _across(u, d, p, p + 3 * size, z, y)
        flux += scales[4] * _across(u, d, p, p + 4 * size, z, x)
        flux += scales[5] * _across(u, d, p, p + 5 * size, y, x)
    return flux, diagonal_z + diagonal_y + diagonal_x


@cache
def sweep_kernel(rule: int, full: bool) -> Callable[..., None]:
    """The sweep for one rule and kind of tensor, which are constants to the compiler."""

    def sweep(
        out: ndarray,
        u: ndarray,
        d: ndarray,
        weight: ndarray,
        source: ndarray,
        shape: tuple[int, int, int],
        periodic: bool,
        scales: tuple,
        omega: float,
        start: int,
        stop: int,
    ) -> None:
        nx, one = shape[2], out.dtype.type(1)
        wrap = nx - 1 if periodic else 0
        for row in range(start, stop):
            below, above, before, after = neighbour_rows(row, shape, periodic)
            z, y = _steps(below, above, one), _steps(before, after, one)
            first = row * nx
            for p in range(first + 1, first + nx - 1):
                flux, diagonal = _voxel(u, d, p, z, y, (-1, 1, one, one), scales, full)
                if rule != DIVERGENCE:
                    flux = _relax(rule, u[at(p)], flux, diagonal, weight[at(p)], source[at(p)], omega)
                out[at(p)] = flux
            for p in range(first, first + nx, max(nx - 1, 1)):
                x = _steps(-1 if p > first else wrap, 1 if p < first + nx - 1 else -wrap, one)
                flux, diagonal = _voxel(u, d, p, z, y, x, scales, full)
                if rule != DIVERGENCE:
                    flux = _relax(rule, u[p], flux, diagonal, weight[p], source[p], omega)
                out[p] = flux

    # Numba names compiled code, and its cache files, after the function.
    sweep.__qualname__ = f"sweep_{rule - DIVERGENCE}_{'tensor' if full else 'scalar'}"
    return kernel(sweep)
