"""Gradients, and the structure and diffusion tensors. kernels/tensor.cu has the derivation."""

import numpy as np
from numpy import ndarray

from gpudeconv.backend.cpu.jit import at, inline, kernel, neighbour_rows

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
def _form(m: tuple, a: tuple, b: tuple) -> float:
    """a' M b, for a symmetric M as (zz, yy, xx, zy, zx, yx)."""
    return (
        a[0] * (m[0] * b[0] + m[3] * b[1] + m[4] * b[2])
        + a[1] * (m[3] * b[0] + m[1] * b[1] + m[5] * b[2])
        + a[2] * (m[4] * b[0] + m[5] * b[1] + m[2] * b[2])
    )


@inline
def _lone_eigenvector(j: tuple) -> tuple:
    """The unit eigenvector whose eigenvalue lies farthest from the other two.

    Also whether that eigenvalue is the largest, and how distinct the three are, from 0 to 1.
    """
    real = type(j[0])
    zero, one, tiny = real(0), real(1), real(1e-18)
    mean = (j[0] + j[1] + j[2]) * real(1 / 3)
    unit = one / (mean + tiny)
    a, b, c = (j[0] - mean) * unit, (j[1] - mean) * unit, (j[2] - mean) * unit
    d, e, f = j[3] * unit, j[4] * unit, j[5] * unit
    spread = np.sqrt((a * a + b * b + c * c) * real(1 / 6) + (d * d + e * e + f * f) * real(1 / 3))
    unit = one / (spread + tiny)
    a, b, c, d, e, f = a * unit, b * unit, c * unit, d * unit, e * unit, f * unit

    determinant = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)
    size = min(abs(determinant), real(2))
    root = real(1.7320508) + size * (real(0.1594) - real(0.0128) * size)
    for _ in range(2):
        root = (real(2) * root * root * root + size) / (real(3) * (root * root - one))
    root = root if determinant >= zero else -root

    a, b, c = a - root, b - root, c - root
    zz, yy, xx = b * c - f * f, a * c - e * e, a * b - d * d
    zy, zx, yx = e * f - d * c, d * f - e * b, d * e - a * f
    v = (zz, zy, zx) if zz >= yy else (zy, yy, yx)
    v = v if max(zz, yy) >= xx else (zx, yx, xx)
    unit = one / np.sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2])
    distinct = min(spread * real(1 / _TIE), one)
    return (v[0] * unit, v[1] * unit, v[2] * unit), determinant >= zero, distinct


@inline
def _diffusion(j: tuple, scale: float, fibre: bool, planar: bool) -> tuple:
    real = type(scale)
    zero, half, one = real(0), real(0.5), real(1)
    v, largest, distinct = _lone_eigenvector(j)
    v = (one, zero, zero) if planar else v
    largest, distinct = largest | planar, one if planar else distinct

    sign = one if v[2] >= zero else -one
    k = -one / (sign + v[2])
    p = (one + sign * v[0] * v[0] * k, sign * v[0] * v[1] * k, -sign * v[0])
    q = (v[0] * v[1] * k, sign + v[1] * v[1] * k, -v[1])
    pp, qq, pq = _form(j, p, p), _form(j, q, q), _form(j, p, q)
    middle, skew = half * (pp + qq), half * (pp - qq)
    gap = np.sqrt(skew * skew + pq * pq)

    lone = one / np.sqrt(one + scale * max(_form(j, v, v), zero))
    upper = one / np.sqrt(one + scale * max(middle + gap, zero))
    lower = one / np.sqrt(one + scale * max(middle - gap, zero))
    lone = one if fibre & (not largest) else lone
    lower = one if fibre & largest else lower

    level = half * (upper + lower)
    turn = distinct * half * (upper - lower) / max(gap, real(_TIE) * abs(middle) + real(1e-18))
    excess = lone - level
    level += (one - distinct) * excess * real(1 / 3)
    # D = level I + excess v v' + skew (p p' - q q') + pq (p q' + q p'), the last two by `turn`.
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


@kernel
def diffusion_tensor(
    tensor: ndarray, contrast: float, fibre: bool, planar: bool, start: int, stop: int
) -> None:
    size, scale = len(tensor) // 6, tensor.dtype.type(1) / (contrast * contrast)
    # At constant offsets in a local buffer, the compiler can see that the six do not overlap.
    n = _CHUNK
    t = np.zeros(6 * n, tensor.dtype)
    for first in range(start, stop, n):
        width = min(n, stop - first)
        for part in range(6):
            for x in range(width):
                t[at(part * n + x)] = tensor[at(part * size + first + x)]
        for x in range(n):
            j = (t[x], t[n + x], t[2 * n + x], t[3 * n + x], t[4 * n + x], t[5 * n + x])
            d = _diffusion(j, scale, fibre, planar)
            t[x], t[n + x], t[2 * n + x], t[3 * n + x], t[4 * n + x], t[5 * n + x] = d
        for part in range(6):
            for x in range(width):
                tensor[at(part * size + first + x)] = t[at(part * n + x)]
