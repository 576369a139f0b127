"""Finding a recording's offset and flaws, and entering them in its model. Each flaw gets a note."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpudeconv._errors import warn
from gpudeconv.estimation.fill import find_fill
from gpudeconv.estimation.flicker import refined_flicker
from gpudeconv.estimation.noise import NoiseLaw
from gpudeconv.estimation.offset import noise_laws, sampled_blocks, with_offsets
from gpudeconv.estimation.patterns import Pattern
from gpudeconv.estimation.stripes import Profiles
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import ImageSource

_MOST_DARK_NOISE = 20  # standard deviations; noise of constant variance needs no higher pedestal
_LEAST_CONTRAST = 1.5  # of a block's mean, in standard deviations of a pixel


def inspected(request: Request, source: ImageSource) -> ImageSource:
    if not request.find_flaws:
        return with_offsets(source) if request.find_background else source
    source, laws, profiles = _measured(with_fill(source), request.find_background)
    columns = [each.column_offsets(law) for each, law in zip(profiles, laws, strict=True)]
    if size := _deviation(columns):
        warn(f"The camera's columns differ in offset by {size:.2g}. That is modelled.")
        offsets = _stacked(columns)[:, :, None]
        source = replace(source, offsets=(*source.offsets, offsets))
        source, laws, profiles = _measured(source, request.find_background)
    origin = replace(source, offsets=()).read((slice(0, 1),) * 3)
    levels = np.broadcast_to(origin.background, origin.image.shape).ravel().tolist()
    channels = list(zip(profiles, laws, levels, strict=True))
    planes = [
        refined_flicker(request, source, each.plane_gains(law, level))
        for each, law, level in channels
    ]
    if size := _deviation(planes):
        warn(f"The light flickers by {size:.1%} from plane to plane. That is modelled.")
        gains = np.exp(_stacked(planes)).swapaxes(1, 2)[..., None]
        source = replace(source, gains=(*source.gains, gains))
    lines = [each.line_gains(law, level) for each, law, level in channels]
    if size := _deviation(lines):
        warn(f"Scan lines differ in gain by {size:.1%}. That is modelled.")
        source = replace(source, gains=(*source.gains, np.exp(_stacked(lines))[..., None]))
    return replace(source, dark_noise=min(map(_dark_noise, laws, levels)))


def _measured(
    source: ImageSource, find_background: bool
) -> tuple[ImageSource, list[NoiseLaw], list[Profiles]]:
    sampled = sampled_blocks(source)
    source = with_offsets(source, sampled) if find_background else source
    return source, noise_laws(source, sampled), Profiles.of(source)


def holds_signal(source: ImageSource) -> bool:
    """As a recording with the shutter closed does not."""
    for means, variances, _ in sampled_blocks(source):
        if len(means):
            deviations = np.sqrt(np.maximum(variances, variances.mean()))
            if (means - np.median(means) > _LEAST_CONTRAST * deviations).any():
                return True
    return False


def with_fill(source: ImageSource) -> ImageSource:
    if source.fill is not None or (fill := find_fill(source)) is None:
        return source
    if count := int(fill.planes.sum()):
        warn(f"{count} planes hold only zeros, as if dropped. They are treated as missing.")
    if fill.runs.any():
        warn(
            "Regions of zeros end in a step, as the fill from registration, stitching or deskewing "
            "does. They are treated as missing, and stay 0."
        )
    return replace(source, fill=fill)


def _dark_noise(law: NoiseLaw, level: float) -> float:
    """The signal that would be as noisy as the background is, such as an even glow's."""
    variance = float(law.variance(np.array(level)))
    signal = variance / law.gain if law.gain else math.inf
    return max(min(signal, _MOST_DARK_NOISE * math.sqrt(variance), level), 0.0)


def _deviation(patterns: Sequence[Pattern | None]) -> float:
    return max((pattern.deviation for pattern in patterns if pattern), default=0.0)


def _stacked(patterns: Sequence[Pattern | None]) -> np.ndarray:
    """(channel, series, sample), with zeros for the channels that have none."""
    values = (pattern.values if pattern else 0.0 for pattern in patterns)
    return np.array(np.broadcast_arrays(*values), np.float32)
