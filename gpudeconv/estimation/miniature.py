"""A small, binned copy of a stack, on which a blur is judged by how well it can explain it."""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpudeconv.backend import Array, Backend
from gpudeconv.estimation.noise import NoiseLaw
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.recording import Recording
from gpudeconv.execution.source import Chunk, ImageSource
from gpudeconv.methods import Method
from gpudeconv.methods.intensities import Levels


@dataclass(frozen=True)
class Miniature:
    signal: np.ndarray  # (channel, z, y, x), less the background; NaN where there is no data
    gains: np.ndarray  # those that are known already
    slope: float  # the noise's variance is slope * (signal + pedestal)
    pedestal: float

    @classmethod
    def of(
        cls, source: ImageSource, box: tuple[slice, ...], bins: tuple[int, ...], law: NoiseLaw
    ) -> "Miniature":
        signals, gains, backgrounds = [], [], []
        for z in range(box[0].start, box[0].stop - bins[0] + 1, bins[0]):
            chunk = source.read((slice(z, z + bins[0]), *box[1:]))
            signals.append(binned(chunk.values() - chunk.background, bins))
            own = 1.0 if chunk.gains is None else chunk.gains
            gains.append(binned(np.broadcast_to(own, chunk.image.shape), bins))
            backgrounds.append(np.mean(chunk.background))
        signal, count = np.concatenate(signals, 1), int(np.prod(bins))
        peak = float(np.nanmax(abs(signal), initial=0)) or 1.0
        dark = float(law.variance(np.array(backgrounds)).mean())
        # Noise of constant variance is that of a high pedestal, and no data are exact.
        slope = max(law.gain or dark / (10 * peak), 1e-6 * peak)
        pedestal = max(dark / slope, -float(np.nanmin(signal, initial=0)), 1e-3 * peak)
        return cls(signal, np.concatenate(gains, 1), slope / count, pedestal)


class MiniatureFit:
    """A miniature on a device, where its predictions and residuals stay."""

    def __init__(self, backend: Backend, miniature: Miniature) -> None:
        self._backend, self._slope, pedestal = backend, miniature.slope, miniature.pedestal
        self._pedestal, known = pedestal, np.flatnonzero(np.isfinite(miniature.signal))
        peak = float(np.nanmax(abs(miniature.signal))) or 1.0
        self._levels = Levels(peak, 0.0, pedestal, False, 0.0)
        arrays = miniature.signal + pedestal, miniature.gains, known
        self._raised, self._gains, self._known = map(backend.asarray, arrays)
        self._seen = self._stabilised(self._raised)

    def predicted(self, instrument: Instrument, method: Method, gains: np.ndarray) -> Array:
        """The signal as the method explains it, with these further gains."""
        backend = self._backend
        chunk = Chunk(self._raised, None, self._pedestal, self._gains * backend.asarray(gains))
        recording = Recording.of(backend, instrument, chunk, np.dtype(np.float32), self._levels)
        problem = recording.into_problem(method)
        *_, estimate = islice(method.steps(problem), method.iterations)
        return backend.xp.maximum(problem.blur.forward(estimate) * problem.unit, 0)

    def residuals(self, predicted: Array) -> Array:
        """Of the voxels with data, in standard deviations of the noise."""
        return self._seen - self._stabilised(predicted + self._pedestal)

    def plane_sums(self, predicted: Array) -> np.ndarray:
        """Of the signal and of its prediction, weighted as for a gain: (2, channel, z, 1, 1)."""
        xp, known = self._backend.xp, self._backend.xp.isfinite(self._raised)
        weights = known * predicted / (predicted + self._pedestal)
        both = xp.stack([xp.where(known, self._raised - self._pedestal, 0), predicted])
        return self._backend.to_host((both * weights).sum(axis=(3, 4), keepdims=True))

    def _stabilised(self, raised: Array) -> Array:
        """Anscombe's transform."""
        xp = self._backend.xp
        return xp.sqrt(xp.maximum(raised.ravel()[self._known], 0)) * (2 / math.sqrt(self._slope))


def binned(field: np.ndarray, bins: tuple[int, ...]) -> np.ndarray:
    """Means over whole blocks."""
    counts = [size // width for size, width in zip(field.shape[1:], bins, strict=True)]
    nz, ny, nx = np.multiply(counts, bins)
    whole = field[:, :nz, :ny, :nx]
    blocks = whole.reshape(len(field), *np.ravel([counts, bins], "F"))
    return blocks.mean(axis=(2, 4, 6), dtype=np.float32)
