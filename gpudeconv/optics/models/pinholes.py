"""The light that passes a pinhole, for each distance of its centre from the axis."""

import math
from collections.abc import Sequence

import numpy as np

from gpudeconv.optics.models import limits, polar
from gpudeconv.optics.models.objective import Objective

_RINGS = 24  # in the finest period, where the pupil is not round


def through_pinhole(
    lens: Objective, light: float, opening: float, radii: np.ndarray, z: np.ndarray
) -> np.ndarray:
    step = radii[1] if lens.is_round else lens.lateral_period(light) / _RINGS
    if opening < (4 if lens.is_round else 2) * step:
        return lens.intensity(light, radii, z)
    count = len(radii) if lens.is_round else math.ceil(radii[-1] / step) + 1
    rings = step * (np.arange(count + math.ceil(opening / step)) + 0.5)
    return through_discs(lens, light, [(opening, 1)], rings, radii, z)


def through_discs(
    lens: Objective,
    light: float,
    discs: Sequence[tuple[float, float]],
    rings: np.ndarray,
    offsets: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """Concentric `discs`, each a radius and its share. The light is summed over even `rings`."""
    areas = [(share, _ring_areas(rings, offsets, radius)) for radius, share in discs]
    if lens.is_round:
        return lens.intensity(light, rings, z) @ sum(share * area for share, area in areas)
    step = lens.lateral_period(light) / polar.STEPS
    radii = polar.spread_radii(rings[-1], step)
    orders, harmonics = polar.to_harmonics(lens.intensity(light, radii, z))
    even, odd = (polar.weigh_radii(rings / step, len(radii), sign).T for sign in (1, -1))
    # A disc covers an arc of each ring, over which a harmonic averages to a sinc of its value.
    arcs = [(np.float32(area.T / (4 * rings[0] * rings)).T, share) for share, area in areas]
    lengths = (4 * rings[0] * rings[:, None]).astype(np.float32)
    passed = np.empty((len(orders), len(offsets), len(z)), np.float32)
    for m in range(orders.max() + 1):
        weights = lengths * sum(share * (np.sin(m * arc) / m if m else arc) for arc, share in arcs)
        both = abs(orders) == m
        passed[both] = ((odd if m % 2 else even) @ weights).T @ harmonics[both]
    return polar.from_harmonics(passed)


def _ring_areas(rings: np.ndarray, offsets: np.ndarray, radius: float) -> np.ndarray:
    """(ring, offset): how much of each ring lies within a disc whose centre is that far away."""
    limits.check_table(len(rings) * len(offsets))
    # Beyond a band, a ring lies wholly outside the disc.
    step, d = 2 * rings[0], np.maximum(offsets, 1e-9)
    width = min(int(2 * radius / step) + 4, len(rings) + 1)
    band = np.clip((d - radius) // step, 0, len(rings) + 1 - width) + np.arange(width)[:, None]
    edges = np.maximum(step * band, 1e-12)
    near = np.arccos(np.clip((d**2 + edges**2 - radius**2) / (2 * d * edges), -1, 1))
    far = np.arccos(np.clip((d**2 + radius**2 - edges**2) / (2 * d * radius), -1, 1))
    overlap = edges**2 * (near - np.sin(2 * near) / 2) + radius**2 * (far - np.sin(2 * far) / 2)
    areas = np.zeros((len(rings), len(offsets)))
    areas[band[:-1].astype(int), np.arange(len(offsets))] = np.diff(overlap, axis=0).clip(0)
    return areas
