"""The forward and inverse Rao transforms, for all pixels at once.

Equation numbers are those of Sastry 2011.
"""

from itertools import product
from typing import Any

import numpy as np

from gpudeconv.backend import Array, Backend
from gpudeconv.backend.geometry import fold
from gpudeconv.methods.rao.derivatives import Derivatives, Power, factorial
from gpudeconv.methods.rao.filtering import Filter, filtered_row
from gpudeconv.methods.rao.moments import Moments, raised
from gpudeconv.operators import Frame

_SPAN = 5.25  # of all intervals, in standard deviations: 3 × 7 pixels for 4, as in Sastry 2011


class SingleInterval:
    """One Taylor series for the whole PSF."""

    def __init__(
        self,
        backend: Backend,
        moments: Moments,
        frame: Frame,
        kind: str,
        filtered: Filter | None = None,
    ) -> None:
        self._filter = filtered
        self._backend, self._moments, self._frame, self._kind = backend, moments, frame, kind
        self._maps = moments.whole()
        self.coefficients = moments.coefficients(self._maps)
        # Where an asymmetric PSF changes abruptly, the series can take all weight off the pixel.
        self.own = self.coefficients[0, 0, 0] = backend.xp.maximum(self.coefficients[0, 0, 0], 0.2)

    def forward(self) -> "Series":
        """Equation (4.1)."""
        return self._series(self.coefficients)

    def inverse(self) -> "Series":
        return self._series(self.inverse_row())

    def inverse_row(self) -> dict[Power, Any]:
        """The first row of the inverse of (2.31), which is triangular by order."""
        if self._filter is not None:
            return self._filtered_row(self._filter)
        row: dict[Power, Any] = {(0, 0, 0): 1 / self.own}
        for unknown in self._moments.powers[1:]:
            terms = (
                weight * entry
                for equation, weight in row.items()
                if sum(equation) < sum(unknown)
                and not isinstance(entry := self._entry(equation, unknown), int)
            )
            total = sum(terms)
            if not isinstance(total, int):
                row[unknown] = -total / self.own
        return row

    def _filtered_row(self, filtered: Filter) -> dict[Power, Any]:
        backend, powers = self._backend, self._moments.powers
        entries = {}
        for (i, equation), (j, unknown) in product(enumerate(powers), repeat=2):
            if i == j or sum(equation) < sum(unknown):
                entry = self.own if i == j else self._entry(equation, unknown)
                if not isinstance(entry, int):
                    entries[i, j] = backend.to_host(entry)
        row = filtered_row(entries, len(powers), filtered).astype(self._frame.dtype)
        return {power: backend.asarray(weights) for power, weights in zip(powers, row, strict=True)}

    def _series(self, terms: dict[Power, Any]) -> "Series":
        terms = {power: term for power, term in terms.items() if not isinstance(term, int)}
        backend, frame = self._backend, self._frame
        derivatives = Derivatives(backend, frame, self._kind, list(terms), self._moments.active)
        return Series(backend, stacked(backend, list(terms.values()), frame), derivatives)

    def _entry(self, equation: Power, unknown: Power) -> Any:
        """What multiplies one derivative of the object in one derivative of the image."""
        gap = tuple(own - other for own, other in zip(unknown, equation, strict=True))
        slopes = (
            count * self._moments.slope(self._maps.get(raised(gap, axis)), axis)
            for axis, count in enumerate(equation)
            if count
        )
        return self.coefficients.get(gap, 0) + sum(slopes)


class Series:
    """A sum of derivatives, each times a map."""

    def __init__(self, backend: Backend, maps: Array, derivatives: Derivatives) -> None:
        self._backend, self._maps, self._derivatives = backend, maps, derivatives

    def __call__(self, field: Array) -> Array:
        return self._backend.weighted_sum(self._maps, self._derivatives.of(field))


