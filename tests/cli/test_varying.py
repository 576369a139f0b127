"""The flags of `run` for blur that varies, for refining a PSF, and for the other methods."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import gpudeconv as gd
from tests import scenes

RL = ["--method", "rl", "--iterations", 8, "--background", 0, "--no-preview"]


def save(name, image, size):
    gd.io.write(name, gd.io.Stack(np.float32(image), "ZYX"[-image.ndim :], size))


def test_a_psf_over_depth(command):
    image, size = scenes.textured((30, 10, 10)), (0.2, 0.1, 0.1)
    save("in.tif", image, size)
    optics = {"na": 1.2, "emission": 520, "immersion": "oil", "sample": "water", "depth": 5}
    flags = [word for name, value in optics.items() for word in (f"--{name}", value)]
    run = ["run", "in.tif", "-o", "out.tif", "--modality", "confocal", "--vary-with-depth", *RL]
    assert "--sample" in command(*run, *flags[:6]).err
    assert command(*run, *flags).status == 0
    grid = gd.psf.over_depth(gd.psf.confocal, stack_shape=image.shape, voxel_size=size, **optics)
    expected = gd.deconvolve(image, grid, gd.RichardsonLucy(8))
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, rtol=1e-3, atol=0.01)
    assert gd.psf.PSF(grid.psfs[-1]).fwhm[0] > 1.1 * gd.psf.PSF(grid.psfs[0]).fwhm[0]


def test_a_psf_over_the_field(command, rng):
    points = np.zeros((120, 120))
    points[20::40, 15::30] = 1e5
    beads = rng.poisson(gd.convolve(points, gd.DefocusBlur(np.linspace(1.4, 1.7, 120))) + 1)
    save("beads.tif", beads, (0.1, 0.1))
    save("in.tif", beads, (0.1, 0.1))
    run = ["run", "in.tif", "-o", "out.tif", "--beads", "beads.tif", *RL]
    assert "too few for 5 × 5" in command(*run, "--bead-grid", "5,5").err
    assert command(*run, "--bead-grid", "1,2").status == 0
    grid = gd.psf.over_field(beads, voxel_size=(0.1, 0.1), grid=(1, 2))
    expected = gd.deconvolve(beads, grid, gd.RichardsonLucy(8))
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, rtol=1e-3, atol=0.1)


def test_refining_a_psf_that_is_too_narrow_sharpens_the_result(command, rng):
    points = 3e4 * (rng.random((80, 80)) < 0.01)
    save("in.tif", rng.poisson(gd.convolve(points, gd.psf.gaussian(1.7))), (0.1, 0.1))
    save("psf.tif", np.pad(gd.psf.gaussian(1.3).data, 2), (0.1, 0.1))
    for name, flags in (("plain.tif", []), ("refined.tif", ["--refine-psf"])):
        assert command("run", "in.tif", "-o", name, "--psf", "psf.tif", *RL, *flags).status == 0
    assert tifffile.imread("refined.tif").std() > 1.05 * tifffile.imread("plain.tif").std()


@pytest.mark.parametrize(
    "flags",
    [
        "variational --bounds -inf,90 --alpha 0.1 --contrast 2 --no-robust",
        "wiener --threshold 0.2",
        "tikhonov --penalty identity --alpha 0.1",
        "landweber --adaptive --iterations 3",
        "rao --variant multi --order 2 --derivatives cubic --stride 2",
    ],
)
def test_each_method_runs_and_its_record_repeats_it(command, flags):
    save("in.tif", scenes.textured((20, 24)), (0.1, 0.1))
    save("psf.tif", gd.psf.gaussian(1).data, (0.1, 0.1))
    done = command(
        "run",
        "in.tif",
        "-o",
        "a.tif",
        "--psf",
        "psf.tif",
        "--no-preview",
        "--method",
        *flags.split(),
    )
    assert done.status == 0, done.err
    assert flags.split()[0] in Path("a.tif.record.toml").read_text()
    assert (
        command("run", "--config", "a.tif.record.toml", "-o", "b.tif", "--no-preview").status == 0
    )
    np.testing.assert_array_equal(tifffile.imread("a.tif"), tifffile.imread("b.tif"))
