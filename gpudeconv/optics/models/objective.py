"""The light near the focus of an objective, as a function of radius and depth.

Fields are Debye integrals over the pupil (Richards and Wolf 1959), with the phase that a
mismatched sample adds (Gibson and Lanni 1992). Lengths are micrometres.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError
from gpudeconv.optics.models import limits, polar, zernike
from gpudeconv.optics.models.bessel import interpolate_bessel
from gpudeconv.optics.models.offloading import Processor, choose_processor

MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.45, "oil": 1.515}
_PHASES_AT_ONCE = 2**22
_RADIAL_STEPS = 6  # in the finest period


def refractive_index(name: str, value: Any) -> float:
    if isinstance(value, str):
        return MEDIA[_checks.choice(name, value.lower(), MEDIA)]
    if not 1 <= _checks.finite(name, value) <= 2:
        raise ArgumentError(f"{name}={value} is no refractive index; water has 1.333, oil 1.515.")
    return float(value)


def wavelength(name: str, nanometres: Any) -> float:
    if not 150 <= _checks.finite(name, nanometres) <= 2500:
        raise ArgumentError(f"{name}={nanometres} is not light; give nanometres, such as 520.")
    return float(nanometres) / 1000


@lru_cache(128)
def _find_legendre_roots(count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_legendre

    return roots_legendre(count)


def quadrature(count: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = _find_legendre_roots(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


@dataclass(frozen=True)
class Objective:
    na: float
    immersion: float
    sample: float
    depth: float
    vectorial: bool
    spherical: float = 0.0  # waves of the pupil radius's fourth power
    apodisation: float = 0.0  # the amplitude is exp(-apodisation radius^2)
    terms: zernike.Terms = ()  # of the wavefront, in micrometres rms
    shortest: float = 0.0  # the wavelength that those terms disturb most

    @classmethod
    def of(
        cls,
        na: Any,
        immersion: Any,
        sample: Any,
        depth: Any,
        vectorial: Any,
        spherical: Any = 0.0,
        apodisation: Any = 0.0,
    ) -> "Objective":
        index = refractive_index("immersion", immersion)
        if _checks.positive("na", na) >= index:
            raise ArgumentError(
                f"na={na} is impossible with an immersion index of {index}: it must be smaller."
            )
        if na < limits.LEAST_NA:
            raise ArgumentError(f"na={na} is too small; the limit is {limits.LEAST_NA}.")
        medium = index if sample is None else refractive_index("sample", sample)
        depth = _checks.non_negative("depth", depth)
        limits.check_depth(depth)
        if abs(_checks.finite("spherical", spherical)) > 20:
            raise ArgumentError(f"spherical={spherical} is too large; give waves, such as 1.5.")
        pupil = float(spherical), _checks.non_negative("apodisation", apodisation)
        return cls(float(na), index, medium, depth, _checks.flag("vectorial", vectorial), *pupil)

    def with_zernike(self, waves: Any, wavelength: float, shortest: float = 0.0) -> "Objective":
        """`waves` are of `wavelength`. Other light meets the same differences of path."""
        named = {} if waves is None else zernike.check_terms("zernike", waves)
        terms = tuple((*zernike.TERMS[name], wavelength * w) for name, w in named.items() if w)
        return replace(self, terms=terms, shortest=shortest or wavelength) if terms else self

    @property
    def is_round(self) -> bool:
        return not any(order for _, order, _ in self.terms)

    def rounded(self) -> "Objective":
        """Without the terms that change around the pupil."""
        return replace(self, terms=tuple(term for term in self.terms if not term[1]))

    @cached_property
    def _azimuths(self) -> int:
        """The same for all its wavelengths, so that their intensities can be multiplied."""
        return 4 * math.ceil(0.6 * polar.count_orders(self.terms, self.shortest) + 2)

    @property
    def aperture(self) -> float:
        """The part of the NA that light from within the sample can fill."""
        return min(self.na, self.sample)

    @property
    def path_difference(self) -> float:
        """What a unit of depth adds to the outermost ray's path, beyond the axial ray's."""
        sample, immersion = (
            index - math.sqrt(index**2 - self.aperture**2)
            for index in (self.sample, self.immersion)
        )
        return abs(sample - immersion)

    def airy_radius(self, wavelength: float) -> float:
        return 0.61 * wavelength / self.aperture

    def lateral_period(self, wavelength: float) -> float:
        """Of the finest detail in the intensity."""
        return wavelength / 2 / self.aperture

    def axial_period(self, wavelength: float) -> float:
        """From the focus to the first dark point on the axis."""
        return wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.aperture**2))

    def cone_radius(self, defocus: float) -> float:
        """Of the geometrical cone, as far as any ray of it is no flatter than 1 in 4."""
        sine = self.aperture / self.immersion
        return defocus * min(sine / math.sqrt(1 - sine**2), 4.0)

    def focal_shift(self, wavelength: float) -> float:
        """Where the brightest plane lies, from that of a matched sample."""
        if not self.is_round:  # astigmatism has two foci, and the origin belongs between them
            return self.rounded().focal_shift(wavelength)
        matched = self.depth == 0 or self.sample == self.immersion
        if matched and not self.spherical and not self.terms:
            return 0.0
        limits.check_aberration(self.depth, self.depth * self.path_difference / wavelength)
        step = self.axial_period(wavelength) / 40
        reach = 2 * self.depth * abs(self.immersion / self.sample - 1) + 40 * step
        reach += 2 * abs(self.spherical) * self.axial_period(wavelength)
        reach += zernike.bound_variation(self.terms) / wavelength * self.axial_period(wavelength)
        z = np.linspace(-reach, reach, min(int(2 * reach / step), 4000))
        axis = self.intensity(wavelength, np.zeros(1), z)[:, 0]
        top = 1 + int(axis[1:-1].argmax())
        before, peak, after = axis[top - 1 : top + 2]  # a fit needs it to move smoothly
        return float(z[top] + (z[1] - z[0]) * (after - before) / (4 * peak - 2 * (before + after)))

    def intensity(
        self, wavelength: float, radii: np.ndarray, z: np.ndarray, plate: str | None = None
    ) -> np.ndarray:
        """(z, radius), for dyes of any orientation; z grows as the focus moves into the sample.

        If the pupil is not round, it is (azimuth, z, radius).

        A `plate` makes a doughnut under circular polarisation: "vortex" a lateral one, and
        "bottle", which delays an inner disc by half a wave, an axial one.
        """
        step = self.lateral_period(wavelength) / _RADIAL_STEPS
        if self.is_round and 2 * len(few := polar.spread_radii(radii.max(), step)) < len(radii):
            weights = polar.weigh_radii(radii / step, len(few), 1)  # it has no finer detail
            return (weights @ self.intensity(wavelength, few, z, plate).T).T.clip(0)
        k, widest = 2 * np.pi / wavelength, math.asin(self.aperture / self.immersion)
        # The first bound holds at any aperture, and is far too cautious for a small one.
        mismatch = self.depth * min(
            math.sqrt(abs(self.immersion**2 - self.sample**2)), 8 * self.path_difference
        )
        turns = (radii.max() * self.aperture + mismatch) / wavelength
        turns += np.abs(z).max() / self.axial_period(wavelength) + 2 * abs(self.spherical)
        turns += zernike.bound_variation(self.terms) / wavelength
        count = 48 + 16 * int(turns / 4)
        limits.check_integral(count, len(z), len(radii))
        angles, weights = quadrature(count, 0, widest)

        if plate == "bottle":  # the inner disc counts once too often, so take it away twice
            inner, own = quadrature(len(angles), 0, self._bottle_edge(angles, weights))
            angles, weights = np.concatenate([angles, inner]), np.concatenate([weights, -2 * own])
        lateral, cos_lens = self.immersion * np.sin(angles), np.cos(angles)
        sin_sample = lateral / self.sample
        cos_sample = np.sqrt(1 - sin_sample**2)
        path = self.depth * self.sample * cos_sample
        squared = (lateral / self.na) ** 2
        flaws = np.exp(2j * np.pi * self.spherical * squared**2 - self.apodisation * squared)

        if not self.vectorial:
            terms = [(1, cos_lens)]
        else:
            incident = 2 * self.immersion * cos_lens  # Fresnel's coefficients, into the sample
            s = incident / (self.immersion * cos_lens + self.sample * cos_sample)
            p = incident / (self.sample * cos_lens + self.immersion * cos_sample)
            parts = [(1, s + p * cos_sample), (2, p * sin_sample), (1, s - p * cos_sample)]
            terms = [(share, part * np.sqrt(cos_lens)) for share, part in parts]
        if not self.is_round:
            common = flaws * np.exp(1j * k * (path - self.depth * self.immersion * cos_lens))
            common *= weights * np.sin(angles)
            amplitudes = [math.sqrt(share) * amplitude * common for share, amplitude in terms]
            return self._lopsided(wavelength, lateral, amplitudes, radii, z, plate)
        if self.terms:
            flaws *= np.exp(1j * k * zernike.compute_wavefront(self.terms, lateral / self.na))

        orders = range(first := int(plate == "vortex"), first + len(terms))
        pupils = [math.sqrt(share) * weights * np.sin(angles) * a * flaws for share, a in terms]
        phases = path / wavelength, self.immersion * cos_lens / wavelength, self.depth + z
        with choose_processor(2 * len(pupils) * len(angles) * len(z) * len(radii)) as on:
            return _sum_rays(on, dict(zip(orders, pupils, strict=True)), phases, k * lateral, radii)

    def _lopsided(
        self,
        wavelength: float,
        lateral: np.ndarray,
        amplitudes: list[np.ndarray],
        radii: np.ndarray,
        z: np.ndarray,
        plate: str | None,
    ) -> np.ndarray:
        """`amplitudes` are those of the field's components, for each `lateral` index of a ray."""
        components = list(enumerate(amplitudes, start=int(plate == "vortex")))
        if not plate:  # half of the light is polarised in either sense
            halves = [(s * twist, a / math.sqrt(2)) for twist, a in components[1:] for s in (1, -1)]
            components = [components[0], *halves]
        k, step = 2 * np.pi / wavelength, self.lateral_period(wavelength) / polar.STEPS
        enough = polar.spread_radii(radii.max(), step)
        own = enough if 1.25 * len(enough) < len(radii) else radii
        table = polar.tabulate_intensity(
            self.terms, wavelength, self._azimuths, lateral / self.na, components,
            (k * np.sqrt(self.immersion**2 - lateral**2), z), k * np.outer(own, lateral),
        )  # fmt: skip
        return table if own is radii else polar.refine_radii(table, radii / step)

    def _bottle_edge(self, angles: np.ndarray, weights: np.ndarray) -> float:
        """The angle within which half of the field at the focus arises."""
        cosine = np.cos(angles)
        field = (
            weights
            * np.sin(angles)
            * (np.sqrt(cosine) * (1 + cosine) if self.vectorial else cosine)
        )
        return float(np.interp(field.sum() / 2, np.cumsum(field) - field / 2, angles))