class MultiInterval:
    """A Taylor series for each of `intervals` an axis: equation (3.29).

    With a `stride`, it is evaluated at the centres of blocks of that side alone.
    """

    def __init__(
        self,
        backend: Backend,
        moments: Moments,
        frame: Frame,
        kind: str,
        stride: int,
        intervals: int,
    ) -> None:
        self._backend, self._frame = backend, frame
        self.steps = [stride if used else 1 for used in moments.active]
        sizes = zip(frame.shape[1:], self.steps, strict=True)
        self.centres = tuple(slice(min(step // 2, size - 1), size, step) for size, step in sizes)
        widths = [
            max(2 * round((_SPAN / intervals * spread - 1) / 2) + 1, 1) * used
            for spread, used in zip(moments.spreads, moments.active, strict=True)
        ]
        side, self._intervals = intervals // 2, []
        self._reaches = [side * width for width in widths]
        for centre in product(*(range(-side * w, side * w + 1, w or 1) for w in widths)):
            terms = moments.coefficients(moments.partial(centre, widths, side))
            self._intervals.append(
                (centre, stacked(backend, [*terms.values()], frame, self.centres))
            )
        sizes = zip(frame.shape[1:], self._reaches, strict=True)
        periodic = frame.boundary == "periodic"
        self._margins = [fold(np.arange(-w, size + w), size, periodic) for size, w in sizes]
        padded = frame._replace(shape=(frame.shape[0], *map(len, self._margins)), boundary="mirror")
        self._derivatives = Derivatives(backend, padded, kind, moments.powers, moments.active)

    def __call__(self, field: Array) -> Array:
        for axis, places in enumerate(self._margins, 1):
            field = field.take(self._backend.asarray(places), axis)
        derivatives, total = self._derivatives.of(field), 0
        for centre, maps in self._intervals:
            lines = zip(self.centres, self._reaches, centre, strict=True)
            there = (slice(c.start + w - o, c.stop + w - o, c.step) for c, w, o in lines)
            total += self._backend.weighted_sum(maps, derivatives[(..., *there)])
        return total


class Extrapolation:
    """The single-interval inverse at the centres of blocks, spread by Taylor series (3.6)."""

    def __init__(
        self, backend: Backend, row: dict[Power, Any], blocks: MultiInterval, frame: Frame
    ) -> None:
        self._backend, self._blocks, self._shape = backend, blocks, frame.shape
        self._row = {
            power: stacked(backend, [term], frame, blocks.centres) for power, term in row.items()
        }

    def __call__(self, coarse: Array) -> Array:
        field: Array = sum(
            term * self._derivative(coarse, power) for power, term in self._row.items()
        )
        for axis, centres in enumerate(self._blocks.centres):
            if centres.step > 1:
                places = np.arange(self._shape[axis + 1])
                block = np.minimum(places // centres.step, field.shape[axis + 1] - 1)
                away = (places - centres.start - block * centres.step).reshape(
                    -1, *[1] * (2 - axis)
                )
                field = sum(
                    self._derivative(field, power).take(self._backend.asarray(block), axis + 1)
                    * self._backend.asarray(
                        (away ** sum(power) / factorial(power)).astype(coarse.dtype)
                    )
                    for power in (raised((0, 0, 0), axis, count) for count in range(3))
                )
        return field

    def _derivative(self, field: Array, power: Power) -> Array:
        for axis, (count, step) in enumerate(zip(power, self._blocks.steps, strict=True), 1):
            places = np.arange(field.shape[axis])
            sides = [np.clip(places + shift, 0, places[-1]) for shift in (-1, 1)]
            while count:
                before, after = (field.take(self._backend.asarray(side), axis) for side in sides)
                if count == 1:
                    field, count = (after - before) / (2 * step), 0
                else:
                    field, count = (before + after - 2 * field) / step**2, count - 2
        return field


def stacked(backend: Backend, maps: list[Array], frame: Frame, part: tuple = (...,)) -> Array:
    """Maps as one array, at a part of the image."""
    return backend.xp.stack([backend.xp.broadcast_to(m, frame.shape[1:])[part] for m in maps])
