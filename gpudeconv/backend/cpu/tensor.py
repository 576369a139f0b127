"""Gradients, and the structure and diffusion tensors. kernels/tensor.cu has the derivation."""

from typing import Any

import numpy as np
from numpy import ndarray

from gpudeconv.backend.cpu.jit import at, inline, kernel, neighbour_rows
from gpudeconv.backend.cpu.simd import (
    aligned_zeros,
    if_above,
    lanes_of,
    larger,
    load,
    magnitude,
    smaller,
    splat,
    sqrt,
    store,
)

_TIE = 1e-3  # eigenvalues closer than this, relatively, share their diffusivities
_CHUNK = 256


@inline
def _energy(u: ndarray, p: int, rows: tuple, left: int, right: int, scales: tuple) -> float:
    centre = u[at(p)]
    z0, z1 = u[at(p + rows[0])] - centre, u[at(p + rows[1])] - centre
    y0, y1 = u[at(p + rows[2])] - centre, u[at(p + rows[3])] - centre
    x0, x1 = u[at(p + left)] - centre, u[at(p + right)] - centre
    return (
        scales[0] * (z0 * z0 + z1 * z1)
        + scales[1] * (y0 * y0 + y1 * y1)
        + scales[2] * (x0 * x0 + x1 * x1)
    )


@kernel
def add_gradient_energy(
    total: ndarray,
    u: ndarray,
    shape: tuple[int, int, int],
    periodic: bool,
    scales: tuple,
    overwrite: bool,
    start: int,
    stop: int,
) -> None:
    nx = shape[2]
    wrap = nx - 1 if periodic else 0
    for row in range(start, stop):
        rows, first = neighbour_rows(row, shape, periodic), row * nx
        if overwrite:
            total[first : first + nx] = 0
        for p in range(first + 1, first + nx - 1):
            total[at(p)] += _energy(u, p, rows, -1, 1, scales)
        for p in range(first, first + nx, max(nx - 1, 1)):
            left, right = -1 if p > first else wrap, 1 if p < first + nx - 1 else -wrap
            total[p] += _energy(u, p, rows, left, right, scales)


@kernel
def add_structure(
    tensor: ndarray,
    u: ndarray,
    shape: tuple[int, int, int],
    periodic: bool,
    scales: tuple,
    overwrite: bool,
    start: int,
    stop: int,
) -> None:
    nx = shape[2]
    gradient = np.empty((3, nx), u.dtype)
    for row in range(start, stop):
        below, above, before, after = neighbour_rows(row, shape, periodic)
        first, last = row * nx, row * nx + nx - 1
        for x in range(nx):
            gradient[0, x] = scales[0] * (u[at(first + above + x)] - u[at(first + below + x)])
        for x in range(nx):
            gradient[1, x] = scales[1] * (u[at(first + after + x)] - u[at(first + before + x)])
        for x in range(1, nx - 1):
            gradient[2, at(x)] = scales[2] * (u[at(first + x + 1)] - u[at(first + x - 1)])
        gradient[2, 0] = scales[2] * (u[min(first + 1, last)] - u[last if periodic else first])
        gradient[2, -1] = scales[2] * (u[first if periodic else last] - u[max(last - 1, first)])
        for part, (i, j) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))):
            offset = part * len(u) + first
            if overwrite:
                for x in range(nx):
                    tensor[at(offset + x)] = gradient[i, x] * gradient[j, x]
            else:
                for x in range(nx):
                    tensor[at(offset + x)] += gradient[i, x] * gradient[j, x]


@inline
def _form(m: tuple, a: tuple, b: tuple) -> Any:
    """a' M b, for a symmetric M as (zz, yy, xx, zy, zx, yx)."""
    return (
        a[0] * (m[0] * b[0] + m[3] * b[1] + m[4] * b[2])
        + a[1] * (m[3] * b[0] + m[1] * b[1] + m[5] * b[2])
        + a[2] * (m[4] * b[0] + m[5] * b[1] + m[2] * b[2])
    )


@inline
def _lone_eigenvector(j: tuple) -> tuple:
    """The unit eigenvector whose eigenvalue lies farthest from the other two.

    Also a number that is negative if that eigenvalue is the smallest, and how distinct the
    three are, from 0 to 1.
    """
    mean = (j[0] + j[1] + j[2]) * (1 / 3)
    unit = 1 / (mean + 1e-18)
    a, b, c = (j[0] - mean) * unit, (j[1] - mean) * unit, (j[2] - mean) * unit
    d, e, f = j[3] * unit, j[4] * unit, j[5] * unit
    spread = sqrt((a * a + b * b + c * c) * (1 / 6) + (d * d + e * e + f * f) * (1 / 3))
    unit = 1 / (spread + 1e-18)
    a, b, c, d, e, f = a * unit, b * unit, c * unit, d * unit, e * unit, f * unit

    determinant = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)
    size = smaller(magnitude(determinant), 2)
    root = 1.7320508 + size * (0.1594 - 0.0128 * size)
    for _ in range(2):
        root = (2 * root * root * root + size) / (3 * (root * root - 1))
    root = if_above(0, determinant, 0 - root, root)

    a, b, c = a - root, b - root, c - root
    zz, yy, xx = b * c - f * f, a * c - e * e, a * b - d * d
    zy, zx, yx = e * f - d * c, d * f - e * b, d * e - a * f
    rival = larger(zz, yy)
    z = if_above(xx, rival, zx, if_above(yy, zz, zy, zz))
    y = if_above(xx, rival, yx, if_above(yy, zz, yy, zy))
    x = if_above(xx, rival, xx, if_above(yy, zz, yx, zx))
    unit = 1 / sqrt(z * z + y * y + x * x)
    return (z * unit, y * unit, x * unit), determinant, smaller(spread * (1 / _TIE), 1)


