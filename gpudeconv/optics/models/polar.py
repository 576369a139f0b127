"""The light of a pupil that is not round, as tables over (azimuth, z, radius).

The pupil is a Fourier series around its centre. Its harmonic of order m gives the field one of the
same order, through the Bessel function J_m, so each is an integral along the pupil's radius alone.
The azimuths are evenly spaced, from x towards y.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gpudeconv.backend import Array
from gpudeconv.optics.models import limits, zernike
from gpudeconv.optics.models.offloading import Processor, choose_processor

STEPS = 4  # samples in the finest period, between which `refine_radii` interpolates
_TAPS = 8
_LOST_LIGHT = 1e-6  # in the harmonics that are dropped
_VALUES_AT_ONCE, _VALUES_ON_DEVICE = 2**19, 2**22  # the first fit in a cache
_DENSE_AZIMUTHS = 256


def _expand_pupil(terms: zernike.Terms, wavelength: float, radius: np.ndarray) -> np.ndarray:
    """(order, radius): the Fourier series of the pupil's phase factor, in the FFT's order."""
    k = 2 * np.pi / wavelength
    count = 16 * math.ceil(k * zernike.bound_slope(terms) / 8 + 4)
    angles = 2 * np.pi * np.arange(count)[:, None] / count
    phase = np.float32(k) * zernike.compute_wavefront(terms, radius, angles).astype(np.float32)
    return np.fft.fft(np.cos(phase) + 1j * np.sin(phase), axis=0) / count


@lru_cache(64)  # each depth and each shell asks again
def count_orders(terms: zernike.Terms, wavelength: float) -> int:
    """The highest harmonic of the pupil that holds any light to speak of."""
    series = _expand_pupil(terms, wavelength, np.sqrt((np.arange(16) + 0.5) / 16))
    light = (abs(series) ** 2).mean(axis=1)
    orders = np.minimum(np.arange(len(light)), len(light) - np.arange(len(light)))
    beyond = np.cumsum(np.bincount(orders, light)[::-1])
    return int((beyond > _LOST_LIGHT).sum()) - 1


def tabulate_intensity(
    terms: zernike.Terms,
    wavelength: float,
    azimuths: int,
    radius: np.ndarray,
    components: Sequence[tuple[int, np.ndarray]],
    phases: tuple[np.ndarray, np.ndarray],
    arguments: np.ndarray,
) -> np.ndarray:
    """Summed over the field's `components`, each a twist around the pupil and an amplitude.

    Amplitudes are given at each `radius` of the pupil. `phases` has each one's axial wave number,
    and the heights z. `arguments` is (distance from the axis, radius): the lateral phase.
    """
    highest, series = count_orders(terms, wavelength), _expand_pupil(terms, wavelength, radius)
    twists = [twist for twist, _ in components]
    orders = np.arange(min(twists) - highest, max(twists) + highest + 1)
    (numbers, z), distances = phases, len(arguments)
    limits.check_table(len(orders) * arguments.size // 2)
    limits.check_table(azimuths * len(z) * distances // 2)
    limits.check_integral(len(radius), len(z), distances, len(orders) // 2)
    pupils = np.stack(
        [series[(orders - twist) % len(series)] * amplitude for twist, amplitude in components], -1
    ).astype(np.complex64)
    turns = np.outer(np.arange(azimuths) / azimuths, orders) - abs(orders) / 4
    bessel, around = _tabulate_bessel(int(abs(orders).max()), arguments), np.exp(2j * np.pi * turns)
    with choose_processor(2 * pupils.size * distances * len(z)) as on:
        tables = [on.upload(each) for each in (bessel, pupils, around.astype(np.complex64))]
        return _sum_harmonics(on, tables, orders, numbers, z).swapaxes(1, 2)


def _sum_harmonics(
    on: Processor, tables: list[Array], orders: np.ndarray, numbers: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """(azimuth, distance, z), from Bessel's functions, the pupils' harmonics, and their waves."""
    (xp, upload, download), (bessel, pupils, around) = on, tables
    azimuths, distances, (_, rays, twists) = len(around), bessel.shape[1], pupils.shape
    total = xp.empty((azimuths, distances, len(z)), np.float32)
    at_once = _VALUES_AT_ONCE if xp is np else _VALUES_ON_DEVICE
    block = max(at_once // (azimuths * distances * twists), 8)
    for rows in (slice(first, first + block) for first in range(0, len(z), block)):
        defocus = upload(np.exp(-1j * np.outer(numbers, z[rows])).astype(np.complex64))[:, None]
        fields = xp.empty((len(orders), distances, 2 * twists * defocus.shape[-1]), np.float32)
        for index, order in enumerate(abs(orders).tolist()):
            parts = (pupils[index, ..., None] * defocus).reshape(rays, -1).view(np.float32)
            xp.matmul(bessel[order], parts, out=fields[index])
        parts = xp.matmul(around, fields.reshape(len(orders), -1).view(np.complex64))
        parts = parts.view(np.float32).reshape(azimuths, distances, twists, -1)
        squares = xp.square(parts, out=parts).sum(axis=2)
        total[..., rows] = squares[..., ::2] + squares[..., 1::2]
    return download(total)


def _tabulate_bessel(highest: int, x: np.ndarray) -> np.ndarray:
    """J_0 to J_highest. The recurrence is stable upwards below x, and as ratios downwards above."""
    from scipy.special import j0, j1

    x = np.maximum(x, 1e-9)
    near = x < highest
    small, ratios = x[near], {}
    ratio = np.zeros_like(small)
    for order in range(highest + 8 + highest // 4, 1, -1):
        ratios[order] = ratio = 1 / (2 * order / np.minimum(small, order) - ratio)
    table = np.empty((max(highest, 1) + 1, *x.shape), np.float32)
    table[0], table[1] = before, last = j0(x), j1(x)
    for order in range(2, highest + 1):
        before, last = last, 2 * (order - 1) / x * last - before
        last[near] = np.where(small < order, before[near] * ratios[order], last[near])
        table[order] = np.where(abs(last) > 1e-12, last, 0)  # denormal numbers are slow
    return table


def spread_radii(reach: float, step: float) -> np.ndarray:
    """Those from which `refine_radii` can interpolate as far as `reach`."""
    return step * np.arange(int(reach / step) + _TAPS // 2 + 2)


def weigh_radii(places: np.ndarray, count: int, sign: int) -> Any:
    """(place, radius): Lagrange's interpolation of a harmonic, which has this `sign` across 0."""
    from scipy import sparse

    taps, inner = np.arange(_TAPS) - (_TAPS // 2 - 1), places.astype(int)
    gaps, others = (places - inner)[:, None] - taps, ~np.eye(_TAPS, dtype=bool)
    spans = np.prod(np.where(others, taps[:, None] - taps, 1), axis=1)
    weights = np.prod(np.where(others, gaps[:, None], 1), axis=2) / spans
    columns = inner[:, None] + taps
    entries = np.where(columns < 0, sign * weights, weights).astype(np.float32).ravel()
    starts = _TAPS * np.arange(len(places) + 1)
    return sparse.csr_array((entries, abs(columns).ravel(), starts), (len(places), count))


def refine_radii(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """At these fractional indices of its radii."""
    even, odd = (weigh_radii(places, table.shape[-1], sign) for sign in (1, -1))
    ahead, behind = np.split(table.swapaxes(1, 2), 2)  # azimuths that are half a turn apart
    finer = np.empty((2, len(ahead), len(places), table.shape[1]), np.float32)
    for index, (one, other) in enumerate(zip(ahead, behind, strict=True)):
        mean, half = even @ (one + other) / 2, odd @ (one - other) / 2
        finer[:, index] = mean + half, mean - half
    return finer.reshape(len(table), len(places), -1).swapaxes(1, 2)


def fourier_basis(azimuths: int) -> tuple[np.ndarray, np.ndarray]:
    """The orders, negative for sines, and the (order, azimuth) waves, whose squares average 1."""
    orders = np.arange(1 - azimuths // 2, azimuths // 2)
    return orders, waves_of(orders[:, None], 2 * np.pi * np.arange(azimuths) / azimuths)


def waves_of(order: Any, angle: np.ndarray) -> np.ndarray:
    phase = np.float32(order) * angle.astype(np.float32) + np.float32(np.pi / 2) * (order < 0)
    return np.cos(phase) * np.where(order, np.float32(math.sqrt(2)), np.float32(1))


def to_harmonics(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orders, and how much there is of each one's wave: (order, radius, z)."""
    orders, waves = fourier_basis(len(table))
    return orders, np.tensordot(waves / len(table), table.swapaxes(1, 2), 1)


def from_harmonics(harmonics: np.ndarray) -> np.ndarray:
    return np.tensordot(fourier_basis(len(harmonics) + 1)[1].T, harmonics, 1).swapaxes(1, 2)


def refine_azimuths(table: np.ndarray) -> np.ndarray:
    """So dense that the nearest will do. A round table gets a single azimuth."""
    if table.ndim == 2:
        return table[None]
    count = max(_DENSE_AZIMUTHS, 4 * len(table))
    limits.check_table(count * table[0].size)
    orders, harmonics = to_harmonics(table)
    waves = waves_of(orders, 2 * np.pi * np.arange(count)[:, None] / count)
    return np.tensordot(waves, harmonics, 1).swapaxes(1, 2).clip(0)


def nearest_azimuth(y: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
    return np.rint(np.arctan2(y, x) * count / (2 * np.pi)).astype(int) % count


def average_azimuths(table: np.ndarray) -> np.ndarray:
    return table if table.ndim == 2 else table.mean(axis=0)
