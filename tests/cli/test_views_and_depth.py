from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpudeconv as gd
from tests.tasks import test_depth, test_views


def test_views_registers_and_writes_the_estimated_psf(command):
    truth = test_views.pattern((56, 56))
    for name, angle in (("a.tif", 0), ("b.tif", 90)):
        view = test_views.seen(truth, test_views.turn(angle, truth.shape), test_views.BAR)
        gd.io.write(name, gd.io.Stack(np.float32(view), "YX", (0.2, 0.2)))
    fixed = ["--alpha", 0.2, "--contrast", 2, "--no-robust", "--background", 0]
    done = command("views", "a.tif", "b.tif", "-o", "out.tif", "--psf-shape", "7,7", *fixed)
    assert done.status == 0, done.err
    assert "Variational(iterations=20, alpha=0.2, penaliser='total-variation'" in done.out
    blind = gd.io.read("out.tif")
    assert blind.voxel_size == pytest.approx((0.2, 0.2))
    assert test_views.error(np.asarray(blind), truth) < 6

    np.save("turns.npy", [test_views.turn(angle, truth.shape) for angle in (0, 90)])
    known = ["--psf", "out.psf.ome.tif", "--transforms", "turns.npy"]
    assert command("views", "a.tif", "b.tif", "-o", "again.tif", *known, *fixed).status == 0
    assert test_views.error(tifffile.imread("again.tif"), truth) < 6
    assert not Path("again.psf.ome.tif").exists()
    assert "is an input" in command("views", "a.tif", "b.tif", "-o", "b.tif").err


def test_depth_from_a_folder_of_photos_and_from_a_stack(command):
    image, depth = test_depth.surface(40, (3,))
    stack = gd.simulate_defocus(image, depth, 8, blur_per_plane=0.6, channel_axis=-1).clip(0, 255)
    Path("photos").mkdir()
    for plane, photo in enumerate(stack):
        Image.fromarray(photo.round().astype(np.uint8)).save(f"photos/IMG_{plane**2}.png")
    assert command("depth", "photos").status == 0
    assert abs(tifffile.imread("photos_depth/depth.tif") - depth).mean() < 0.15
    assert abs(np.asarray(Image.open("photos_depth/sharp.png")) - image).mean() < 4
    assert Image.open("photos_depth/preview.png").width > 500

    gd.io.write("stack.tif", gd.io.Stack(np.float32(stack[..., 0]), "ZYX", (2.5, 1, 1)))
    assert "in µm" in command("depth", "stack.tif", "-o", "map.tif").out
    assert abs(tifffile.imread("map.tif") / 2.5 - depth).mean() < 0.15
    assert tifffile.imread("map.sharp.tif").shape == (40, 40)
    assert "at least 3 planes" in command("depth", "map.tif").err
