"""The CPU's transform and its sum along z, on seeded random geometries, against dense sums."""

import numpy as np
import pytest

from gpudeconv.backend.cpu import fft, planes
from gpudeconv.backend.cpu.convolution import CpuConvolver
from gpudeconv.backend.cpu.simd import VECTOR_BYTES
from gpudeconv.backend.geometry import Axis, smooth_size
from tests.oracles import relative_error


def test_every_length_against_numpy(rng):
    lanes = VECTOR_BYTES // 8
    for length in sorted({smooth_size(n) for n in range(1, 1100)}):
        line = tuple(planes.Line.of(length, np.arange(length), 0, length, np.dtype(float)))
        given = rng.normal(size=(length, 2, lanes))
        values = given.copy()
        planes.transform_line(values.reshape(-1), 0, line, False)
        ours = values[fft.plan(length, np.dtype(float)).positions]
        expected = np.fft.fft(given[:, 0] + 1j * given[:, 1], axis=0)
        np.testing.assert_allclose(ours[:, 0] + 1j * ours[:, 1], expected, atol=1e-11)
        planes.transform_line(values.reshape(-1), 0, line, True)
        np.testing.assert_allclose(values, length * given, atol=1e-10)


def draw_axes(rng, odd):
    boundary, axes = rng.choice(["open", "open", "mirror", "periodic"]), []
    for most, most_taps, step in ((20, 19, rng.integers(1, 4)), (40, 12, 1), (50, 12, 1)):
        size, taps = rng.integers(1, [most, most_taps]).tolist()
        taps |= odd
        graded = boundary == "open" and taps % 2 and rng.random() < 0.6
        cells = sorted(rng.integers(1, 4, rng.integers(1, 9)).tolist()) if graded else ()
        axes.append(Axis(size, taps, boundary, int(step), tuple(cells)))
    return axes


def blur_densely(kernel, scene, axes):
    """By the equation in the docstring of `Axis`."""
    reads = [
        a.source[(np.arange(a.data_size) * a.step + a.shift - np.c_[: a.taps]) % len(a.source)]
        for a in axes
    ]
    return sum(
        weight * scene[np.ix_(*(read[tap] for read, tap in zip(reads, taps, strict=True)))]
        for taps, weight in np.ndenumerate(kernel)
    )


@pytest.mark.parametrize("layered", [False, True], ids=["uniform", "layered"])
@pytest.mark.parametrize("round_pupil", [False, True], ids=["lopsided", "centrosymmetric"])
def test_any_geometry(rng, layered, round_pupil):
    for _ in range(40):
        axes = draw_axes(rng, round_pupil)
        kernels = rng.random((1 + 2 * layered, *(axis.taps for axis in axes)))
        kernels = kernels + round_pupil * kernels[..., ::-1, ::-1]
        scene = rng.random([axis.object_size for axis in axes])
        data = rng.random([axis.data_size for axis in axes])
        layers = np.ones((1, len(scene)))
        if layered:  # with gaps, but every plane in some layer
            layers = rng.random((3, len(scene)))
            layers[layers < np.minimum(layers.max(axis=0), 0.6)] = 0
        expected = sum(
            blur_densely(kernel, scene * shares[:, None, None], axes)
            for kernel, shares in zip(kernels, layers, strict=True)
        )
        convolver = CpuConvolver(kernels, axes, 1, np.dtype("f4"), layers if layered else None)
        convolver._slots.fill(np.nan)  # nothing may be read before it is written
        convolver._results.fill(np.nan)
        blurred = convolver.forward(scene[None].astype("f4"))[0]
        assert relative_error(blurred, expected) < 1e-5, axes
        back = convolver.adjoint(data[None].astype("f4"))[0]
        assert np.vdot(back, scene) == pytest.approx(np.vdot(expected, data), rel=1e-5), axes


def test_a_kernel_that_is_all_but_centrosymmetric_keeps_its_difference():
    kernel, axes = np.ones((1, 1, 1, 3)), [Axis(1, 1, "open")] * 2 + [Axis(3, 3, "open")]
    kernel[..., 0] += 1e-9
    point = np.eye(5)[2].reshape(1, 1, 1, 5)
    first, _, last = CpuConvolver(kernel, axes, 1, np.dtype(float)).forward(point).ravel()
    assert first - last == pytest.approx(1e-9, rel=1e-3)
