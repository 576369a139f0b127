"""Inputs that break other deconvolution tools, each over every method."""

import gc
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from tests import scenes
from tests.scenes import gaussian_psf

PSF = scenes.lopsided_psf()
RL = gd.RichardsonLucy(8)
BOUNDARIES = ["open", "mirror", "periodic"]
ARRAY_DATA = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)


def every_method(iterations):
    return pytest.mark.parametrize("method", scenes.every_method(iterations), ids=scenes.label)


def sound(result):
    return np.isfinite(result).all() and result.min() >= 0


@every_method(15)
def test_a_zero_slab(device, method):
    image = scenes.textured((5, 12, 40))
    image[..., 10:30] = 0
    result = gd.deconvolve(image, PSF, method, device=device)
    assert sound(result)
    assert result[..., 17:23].max() < 1e-3 * image.max()


@every_method(500)
def test_points_on_zeros_for_500_iterations(method):
    image = np.zeros((8, 20, 24))
    image[4, 6, 7], image[3, 14, 15] = 1000, 1
    for recording in (image, gd.convolve(image, PSF)):
        result = gd.deconvolve(recording, PSF, method, boundary="periodic")
        assert sound(result)
    # Smoothing u itself, as published, costs a point some of its light.
    lost = 0.1 if getattr(method, "domain", "") == "linear" else 0.02
    assert result.sum() == pytest.approx(image.sum(), rel=lost)


@every_method(6)
def test_zeros_give_zeros(device, method):
    assert not gd.deconvolve(np.zeros((4, 9, 10)), PSF, method, device=device).any()


@pytest.mark.parametrize("upsample", [1, 3])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@every_method(40)
def test_a_constant_stays_constant(method, boundary, upsample):
    image = np.full((6, 17, 22), 57.0)
    result = gd.deconvolve(image, PSF, method, boundary=boundary, upsample=upsample, background=7)
    assert result.shape == (5 * upsample + 1, 17, 22)
    np.testing.assert_allclose(result, 50, rtol=1e-3)


@every_method(40)
def test_an_object_that_crosses_the_border(method):
    scene = np.full((24, 30, 48), 10.0)
    scene[..., :22] = 100
    inside = np.s_[8:16, 8:22, 8:40]
    result = gd.deconvolve(ndimage.convolve(scene, PSF)[inside], PSF, method)
    np.testing.assert_allclose(result[..., :3], 100, rtol=0.05)
    np.testing.assert_allclose(result[..., -3:], 10, atol=1)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(7, 11, 13), (1, 13, 17), (5, 1, 7), (3, 5, 1), (1, 1, 1)])
def test_odd_prime_and_single_axes_and_a_larger_psf(device, shape, boundary):
    for method in scenes.every_method(2):
        image = scenes.textured((7, 13, 17))[: shape[0], : shape[1], : shape[2]]
        result = gd.deconvolve(image, PSF, method, boundary=boundary, device=device)
        assert result.shape == shape
        assert sound(result)
        assert result.mean() == pytest.approx(image.mean(), rel=0.3)


@pytest.mark.parametrize("shape", [(4, 6, 8), (5, 7, 7)])
@pytest.mark.parametrize("upsample", [1, 2])
@every_method(120)
def test_a_point_stays_where_it_was(method, shape, upsample):
    point = np.zeros((15, 20, 21))
    point[7, 9, 12] = 1000
    psf = scenes.lopsided_psf(shape)
    result = gd.deconvolve(ndimage.convolve(point, psf) + 0.01, psf, method, upsample=upsample)
    centre = np.array(ndimage.center_of_mass(result - 0.01)) / (upsample, 1, 1)
    assert np.abs(centre - (7, 9, 12)).max() < 0.05


def test_a_misplaced_psf_is_named():
    psf, image = np.pad(scenes.lopsided_psf((5, 5, 5)), 4), scenes.textured()
    with pytest.warns(gd.DataWarning, match="corner"):
        gd.deconvolve(image, np.fft.ifftshift(psf), RL)
    with pytest.warns(gd.DataWarning, match="far off centre"):
        gd.deconvolve(image, np.roll(psf, 4, axis=1), RL)


def test_any_storage_gives_the_same(device):
    image, psf = scenes.textured().astype(np.float32), (PSF * 2000).round().astype(np.float32)
    expected = gd.deconvolve(image, psf, RL, device=device)

    def read_only(array):
        array = array.copy()
        array.flags.writeable = False
        return array

    forms = [lambda a, kind=kind: a.astype(kind) for kind in ("u2", "i8", ">u2", ">f4", "f2", "g")]
    forms += [
        read_only,
        np.asfortranarray,
        lambda a: np.repeat(a, 2, -1)[..., ::2],
        np.ndarray.tolist,
    ]
    for form in forms:
        np.testing.assert_array_equal(
            gd.deconvolve(form(image), form(psf), RL, device=device), expected
        )