@inline
def _charbonnier(eigenvalue: Any, scale: float) -> Any:
    return 1 / sqrt(1 + scale * larger(eigenvalue, 0))


@inline
def _diffusion(j: tuple, found: tuple, scale: float, fibre: bool) -> tuple:
    v, rank, distinct = found
    sign = if_above(0, v[2], -1, 1)
    k = -1 / (sign + v[2])
    p = (1 + sign * v[0] * v[0] * k, sign * v[0] * v[1] * k, 0 - sign * v[0])
    q = (v[0] * v[1] * k, sign + v[1] * v[1] * k, 0 - v[1])
    pp, qq, pq = _form(j, p, p), _form(j, q, q), _form(j, p, q)
    middle, skew = 0.5 * (pp + qq), 0.5 * (pp - qq)
    gap = sqrt(skew * skew + pq * pq)

    lone = _charbonnier(_form(j, v, v), scale)
    upper, lower = _charbonnier(middle + gap, scale), _charbonnier(middle - gap, scale)
    if fibre:
        lone, lower = if_above(0, rank, 1, lone), if_above(0, rank, lower, 1)

    level = 0.5 * (upper + lower)
    turn = distinct * 0.5 * (upper - lower) / larger(gap, _TIE * magnitude(middle) + 1e-18)
    excess = lone - level
    level = level + (1 - distinct) * excess * (1 / 3)
    excess, skew, pq = distinct * excess, turn * skew, turn * pq
    w = (excess * v[0], excess * v[1], excess * v[2])
    r = (skew * p[0] + pq * q[0], skew * p[1] + pq * q[1], skew * p[2] + pq * q[2])
    s = (pq * p[0] - skew * q[0], pq * p[1] - skew * q[1], pq * p[2] - skew * q[2])
    return (
        level + w[0] * v[0] + r[0] * p[0] + s[0] * q[0],
        level + w[1] * v[1] + r[1] * p[1] + s[1] * q[1],
        level + w[2] * v[2] + r[2] * p[2] + s[2] * q[2],
        w[0] * v[1] + r[0] * p[1] + s[0] * q[1],
        w[0] * v[2] + r[0] * p[2] + s[0] * q[2],
        w[1] * v[2] + r[1] * p[2] + s[1] * q[2],
    )


@inline
def _parts(t: ndarray, x: int, size: int) -> tuple:
    return (
        load(t, x),
        load(t, size + x),
        load(t, 2 * size + x),
        load(t, 3 * size + x),
        load(t, 4 * size + x),
        load(t, 5 * size + x),
    )


@kernel
def diffusion_tensor(
    tensor: ndarray, contrast: float, fibre: bool, planar: bool, start: int, stop: int
) -> None:
    real, lanes, n = tensor.dtype.type, lanes_of(tensor), _CHUNK
    size, scale = len(tensor) // 6, real(1) / (contrast * contrast)
    zero, one = splat(real(0)), splat(real(1))
    # A local copy makes whole vectors of any length. Two short loops let the processor overlap
    # the long chains of divisions of several vectors.
    t, lone = aligned_zeros(6 * n, tensor.dtype), aligned_zeros(6 * n, tensor.dtype)
    for first in range(start, stop, n):
        width = min(n, stop - first)
        for part in range(6):
            for x in range(width):
                t[at(part * n + x)] = tensor[at(part * size + first + x)]
        for x in range(0, width, lanes):
            v, rank, distinct = (
                ((one, zero, zero), one, one) if planar else _lone_eigenvector(_parts(t, x, n))
            )
            for part, value in enumerate((v[0], v[1], v[2], rank, distinct)):
                store(lone, part * n + x, value)
        for x in range(0, width, lanes):
            f = _parts(lone, x, n)
            d = _diffusion(_parts(t, x, n), (f[:3], f[3], f[4]), scale, fibre)
            for part in range(6):
                store(t, part * n + x, d[part])
        for part in range(6):
            for x in range(width):
                tensor[at(part * size + first + x)] = t[at(part * n + x)]