def _sum_rays(
    on: Processor,
    pupils: dict[int, np.ndarray],
    phases: tuple[np.ndarray, np.ndarray, np.ndarray],
    numbers: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    """(z, radius): the squares of the fields, whose `pupils` are keyed by their Bessel's order.

    `phases` are each ray's turns at the origin, the turns that it loses with z, and those z.
    `numbers` are the rays' lateral wave numbers.
    """
    (xp, upload, download), rays, planes = on, len(numbers), len(phases[2])
    bessel, (start, rate, z) = interpolate_bessel(pupils, numbers, radii, on), map(upload, phases)
    parts = [upload(np.array([each.real, each.imag], np.float32)) for each in pupils.values()]
    total, block = xp.zeros((planes, len(radii)), np.float32), _PHASES_AT_ONCE // rays
    for rows in (slice(first, first + block) for first in range(0, planes, block)):
        turns = start - z[rows, None] * rate
        phase = (2 * np.pi * (turns - xp.rint(turns))).astype(np.float32)
        cos, sin = xp.cos(phase), xp.sin(phase)
        for pupil, table in zip(parts, bessel, strict=True):
            for field in (cos * pupil[0] - sin * pupil[1], cos * pupil[1] + sin * pupil[0]):
                total[rows] += xp.square(xp.matmul(field, table))
    return download(total).astype(float)


@dataclass(frozen=True)
class Intensity:
    """A microscope's PSF at any radii and z, with the axes of `Objective.intensity`."""

    function: Callable[[Objective, np.ndarray, np.ndarray], np.ndarray]
    lens: Objective

    def __call__(self, radii: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.function(self.lens, radii, z)
