"""Persch 2016, section 4.5, on a ray-traced stack, and the photographs of a circuit board."""

import subprocess
import sys
import time
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import structural_similarity

import gpudeconv as gd
from bench import lens, scenes
from bench.test_large import MEASURED

rendered = cache(lens.render)


def depth_error(report, label, stack, **options):
    """Report the errors of depth and image, and return the depth's mean squared error."""
    _, image, depth = rendered()
    start = time.perf_counter()
    found = gd.depth_from_defocus(stack, channel_axis=-1 if stack.ndim == 4 else None, **options)
    grey = found.image.reshape(*depth.shape, -1).mean(axis=-1)
    error = np.mean((found.depth - depth) ** 2)
    similarity = structural_similarity(
        np.float64(grey), image.mean(axis=-1, dtype=float), data_range=255
    )
    report(
        f"{label}: depth {error:.3f}, "
        f"image {np.mean((grey - image.mean(axis=-1)) ** 2):.1f}, SSIM {similarity:.3f}, "
        f"blur {found.blur_per_plane:.2f}, {time.perf_counter() - start:.0f} s"
    )
    return error


def test_the_variance_method(benchmark, report):
    stack, _, depth = benchmark.pedantic(rendered)
    grey, found = stack.mean(axis=-1).astype(float), []
    for patch in (3, 5, 7, 11):
        means = [ndimage.uniform_filter(grey**power, (1, patch, patch)) for power in (1, 2)]
        planes = 1.0 * (means[1] - means[0] ** 2).argmax(axis=0)
        smoothed = (ndimage.gaussian_filter(planes, sigma) for sigma in (1, 2, 3, 4, 6))
        found += [np.mean((each - depth) ** 2) for each in smoothed]
    report(f"depth {min(found):.3f} at the best patch and smoothing")
    # Persch's model halves the variance method's error, from 1.10 to 0.58.
    assert depth_error(report, "model", grey, robust=False) < 0.5 * min(found)


@pytest.mark.parametrize(
    ("colour", "options", "persch_error"),
    [
        (False, {"robust": False}, 0.58),
        (False, {"robust": False, "start": "constant"}, 0.77),
        (False, {"robust": False, "normalise": False}, 2.26),
        (True, {"robust": False}, 0.23),
        (True, {}, 0.18),
    ],
    ids=str,
)
def test_the_model(benchmark, report, colour, options, persch_error):
    stack = rendered()[0] if colour else rendered()[0].mean(axis=-1)
    assert benchmark.pedantic(depth_error, (report, "model", stack), options) < persch_error


def test_noise(benchmark, report):
    stack = rendered()[0]
    noisy = np.float32(stack + np.random.default_rng(0).normal(0, 30, stack.shape))
    joint = benchmark.pedantic(depth_error, (report, "joint", noisy))
    cleaned = np.array([gd.denoise(plane, channel_axis=-1) for plane in noisy])
    # Only Persch's order is met here, not his 0.32 and 0.52.
    assert joint < depth_error(report, "denoised first", cleaned, denoise=0)
    assert joint < 0.7


# Perona and Malik's must beat denoising first. Tikhonov's does not, and is held to what the
# variance method reaches without any noise.
@pytest.mark.parametrize(("penaliser", "most"), [("tikhonov", 4.5), ("perona-malik", 1.05)])
def test_the_images_penaliser(benchmark, report, penaliser, most):
    stack = rendered()[0]
    noisy = np.float32(stack + np.random.default_rng(0).normal(0, 30, stack.shape))
    options = {"image_penaliser": penaliser}
    assert benchmark.pedantic(depth_error, (report, "joint", noisy), options) < most


@pytest.mark.skipif(not scenes.DATA.is_dir(), reason="needs the photographs")
def test_the_circuit_board(benchmark, report, tmp_path):
    command = [sys.executable, "-c", MEASURED, "depth", scenes.DATA / "photos/focal_stack"]
    start = time.perf_counter()
    *lines, peak = benchmark.pedantic(
        subprocess.check_output, (command,), {"cwd": tmp_path, "text": True}
    ).splitlines()
    report(
        f"{time.perf_counter() - start:.0f} s, {1024 * int(peak) / 1e9:.2f} GB, "
        f"in {tmp_path}; {lines[:2]}"
    )
    values = 10 * 3 * 2048 * 1536  # ten colour photos
    assert 1024 * int(peak) < 40 * values  # docs/depth.md promises about 30 bytes a value
