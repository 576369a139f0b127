"""Richardson-Lucy with a Wiener-Butterworth back projector (Guo et al. 2020), for any operator.

The classic step is filtered by (1 + c) / (|H|² + c) / sqrt(1 + (floor / |H|)^(2 order)). That
low-pass is a function of |H| and not of the frequency. So it ends where the transfer function does,
whatever its shape: a lattice's has lobes, and a skewed stack's lies aslant.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpudeconv.backend import TINY, Array
from gpudeconv.backend.geometry import smooth_size
from gpudeconv.methods.problem import PEAK, InverseProblem
from gpudeconv.operators import Frame, UniformBlur
from gpudeconv.operators.measuring import widths
from gpudeconv.operators.separable import Separable, interpolation

_FLOOR, _ORDER = 0.002, 1  # a steeper cut rings
_KEPT = 0.998  # of the filter's squares, without its centre
_PEDESTAL = PEAK
_LEAST_LEFT = 0.05  # of a voxel's value, after one step
_NEAR = 2.6  # widths of the PSF


def wiener_butterworth_steps(problem: InverseProblem, constant: float) -> Iterator[Array]:
    xp, boundary = problem.xp, "periodic" if problem.grid.periodic else "mirror"
    taps = calculate_filter(problem.kernel, constant, problem.frame.upsample, problem.shape[1:])
    frame = Frame(problem.shape, problem.dtype, boundary)
    sharpen = UniformBlur(taps).operator(problem.backend, frame).forward
    gather, spread = _make_neighbourhoods(problem)
    fades = _fade_at_edges(problem)
    estimate, step, scratch = problem.image_start(), problem.empty(), problem.empty()
    while True:
        descent = problem.descent(estimate)
        xp.add(descent, problem.sensitivity, out=scratch)
        scratch *= estimate
        light = xp.maximum(gather(scratch), 0)
        # The filter mixes neighbours. Giving bright ones a little more say sharpens thin objects.
        weights = xp.sqrt(xp.add(estimate, _PEDESTAL, out=scratch), out=scratch)
        xp.divide(descent, problem.sensitivity, out=step)
        step *= weights
        added = sharpen(step)
        added -= step
        for fade in fades:
            added *= fade
        step += added
        step /= weights
        step += 1
        estimate *= xp.maximum(step, _LEAST_LEFT, out=step)
        # That alone would add light. Each neighbourhood gets what the classic step gives it.
        light /= xp.maximum(gather(xp.multiply(estimate, problem.sensitivity, out=step)), TINY)
        estimate *= spread(light)
        yield xp.maximum(estimate, TINY, out=estimate)


def calculate_filter(
    kernel: np.ndarray, constant: float, upsample: int, sizes: tuple[int, ...]
) -> np.ndarray:
    """As a kernel that sums to 1, and reaches no farther than these sizes."""
    from scipy import fft

    axes = zip(kernel.shape, widths(kernel), (upsample, 1, 1), strict=True)
    shape = [k * smooth_size(math.ceil((n + 12 * w * (n > 1)) / k)) for n, w, k in axes]
    power = abs(fft.rfftn((kernel / kernel.sum()).astype(np.float32), shape)) ** 2
    # Frequencies that the recorded planes cannot tell apart act together.
    aliased = sum(np.roll(power, k * shape[0] // upsample, 0) for k in range(upsample))
    low_pass = 1 / np.sqrt(1 + (_FLOOR**2 / np.maximum(power, 1e-9)) ** _ORDER)
    taps = fft.irfftn((1 + constant) * low_pass / (aliased + constant), shape).astype(float)
    squares = taps**2
    squares[0, 0, 0] = 0
    for axis, (length, size) in enumerate(zip(shape, sizes, strict=True)):
        distance = np.rint(abs(fft.fftfreq(length)) * length).astype(int)
        held = np.cumsum(np.bincount(distance, squares.sum(axis=tuple({0, 1, 2} - {axis}))))
        reach = min(int(np.searchsorted(held, _KEPT * held[-1])), (length - 1) // 2, size - 1)
        taps = taps.take(np.arange(-reach, reach + 1), axis)
    return taps + (1 - taps.sum()) / taps.size


def _fade_at_edges(problem: InverseProblem) -> list[Array]:
    """For each open axis, the square of the share of a voxel's light that is recorded.

    The filter undoes a blur that is the same everywhere, and at an edge it would ring.
    """
    fades = []
    for index, axis in enumerate(problem.blur.axes):
        if axis.boundary == "open":
            others = tuple({0, 1, 2} - {index})
            within = np.cumsum([0, *problem.kernel.sum(axis=others)])
            offsets = np.arange(len(within)) - (len(within) - 1) // 2
            before, through = (
                np.interp(end - axis.positions * axis.step, offsets, within)
                for end in (0, axis.result_size)
            )
            shares = (through - before) / (through - before).max()
            fade = np.expand_dims(shares**2, others).astype(problem.dtype)
            fades.append(problem.backend.asarray(fade))
    return fades


def _make_neighbourhoods(problem: InverseProblem) -> tuple[Separable, Separable]:
    """Gaussian sums around a grid of nodes that all tiles share, and the way back from those."""
    from scipy import sparse

    spacing, gathers, spreads = problem.grid.spacing, [], list[tuple[int, Any]]()
    near = _NEAR * max(min(np.multiply(widths(problem.kernel), spacing)[1:]), 2)
    for index, axis in enumerate(problem.blur.axes):
        places = (axis.positions + problem.frame.corner[index]) * axis.step
        places = places / max(near / spacing[index], 1)
        places -= math.floor(places[0])
        count = math.ceil(places[-1]) + 1
        gaps = np.arange(count)[:, None] - places
        gathers.append((index, sparse.csr_array(np.exp(-(gaps**2) / 2) * (abs(gaps) < 3))))
        spreads.insert(0, (index, interpolation(places, count)))
    return (
        Separable(problem.backend, gathers, problem.dtype),
        Separable(problem.backend, spreads, problem.dtype),
    )
