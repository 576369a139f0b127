"""The Wiener and Tikhonov filters, for any operator, mask and boundary.

Both solve (H' H + alpha L) u = H' f. Where H is a periodic convolution, that is one division of
spectra. Elsewhere, the same division is the preconditioner of conjugate gradients.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gpudeconv import _checks
from gpudeconv.backend import Array
from gpudeconv.backend.geometry import smooth_size
from gpudeconv.methods.base import Check, Evidence, Method, less_than, one_of, rounded
from gpudeconv.methods.conjugate import conjugate_gradients
from gpudeconv.methods.least_squares import LeastSquares, Misfit
from gpudeconv.methods.problem import Problem
from gpudeconv.regularisers import IsotropicDiffusion

_TOLERANCE = 1e-4
_SPACE = (1, 2, 3)


@dataclass(frozen=True, repr=False)
class _Filter(LeastSquares):
    _: KW_ONLY
    alpha: float | None = None

    _CHECKS: ClassVar[Mapping[str, Check]] = {**Method._CHECKS, "alpha": _checks.non_negative}
    _DEFAULTS: ClassVar[Mapping[str, Any]] = {"iterations": 60, "alpha": 0.01}
    _TUNED: ClassVar[tuple[str, ...]] = ("alpha",)

    @property
    @abstractmethod
    def _order(self) -> int:
        """L is this power of minus the Laplacian."""

    @property
    def _cutoff(self) -> float | None:
        return None

    def _guessed(self, evidence: Evidence) -> Self:
        # The noise over the object's power, at the frequencies that the PSF begins to lose.
        alpha = max(evidence.variance, 0.01) / 4000 * evidence.width ** (2 * self._order - 1)
        return self._filled(**rounded(alpha=alpha * 2**self._order))._completed()

    def _steps(self, problem: Problem) -> Iterator[Array]:
        xp, misfit, alpha = problem.backend.xp, Misfit(problem), self.alpha or 0.0
        diffusion = IsotropicDiffusion(
            problem.backend, problem.grid, problem.empty(), "tikhonov", 1
        )
        diffusion.tensor.fill(1)

        def penalty(field: Array) -> Array:
            for _ in range(self._order):
                field, before = problem.empty(), field
                diffusion.divergence(field, before)
            return field * (alpha * (-1) ** self._order)

        def matrix(field: Array) -> Array:
            return penalty(field) + misfit.normal(field, misfit.recorded)

        shape, gains = self._gains(problem)
        kept = (slice(None), *map(slice, problem.shape[1:]))

        def filtered(field: Array) -> Array:
            spectrum = xp.fft.rfftn(field, shape, _SPACE)
            spectrum *= gains
            return xp.ascontiguousarray(xp.fft.irfftn(spectrum, shape, _SPACE)[kept])

        estimate = misfit.extended(misfit.image())
        if self._cutoff:  # what is cut off must not be in the start either
            estimate[...] = misfit.mean
        # The mean is not penalised, so that no light is lost.
        residual = problem.blur.adjoint(misfit.residual(estimate)) - penalty(estimate - misfit.mean)
        yield from conjugate_gradients(xp, matrix, estimate, residual, filtered, _TOLERANCE)
        yield estimate

    def _gains(self, problem: Problem) -> tuple[tuple[int, ...], Array]:
        """A transform's shape, and on it the matrix's inverse, were it a periodic convolution."""
        from scipy import fft

        kernel, exact = problem.kernel, problem.grid.periodic
        shape = tuple(size if exact else smooth_size(size) for size in problem.shape[1:])
        wrapped = np.zeros(shape, problem.dtype)
        places = (np.arange(taps) % size for taps, size in zip(kernel.shape, shape, strict=True))
        np.add.at(wrapped, np.ix_(*places), kernel)
        passed = abs(fft.rfftn(wrapped))
        waves = np.ix_(*(np.arange(n) / size for n, size in zip(passed.shape, shape, strict=True)))
        pairs = zip(waves, problem.grid.spacing, strict=True)
        laplacian = sum((2 * np.sin(np.pi * wave) / step) ** 2 for wave, step in pairs)
        power = passed**2 / problem.blur.axes[0].step + (self.alpha or 0) * laplacian**self._order
        gains = (passed >= (self._cutoff or 0)) / np.maximum(power, 1e-10)
        return shape, problem.backend.asarray(gains.astype(problem.dtype))

    def _volumes(self) -> tuple[int, int, int]:
        return 9, 2, 3


@dataclass(frozen=True, repr=False)
class Wiener(_Filter):
    """The Wiener filter, ``conj(H) / (|H|**2 + noise power / object power)``.

    Short name ``"wiener"``. It is linear, so the result can be negative.

    Parameters
    ----------
    iterations : int, optional
        At most; by default 60. They mend the border and what is masked or varies. With a periodic
        boundary and one PSF, the first is exact.
    alpha : float, optional
        The ratio of the two powers, for ``"natural"`` at one radian a pixel.
    spectrum : {"natural", "flat"}
        The object's power falls as one over the squared frequency, or is the same at all.
    threshold : float, optional
        Drop the frequencies at which ``|H|`` is below this. `alpha` is then 0 by default, which
        gives the thresholded inverse filter.

    Examples
    --------
    >>> import gpudeconv as gd
    >>> gd.Wiener(threshold=0.05)
    Wiener(threshold=0.05)
    """

    _: KW_ONLY
    spectrum: str = "natural"
    threshold: float | None = None

    name: ClassVar[str] = "wiener"
    _CHECKS: ClassVar[Mapping[str, Check]] = {
        **_Filter._CHECKS,
        "spectrum": one_of("natural", "flat"),
        "threshold": less_than(1),
    }

    @property
    def _order(self) -> int:
        return int(self.spectrum == "natural")

    @property
    def _cutoff(self) -> float | None:
        return self.threshold

    def _open(self) -> set[str]:
        return set() if self.threshold else super()._open()

    def _completed(self) -> Self:
        return super(Wiener, self._filled(alpha=0.0) if self.threshold else self)._completed()


@dataclass(frozen=True, repr=False)
class Tikhonov(_Filter):
    """Minimise ``|H u - f|**2 + alpha |D u|**2``. Short name ``"tikhonov"``.

    It is linear, so the result can be negative.

    Parameters
    ----------
    iterations : int, optional
        As for `Wiener`.
    alpha : float, optional
    penalty : {"laplacian", "identity"}
        D. The identity acts on the result less the image's mean.

    Examples
    --------
    >>> import gpudeconv as gd
    >>> gd.Tikhonov(alpha=0.01, penalty="identity")
    Tikhonov(alpha=0.01, penalty='identity')
    """

    _: KW_ONLY
    penalty: str = "laplacian"

    name: ClassVar[str] = "tikhonov"
    _CHECKS: ClassVar[Mapping[str, Check]] = {
        **_Filter._CHECKS,
        "penalty": one_of("laplacian", "identity"),
    }

    @property
    def _order(self) -> int:
        return 2 * (self.penalty == "laplacian")
