"""Arrays with names, and with masks."""

import numpy as np
import pytest
import xarray as xr

import gpudeconv as gd
from tests import scenes

IMAGE, METHOD = scenes.textured((2, 5, 9, 11)), gd.RichardsonLucy(3)
PSF = gd.psf.gaussian((0.3, 0.15, 0.1), voxel_size=(0.1, 0.05, 0.05))
COORDS = {
    "c": ["a", "b"],
    "z": 0.2 * np.arange(5),
    "y": 0.1 * np.arange(9),
    "x": 0.1 * np.arange(11),
}
LABELLED = xr.DataArray(IMAGE, COORDS, name="cell", attrs={"kept": 1})


@pytest.mark.parametrize("lazy", [False, True])
def test_names_give_the_axes_and_coordinates_the_voxel_size(lazy):
    image = LABELLED.transpose("x", "z", "c", "y")
    result = gd.deconvolve(image.chunk() if lazy else image, PSF, METHOD, upsample=2)
    expected = gd.deconvolve(
        IMAGE, PSF, METHOD, upsample=2, channel_axis=0, voxel_size=(0.2, 0.1, 0.1)
    )
    assert (result.dims, result.name, result.attrs) == (image.dims, "cell", {"kept": 1})
    np.testing.assert_allclose(result.z, 0.1 * np.arange(9))
    np.testing.assert_allclose(result.transpose(*"czyx"), expected, rtol=1e-4)


def test_time_is_not_taken_for_depth():
    with pytest.raises(ValueError, match="Select one index"):
        gd.deconvolve(LABELLED[0].rename(z="t"), PSF, METHOD)


def test_a_masked_arrays_mask_counts():
    hidden, shown = IMAGE[0] > 30, IMAGE[1] > 10
    spoilt = np.ma.array(np.where(hidden, 1e6, IMAGE[0]), mask=hidden)
    expected = gd.deconvolve(IMAGE[0], PSF, METHOD, mask=shown & ~hidden)
    assert 0 < hidden.mean() < 1
    np.testing.assert_array_equal(gd.deconvolve(spoilt, PSF, METHOD, mask=shown), expected)
