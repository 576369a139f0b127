"""What the views' power spectra tell: their noise, and the blur that they have in common.

Views cannot tell a blur that is the same in all of them from a smooth object, and alternation
settles on the least. A sharp object's power falls as a power of the frequency, though, so a fall
like a Gaussian's beyond that is taken for blur.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpudeconv.tasks.views.scene import View

_BINS = 24  # along an axis of the spectrum
_OWN_VARIANCE = 0.16  # in pixels squared: even a sharp image is this smooth


class Spectra:
    def __init__(self, views: Sequence[View]) -> None:
        self._views = views
        self._powers = [_power(view.image) for view in views]
        floors = [np.quantile(_binned(power), 0.05) for power in self._powers]
        self.noise = float(np.mean(floors))  # the variance, or for faint noise a bound on it

    def missing_variance(self, psfs: np.ndarray, shape: np.ndarray) -> float:
        """Of the Gaussian that `psfs` lack, whose widths are in the ratio `shape`."""
        from scipy import fft

        features, logs = [], []
        for view, power in zip(self._views, self._powers, strict=True):
            some = psfs.reshape(-1, *psfs.shape[-3:])[:: max(math.prod(psfs.shape[:3]) // 23, 1)]
            grid = np.maximum(power.shape, psfs.shape[-3:])
            passed = sum(abs(fft.fftn(psf, grid)) ** 2 for psf in some) / len(some)
            picked = (np.arange(n) * m // n for n, m in zip(power.shape, grid, strict=True))
            passed = _binned(passed[np.ix_(*picked)])
            waves = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in power.shape), indexing="ij")
            squares = np.array([_binned(wave**2) for wave in waves])
            scaled = squares / view.placement.steps[:, None] ** 2
            total, signal = scaled.sum(axis=0), _binned(power) - self.noise
            used = (signal > 3 * self.noise) & (passed > 0.05) & (total > total.min())
            columns = [-(shape**2) @ squares, np.log(total + 1e-12), *(scaled / (total + 1e-12))]
            features.append(np.transpose(columns)[used])
            logs.append(np.log(signal[used] / passed[used]))
        matrix, wanted = np.concatenate(features), np.concatenate(logs)
        if len(wanted) < 20:
            return 0.0
        inverse = np.linalg.pinv(matrix)
        fit = inverse @ wanted
        doubt = float(np.std(matrix @ fit - wanted) * np.linalg.norm(inverse[0]))
        own = _OWN_VARIANCE * min(max(-fit[1], 0), 1)  # a flat spectrum has none
        return max(float(fit[0] - 2 * doubt - own), 0.0)


def _power(image: np.ndarray) -> np.ndarray:
    """Scaled so that white noise gives its variance."""
    from scipy import fft, ndimage

    window = 1.0 * ~np.isnan(image)
    sizes = [max(size // 10, 1) for size in image.shape]
    window *= (
        ndimage.uniform_filter(
            ndimage.minimum_filter(window, sizes, mode="constant"), sizes, mode="constant"
        )
        + 1e-3
    )
    values = np.nan_to_num(image - np.nanmean(image)) * window
    return abs(fft.fftn(values.astype(np.float32))) ** 2 / (window**2).sum()


def _binned(spectrum: np.ndarray) -> np.ndarray:
    """Flat means over blocks of neighbouring frequencies."""
    spectrum = np.fft.fftshift(spectrum)
    for axis, size in enumerate(spectrum.shape):
        starts = np.arange(0, size, max(size // _BINS, 3))
        counts = np.diff([*starts, size]).reshape(-1, *[1] * (2 - axis))
        spectrum = np.add.reduceat(spectrum, starts, axis) / counts
    return spectrum.ravel()
