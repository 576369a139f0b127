"""A thin-lens ray tracer, which shares nothing with the model that the package inverts.

The camera looks along z at a floor with a hemisphere on it and a raised step beside it. Each ray
is followed to its first hit, so near things hide far ones.
"""

import numpy as np
from scipy import ndimage

SIDE, PLANES = 250, 20
NEAREST, FARTHEST = 3.9, 7.2  # the distances in focus, evenly spaced in their inverse
FIELD, APERTURE = 0.35, 0.24  # the tangent of half the field's angle; the lens's radius
FLOOR, STEP_TOP, STEP_EDGE = 6.6, 4.7, 0.75
CENTRE, RADIUS = np.array([0.0, -0.7, FLOOR]), 1.35
_RAYS = 48


def _hit(origin, slope):
    """The distance along z, for rays from (y, x, 0) that move by `slope` for each unit of it."""
    (oy, ox), (sy, sx) = origin, slope
    a = 1 + sy**2 + sx**2
    b = (oy - CENTRE[0]) * sy + (ox - CENTRE[1]) * sx - FLOOR
    c = (oy - CENTRE[0]) ** 2 + (ox - CENTRE[1]) ** 2 + FLOOR**2 - RADIUS**2
    gap = b * b - a * c
    z = np.minimum(np.where(gap > 0, (-b - np.sqrt(abs(gap))) / a, FLOOR), FLOOR)
    wall = np.where(sx > 1e-6, (STEP_EDGE - ox) / np.maximum(sx, 1e-6), np.inf)
    return np.minimum(z, np.maximum(wall, STEP_TOP))


def _textures(rng):
    """Colour detail at several scales, which is faint in places, and the floor is the darkest."""
    noise = rng.normal(size=(3, 3, 400, 400))
    layers = [ndimage.gaussian_filter(n, (0, s, s)) for n, s in zip(noise, (1, 3, 8), strict=True)]
    contrast = ndimage.gaussian_filter(rng.normal(size=(400, 400)), 25)
    detail = sum(layer / layer.std() for layer in layers) * np.exp(0.6 * contrast / contrast.std())
    return np.tanh(detail / 5).astype(np.float32).reshape(3, -1).T


def _seen(textures, origin, slope):
    z = _hit(origin, slope)
    y, x = (start + z * step for start, step in zip(origin, slope, strict=True))
    on_step = x >= STEP_EDGE - 1e-4
    rows, columns = (
        np.clip(200 + 65 * place, 0, 399).astype(np.int32)
        for place in (y, x + on_step * 0.3 * z - 1.5 * on_step)
    )
    level = np.where(on_step, 150, np.where(z < FLOOR, 165, 80)).astype(np.float32)
    return level[..., None] * (1 + 0.5 * textures[400 * rows + columns])


def render(seed=0):
    """The stack (z, y, x, colour), the sharp image, and the depth in planes."""
    rng = np.random.default_rng(seed)
    textures, pixel = _textures(rng), 2 * FIELD / SIDE
    slopes = (np.mgrid[:SIDE, :SIDE].astype(np.float32) - (SIDE - 1) / 2) * pixel
    turns = np.arange(_RAYS) * np.pi * (3 - np.sqrt(5))
    lens = APERTURE * np.sqrt((np.arange(_RAYS) + 0.5) / _RAYS) * [np.sin(turns), np.cos(turns)]
    jitters = rng.uniform(-0.5, 0.5, (_RAYS, 2, 1, 1)) * pixel

    def photograph(openings, power):
        rays = zip(np.float32(openings.T), np.float32(jitters), strict=True)
        return (
            sum(
                _seen(textures, o, slopes + j - o[:, None, None] * np.float32(power))
                for o, j in rays
            )
            / _RAYS
        )

    powers = np.linspace(1 / NEAREST, 1 / FARTHEST, PLANES)
    depth = (1 / _hit((0, 0), slopes) - powers[0]) / (powers[1] - powers[0])
    return (
        np.array([photograph(lens, power) for power in powers]).round(),
        photograph(0 * lens, 0),
        depth,
    )
