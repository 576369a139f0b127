"""A small, binned copy of a stack, on which a blur is judged by how well it can explain it."""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpudeconv.backend import Backend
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

    def predicted(
        self, backend: Backend, instrument: Instrument, method: Method, gains: np.ndarray
    ) -> np.ndarray:
        """The signal as the method explains it, with these further gains."""
        chunk = Chunk(self.signal + self.pedestal, None, self.pedestal, self.gains * gains)
        levels = Levels(float(np.nanmax(abs(self.signal))) or 1.0, 0.0, self.pedestal, False, 0.0)
        recording = Recording.of(backend, instrument, chunk, np.dtype(np.float32), levels)
        problem = recording.into_problem(method)
        *_, estimate = islice(method.steps(problem), method.iterations)
        return np.maximum(backend.to_host(problem.blur.forward(estimate)) * problem.unit, 0)

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        """Of the voxels with data, in standard deviations of the noise."""
        known = np.isfinite(self.signal)
        seen, explained = (  # Anscombe's transform
            np.sqrt(np.maximum(each[known] + self.pedestal, 0)) for each in (self.signal, predicted)
        )
        return 2 * (seen - explained) / math.sqrt(self.slope)


def binned(field: np.ndarray, bins: tuple[int, ...]) -> np.ndarray:
    """Means over whole blocks."""
    counts = [size // width for size, width in zip(field.shape[1:], bins, strict=True)]
    nz, ny, nx = np.multiply(counts, bins)
    whole = field[:, :nz, :ny, :nx]
    blocks = whole.reshape(len(field), *np.ravel([counts, bins], "F"))
    return blocks.mean(axis=(2, 4, 6), dtype=np.float32)
