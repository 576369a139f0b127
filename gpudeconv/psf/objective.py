"""The light near the focus of an objective, as a function of radius and depth.

Fields are Debye integrals over the pupil (Richards and Wolf 1959), with the phase that a
mismatched sample adds (Gibson and Lanni 1992). Lengths are micrometres.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError

MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.45, "oil": 1.515}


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


@lru_cache(64)
def quadrature(count: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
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
        medium = index if sample is None else refractive_index("sample", sample)
        depth = _checks.non_negative("depth", depth)
        if abs(_checks.finite("spherical", spherical)) > 20:
            raise ArgumentError(f"spherical={spherical} is too large; give waves, such as 1.5.")
        pupil = float(spherical), _checks.non_negative("apodisation", apodisation)
        return cls(float(na), index, medium, depth, _checks.flag("vectorial", vectorial), *pupil)

    @property
    def aperture(self) -> float:
        """The part of the NA that light from within the sample can fill."""
        return min(self.na, self.sample)

    def airy_radius(self, wavelength: float) -> float:
        return 0.61 * wavelength / self.aperture

    def axial_period(self, wavelength: float) -> float:
        """From the focus to the first dark point on the axis."""
        return wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.aperture**2))

    def cone_radius(self, defocus: float) -> float:
        """Of the geometrical cone, as far as any ray of it is no flatter than 1 in 4."""
        sine = self.aperture / self.immersion
        return defocus * min(sine / math.sqrt(1 - sine**2), 4.0)

    def focal_shift(self, wavelength: float) -> float:
        """Where the brightest plane lies, from that of a matched sample."""
        if not self.spherical and (self.depth == 0 or self.sample == self.immersion):
            return 0.0
        step = self.axial_period(wavelength) / 40
        reach = 2 * self.depth * abs(self.immersion / self.sample - 1) + 40 * step
        reach += 2 * abs(self.spherical) * self.axial_period(wavelength)
        z = np.linspace(-reach, reach, min(int(2 * reach / step), 4000))
        axis = self.intensity(wavelength, np.zeros(1), z)[:, 0]
        top = 1 + int(axis[1:-1].argmax())
        before, peak, after = axis[top - 1 : top + 2]  # a fit needs it to move smoothly
        return float(z[top] + (z[1] - z[0]) * (after - before) / (4 * peak - 2 * (before + after)))

    def intensity(
        self, wavelength: float, radii: np.ndarray, z: np.ndarray, plate: str | None = None
    ) -> np.ndarray:
        """(z, radius), for dyes of any orientation; z grows as the focus moves into the sample.

        A `plate` makes a doughnut under circular polarisation: "vortex" a lateral one, and
        "bottle", which delays an inner disc by half a wave, an axial one.
        """
        from scipy.special import j0, j1

        k, widest = 2 * np.pi / wavelength, math.asin(self.aperture / self.immersion)
        mismatch = self.depth * math.sqrt(abs(self.immersion**2 - self.sample**2))
        turns = (radii.max() * self.aperture + mismatch) / wavelength
        turns += np.abs(z).max() / self.axial_period(wavelength) + 2 * abs(self.spherical)
        angles, weights = quadrature(48 + 16 * int(turns / 4), 0, widest)

        if plate == "bottle":  # the inner disc counts once too often, so take it away twice
            inner, own = quadrature(len(angles), 0, self._bottle_edge(angles, weights))
            angles, weights = np.concatenate([angles, inner]), np.concatenate([weights, -2 * own])
        lateral, cos_lens = self.immersion * np.sin(angles), np.cos(angles)
        sin_sample = lateral / self.sample
        cos_sample = np.sqrt(1 - sin_sample**2)
        path = self.depth * self.sample * cos_sample
        phase = np.exp(1j * k * (path - np.outer(self.depth + z, self.immersion * cos_lens)))
        squared = (lateral / self.na) ** 2
        phase *= np.exp(2j * np.pi * self.spherical * squared**2 - self.apodisation * squared)

        argument = np.maximum(k * np.outer(lateral, radii), 1e-4)
        bessel = [j0(argument), j1(argument)]
        for order in (1, 2):  # the upward recurrence loses digits only where the values vanish
            higher = 2 * order / argument * bessel[order] - bessel[order - 1]
            bessel.append(np.where(argument > 0.01, higher, 0))

        if not self.vectorial:
            terms = [(1, cos_lens)]
        else:
            incident = 2 * self.immersion * cos_lens  # Fresnel's coefficients, into the sample
            s = incident / (self.immersion * cos_lens + self.sample * cos_sample)
            p = incident / (self.sample * cos_lens + self.immersion * cos_sample)
            parts = [(1, s + p * cos_sample), (2, p * sin_sample), (1, s - p * cos_sample)]
            terms = [(share, part * np.sqrt(cos_lens)) for share, part in parts]
        total = np.zeros((len(z), len(radii)))
        for order, (share, amplitude) in enumerate(terms, start=int(plate == "vortex")):
            pupil = phase * (weights * np.sin(angles) * amplitude)
            total += share * ((pupil.real @ bessel[order]) ** 2 + (pupil.imag @ bessel[order]) ** 2)
        return total

    def _bottle_edge(self, angles: np.ndarray, weights: np.ndarray) -> float:
        """The angle within which half of the field at the focus arises."""
        cosine = np.cos(angles)
        field = (
            weights
            * np.sin(angles)
            * (np.sqrt(cosine) * (1 + cosine) if self.vectorial else cosine)
        )
        return float(np.interp(field.sum() / 2, np.cumsum(field) - field / 2, angles))
