"""What the loop asks of a GPU, counted on the simulated device. docs/gpu.md has the table."""

import gc
import math

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backend.cuda import convolution, launch
from gpudeconv.operators.convolution import convolution_axes
from tests import scenes


def counts_in_the_loop(ledger, image, psf, method, **options):
    """From the end of the first iteration to the end of the last."""
    seen = []
    gd.deconvolve(
        image, psf, method, callback=lambda _: seen.append(ledger.counts.copy()), **options
    )
    return seen[-1] - seen[0]


@pytest.mark.parametrize("method", scenes.every_method(7), ids=scenes.label)
def test_the_loop_only_launches(ledger, method):
    image = scenes.textured((4, 9, 10, 2))
    options = {
        "background": np.ones(image.shape),
        "mask": image > 15,
        "upsample": 2,
        "channel_axis": 3,
    }
    counts = counts_in_the_loop(ledger, image, scenes.lopsided_psf(), method, **options)
    assert counts["launches"] > 0
    for kind in ("uploads", "downloads", "waits", "allocations", "plans"):
        assert counts[kind] == 0, kind


@pytest.mark.parametrize("method", scenes.every_method(2), ids=scenes.label)
def test_plans_are_made_once_and_everything_is_released(ledger, method):
    gd.convolve(np.ones((2, 2)), [[1]])  # the first use probes the device
    before = ledger.counts["plans"]
    gc.disable()  # a reference cycle would hold GPU memory until some later collection
    try:
        gd.deconvolve(
            scenes.textured(), scenes.lopsided_psf(), method, callback=lambda s: s.estimate
        )
        assert (ledger.live_bytes, ledger.live_plans) == (0, 0)
    finally:
        gc.enable()
    assert ledger.counts["plans"] - before == 2


@pytest.mark.parametrize(
    ("method", "launches", "moved", "least"),
    [
        (gd.RichardsonLucy(6), 12, 105.8, 81.8),
        (gd.AnisotropicRL(6)._completed(), 18.6, 206.6, 148.2),
    ],
)
def test_launches_and_bytes_are_as_documented(ledger, method, launches, moved, least):
    ledger.blocks = lambda count: (0, 0)  # only the counting matters here
    gd.backend.cuda.probe.obstacle.cache_clear()
    shape, taps = (64, 256, 256), (33, 25, 25)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gd.backend.cuda.probe, "_trial", lambda index: None)
        patch.setattr(gd.methods.Problem, "smooth_start", lambda problem: problem.empty())
        counts = counts_in_the_loop(ledger, np.ones(shape, np.float32), np.ones(taps), method)
    axes = convolution_axes(shape, taps, "open", 1)
    voxels = math.prod(axis.object_size for axis in axes)
    assert convolution.transform_shape(axes) == (96, 280, 280)
    # Each block of the stencil also reads a halo: of u on all sides, and of D within the plane.
    ring = (launch.TILE_X + 2) * (launch.TILE_Y + 2) / launch.BLOCK - 1
    halo = counts["jacobi_tensor"] * voxels * 4 * (6 * ring + (4 + ring) * 2 / launch.MARCH)
    measured = (counts["bytes"] + halo) / voxels / 5

    # The least: each stage of the method reads its inputs and writes its outputs once.
    data = math.prod(shape) / voxels
    needed = 4 * (4 * 2 + 2 * 3 + 3 * data + 6)  # transforms, products, residual, update
    if method.name == "irarrl":  # the sweep reads D; 7 Gaussians, J and D are made every 5th time
        needed += 4 * (6 + (7 * 2 + 7 + 12) / 5)
    assert counts["launches"] / 5 == launches
    assert (round(measured, 1), round(needed, 1)) == (moved, least)
    assert measured <= 1.5 * needed