@pytest.mark.parametrize("level", [100, 0])
@every_method(30)
def test_noise_around_the_background_is_not_clipped(method, level, rng):
    image = level + 1 + rng.uniform(-10, 10, (16, 40, 40))  # clipping would give a mean of 3
    result = gd.deconvolve(
        image, gaussian_psf((2, 1.5, 1.5)), method, background=level, boundary="periodic"
    )
    assert sound(result)
    assert result.mean() == pytest.approx(1, abs=0.25)


@every_method(5)
def test_nan_and_infinity_are_missing(device, method):
    image, mask = scenes.textured(), np.ones((7, 13, 19), bool)
    damaged = image.copy()
    damaged[1, 2, 3], damaged[4, 5, 6], damaged[6, 0, 0] = np.nan, np.inf, -np.inf
    mask[~np.isfinite(damaged)] = False
    with pytest.warns(gd.DataWarning, match="^3 NaN") as caught:
        result = gd.deconvolve(damaged, PSF, method, device=device)
    assert len(caught) == 1
    np.testing.assert_array_equal(
        result, gd.deconvolve(image, PSF, method, mask=mask, device=device)
    )


@pytest.mark.parametrize(
    ("psf", "cause"),
    [
        (PSF * np.nan, "NaN"),
        (np.zeros((0, 3, 3)), "empty"),
        (0 * PSF, "all zero"),
        (PSF[0], "2 axes"),
        (PSF[None], "4 axes"),
    ],
)
def test_an_unusable_psf(psf, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        gd.deconvolve(scenes.textured(), psf)
    assert isinstance(caught.value, gd.Error)


@pytest.mark.parametrize(("dtype", "top"), [(np.uint8, 255), (np.uint16, 4095), (np.uint16, 65535)])
def test_saturated_voxels_are_counted(device, dtype, top):
    image = scenes.textured().astype(dtype)
    image[3, 4, 2:9] = top
    with pytest.warns(gd.DataWarning, match=f"^7 voxels are saturated at {top}"):
        gd.deconvolve(image, PSF, RL, device=device)
    gd.deconvolve(image, PSF, RL, mask=image < top, device=device)


@every_method(40)
def test_channel_ratio_and_total_intensity_survive(method, rng):
    scene = np.pad(scenes.textured((8, 24, 24)), 6)
    image = rng.poisson(np.stack([1, 5])[:, None, None, None] * ndimage.convolve(scene, PSF))
    totals = gd.deconvolve(image, PSF, method, channel_axis=0).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(totals, image.sum(axis=(1, 2, 3)), rtol=0.01)


@every_method(4)
def test_calls_do_not_affect_each_other(device, method):
    first = gd.deconvolve(scenes.textured(), PSF, method, device=device)
    kept = first.copy()
    gd.deconvolve(scenes.textured((9, 30)), PSF[2], method, device=device)
    np.testing.assert_array_equal(
        gd.deconvolve(scenes.textured(), PSF, method, device=device), kept
    )
    np.testing.assert_array_equal(first, kept)


def test_memory_stays_flat_over_300_calls():
    image, method = scenes.textured((8, 40, 60)), scenes.every_method(1)[2]

    def held_after(calls):
        for call in range(calls):
            gd.deconvolve(image[..., call % 30 :], PSF, method, device="cpu")
        traced = tracemalloc.take_snapshot().filter_traces([ARRAY_DATA])
        arrays = sum(trace.size for trace in traced.traces)
        del traced
        # Python's free lists count as traced memory, and fill by an amount that depends on what
        # ran before. Collecting empties them. Arrays must go without it, so they are read first.
        gc.collect()
        return arrays, tracemalloc.get_traced_memory()[0]

    gd.deconvolve(image, PSF, method, device="cpu")
    tracemalloc.start()
    try:
        early, late = held_after(30), held_after(270)
    finally:
        tracemalloc.stop()
    assert late[0] - early[0] < image.nbytes / 10
    assert late[1] - early[1] < image.nbytes


def test_running_out_of_gpu_memory_is_an_error(ledger):
    ledger.capacity = 100_000
    with pytest.raises(gd.OutOfMemoryError, match="cuda:0"):
        gd.deconvolve(scenes.textured(), PSF, RL)
