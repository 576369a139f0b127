"""The shifts between the planes of a small stack, by how well its planes predict each other.

In each ring of lateral frequencies, the planes are Gaussian with the covariance a R + b I. R is
the PSF's autocorrelation along z, which is what the roughest specimen gives, and b is the noise.
The shifts are the sum of a jitter, which is new in each plane, and of a slow part. A tilted
specimen or a lopsided PSF has a slow part too, so only the jitter is taken for motion.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import fft

from gpudeconv.estimation.realigned import shift_lines
from gpudeconv.operators.measuring import widths

LEAST_PLANES = 6
_RINGS = np.geomspace(1 / 64, 0.45, 10)  # their edges, in cycles a pixel
_RATIOS = np.geomspace(1e-2, 1e5, 29)  # of a to b
_TAPER = 6  # pixels
_CLEAR = 5.0  # standard deviations; more than usual, since a sum of squares has a long tail
_GAINING, _GAIN = 3.0, 0.2  # the root of a count of blocks; and of their error, the share lost
_LEAST_STEPS, _MOST_STEPS, _SETTLED = 3, 10, 0.02  # pixels
_ALIKE = 0.4  # the correlation from which on its peak is believed
_DAMPING = 0.2
_SLOW = 5.0  # how much larger than the jitter the slow part is taken to be, until both are known


def weigh_evidence(clearance: float) -> float:
    """The share of an estimate to adopt: none up to 1, and all from 1.4 on."""
    return float(np.clip((clearance - 1) / 0.4, 0, 1))


class _Expansion(NamedTuple):
    """Of the log-likelihood. Its unknowns are all shifts along y, and then all along x."""

    scores: np.ndarray  # (block row, block column, unknown): each block's part in the gradient
    information: np.ndarray
    errors: np.ndarray  # (block row, block column): the squares of what is not predicted

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.sum(axis=(0, 1))


def fit_jitter(
    stack: np.ndarray, kernel: np.ndarray, upsample: int, least: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The shifts, (z, 2), and their variances. None if they are unclear, or under `least`."""
    known = np.isfinite(stack)
    planes = np.flatnonzero(known.mean(axis=(1, 2)) > 1 / 2)
    if (
        len(planes) < LEAST_PLANES
        or not (scale := float(np.nanstd(stack[planes].astype(float)))) > 0
    ):
        return None
    depth, *lateral = widths(kernel)
    block = int(np.clip(3 * max(lateral), 8, max(min(stack.shape[1:]) // 6, 8)))
    model = _Planes(stack[planes] / scale, _correlate_planes(kernel, upsample * planes), block)
    gaps = (planes[:, None] - planes) / max(1.5 * depth / upsample, 4)
    tilt = np.outer(*[gaps.mean(axis=1)] * 2)
    slow, white = np.kron(np.eye(2), np.exp(-(gaps**2) / 2) + tilt), np.eye(2 * len(planes))
    usual = max(*lateral, 2) / 2
    prior = usual**2 * (white + _SLOW**2 * slow)

    # Neighbours show a large shift at once, but also the specimen's tilt, which is slow.
    chained = model.chain_neighbours(usual)
    if abs(np.diff(chained.reshape(2, -1)).sum(axis=1) / stack.shape[1:]).max() > 1 / 2:
        return None  # what slides out of the field cannot be followed
    jumps = np.median(abs(np.diff(chained.reshape(2, -1), 2)).max(axis=0)) > 1
    if not jumps and _measure_agreement(model.expand(0 * chained)) < _CLEAR:
        return None  # as most stacks do
    shifts = np.linalg.solve(prior, usual**2 * chained)
    for count in range(_MOST_STEPS):
        # Far from the peak, exact predictions and the curvature both mislead.
        trust = 3.0**count
        local = model.expand(shifts, 10 * trust)
        damping = np.diag(np.diag(local.information)) * _DAMPING / trust
        system = white + prior @ (local.information + damping)
        step = np.linalg.solve(system, prior @ local.gradient - shifts).clip(-usual, usual)
        shifts = shifts + step
        if count >= _LEAST_STEPS and np.sqrt(np.mean(step**2)) < _SETTLED:
            break

    jitter, variances = _separate_jitter(best := model.expand(shifts), shifts, slow, usual)
    rivals = [model.expand(each, within=shifts) for each in (0 * shifts, shifts - jitter)]
    # The slope of the likelihood shows a small jitter, and its rise a large one.
    clearance = max(
        min(map(_measure_agreement, rivals)) / _CLEAR,
        min(_count_gains(rival, best) for rival in rivals) / _GAINING,
    )
    size = math.sqrt(np.mean(jitter**2) / (least**2 + variances.mean()))
    if not (share := weigh_evidence(min(clearance, size))):
        return None
    found = np.zeros((2, len(stack), 2))
    found[:, planes] = np.reshape([share * jitter, variances], (2, 2, -1)).swapaxes(1, 2)
    return found[0], found[1]


def _correlate_planes(kernel: np.ndarray, places: np.ndarray) -> np.ndarray:
    """R for each ring, between the kernel's planes at these places."""
    powers, length = np.zeros(()), len(kernel) + int(np.ptp(places)) + 1
    for profiles in kernel.sum(axis=1), kernel.sum(axis=2):
        waves = np.exp(2j * np.pi * np.outer(np.arange(profiles.shape[1]), _RINGS))
        powers = powers + abs(fft.fft(profiles @ waves, length, axis=0)) ** 2
    lags = fft.ifft(powers, axis=0).real.T
    lags = lags[1:] + lags[:-1]
    return (lags / (lags[:, :1] + 1e-30))[:, abs(places[:, None] - places)]


class _Planes:
    def __init__(self, stack: np.ndarray, correlations: np.ndarray, block: int) -> None:
        self._inside, self._block = _measure_inside(np.isfinite(stack).all(axis=0)), block
        self._stack = np.where(np.isfinite(stack), stack, np.nanmean(stack, (1, 2), keepdims=True))
        self._modes = np.linalg.eigh(correlations)
        height, width = stack.shape[1:]
        grid = np.meshgrid(fft.fftfreq(height), fft.rfftfreq(width), indexing="ij")
        self._waves = 2 * np.pi * np.reshape(grid, (2, -1)).astype(np.float32)
        rings = np.digitize(np.hypot(*grid).ravel(), _RINGS)
        self._rings = [np.flatnonzero(rings == ring) for ring in range(1, len(_RINGS))]
        self._twins = np.where(grid[1].ravel() > 0, 2, 1).astype(np.float32)

    def expand(
        self, shifts: np.ndarray, most_ratio: float = math.inf, within: np.ndarray | None = None
    ) -> _Expansion:
        """On the part of the field that the shifts `within` leave, or else these."""
        count, *shape = self._stack.shape
        spectra = fft.rfft2(self._undo(shifts, shifts if within is None else within), norm="ortho")
        flat = spectra.reshape(count, -1)
        residuals, predictions, errors = np.zeros((3, *flat.shape), flat.dtype)
        information = np.zeros((2, count, 2, count))
        for ring, powers, modes in zip(self._rings, *self._modes, strict=True):
            if not len(ring):
                continue
            own = flat.take(ring, 1)
            precision = _fit_precision(own.view(np.float32), powers.clip(0), modes, most_ratio)
            residuals[:, ring] = left = (precision @ own.view(np.float32)).view(flat.dtype)
            errors[:, ring] = error = left / np.diag(precision)[:, None]
            predictions[:, ring] = own - error
            slopes = own * (self._waves[:, None, ring] * np.sqrt(self._twins[ring]))
            slopes = np.ascontiguousarray(slopes).reshape(2 * count, -1).view(np.float32)
            information += (slopes @ slopes.T).reshape(information.shape) * precision[:, None]
        # Moving all planes alike changes nothing, which gives the diagonal without the noise.
        each = np.arange(count)
        information[:, each, :, each] -= information.sum(axis=3).swapaxes(0, 1)
        values, vectors = np.linalg.eigh(information.reshape(2 * count, -1))

        def image(values: np.ndarray) -> np.ndarray:
            return fft.irfft2(values.reshape(spectra.shape), shape, norm="ortho")

        left = image(residuals)
        scores = [image(-1j * wave * predictions) * left for wave in self._waves]
        sums = np.concatenate([*scores, (image(errors) ** 2).sum(axis=0, keepdims=True)])
        for axis, size in enumerate(shape, 1):
            sums = np.add.reduceat(sums, np.arange(0, size, self._block), axis)
        sums = np.moveaxis(sums, 0, 2).astype(float)
        return _Expansion(sums[..., :-1], vectors * abs(values) @ vectors.T, sums[..., -1])

    def chain_neighbours(self, width: float) -> np.ndarray:
        """Shifts in whole pixels, from the correlation of each plane's detail with the next's."""
        count, *shape = self._stack.shape
        spectra = fft.rfft2(self._undo(*np.zeros((2, 2 * count))))
        squares = (self._waves**2).sum(axis=0).reshape(spectra.shape[1:]) * np.float32(width**2)
        spectra *= np.sqrt(squares) * np.exp(-squares / 2)
        maps = fft.irfft2(spectra[1:] * spectra[:-1].conj(), shape).reshape(count - 1, -1)
        norms = np.linalg.norm(fft.irfft2(spectra, shape), axis=(1, 2))
        lags = np.reshape(
            np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), (2, -1)
        )
        steps = lags[:, maps.argmax(axis=1)] * (maps.max(axis=1) > _ALIKE * norms[1:] * norms[:-1])
        places = np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)
        return (places - places.mean(axis=1, keepdims=True)).ravel()

    def _undo(self, shifts: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The planes moved back, and faded out towards where any of them has no data."""
        stack, (down, across) = self._stack, shifts.reshape(2, -1, 1)
        stack = shift_lines(shift_lines(stack, -across).swapaxes(1, 2), -down).swapaxes(1, 2)
        margin = min(float(abs(within).max()), min(stack.shape[1:]) / 6)
        window = np.sin(np.pi / 2 * np.clip((self._inside - margin) / _TAPER, 0, 1)) ** 2
        means = (stack * window).sum(axis=(1, 2), keepdims=True) / max(window.sum(), 1)
        return ((stack - means) * window).astype(np.float32, order="C")


def _measure_inside(known: np.ndarray) -> np.ndarray:
    """Each pixel's distance from the nearest one that is unknown, or beyond the edge."""
    if known.all():  # SciPy is slow to load
        return np.minimum.outer(
            *(np.minimum(1 + np.arange(n), n - np.arange(n)) for n in known.shape)
        )
    from scipy.ndimage import distance_transform_edt

    return distance_transform_edt(np.pad(known, 1))[1:-1, 1:-1]


def _fit_precision(
    values: np.ndarray, powers: np.ndarray, modes: np.ndarray, most_ratio: float
) -> np.ndarray:
    """The inverse of the likeliest a R + b I. `values` are real and imaginary parts, by plane."""
    seen = 2 * np.mean((modes.T.astype(np.float32) @ values) ** 2, axis=1) + 1e-12
    shapes = 1 + np.outer(_RATIOS[most_ratio >= _RATIOS], powers)
    noises = (seen / shapes).mean(axis=1)
    best = np.argmin(np.log(noises) + np.log(shapes).mean(axis=1))
    return (modes / (noises[best] * shapes[best]) @ modes.T).astype(np.float32)


def _measure_agreement(local: _Expansion) -> float:
    """Of blocks too far apart to share an object, in standard deviations of random signs."""
    scatter = (local.scores**2).sum(axis=(0, 1))
    votes = local.scores / np.sqrt(scatter + scatter.mean() / 10 + 1e-30)
    places = np.indices(votes.shape[:2]).reshape(2, -1)
    apart = abs(places[:, :, None] - places[:, None]).max(axis=0) > 1
    votes = votes.reshape(places.shape[1], -1)
    sizes = np.linalg.norm(votes, axis=1, keepdims=True)
    votes = votes / (np.hypot(sizes, sizes.mean()) + 1e-30)  # so that no block outvotes the rest
    products = (votes @ votes.T)[apart]
    return float(products.sum() / (math.sqrt(2) * np.linalg.norm(products) + 1e-30))


def _count_gains(before: _Expansion, after: _Expansion) -> float:
    """Blocks that are predicted far better, less those far worse, in deviations of random signs."""
    gains = (before.errors - after.errors) / (before.errors + after.errors + 1e-30)
    votes = gains * abs(gains) / (gains**2 + _GAIN**2)
    return float(votes.sum() / math.hypot(np.linalg.norm(votes), 1))


def _separate_jitter(
    local: _Expansion, shifts: np.ndarray, slow: np.ndarray, usual: float
) -> tuple[np.ndarray, np.ndarray]:
    """Its mean and variance, given the likeliest sizes of the jitter and of the slow part."""
    # The blocks' scores scatter more than the model says where it does not hold.
    excess = max((local.scores**2).sum() / (np.trace(local.information) + 1e-30), 1.0)
    information, white = local.information / excess, np.eye(len(shifts))
    pull = local.gradient / excess + information @ shifts

    def cost(sizes: tuple[float, float]) -> float:
        prior = sizes[0] * white + sizes[1] * slow
        system = white + information @ prior
        return np.linalg.slogdet(system)[1] - pull @ prior @ np.linalg.solve(system, pull)

    tried = usual**2 * 2.0 ** np.arange(-12, 7)
    fast = min(tried, key=lambda size: cost((size, size)))
    drift = min([0.0, *tried[::2], 4 * tried[-1]], key=lambda size: cost((fast, size)))
    fast = min(tried, key=lambda size: cost((size, drift)))
    inverse = np.linalg.inv(white + information @ (fast * white + drift * slow))
    # The result lies where the planes do on average.
    centre = white - np.kron(np.eye(2), np.full((len(white) // 2,) * 2, 2 / len(white)))
    covariance = centre @ (fast * white - fast**2 * inverse @ information) @ centre
    return fast * centre @ inverse @ pull, np.diag(covariance).clip(0)
