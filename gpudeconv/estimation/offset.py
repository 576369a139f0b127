"""Finding the camera's offset without taking any of the specimen's light for it."""

import math
from dataclasses import replace

import numpy as np

from gpudeconv.estimation import noise
from gpudeconv.execution.source import ImageSource

_MOST_BANDS = 24
_LEAST_GLOW = 2.0  # photons; the faint rims of objects skew the noise by about as much
_USUAL_READ_NOISE, _MOST_READ_NOISE = 1.5, 5.0  # photons, root mean square

Blocks = list[tuple[np.ndarray, ...]]


def sampled_blocks(source: ImageSource) -> Blocks:
    """Each channel's `block_statistics`, from bands spread evenly over the image."""
    found = []
    for band in source.sampled_bands(noise.BLOCK, _MOST_BANDS):
        chunk = replace(source, background=0.0).read(band)
        found.append(list(map(noise.block_statistics, chunk.values() - chunk.background)))
    return [
        tuple(map(np.concatenate, zip(*channel, strict=True)))
        for channel in zip(*found, strict=True)
    ]


def noise_laws(source: ImageSource, sampled: Blocks | None = None) -> list[noise.NoiseLaw]:
    """One for each channel, against the recorded level."""
    return [noise.fit_noise_law(*blocks[:2]) for blocks in sampled or sampled_blocks(source)]


def camera_offsets(source: ImageSource, sampled: Blocks | None = None) -> list[float]:
    """One for each channel."""
    return [_offset(*blocks) for blocks in sampled or sampled_blocks(source)]


def with_offsets(source: ImageSource, sampled: Blocks | None = None) -> ImageSource:
    """With each channel's camera offset as its background."""
    offsets = camera_offsets(source, sampled)
    if source.channel_axis is None:
        return replace(source, background=offsets[0])
    shape = [1] * len(source.image.shape)
    shape[source.channel_axis] = len(offsets)
    return replace(
        source, background=np.broadcast_to(np.reshape(offsets, shape), source.image.shape)
    )


def _offset(means: np.ndarray, variances: np.ndarray, skews: np.ndarray) -> float:
    # Blocks of one value amid a noisy image are padding, unless they are sparse photon counts.
    varying = variances > 0
    if varying.sum() >= 8 and means[varying].min() - means.min() > 3 * math.sqrt(
        np.median(variances[varying])
    ):
        means, variances, skews = means[varying], variances[varying], skews[varying]
    if len(means) < 8:
        return 0.0
    law = noise.fit_noise_law(means, variances)
    error = math.sqrt(law.least) / noise.BLOCK
    darkest, flat = _darkest_level(means, error)
    if law.gain == 0:
        return darkest if flat else min(darkest, 0.0)

    # Where the noise would vanish lies below the offset, by the read noise's variance in photons.
    silent = -law.intercept / law.gain
    if darkest >= 0 and abs(silent) < 0.5 * law.gain + 0.1 * darkest:
        return 0.0  # photon counts
    if flat and darkest - silent < law.gain * _MOST_READ_NOISE**2:
        # Photons skew the noise and electronics do not, which tells an even glow from the offset.
        dark = (means < darkest + 3 * error) & (variances < 6 * law.least)
        skew = skews[dark].mean() if dark.sum() > 8 else 0.0
        if skew > _LEAST_GLOW * law.gain**3 and skew > 3 * skews[dark].std() / math.sqrt(
            dark.sum()
        ):
            return max(darkest - float(skew) / law.gain**2, min(silent, darkest))
        return darkest
    return min(darkest, max(silent + law.gain * _USUAL_READ_NOISE**2, 0.0))


def _darkest_level(means: np.ndarray, error: float) -> tuple[float, bool]:
    """The level of the darkest blocks, and whether many lie there, as in an empty region."""
    level = float(np.quantile(means, 0.01))
    for _ in range(3):  # noise alone puts the darkest blocks below their true level
        near = means[means <= level + 2.5 * error]
        level = min(float(np.median(near)), float(np.quantile(means, 0.01)) + 2.4 * error)
    above = ((means > level + 3 * error) & (means <= level + 8 * error)).sum()
    return level, bool(len(near) > 0.03 * len(means) and len(near) > 1.5 * above)
