"""The further microscopes, through the command."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from tests import scenes
from tests.oracles import relative_error
from tests.pipeline.test_batch import pixels, record, save
from tests.tasks.test_deskew import BEADS, centres, distances, scanned

QUICK = ("--method", "rl", "--iterations", 4, "--no-preview", "--background", 0, "--no-find-flaws")
LENS = ("--na", 1.1, "--immersion", "water", "--emission", 520)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_stack_comes_out_upright_also_in_tiles(command, sign):
    stack = np.pad(1000 * scanned(31.8, 0.3), [(0, 0), (0, 0), (0, 300)])[::sign].astype("f4")
    gd.io.write("a.tif", gd.io.Stack(stack, "ZYX", (0.3, 0.1, 0.1)))
    flags = "--skew-angle", sign * 31.8, *LENS, *QUICK, "--device", "cpu"
    assert "sheet thickness 0.86 µm" in command("run", "a.tif", "-o", "whole.tif", *flags).err
    whole = gd.io.read("whole.tif")
    assert (whole.voxel_size, whole.skew_angle) == ((0.1, 0.1, 0.1), None)
    assert distances(centres(np.asarray(whole))) == pytest.approx(distances(BEADS), abs=0.05)
    assert np.asarray(whole).sum() == pytest.approx(stack.sum(), rel=0.05)  # some lie at the edge
    assert "tiles" in command("run", "a.tif", "-o", "tiled.tif", *flags, "--memory", "36MB").err
    assert relative_error(pixels("tiled.tif"), np.asarray(whole)) < 1e-3


@pytest.mark.parametrize(
    ("name", "axes"), [("lattice_bead.czi", "ZYX"), ("airyscan_raw.czi", "CYX")]
)
def test_zeiss_files_need_no_flag(command, data, name, axes):
    done = command("run", data / "misread" / name, "-o", "out.ome.tif")
    assert done.status == 0, done.err
    result = gd.io.read("out.ome.tif")
    assert (result.axes, result.skew_angle, len(set(np.round(result.voxel_size, 4)))) == (
        axes,
        None,
        1,
    )
    assert np.asarray(result).max() > 0


def test_an_excitation_longer_than_the_emission_selects_two_photons(command):
    save("a.tif", scenes.textured((4, 12, 12)).astype("f4"))
    command("run", "a.tif", "-o", "b.tif", *LENS, "--excitation", 920, *QUICK)
    assert record("b.tif")["chosen"][0]["psf"].startswith("two_photon(")


@pytest.mark.parametrize("modality", ["spinning-disk", "sted", "airyscan"])
@pytest.mark.filterwarnings("ignore::gpudeconv.DataWarning")
def test_the_gpu_gives_the_same(command, gpu, modality):
    array = modality == "airyscan"
    values = scenes.textured((3, 3, 9, 10) if array else (3, 9, 10)).astype("f4")
    save("a.tif", values, "ZCYX" if array else "ZYX")
    own = {"sted": ("--saturation", 5, "--axial-share", 0.5), "airyscan": ("--axes", "ZHYX")}
    for where in (gpu, "cpu"):
        flags = "--modality", modality, *own.get(modality, ()), *LENS, *QUICK, "--device", where
        assert command("run", "a.tif", "-o", f"{where}.tif", *flags).status == 0
    assert relative_error(pixels(f"{gpu}.tif"), pixels("cpu.tif")) < 1e-4


@pytest.mark.parametrize("modality", ["confocal", "widefield"])
def test_shifted_channels_are_brought_together(command, rng, modality):
    places, shift = (
        np.indices((24, 64, 64)) * np.reshape((0.2, 0.1, 0.1), (3, 1, 1, 1)),
        (0.15, -0.09, 0.12),
    )

    def recorded(beads):
        def channel(offset):
            gaps = (places - np.reshape(np.add(bead, offset), (3, 1, 1, 1)) for bead in beads)
            return sum(3000 * np.exp(-(z**2) / 0.3 - (y**2 + x**2) / 0.05) for z, y, x in gaps)

        return rng.poisson(np.array([channel(0), channel(shift)]) + 0.1).astype("u2")

    save("beads.tif", recorded([(2.3, 1.5, 1.6), (2.5, 4.7, 2.0), (2.2, 3.1, 4.8)]), "CZYX")
    save("a.tif", recorded([(2.4, 3.2, 3.0)]), "CZYX")
    flags = (
        "--modality",
        modality,
        "--no-fit-psf",
        *LENS,
        *QUICK,
        "--iterations",
        10,
        "--device",
        "cpu",
    )
    done = command("run", "a.tif", "-o", "b.ome.tif", "--align-channels", "beads.tif", *flags)
    assert "Channel 1 lies 0.1" in done.err
    first, second = (np.array(ndimage.center_of_mass(each**2)) for each in pixels("b.ome.tif"))
    assert np.linalg.norm((first - second) * (0.2, 0.1, 0.1)) < 0.02
